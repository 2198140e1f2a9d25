"""Boxes as CSV: a row for each, under any of the usual column names."""

import re
from pathlib import Path, PurePosixPath

from zoo.core.errors import ZooError
from zoo.core.text import read_rows
from zoo.data.imagery.rasters import SUFFIXES
from zoo.data.labels.formats.base import CollectionFormat, Entry, Listing, corners, image_file, numbers, stated_size

CSV_SUFFIXES = (".csv", ".tsv")
# The names of each column, best first, without case, units and separators.
_NAMES = {
    "image": ("imagepath", "filename", "imagename", "filepath", "image", "file", "path", "imageid", "img"),
    "class": ("classname", "labelname", "label", "class", "category", "name", "classid", "categoryid"),
    "x0": ("xmin", "minx", "x1", "xtl", "left", "bboxx"),
    "y0": ("ymin", "miny", "y1", "ytl", "top", "bboxy"),
    "x1": ("xmax", "maxx", "x2", "xbr", "right"),
    "y1": ("ymax", "maxy", "y2", "ybr", "bottom"),
    "x": ("xcenter", "centerx", "xcentre", "cx"),
    "y": ("ycenter", "centery", "ycentre", "cy"),
    "width": ("bboxwidth", "w", "width"),
    "height": ("bboxheight", "h", "height"),
    "image width": ("imagewidth",),
    "image height": ("imageheight",),
}
_EDGES, _CORNER, _CENTRE = ("x0", "y0", "x1", "y1"), ("x0", "y0", "width", "height"), ("x", "y", "width", "height")
_WITHOUT_HEADER = {"image": 0, "x0": 1, "y0": 2, "x1": 3, "y1": 4, "class": 5}  # as RetinaNet's tools write it
_MISSING = ("", "na", "n/a", "nan", "null", "none", "-")


def _read(path: Path) -> dict[PurePosixPath, Listing]:
    rows = {number: cells for number, cells in read_rows(path).items() if not cells[0].startswith("#")}
    header, columns = _find_columns(path, rows)
    box = _box_columns(columns)
    listings: dict[PurePosixPath, Listing] = {} if "image" in columns else {PurePosixPath(path.name): Listing([])}
    for number, cells in rows.items():
        if number <= header or cells == rows.get(header):
            continue
        where = f"{path}: line {number}"
        row = {role: cells[index] if index < len(cells) else "" for role, index in columns.items()}
        if not (name := row.get("image", path.name)):
            raise ZooError(f"{where} names no image. Give its file name in every row.")
        file = image_file(name)
        if "image" in row and file.suffix.lower() not in SUFFIXES:
            file = PurePosixPath(f"{file}.tif")  # so that a dot in an id does not end its stem
        listing = listings.setdefault(file, Listing([], _image_size(row, where)))
        if any(row[role].lower() not in _MISSING for role in box):  # an image with no objects has an empty row
            values = numbers([_with_point(row[role], where) for role in box], where)
            listing.entries.append(Entry(row.get("class", "object"), corners(*_edges(box, *values))))
    largest = max((entry.points.max() for listing in listings.values() for entry in listing.entries), default=2)
    return {file: listing._replace(relative=largest < 1.5) for file, listing in listings.items()}


def _find_columns(path: Path, rows: dict[int, list[str]]) -> tuple[int, dict[str, int]]:
    """The line of the header, or 0 for none, and the index of each column that is there."""
    for number, cells in list(rows.items())[:20]:  # a title may come first
        titles = [re.sub(r"\(.*\)|\[.*\]|[\W_]", "", cell.lower()) for cell in cells]
        if "x0" in titles:  # then x1 is the other edge
            titles = [{"x0": "x1", "y0": "y1", "x1": "x2", "y1": "y2"}.get(title, title) for title in titles]
        found = {role: [titles.index(name) for name in names if name in titles] for role, names in _NAMES.items()}
        columns = {role: indices[0] for role, indices in found.items() if indices}
        if _box_columns(columns) and "x3" not in titles:
            return number, columns
        if len(cells) == len(_WITHOUT_HEADER) and image_file(cells[0]).suffix.lower() in SUFFIXES:
            if number == min(rows):
                return 0, _WITHOUT_HEADER
            break
    raise ZooError(f"{path}: has no columns of boxes that are known. Head them image, xmin, ymin, xmax, ymax, label.")


def _box_columns(columns: dict[str, int]) -> tuple[str, ...]:
    return next((roles for roles in (_EDGES, _CORNER, _CENTRE) if columns.keys() >= set(roles)), ())


def _edges(box: tuple[str, ...], x: float, y: float, across: float, down: float) -> tuple[float, ...]:
    if box == _CORNER:
        return x, y, x + across, y + down
    if box == _CENTRE:
        return x - across / 2, y - down / 2, x + across / 2, y + down / 2
    return x, y, across, down


def _image_size(row: dict[str, str], where: str) -> tuple[float, float] | None:
    """A plain `width` is not taken: it is the image's in some tools' files, and the box's in others'."""
    sides = [row.get(role, "") for role in ("image width", "image height")]
    width, height = (None if side.lower() in _MISSING else _with_point(side, where) for side in sides)
    return stated_size(width, height, where)


def _with_point(cell: str, where: str) -> str:
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell):
        raise ZooError(f"{where} has {cell}, where the comma may mark decimals or thousands. Write it with no comma.")
    return cell.replace(",", ".").replace("−", "-")


FORMAT = CollectionFormat(suffixes=CSV_SUFFIXES, read=_read)
