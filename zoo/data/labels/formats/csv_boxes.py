"""Boxes or points as CSV: a row for each, under any of the usual column titles."""

import math
import re
from collections.abc import Collection
from pathlib import Path, PurePosixPath

import numpy as np
import shapely

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import UNNAMED, Annotation, CollectionFormat, ImageAnnotations
from zoo.geo.rasters import RASTER_SUFFIXES
from zoo.utils.errors import ZooError
from zoo.utils.text import find_columns, read_csv_rows

CSV_SUFFIXES = (".csv", ".tsv")
MAX_RELATIVE_COORDINATE = 1.5  # a file with no larger number is in fractions of the image
_ANGLE_UNITS = ("", "deg", "degrees", "rad", "radians")
_COLUMN_ALIASES = {
    "image": ("imagepath", "filename", "imagename", "filepath", "image", "file", "path", "imageid", "img"),
    "class": ("classname", "labelname", "label", "class", "category", "name", "classid", "categoryid"),
    "x0": ("xmin", "minx", "x0", "x1", "xtl", "left", "bboxx"),
    "y0": ("ymin", "miny", "y0", "y1", "ytl", "top", "bboxy"),
    "x1": ("xmax", "maxx", "x2", "x1", "xbr", "right"),
    "y1": ("ymax", "maxy", "y2", "y1", "ybr", "bottom"),
    "third corner": ("x3",),
    "x": ("xcenter", "centerx", "xcentre", "cx"),
    "y": ("ycenter", "centery", "ycentre", "cy"),
    "point x": ("x", "col", "column"),
    "point y": ("y", "row"),
    "width": ("bboxwidth", "w", "width"),
    "height": ("bboxheight", "h", "height"),
    "angle": tuple(name + unit for name in ("rotation", "angle", "theta") for unit in _ANGLE_UNITS),
    "image width": ("imagewidth",),
    "image height": ("imageheight",),
}
_XYXY = ("x0", "y0", "x1", "y1")
_XYWH = ("x0", "y0", "width", "height")
_CXCYWH = ("x", "y", "width", "height")
_POINT = ("point x", "point y")
_RETINANET_TITLES = ["image", "xmin", "ymin", "xmax", "ymax", "class"]  # its tools write no header
_NULLS = ("", "na", "n/a", "nan", "null", "none", "-")


def _read(path: Path) -> dict[PurePosixPath, ImageAnnotations]:
    titles, records = _read_records(path)
    box_keys = _box_keys(titles)
    angles = _read_degrees(path, records, titles["angle"]) if "angle" in titles else {}
    by_file: dict[PurePosixPath, ImageAnnotations] = {}
    if "image" not in titles:  # the file is named after its one image
        by_file[PurePosixPath(path.name)] = ImageAnnotations([])
    for number, record in records.items():
        where = f"{path}: line {number}"
        file = _image_file(record["image"], where) if "image" in record else PurePosixPath(path.name)
        annotations = by_file.setdefault(file, ImageAnnotations([], _image_size(record, where)))
        cells = [record[key] for key in box_keys]
        if not all(map(_is_null, cells)):  # an image with no objects has a row with no box
            numbers = [_parse_number(cell, where) for cell in cells]
            name = record.get("class", UNNAMED)
            if box_keys == _POINT:
                annotations.entries.append(Annotation.from_geometry(name, shapely.Point(numbers)))
            else:
                annotations.entries.append(Annotation(name, _corners(box_keys, numbers, angles.get(number, 0))))

    maxima = [entry.points.max() for annotations in by_file.values() for entry in annotations.entries]
    relative = bool(maxima) and max(maxima) < MAX_RELATIVE_COORDINATE
    if relative and any(angles.values()):
        raise ZooError(f"{path}: has rotated boxes in shares of the image, which distort an angle. Give pixels.")
    return {file: annotations._replace(relative=relative) for file, annotations in by_file.items()}


def _read_records(path: Path) -> tuple[dict[str, str], dict[int, dict[str, str]]]:
    rows = read_csv_rows(path)
    first_row = next(iter(rows.values()), [])
    if len(first_row) == len(_RETINANET_TITLES) and base.posix_path(first_row[0]).suffix.lower() in RASTER_SUFFIXES:
        rows = {0: _RETINANET_TITLES} | rows
    titles, records = find_columns(rows, _COLUMN_ALIASES, is_header=_box_keys)
    if not titles or "third corner" in titles:
        raise ZooError(f"{path}: has no columns of boxes. Head them image, xmin, ymin, xmax, ymax, label.")
    return titles, records


def _box_keys(keys: Collection[str]) -> tuple[str, ...]:
    """Return those of these column keys that give a box or a point, or () if there are none."""
    for box_keys in (_XYXY, _XYWH, _CXCYWH):
        if all(key in keys for key in box_keys):
            return box_keys
    is_point = all(key in keys for key in _POINT) and "width" not in keys  # x and y of a box may be any point of it
    return _POINT if is_point else ()


def _corners(box_keys: tuple[str, ...], numbers: list[float], degrees: float) -> np.ndarray:
    if box_keys == _XYXY:
        return base.box_corners(*numbers, degrees=degrees)
    x, y, width, height = numbers
    if box_keys == _XYWH:
        return base.box_corners(x, y, x + width, y + height, degrees=degrees)
    return base.centred_box_corners(x, y, width, height, degrees)


def _read_degrees(path: Path, records: dict[int, dict[str, str]], title: str) -> dict[int, float]:
    """Return line number → rotation in degrees. The unit is in the column's title, or shown by angles above 2π."""
    angles = {}
    for number, record in records.items():
        if not _is_null(record["angle"]):
            angles[number] = _parse_number(record["angle"], f"{path}: line {number}")
    if "rad" in title.lower():
        return {number: math.degrees(angle) for number, angle in angles.items()}
    largest = max(map(abs, angles.values()), default=0)
    if 0 < largest <= math.tau and not re.search("deg|°", title.lower()):
        raise ZooError(f"{path}: its {title} may be in degrees or radians. Head the column angle_deg or angle_rad.")
    return angles


def _image_file(name: str, where: str) -> PurePosixPath:
    if not name:
        raise ZooError(f"{where} names no image. Give its file name in every row.")
    file = base.posix_path(name)
    if file.suffix.lower() in RASTER_SUFFIXES:
        return file
    return PurePosixPath(f"{file}.tif")  # so that a dot in a bare id does not end its stem


def _image_size(record: dict[str, str], where: str) -> tuple[float, float] | None:
    # A plain `width` is not used: it is the image's in some tools' files, and the box's in others'.
    cells = [record.get(key, "") for key in ("image width", "image height")]
    width, height = (None if _is_null(cell) else _parse_number(cell, where) for cell in cells)
    return base.parse_size(width, height, where)


def _is_null(cell: str) -> bool:
    return cell.lower() in _NULLS


def _parse_number(cell: str, where: str) -> float:
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell):
        raise ZooError(f"{where} has {cell}, where the comma may mark decimals or thousands. Write it with no comma.")
    return base.parse_numbers([cell.replace(",", ".").replace("−", "-")], where)[0]


FORMATS = [CollectionFormat(suffixes=CSV_SUFFIXES, read=_read)]
