"""The file formats of shapes and boxes. To add one, add a module here with a list `FORMATS`; it is found by that."""

import pkgutil
from collections import defaultdict
from functools import lru_cache
from importlib import import_module
from pathlib import Path, PurePosixPath

from zoo.data.labels.formats.base import CollectionFormat, Format, ImageAnnotations, ImageFormat, LayerFormat, Table
from zoo.utils.errors import ZooError
from zoo.utils.names import normalize_name
from zoo.utils.text import read_text

_MODULES = [import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
_FORMATS: list[Format] = [file_format for module in _MODULES for file_format in getattr(module, "FORMATS", [])]


def _suffixes(*kinds: type[Format]) -> frozenset[str]:
    formats = [file_format for file_format in _FORMATS if isinstance(file_format, kinds)]
    return frozenset(suffix for file_format in formats for suffix in file_format.suffixes)


LAYER_SUFFIXES = _suffixes(LayerFormat)
ANNOTATION_SUFFIXES = _suffixes(ImageFormat, CollectionFormat)
_COLLECTION_SUFFIXES = _suffixes(CollectionFormat)

AnnotationsByStem = dict[str, dict[PurePosixPath, ImageAnnotations]]
"""An image's normalized stem → each path that a file gives with that stem → its annotations."""


def detect_format(path: Path) -> Format | None:
    """Return the format that recognises the file, or else the default for its suffix. None for a mask."""
    if path.suffix.lower() not in LAYER_SUFFIXES | ANNOTATION_SUFFIXES:
        return None
    return _detect_format(path, file_version(path))


@lru_cache(maxsize=4096)
def _detect_format(path: Path, version: tuple[int, int]) -> Format | None:
    candidates = [file_format for file_format in _FORMATS if path.suffix.lower() in file_format.suffixes]
    default = next((file_format for file_format in candidates if not file_format.recognises), None)
    if len(candidates) == 1:
        return default
    try:
        text = read_text(path, errors="replace")  # formats are told by ASCII keywords, and XML may be in any encoding
    except ZooError:  # the default format reports it, when the file is read
        return default
    for file_format in candidates:
        if file_format.recognises and file_format.recognises(text):
            return file_format
    return default


def file_version(path: Path) -> tuple[int, int]:
    """Return a cache key that changes when the file does."""
    try:
        status = path.stat()
    except OSError as error:
        raise ZooError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    return status.st_mtime_ns, status.st_size


def is_layer(path: Path) -> bool:
    """Return whether the file holds shapes in map coordinates, as a GIS writes them."""
    return isinstance(detect_format(path), LayerFormat)


def is_annotation_file(path: Path) -> bool:
    """Return whether the file holds objects in the pixels of their images, as a labelling tool writes them."""
    return isinstance(detect_format(path), ImageFormat | CollectionFormat)


def read_tables(path: Path) -> list[Table]:
    """Read every layer of a GIS file."""
    file_format = detect_format(path)
    if not isinstance(file_format, LayerFormat):
        raise ZooError(f"{path}: is no GIS layer, as the dataset's other labels are. Give them all in one format.")
    return file_format.read(path)


def read_annotations(path: Path, image: Path) -> ImageAnnotations:
    """Read the objects that an annotation file has for one image."""
    file_format = detect_format(path)
    if isinstance(file_format, ImageFormat):
        return file_format.read(path)
    collection = read_collection(path)
    if collection is None:
        raise ZooError(f"{path}: is of another kind than the dataset's other labels. Give them all in one format.")
    by_file = collection.get(normalize_name(image.stem), {})
    matches = list(by_file)
    if len(matches) > 1:  # the folders decide
        matches = [file for file in matches if image.parent.match(str("*" / file.parent))]
    if len(matches) != 1:
        raise ZooError(f"{path}: several of its images could be {image}. Give each a name of its own.")
    return by_file[matches[0]]


def read_collection(path: Path) -> AnnotationsByStem | None:
    """Read a file that names the images that it annotates, such as COCO's. Return None for any other file."""
    if path.suffix.lower() not in _COLLECTION_SUFFIXES:
        return None
    file_format = detect_format(path)
    if not isinstance(file_format, CollectionFormat):
        return None
    return _read_collection(file_format, path, file_version(path))


@lru_cache(maxsize=8)
def _read_collection(file_format: CollectionFormat, path: Path, version: tuple[int, int]) -> AnnotationsByStem:
    by_stem: AnnotationsByStem = defaultdict(dict)
    for file, annotations in file_format.read(path).items():
        by_stem[normalize_name(file.stem)][file] = annotations
    return dict(by_stem)
