"""The annotator's output folder: a dataset of the labelled images, their polygons, and the classes."""

import filecmp
import os
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import pyogrio
import rasterio.shutil
from pyogrio.errors import DataLayerError, DataSourceError

from zoo.data.config import BACKGROUND, DESCRIPTION_FILE, UNLABELLED, DatasetConfig, LabelClass, read_description
from zoo.data.layouts import is_raster
from zoo.geo.gdal import display_name
from zoo.geo.rasters import open_raster
from zoo.geo.sources import copy_suffix, find_scenes, source_files
from zoo.inference.outputs import as_os_errors
from zoo.utils.errors import BusyError, ZooError, first_line
from zoo.utils.files import PathLike, stage_file, write_texts
from zoo.utils.info import default_color
from zoo.utils.locks import lock_outputs
from zoo.utils.names import canonical_name, lookup_class
from zoo.utils.progress import progress
from zoo.utils.settings import Settings
from zoo.utils.text import dump_yaml, read_yaml

VALUE_FIELD = "value"
ALIASES_FILE = "former_names.yaml"
MAX_NAME_LENGTH = 80

Aliases = dict[str, int | None]
"""For each name that is no longer a class, the value of the class that took its place, or None if it was removed."""


class AliasesFile(Settings):
    """The contents of `former_names.yaml`."""

    format: int = 1
    names: Aliases


class Project(ExitStack):
    """The output folder, locked against any other `zoo annotate`. Use it as a context manager.

    Args:
        sources: Images, and folders of them.
        classes: The classes that it must have, as a map from name to colour, with "" for any colour. One that was
            renamed, merged or removed stays so.
        may_be_empty: Whether it may start with no class but the background.
    """

    def __init__(
        self, folder: Path, sources: Sequence[PathLike], classes: Mapping[str, str], may_be_empty: bool = False
    ) -> None:
        super().__init__()
        self.folder = folder
        self.images = _find_images(sources)
        with ExitStack() as stack:  # releases the lock if anything below fails
            try:
                stack.enter_context(lock_outputs([folder / DESCRIPTION_FILE], folder))
            except BusyError:
                raise BusyError(
                    f"{folder}: is open in another `zoo annotate`, or another command. Use that one, or stop it."
                ) from None
            for image in self.images:
                self._check_name_is_free(image)
            self._config = _read_or_create_config(folder)
            self._aliases = _read_aliases(folder)
            if not classes and not may_be_empty and len(self.classes) < 2:
                classes = {"object": ""}
            for name, color in classes.items():
                self.find_or_add_class(name, color or None)
            if not (folder / DESCRIPTION_FILE).exists():
                self._save(self.classes, self._aliases)
            self.push(stack.pop_all())

    @property
    def classes(self) -> list[LabelClass]:
        """The classes, each with its `value` and its `display` colour."""
        labels = zip(self._config.classes, self._config.display_colors, strict=True)
        return [label.model_copy(update={"display": color}) for label, color in labels]

    def set_class(self, value: int | None, name: str, color: str | None) -> int:
        """Rename or recolour the class with this value, or add a class. Return its value."""
        name = name.strip()
        if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
            raise ZooError(
                f"{name[:MAX_NAME_LENGTH]!r} cannot name a class. Give 1 to {MAX_NAME_LENGTH} plain characters."
            )
        index = lookup_class(name, self._config.class_names)
        if index is not None and self.classes[index].value != value:
            raise ZooError(f"There is already a class {self.classes[index].name!r}. Choose another name.")

        classes = {label.value or 0: label.model_dump() for label in self.classes}
        aliases = dict(self._aliases)
        if value is None:
            value = max(classes) + 1
        if value in classes:
            aliases[classes[value]["name"]] = value
        else:
            classes[value] = {"value": value, "display": default_color(value)}
        classes[value]["name"] = name
        if color:
            classes[value]["display"] = color
        aliases.pop(name, None)
        self._save(list(classes.values()), aliases)
        return value

    def remove_class(self, value: int, into: int | None) -> None:
        """Remove a class that no file holds any more. Its name becomes an alias of the class `into`, or of none."""
        name = next(label.name for label in self.classes if label.value == value)
        aliases = {alias: into if target == value else target for alias, target in self._aliases.items()}
        self._save([label for label in self.classes if label.value != value], aliases | {name: into})

    def find_or_add_class(self, name: str, color: str | None) -> int | None:
        """Return the value of the class with this name or alias, and add it if it is new. None if it was removed."""
        values = {label.name: label.value for label in self.classes}
        name = canonical_name(name, [*values, *self._aliases])
        if name in values:
            return values[name]
        if name not in self._aliases:
            return self.set_class(None, name, color)
        return self._aliases[name] if self._aliases[name] in values.values() else None

    def add_alias(self, alias: str, target: str) -> None:
        """Make a name, such as that of a model's class, an alias of the class `target`, or with "" of none."""
        known = [*self._config.class_names, *self._aliases]
        alias, target = canonical_name(alias, known), canonical_name(target, known)
        if alias in self._config.class_names and alias != target:
            raise ZooError(
                f"{self.folder}: has a class {alias!r}. To merge it into another, double click it in the page."
            )
        value = self.find_or_add_class(target, None) if target else None
        self._save(self.classes, self._aliases | {alias: value})

    def _save(self, classes: Sequence[object], aliases: Aliases) -> None:
        config = self._config.updated(classes=classes)
        texts = {self.folder / DESCRIPTION_FILE: config.to_yaml()}
        if aliases or self._aliases:
            texts[self.folder / ALIASES_FILE] = dump_yaml(AliasesFile(names=aliases).model_dump())
        write_texts(texts)
        self._config = config
        self._aliases = aliases

    def label_path(self, image: Path) -> Path:
        return self.folder / "labels" / f"{image.stem}.gpkg"

    def label_files(self) -> Iterator[Path]:
        return self.folder.glob("labels/*.gpkg")

    def images_with_class(self, value: int) -> list[Path]:
        """List the images in the folder whose labels hold a class, including those of earlier sessions."""
        images = [path for path in self.folder.glob("images/*") if is_raster(path) and self.label_path(path).exists()]
        return [
            path
            for path in progress(images, desc="Reading labels", unit="file")
            if file_has_class(self.label_path(path), value)
        ]

    def add_image(self, image: Path) -> None:
        """Link an image into the folder, unless it is there."""
        stored = self._stored_path(image)
        if not stored.exists():
            link_image(image, stored)

    def _stored_path(self, image: Path) -> Path:
        return self.folder / "images" / (image.stem + copy_suffix(image))

    def _check_name_is_free(self, image: Path) -> None:
        stored = self._stored_path(image)
        is_taken = not _is_same_image(image, stored) if stored.exists() else self.label_path(image).exists()
        if is_taken:
            raise ZooError(f"{image}: {self.folder} has another image of this name, or its labels. Rename this one.")


