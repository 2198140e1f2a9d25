"""What a label format gives, and the helpers that the formats share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.windows import Window
from shapely import affinity

from zoo.geo.rasters import windows
from zoo.geo.vectors.geometry import trace
from zoo.ops.boxes import upright
from zoo.utils.errors import ZooError, first_line

MAX_COORDINATE = 1e15
UNKNOWN_ANGLE = "has a rotated box, whose angle tools count in different ways. Export the boxes as DOTA or YOLO OBB."
_SIDE = 1024


class Entry(NamedTuple):
    """One object in an image.

    Attributes:
        name: Its class, or "" if it has none.
        points: N×2 (x, y) points that its box holds.
        outline: Makes its polygons, line or points. None if only its box is known.
        traced: Whether the outline tells more than a box does.
        crowd: Whether it stands for many objects, so that its box is of no use.
    """

    name: str
    points: np.ndarray
    outline: Callable[[], shapely.Geometry] | None = None
    traced: bool = False
    crowd: bool = False


class ImageAnnotations(NamedTuple):
    """The objects that a file lists for one image.

    Attributes:
        size: The image's width and height, if the file states them.
        relative: Whether coordinates are fractions of the width and height, and not pixels.
    """

    entries: list[Entry]
    size: tuple[float, float] | None = None
    relative: bool = False


class Table(NamedTuple):
    """One layer of a GIS file: N shapes, with None for a missing one, and N values for each field.

    Attributes:
        legend: The classes that `zoo predict` stored with its polygons, as it wrote them.
    """

    name: str
    shapes: np.ndarray
    fields: dict[str, list[Any]]
    crs: CRS | None
    legend: Any = None


@dataclass(frozen=True, kw_only=True)
class Format:
    """`recognises` tells the format by a file's text. One without it takes the files that no other recognises."""

    suffixes: tuple[str, ...]
    recognises: Callable[[str], object] | None = None


@dataclass(frozen=True, kw_only=True)
class ImageFormat(Format):
    """A file for each image, named after it."""

    read: Callable[[Path], ImageAnnotations]


@dataclass(frozen=True, kw_only=True)
class CollectionFormat(Format):
    """A file that names the images that it labels."""

    read: Callable[[Path], dict[PurePosixPath, ImageAnnotations]]


@dataclass(frozen=True, kw_only=True)
class LayerFormat(Format):
    """Layers of shapes on the map."""

    read: Callable[[Path], list[Table]]


@contextmanager
def whole_file(path: Path, kind: str) -> Iterator[None]:
    """Turn a missing or mistyped value inside the block into an error that names the file."""
    try:
        yield
    except ZooError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, OSError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
        raise ZooError(f"{path}: is no whole {kind} file ({cause:.120}). Export it again.") from error


def numbers(values: Iterable[Any], where: str) -> list[float]:
    try:
        parsed = [float(value) for value in values]
    except (TypeError, ValueError, OverflowError):
        parsed = [np.nan]
    if not (np.abs(parsed) < MAX_COORDINATE).all():
        raise ZooError(f"{where} has {values!r:.80}, where numbers belong. Correct it.")
    return parsed


def stated_size(width: Any, height: Any, where: str) -> tuple[float, float] | None:
    width, height = numbers([width or 0, height or 0], where)
    return (width, height) if width and height else None


def image_file(name: str) -> PurePosixPath:
    return PurePosixPath(name.strip().replace("\\", "/"))


def corners(*bounds: float, degrees: float = 0) -> np.ndarray:
    """The 4×2 corners of x0, y0, x1, y1, rotated about their centre: clockwise, as y points down."""
    points = upright(np.array([bounds]))[0]
    return shapely.get_coordinates(affinity.rotate(shapely.MultiPoint(points), degrees)) if degrees else points


def polygon(points: np.ndarray) -> shapely.Polygon:
    """The polygon through N×2 points, which is empty if they are too few."""
    return shapely.Polygon(points if len(points) >= 3 else None)


def polygon_entry(name: str, points: np.ndarray, traced: bool) -> Entry:
    return Entry(name, points, partial(polygon, points), traced)


def traced_entry(name: str, shape: shapely.Geometry) -> Entry:
    return Entry(name, shapely.get_coordinates(shape), lambda: shape, traced=True)


def line(points: Sequence[Any] | np.ndarray) -> shapely.Geometry:
    return shapely.LineString(points) if len(points) > 1 else shapely.MultiPoint(points)


def outline_of_runs(lengths: Sequence[int], width: int, height: int) -> shapely.Geometry:
    """Outline a mask that is given row by row, as the lengths of runs that are off and on in turn."""
    ends = np.cumsum(lengths, dtype=np.int64)
    if len(ends) and (min(lengths) < 0 or ends[-1] > width * height):
        raise ValueError(f"a mask's runs do not fit its {width * height} pixels")
    starts, stops = ends[:-1:2], ends[1::2]
    first, last = starts[starts < stops], stops[starts < stops] - 1
    if not len(first):
        return shapely.Polygon()
    top, bottom = int(first[0] // width), int(last[-1] // width) + 1
    wraps = (first // width != last // width).any()
    left, right = (0, width) if wraps else (int((first % width).min()), int((last % width).max()) + 1)

    polygons = []
    for part in windows(bottom - top, right - left, _SIDE):
        window = Window(left + part.col_off, top + part.row_off, part.width, part.height)
        rows, columns = np.ogrid[window.toslices()]
        run = np.searchsorted(ends, rows * width + columns, side="right")
        is_on = (run % 2 == 1) & (run < len(ends))
        polygons += [shape for shape, _ in trace(is_on.view(np.uint8), is_on, window)]
    return shapely.GeometryCollection(polygons)
