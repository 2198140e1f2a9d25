"""The formats of shapes and boxes. To add one, add a module here that defines `FORMAT`; it is found by that."""

import pkgutil
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from pathlib import Path, PurePosixPath

from zoo.data.labels.formats.base import CollectionFormat, Format, ImageAnnotations, ImageFormat, LayerFormat, Table
from zoo.utils.errors import ZooError
from zoo.utils.text import normal_name, read_text

_MODULES = [import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
_FORMATS: list[Format] = [module.FORMAT for module in _MODULES if hasattr(module, "FORMAT")]


def _suffixes(*kinds: type[Format]) -> frozenset[str]:
    return frozenset(suffix for known in _FORMATS if isinstance(known, kinds) for suffix in known.suffixes)


LAYER_SUFFIXES = _suffixes(LayerFormat)
LISTING_SUFFIXES = _suffixes(ImageFormat, CollectionFormat)
_COLLECTION_SUFFIXES = _suffixes(CollectionFormat)


def format_of(path: Path) -> Format | None:
    """The format that recognises the file, or else the default one for its suffix. None for a mask."""
    return _format_of(path, file_version(path)) if path.suffix.lower() in LAYER_SUFFIXES | LISTING_SUFFIXES else None


def file_version(path: Path) -> tuple[int, int]:
    """A key for caches, which changes when the file does."""
    try:
        status = path.stat()
    except OSError as error:
        raise ZooError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    return status.st_mtime_ns, status.st_size


@lru_cache(maxsize=4096)
def _format_of(path: Path, version: tuple[int, int]) -> Format | None:
    candidates = [known for known in _FORMATS if path.suffix.lower() in known.suffixes]
    if len(candidates) > 1:
        with suppress(ZooError):  # the default format reports it, when the file is read
            text = read_text(path)
            if recognised := [known for known in candidates if known.recognises and known.recognises(text)]:
                return recognised[0]
    return next((known for known in candidates if not known.recognises), None)


def is_layer(path: Path) -> bool:
    """Whether the file holds shapes on the map, as a GIS writes them."""
    return isinstance(format_of(path), LayerFormat)


def is_listing(path: Path) -> bool:
    """Whether the file lists objects in the pixels of their images, as a labelling tool writes them."""
    return isinstance(format_of(path), ImageFormat | CollectionFormat)


def read_tables(path: Path) -> list[Table]:
    known = format_of(path)
    if not isinstance(known, LayerFormat):
        raise ZooError(f"{path}: is no GIS layer, as the dataset's other labels are. Give them all in one format.")
    return known.read(path)


def read_annotations(path: Path, image: Path) -> ImageAnnotations:
    known = format_of(path)
    if isinstance(known, ImageFormat):
        return known.read(path)
    if (images := listed_images(path)) is None:
        raise ZooError(f"{path}: is of another kind than the dataset's other labels. Give them all in one format.")
    named = images.get(normal_name(image.stem), {})
    fitting = [file for file in named if len(named) == 1 or image.parent.match(str("*" / file.parent))]
    if len(fitting) != 1:
        raise ZooError(f"{path}: several of its images could be {image}. Give each a name of its own.")
    return named[fitting[0]]


def listed_images(path: Path) -> dict[str, dict[PurePosixPath, ImageAnnotations]] | None:
    """For each stem, by its `normal_name`, the images that a file names. None if its format names none."""
    known = format_of(path) if path.suffix.lower() in _COLLECTION_SUFFIXES else None
    return _listed_images(known, path, file_version(path)) if isinstance(known, CollectionFormat) else None


@lru_cache(maxsize=8)
def _listed_images(
    known: CollectionFormat, path: Path, version: tuple[int, int]
) -> dict[str, dict[PurePosixPath, ImageAnnotations]]:
    images: dict[str, dict[PurePosixPath, ImageAnnotations]] = defaultdict(dict)
    for file, listing in known.read(path).items():
        images[normal_name(file.stem)][file] = listing
    return dict(images)