def file_has_class(path: Path, value: int) -> bool:
    """Return whether a label file holds a polygon of a class, without reading its geometries."""
    try:
        feature_ids, _ = pyogrio.read_bounds(path, where=f'"{VALUE_FIELD}" = {value}', max_features=1)
    except (DataSourceError, DataLayerError, ValueError):  # a damaged file is reported when its image is opened
        return False
    return len(feature_ids) > 0


def link_image(image: Path, target: Path) -> None:
    """Put an image and its sidecars into a dataset: as hard links where possible, since they take no space."""
    with open_raster(image) as dataset, stage_file(target) as temporary:
        if target.suffix.lower() == ".vrt":  # its sources stay where they are
            with as_os_errors():
                rasterio.shutil.copy(dataset, temporary.absolute(), driver="VRT")
                ElementTree.parse(temporary)  # GDAL may leave it cut short, and raise nothing
            return
        sidecars = [Path(name) for name in dataset.files if Path(name).name.startswith(f"{image.stem}.")]
        for path in {path.absolute() for path in (image, *sidecars)}:
            _link_or_copy(path, temporary.with_name(target.stem + path.name.removeprefix(image.stem)))


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source.resolve(), target)
    except OSError:
        # Copy the times but not the permissions, as Windows can neither sync nor delete a read-only copy.
        shutil.copyfile(source, target)
        status = source.stat()
        os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))


def _is_same_image(image: Path, stored: Path) -> bool:
    if stored.suffix.lower() != ".vrt":
        return filecmp.cmp(image, stored)
    # A stored VRT has other paths in it. Sources that are gone may have moved, along with the user's own VRT.
    stored_sources = {path for path in source_files(stored) if not path.name.startswith(stored.name)}
    return stored_sources <= set(source_files(image))


def _find_images(sources: Sequence[PathLike]) -> list[Path]:
    images = find_scenes(Path(source, "images") if _is_dataset(source) else source for source in sources)
    # Check the files that were named. A folder's images are opened when their turn comes.
    for image in set(images) & set(map(Path, sources)):
        open_raster(image).close()
    stem, count = Counter(image.stem.casefold() for image in images).most_common(1)[0]
    if count > 1:
        first, second, *_ = (image for image in images if image.stem.casefold() == stem)
        raise ZooError(f"{display_name(first)} and {display_name(second)} would share one file of labels. Rename one.")
    return images


def _is_dataset(source: PathLike) -> bool:
    return os.path.isfile(Path(source, DESCRIPTION_FILE)) and Path(source, "images").is_dir()  # noqa: PTH113 (never raises)


def _read_aliases(folder: Path) -> Aliases:
    path = folder / ALIASES_FILE
    return AliasesFile.parse(read_yaml(path), path).names if path.is_file() else {}


def _read_or_create_config(folder: Path) -> DatasetConfig:
    """Read the folder's description, or start one with only the background. Refuse a folder that is someone else's."""
    refusal = f"{folder}: holds files that `zoo annotate` did not make. Give a new folder, or one that it made."
    if (folder / DESCRIPTION_FILE).exists():
        config = read_description(folder, None)
        if config.field != VALUE_FIELD or not config.classes or config.classes[0].value != 0:
            raise ZooError(refusal)
        return config
    try:
        names = [path.name for path in folder.iterdir()]
    except OSError as error:
        raise ZooError(f"{folder}: cannot hold a dataset ({first_line(error)}). Give a folder.") from error
    if any(name != "images" and not name.startswith(".") for name in names):
        raise ZooError(refusal)
    content = {"classes": [{"name": BACKGROUND, "value": 0}], "field": VALUE_FIELD, "outside": UNLABELLED[0]}
    return DatasetConfig.parse(content, folder)
