"""KML and KMZ. Each folder is a layer, and a placemark's name and extended data are its fields.

GDAL is not used: not every build has LIBKML, which also reads a damaged coordinate as 0 and drops data with no schema.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from rasterio.crs import CRS

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import LayerFormat, Table
from zoo.data.labels.formats.gis import list_members, open_archive
from zoo.utils.errors import ZooError
from zoo.utils.text import parse_xml, read_xml

NAME_FIELD = "placemark"


def _read(path: Path) -> list[Table]:
    documents = _read_documents(path)
    by_folder = defaultdict(list)
    for root in documents:
        if root.tag != "kml":
            raise ZooError(f"{path}: holds <{root.tag}>, and KML has <kml>. Export it again as KML.")
        if len(documents) == 1 and root.find(".//NetworkLink") is not None:  # a KMZ may link its own files
            raise ZooError(f"{path}: has links to other files. Save their contents into it, or delete the links.")
        for folder, placemark in _iter_placemarks(root, path.stem):
            by_folder[folder].append(placemark)
    with base.report_malformed(path, "KML"):
        return [_to_table(folder, placemarks, path) for folder, placemarks in by_folder.items()]


def _read_documents(path: Path) -> list[Element]:
    if path.suffix.lower() == ".kml":
        return [read_xml(path)]
    with open_archive(path) as archive:
        names = list_members(archive, ".kml")
        if not names:
            raise ZooError(f"{path}: holds no KML. Export it again.")
        return [parse_xml(archive.read(name), path) for name in names]


def _iter_placemarks(parent: Element, folder: str) -> Iterator[tuple[str, Element]]:
    """Yield each placemark with the name of the innermost named folder around it."""
    for child in parent:
        if child.tag == "Placemark":
            yield folder, child
        elif child.tag in ("Document", "Folder"):
            yield from _iter_placemarks(child, child.findtext("name", "").strip() or folder)


def _to_table(name: str, placemarks: list[Element], path: Path) -> Table:
    rows = [_parse_fields(placemark) for placemark in placemarks]
    keys = dict.fromkeys(key for row in rows for key in row)
    fields = {key: [row.get(key) for row in rows] for key in keys}
    shapes = [_parse_geometry(placemark, f"{path}: a placemark in {name!r}") for placemark in placemarks]
    return Table(name, np.array(shapes, object), fields, CRS.from_epsg(4326))


def _parse_fields(placemark: Element) -> dict[str, str | None]:
    fields = {NAME_FIELD: placemark.findtext("name")}
    fields |= {data.attrib["name"]: data.findtext("value") for data in placemark.iter("Data")}
    fields |= {data.attrib["name"]: data.text for data in placemark.iter("SimpleData")}
    return fields


def _parse_geometry(parent: Element, where: str) -> shapely.Geometry:
    parts = []
    for child in parent:
        if child.tag == "Polygon":
            shell = _parse_coordinates(child.find("outerBoundaryIs/LinearRing"), where)
            holes = [_parse_coordinates(ring, where) for ring in child.iterfind("innerBoundaryIs/LinearRing")]
            if len(shell) >= 3:
                parts.append(shapely.Polygon(shell, [hole for hole in holes if len(hole) >= 3]))
        elif child.tag == "LinearRing":
            parts.append(base.make_polygon(_parse_coordinates(child, where)))
        elif child.tag in ("LineString", "Point"):
            parts.append(base.make_line(_parse_coordinates(child, where)))
        elif child.tag == "MultiGeometry":
            parts.append(_parse_geometry(child, where))
    parts = [part for part in parts if not part.is_empty]
    without_points = [part for part in parts if part.length]  # beside a polygon or line, a point only places the name
    return shapely.GeometryCollection(without_points or parts)


def _parse_coordinates(element: Element | None, where: str) -> np.ndarray:
    """Return N×2 (longitude, latitude) from text such as "x,y,z x,y,z"."""
    text = "" if element is None else element.findtext("coordinates", "")
    one_line = " ".join(text.split())
    coordinates = []
    for word in re.sub(r" ?, ?", ",", one_line).split():
        x, y = word.split(",")[:2]
        coordinates += [x, y]
    return base.parse_points(coordinates, where)


FORMATS = [LayerFormat(suffixes=(".kml", ".kmz"), read=_read)]
