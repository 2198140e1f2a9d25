"""Discovery of scenes among paths, and of the files that each scene is read from.

A scene is always a `Path` that `open_raster` opens. It need not exist on disk: it may be a URL, or stand for band
files. So use `display_name` to show it, and `source_files` to compare, date or protect it.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from zoo.geo.gdal import container_file, display_name, gdal_address, guarded_read, image_path, is_remote, open_dataset
from zoo.geo.opened import OpenRaster
from zoo.geo.rasters import RASTER_SUFFIXES
from zoo.geo.sensors import METADATA_FILE_PATTERN, PRODUCT_NAME_PATTERN, parse_band_file, parse_scene_name
from zoo.geo.stacks import BAND_FILES_SUFFIX, CONTAINER_SUFFIXES, find_product, group_band_files, is_archive
from zoo.utils.errors import ZooError
from zoo.utils.files import PathLike

SIDECAR_PATTERN = re.compile(r"^\.|\.aux\.|\.ovr\.", re.IGNORECASE)


def find_scenes(inputs: Iterable[PathLike]) -> list[Path]:
    """Return the scenes that a user named: files, URLs, products, or the folders that they are directly in."""
    scenes = []
    for path in map(image_path, inputs):
        metadata = METADATA_FILE_PATTERN.fullmatch(path.name)
        if gdal_address(path):
            scenes.append(path)
        elif path.is_dir():
            scenes += _scenes_in_folder(path)
        elif metadata and find_product(path):
            scenes.append(_product_path(path.parent, metadata["scene"] or ""))
        elif path.exists() or find_product(path):
            scenes.append(path)
        else:
            raise ZooError(f"{path}: no such file. Give the path of an image, or of a folder of them.")
    return _merge_band_files(scenes)


def filter_scenes(paths: Iterable[Path]) -> list[Path]:
    """Return the sorted scenes among the entries of some folders. Whatever is not imagery is left out."""
    paths = [path for path in paths if not SIDECAR_PATTERN.search(path.name)]
    rasters = [path for path in paths if path.suffix.lower() in RASTER_SUFFIXES]
    raster_folders = {path.parent for path in rasters}
    scenes = _merge_band_files(rasters)
    stems = {path.with_suffix("") for path in scenes}
    for path in paths:
        suffix = path.suffix.lower()
        if suffix in CONTAINER_SUFFIXES or (is_archive(path) and PRODUCT_NAME_PATTERN.match(path.name)):
            scene = path
        elif suffix not in RASTER_SUFFIXES and path not in raster_folders and path.is_dir() and find_product(path):
            scene = _product_path(path)
        else:
            continue
        # An archive often lies beside what was unpacked from it, and a container beside what was extracted.
        if scene.with_suffix("") not in stems:
            stems.add(scene.with_suffix(""))
            scenes.append(scene)
    return sorted(scenes)


def _scenes_in_folder(folder: Path) -> list[Path]:
    if (folder / "GRANULE").is_dir() and find_product(folder):
        return [_product_path(folder)]
    try:
        scenes = filter_scenes(folder.iterdir())
    except OSError as error:
        raise ZooError(f"{folder}: cannot be listed ({error.strerror}). Ask its owner for access.") from error
    if not scenes:
        raise ZooError(f"{folder}: holds no images, and its folders are not searched. Give the folders that do.")
    return scenes


def _product_path(folder: Path, scene: str = "") -> Path:
    """Return the path that stands for a scene's band files in a folder. With no scene name, it takes the folder's."""
    if scene:
        return folder / (scene + BAND_FILES_SUFFIX)
    if folder.name in ("", ".."):
        folder = Path(os.path.abspath(folder))  # noqa: PTH100 (a link keeps its own name)
    if folder.suffix == ".SAFE":
        return folder
    return folder.with_name(folder.name + BAND_FILES_SUFFIX)


def _merge_band_files(paths: list[Path]) -> list[Path]:
    """Replace each product's band files, quality layers and thumbnails by one path."""
    band_files = defaultdict(list)
    for path in paths:
        if parse_band_file(path.name) and not gdal_address(path):
            band_files[path.parent].append(path.absolute().as_posix())
    products = {folder: group_band_files(files) for folder, files in band_files.items()}

    scenes = []
    seen = set()
    for path in paths:
        name = parse_scene_name(path.name)
        if name is None or name not in products.get(path.parent, ()):
            scenes.append(path)
            continue
        product = _product_path(path.parent, name)
        if product not in seen:
            seen.add(product)
            scenes.append(product)
    return scenes


def source_files(image: PathLike) -> list[Path]:
    """Return the resolved paths of all local files that a scene is read from: VRT sources, bands and sidecars too.

    Nothing is raised for a scene that cannot be opened, and nothing remote is fetched.
    """
    files: set[Path] = set()
    pending = [image_path(image)]
    while pending:
        path = pending.pop()
        address = gdal_address(path)
        if address:
            container = container_file(address)
            if container:
                files.add(container.resolve())
        elif path.resolve() not in files:
            files.update(file.resolve() for file in _product_files(path))
            if path.is_file():
                # A mosaic has thousands of sources, and only the VRTs among them lead further.
                if not files or path.suffix.lower() == ".vrt":
                    pending += _linked_files(path)
                files.add(path.resolve())
    return sorted(files)


def _product_files(path: Path) -> list[Path]:
    try:
        product = find_product(path)
    except ZooError:
        return []
    return product.files if product else []


def _linked_files(path: Path) -> list[Path]:
    try:
        with guarded_read(path), open_dataset(path.absolute()) as dataset:
            return [image_path(name) for name in dataset.files if not is_remote(name)]
    except ZooError:
        return []


def image_files(images: Iterable[object]) -> Iterator[Path]:
    """Yield the `source_files` of each image, lazily. An array or a layer in memory has none."""
    for image in images:
        if isinstance(image, OpenRaster):
            yield from image_files(image.sources)
        elif isinstance(image, str | os.PathLike):
            yield from source_files(image)


def dataset_files(root: Path) -> Iterator[Path]:
    """Yield every file in a dataset's folder, following links, and the sources of its VRTs."""
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real_folder = os.path.realpath(folder)
        if real_folder in visited:
            subfolders.clear()
            continue
        visited.add(real_folder)
        files = [Path(folder, name) for name in names]
        yield from files
        yield from image_files(file for file in files if file.suffix.lower() == ".vrt")


def copy_suffix(image: Path) -> str:
    """Return the suffix for a scene's copy in a dataset: its own, or `.vrt` if a link to one file is not enough."""
    if is_remote(image) and re.search(r"\?|:/[^/]*@", image.as_posix()):
        raise ZooError(
            f"{display_name(image)}: has a query or a password, which a dataset must not store. Download it."
        )
    is_container = image.suffix.lower() in CONTAINER_SUFFIXES
    is_stack = is_container or is_archive(image) or METADATA_FILE_PATTERN.fullmatch(image.name)
    return image.suffix if image.is_file() and not is_stack else ".vrt"
