"""The three kinds of label format, the types that their readers return, and helpers for writing a reader."""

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

from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import iter_windows
from zoo.ops.boxes import bounds_to_corners
from zoo.utils.errors import ZooError, first_line

UNNAMED = "object"
"""The class of a shape in a file that has no classes."""
MAX_COORDINATE = 1e15
MAX_RLE_PIXELS = 2**32
RLE_BLOCK_SIZE = 1024
AMBIGUOUS_ANGLE = "has a rotated box, whose angle tools count in different ways. Export the boxes as DOTA or YOLO OBB."


class Annotation(NamedTuple):
    """One object in an image.

    Attributes:
        name: Its class, or "" if it has none.
        points: N×2 (x, y) points. Its box is the smallest rectangle around them.
        outline: Builds its polygons, line or points when they are needed. None if only its box is known.
        traced: Whether the outline is more than a box.
        crowd: Whether it covers many objects, so that its box is of no use.
    """

    name: str
    points: np.ndarray
    outline: Callable[[], shapely.Geometry] | None = None
    traced: bool = False
    crowd: bool = False

    @classmethod
    def from_vertices(cls, name: str, points: np.ndarray, traced: bool) -> "Annotation":
        """Make an annotation from the N×2 vertices of a polygon."""
        return cls(name, points, partial(make_polygon, points), traced)

    @classmethod
    def from_geometry(cls, name: str, geometry: shapely.Geometry) -> "Annotation":
        return cls(name, shapely.get_coordinates(geometry), lambda: geometry, traced=True)


class ImageAnnotations(NamedTuple):
    """The objects that a file has for one image.

    Attributes:
        size: The image's width and height, if the file states them.
        relative: Whether coordinates are fractions of the width and height, and not pixels.
    """

    entries: list[Annotation]
    size: tuple[float, float] | None = None
    relative: bool = False


class Table(NamedTuple):
    """One layer of a GIS file: N shapes, with None for a missing one, and N values for each field.

    Attributes:
        legend: The classes that `zoo predict` stored with its polygons, not yet validated.
    """

    name: str
    shapes: np.ndarray
    fields: dict[str, list[Any]]
    crs: CRS | None
    legend: Any = None


@dataclass(frozen=True, kw_only=True)
class Format:
    """A file format of labels.

    Attributes:
        recognises: Tells from a file's text whether it is in this format. Among the formats that share a suffix, the
            one without it is the default.
    """

    suffixes: tuple[str, ...]
    recognises: Callable[[str], object] | None = None


@dataclass(frozen=True, kw_only=True)
class ImageFormat(Format):
    """A format with a file for each image, named after it."""

    read: Callable[[Path], ImageAnnotations]


@dataclass(frozen=True, kw_only=True)
class CollectionFormat(Format):
    """A format whose files name the images that they annotate."""

    read: Callable[[Path], dict[PurePosixPath, ImageAnnotations]]


@dataclass(frozen=True, kw_only=True)
class LayerFormat(Format):
    """A GIS format, with layers of shapes in map coordinates."""

    read: Callable[[Path], list[Table]]


@contextmanager
def report_malformed(path: Path, format_name: str) -> Iterator[None]:
    """Re-raise the errors that a missing or mistyped value causes in the block as one that names the file."""
    try:
        yield
    except ZooError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, OSError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
        raise ZooError(f"{path}: is no whole {format_name} file ({cause:.120}). Export it again.") from error


def parse_numbers(values: Iterable[Any], where: str) -> list[float]:
    """Convert values to finite floats, or raise an error that starts with `where`."""
    try:
        numbers = [float(value) for value in values]
    except (TypeError, ValueError, OverflowError):
        numbers = [np.nan]
    if not (np.abs(numbers) < MAX_COORDINATE).all():
        raise ZooError(f"{where} has {values!r:.80}, where numbers belong. Correct it.")
    return numbers


def parse_points(coordinates: Iterable[Any], where: str) -> np.ndarray:
    """Convert x1, y1, x2, y2, ... to N×2 points."""
    return np.reshape(parse_numbers(coordinates, where), (-1, 2))


def parse_size(width: Any, height: Any, where: str) -> tuple[float, float] | None:
    """Return an image's width and height, or None if either is missing or 0."""
    width, height = parse_numbers([width or 0, height or 0], where)
    return (width, height) if width and height else None


def posix_path(name: str) -> PurePosixPath:
    """Parse a path that may have been written on Windows."""
    return PurePosixPath(name.strip().replace("\\", "/"))


def box_corners(*bounds: float, degrees: float = 0) -> np.ndarray:
    """Return the 4×2 corners of x0, y0, x1, y1, rotated about their centre: clockwise, as y points down."""
    corners = bounds_to_corners(np.array([bounds]))[0]
    if not degrees:
        return corners
    return shapely.get_coordinates(affinity.rotate(shapely.MultiPoint(corners), degrees))


def centred_box_corners(x: float, y: float, width: float, height: float, degrees: float = 0) -> np.ndarray:
    """Return the 4×2 corners of a box with its centre at (x, y)."""
    return box_corners(x - width / 2, y - height / 2, x + width / 2, y + height / 2, degrees=degrees)


def make_polygon(points: np.ndarray) -> shapely.Polygon:
    """Return the polygon through N×2 points, or an empty one if there are fewer than three."""
    return shapely.Polygon(points if len(points) >= 3 else None)


def make_line(points: np.ndarray) -> shapely.Geometry:
    """Return the line through N×2 points, or a point if there is only one."""
    return shapely.LineString(points) if len(points) > 1 else shapely.MultiPoint(points)


def trace_binary(is_on: np.ndarray, window: Window) -> list[shapely.Geometry]:
    """Return the polygons of a bool mask that lies in `window`."""
    return [polygon for polygon, _ in trace_regions(is_on.view(np.uint8), is_on, window)]


def polygonize_rle(lengths: Sequence[int], width: int, height: int) -> shapely.Geometry:
    """Return the polygons of a row-major run-length mask, whose first run is off.

    Only the bounding box of the runs is decoded, a block at a time. pycocotools decodes the whole image for each
    object, and returns uninitialised memory for runs that end early.
    """
    ends = np.cumsum(lengths, dtype=np.int64)
    if len(ends) and (min(lengths) < 0 or ends[-1] > width * height):
        raise ValueError(f"a mask's runs do not fit its {width * height} pixels")
    starts, stops = ends[:-1:2], ends[1::2]  # of the runs that are on
    has_pixels = starts < stops
    if not has_pixels.any():
        return shapely.Polygon()
    first_rows, first_columns = np.divmod(starts[has_pixels], width)
    last_rows, last_columns = np.divmod(stops[has_pixels] - 1, width)
    top, bottom = int(first_rows[0]), int(last_rows[-1]) + 1
    if (first_rows == last_rows).all():
        left, right = int(first_columns.min()), int(last_columns.max()) + 1
    else:
        left, right = 0, width

    polygons = []
    for block in iter_windows(bottom - top, right - left, RLE_BLOCK_SIZE):
        window = Window(left + block.col_off, top + block.row_off, block.width, block.height)
        rows, columns = np.ogrid[window.toslices()]
        run_index = np.searchsorted(ends, rows * width + columns, side="right")
        is_on = (run_index % 2 == 1) & (run_index < len(ends))
        polygons += trace_binary(is_on, window)
    return shapely.GeometryCollection(polygons)
