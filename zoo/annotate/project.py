"""The output folder: a dataset of the labelled images, their polygons, and the classes."""

import filecmp
import os
import shutil
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from xml.etree import ElementTree

import pyogrio
import rasterio.shutil
from pyogrio.errors import DataLayerError, DataSourceError

from zoo.data.datasets.description import BACKGROUND, FILE_NAME, UNLABELLED, DatasetConfig, LabelClass, read_description
from zoo.data.datasets.patterns import is_raster
from zoo.geo.gdal import name_of
from zoo.geo.rasters import open_raster
from zoo.geo.sources import copy_suffix, find_scenes, source_files
from zoo.inference.outputs import as_os_errors
from zoo.utils.errors import BusyError, ZooError, first_line
from zoo.utils.files import PathLike, staged, write_texts
from zoo.utils.info import default_color
from zoo.utils.locks import locked
from zoo.utils.names import index_of, spelt_as
from zoo.utils.progress import progress
from zoo.utils.settings import Settings
from zoo.utils.text import dump_yaml, read_yaml

FIELD = "value"
_LONGEST_NAME = 80
_FORMER_NAMES = "former_names.yaml"


class _FormerNames(Settings):
    """For each name that is no class's any more, the value of the class that took its place, if any did."""

    format: int = 1
    names: dict[str, int | None]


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
        self.folder, self.images = folder, _find_images(sources)
        with ExitStack() as opened:
            try:
                opened.enter_context(locked([folder / FILE_NAME], folder))
            except BusyError:
                raise BusyError(
                    f"{folder}: is open in another `zoo annotate`, or another command. Use that one, or stop it."
                ) from None
            for image in self.images:
                self._check_place(image)
            self._description = _read_or_start(folder)
            self._former = _read_former_names(folder)
            if not (classes or may_be_empty) and len(self.classes) < 2:
                classes = {"object": ""}
            for name, color in classes.items():
                self.class_for(name, color or None)
            if not (folder / FILE_NAME).exists():
                self._save(self.classes, self._former)
            self.push(opened.pop_all())

    @property
    def classes(self) -> list[LabelClass]:
        """The classes, each with its `value` and its `display` colour."""
        labels = zip(self._description.classes, self._description.display_colors, strict=True)
        return [label.model_copy(update={"display": color}) for label, color in labels]

    def set_class(self, value: int | None, name: str, color: str | None) -> int:
        """Change the class with this value, or add one. Return its value."""
        name = name.strip()
        classes = {label.value or 0: label.model_dump() for label in self.classes}
        if not (0 < len(name) <= _LONGEST_NAME and name.isprintable()):
            raise ZooError(f"{name[:_LONGEST_NAME]!r} cannot name a class. Give 1 to {_LONGEST_NAME} plain characters.")
        index = index_of(name, self._description.class_names)
        if index is not None and self.classes[index].value != value:
            raise ZooError(f"There is already a class {self.classes[index].name!r}. Choose another name.")
        value = max(classes) + 1 if value is None else value
        earlier = classes.get(value, {"value": value, "display": default_color(value)})
        classes[value] = earlier | {"name": name, "display": color or earlier["display"]}
        former = self._former | ({earlier["name"]: value} if "name" in earlier else {})
        self._save(list(classes.values()), {key: found for key, found in former.items() if key != name})
        return value

    def remove_class(self, value: int, into: int | None) -> None:
        """Remove a class that no file holds any more. Its name stands for the class `into` from now on, or for none."""
        name = next(label.name for label in self.classes if label.value == value)
        former = {key: into if found == value else found for key, found in self._former.items()}
        self._save([label for label in self.classes if label.value != value], former | {name: into})

    def class_for(self, name: str, color: str | None) -> int | None:
        """The value of the class that has or had this name, which is added if it is new. None if it was removed."""
        values = {label.name: label.value for label in self.classes}
        name = spelt_as(name, [*values, *self._former])
        if name in values:
            return values[name]
        if name not in self._former:
            return self.set_class(None, name, color)
        return self._former[name] if self._former[name] in values.values() else None

    def stand_in(self, name: str, other: str) -> None:
        """Let a name, such as a model's, stand for the class `other`, or with "" for none."""
        name, other = (spelt_as(text, [*self._description.class_names, *self._former]) for text in (name, other))
        if name in self._description.class_names and name != other:
            raise ZooError(
                f"{self.folder}: has a class {name!r}. To merge it into another, double click it in the page."
            )
        value = self.class_for(other, None) if other else None
        self._save(self.classes, self._former | {name: value})

    def files_with(self, value: int) -> set[Path]:
        """The files of labels that hold a class."""
        found = set()
        for path in progress(sorted(self.folder.glob("labels/*.gpkg")), desc="Reading labels", unit="file"):
            with suppress(DataSourceError, DataLayerError, ValueError):  # it is reported when its image is opened
                if len(pyogrio.read_bounds(path, where=f'"{FIELD}" = {value}', max_features=1)[0]):
                    found.add(path)
        return found

    def _save(self, classes: Sequence[object], former: dict[str, int | None]) -> None:
        description = self._description.updated(classes=classes)
        texts = {self.folder / FILE_NAME: description.to_yaml()}
        if former or self._former:
            texts[self.folder / _FORMER_NAMES] = dump_yaml(_FormerNames(names=former).model_dump())
        write_texts(texts)
        self._description, self._former = description, former

    def labels_of(self, image: Path) -> Path:
        return self.folder / "labels" / f"{image.stem}.gpkg"

    def labelled_images(self) -> list[Path]:
        """The images in the folder that have labels, including those of earlier runs."""
        return [path for path in self.folder.glob("images/*") if is_raster(path) and self.labels_of(path).exists()]

    def take_in(self, image: Path) -> None:
        if not (target := self._copy_of(image)).exists():
            link_image(image, target)

    def _copy_of(self, image: Path) -> Path:
        return self.folder / "images" / (image.stem + copy_suffix(image))

    def _check_place(self, image: Path) -> None:
        stored = self._copy_of(image)
        is_taken = stored.exists() or self.labels_of(image).exists()
        if is_taken and not (stored.exists() and _is_same_image(image, stored)):
            raise ZooError(f"{image}: {self.folder} has another image of this name, or its labels. Rename this one.")


