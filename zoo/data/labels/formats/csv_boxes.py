"""Boxes as CSV: a row for each, under any of the usual column names."""

import math
import re
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from zoo.data.labels.formats.base import (
    CollectionFormat,
    Entry,
    ImageAnnotations,
    corners,
    image_file,
    numbers,
    stated_size,
)
from zoo.geo.rasters import SUFFIXES
from zoo.utils.errors import ZooError
from zoo.utils.text import find_columns, read_rows

CSV_SUFFIXES = (".csv", ".tsv")
_ANGLE_UNITS = ("", "deg", "degrees", "rad", "radians")
_NAMES = {
    "image": ("imagepath", "filename", "imagename", "filepath", "image", "file", "path", "imageid", "img"),
    "class": ("classname", "labelname", "label", "class", "category", "name", "classid", "categoryid"),
    "x0": ("xmin", "minx", "x0", "x1", "xtl", "left", "bboxx"),
    "y0": ("ymin", "miny", "y0", "y1", "ytl", "top", "bboxy"),
    "x1": ("xmax", "maxx", "x2", "x1", "xbr", "right"),
    "y1": ("ymax", "maxy", "y2", "y1", "ybr", "bottom"),
    "third corner": ("x3",),
    "x": ("xcenter", "centerx", "xcentre", "cx"),
    "y": ("ycenter", "centery", "ycentre", "cy"),
    "width": ("bboxwidth", "w", "width"),
    "height": ("bboxheight", "h", "height"),
    "angle": tuple(name + unit for name in ("rotation", "angle", "theta") for unit in _ANGLE_UNITS),
    "image width": ("imagewidth",),
    "image height": ("imageheight",),
}
_EDGES, _CORNER, _CENTRE = ("x0", "y0", "x1", "y1"), ("x0", "y0", "width", "height"), ("x", "y", "width", "height")
_RETINANET_TITLES = ["image", "xmin", "ymin", "xmax", "ymax", "class"]  # its tools write no header
_MISSING = ("", "na", "n/a", "nan", "null", "none", "-")


def _read(path: Path) -> dict[PurePosixPath, ImageAnnotations]:
    rows = read_rows(path)
    first = next(iter(rows.values()), [])
    if len(first) == len(_RETINANET_TITLES) and image_file(first[0]).suffix.lower() in SUFFIXES:
        rows = {0: _RETINANET_TITLES} | rows
    titles, table = find_columns(rows, _NAMES, _box_columns)
    if not titles or "third corner" in titles:
        raise ZooError(f"{path}: has no columns of boxes. Head them image, xmin, ymin, xmax, ymax, label.")
    box, degrees = _box_columns(titles), _degrees(path, table, titles.get("angle", ""))
    listings: dict[PurePosixPath, ImageAnnotations] = (
        {} if "image" in titles else {PurePosixPath(path.name): ImageAnnotations([])}
    )
    for number, row in table.items():
        where = f"{path}: line {number}"
        if not (name := row.get("image", path.name)):
            raise ZooError(f"{where} names no image. Give its file name in every row.")
        file = image_file(name)
        if "image" in row and file.suffix.lower() not in SUFFIXES:
            file = PurePosixPath(f"{file}.tif")  # so that a dot in an id does not end its stem
        listing = listings.setdefault(file, ImageAnnotations([], _image_size(row, where)))
        if any(row[role].lower() not in _MISSING for role in box):  # an image with no objects has an empty row
            values = [_number(row[role], where) for role in box]
            points = corners(*_edges(box, *values), degrees=degrees.get(number, 0))
            listing.entries.append(Entry(row.get("class", "object"), points))
    largest = max((entry.points.max() for listing in listings.values() for entry in listing.entries), default=2)
    if largest < 1.5 and any(degrees.values()):
        raise ZooError(f"{path}: has rotated boxes in shares of the image, which distort an angle. Give pixels.")
    return {file: listing._replace(relative=largest < 1.5) for file, listing in listings.items()}


def _degrees(path: Path, table: dict[int, dict[str, str]], title: str) -> dict[int, float]:
    """Each line's rotation. It is in degrees, unless the column's title says otherwise."""
    cells = {number: row["angle"] for number, row in table.items() if row.get("angle", "").lower() not in _MISSING}
    angles = {number: _number(cell, f"{path}: line {number}") for number, cell in cells.items()}
    if "rad" in title.lower():
        return {number: math.degrees(angle) for number, angle in angles.items()}
    if not re.search("deg|°", title.lower()) and 0 < max(map(abs, angles.values()), default=0) <= math.tau:
        raise ZooError(f"{path}: its {title} may be in degrees or radians. Head the column angle_deg or angle_rad.")
    return angles


def _box_columns(columns: Collection[str]) -> tuple[str, ...]:
    return next((roles for roles in (_EDGES, _CORNER, _CENTRE) if set(columns) >= set(roles)), ())


def _edges(box: tuple[str, ...], x: float, y: float, across: float, down: float) -> tuple[float, ...]:
    if box == _CORNER:
        return x, y, x + across, y + down
    if box == _CENTRE:
        return x - across / 2, y - down / 2, x + across / 2, y + down / 2
    return x, y, across, down


def _image_size(row: dict[str, str], where: str) -> tuple[float, float] | None:
    """A plain `width` is not taken: it is the image's in some tools' files, and the box's in others'."""
    sides = [row.get(role, "") for role in ("image width", "image height")]
    width, height = (None if side.lower() in _MISSING else _number(side, where) for side in sides)
    return stated_size(width, height, where)


def _number(cell: str, where: str) -> float:
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell):
        raise ZooError(f"{where} has {cell}, where the comma may mark decimals or thousands. Write it with no comma.")
    return numbers([cell.replace(",", ".").replace("−", "-")], where)[0]


FORMAT = CollectionFormat(suffixes=CSV_SUFFIXES, read=_read)