def _is_same_image(image: Path, stored: Path) -> bool:
    if stored.suffix.lower() != ".vrt":
        return filecmp.cmp(image, stored)
    # A stored VRT has other paths in it. Sources that are gone may have moved, along with the user's own VRT.
    stored_sources = {file for file in source_files(stored) if not file.name.startswith(stored.name)}
    return stored_sources <= set(source_files(image))


def link_image(image: Path, target: Path) -> None:
    """Put an image and its sidecars into a dataset: as hard links where possible, since they take no space."""
    with open_raster(image) as dataset, staged(target) as temporary:
        if target.suffix.lower() == ".vrt":  # its sources stay where they are
            with as_os_errors():
                rasterio.shutil.copy(dataset, temporary.absolute(), driver="VRT")
                ElementTree.parse(temporary)  # GDAL may leave it cut short, and raise nothing
            return
        sidecars = (Path(name) for name in dataset.files if Path(name).name.startswith(f"{image.stem}."))
        for file in {image.absolute(), *(sidecar.absolute() for sidecar in sidecars)}:
            linked = temporary.with_name(target.stem + file.name.removeprefix(image.stem))
            try:
                os.link(file.resolve(), linked)
            except OSError:
                # Without the permissions, as Windows can neither sync nor clear away a read-only copy.
                shutil.copyfile(file, linked)
                os.utime(linked, ns=(file.stat().st_atime_ns, file.stat().st_mtime_ns))


def _find_images(sources: Sequence[PathLike]) -> list[Path]:
    images = find_scenes(Path(source, "images") if _is_dataset(source) else source for source in sources)
    for image in set(images) & set(map(Path, sources)):  # a folder's images are opened when their turn comes
        open_raster(image).close()
    ((stem, count),) = Counter(image.stem.casefold() for image in images).most_common(1)
    if count > 1:
        first, second, *_ = (image for image in images if image.stem.casefold() == stem)
        raise ZooError(f"{name_of(first)} and {name_of(second)} would share one file of labels. Rename one.")
    return images


def _is_dataset(source: PathLike) -> bool:
    return os.path.isfile(Path(source, FILE_NAME)) and Path(source, "images").is_dir()  # noqa: PTH113 (never raises)


def _read_former_names(folder: Path) -> dict[str, int | None]:
    path = folder / _FORMER_NAMES
    return _FormerNames.parse(read_yaml(path), path).names if path.is_file() else {}


def _read_or_start(folder: Path) -> DatasetConfig:
    if not (folder / FILE_NAME).exists():
        try:
            others = [path for path in folder.iterdir() if path.name[0] != "." and path.name != "images"]
        except OSError as error:
            raise ZooError(f"{folder}: cannot hold a dataset ({first_line(error)}). Give a folder.") from error
        if not others:
            content = {"classes": [{"name": BACKGROUND, "value": 0}], "field": FIELD, "outside": UNLABELLED[0]}
            return DatasetConfig.parse(content, folder)
    else:
        description = read_description(folder, None)
        if description.field == FIELD and description.classes and description.classes[0].value == 0:
            return description
    raise ZooError(f"{folder}: holds files that `zoo annotate` did not make. Give a new folder, or one that it made.")
