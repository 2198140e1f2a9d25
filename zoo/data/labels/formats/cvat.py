"""CVAT's own XML, "CVAT for images"."""

import re
from functools import partial, reduce
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from shapely import affinity

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import Annotation, CollectionFormat, ImageAnnotations
from zoo.utils.errors import ZooError
from zoo.utils.text import read_xml


def _recognises(text: str) -> bool:
    return bool(re.search(r"<(\w+:)?annotations[\s>]", text) and re.search(r"<(\w+:)?image\s", text))


def _read(path: Path) -> dict[PurePosixPath, ImageAnnotations]:
    by_file: dict[PurePosixPath, ImageAnnotations] = {}
    with base.report_malformed(path, "CVAT"):
        for image in read_xml(path).iterfind("image"):
            file = base.posix_path(image.attrib["name"])
            size = base.parse_size(image.get("width"), image.get("height"), f"{path}: the size of {file}")
            shapes = [element for element in image if element.tag != "tag"]  # a tag labels the whole image
            entries = [_parse_shape(shape, size, f"{path}: a <{shape.tag}> of {file}") for shape in shapes]
            z_orders = [shape.get("z_order") or 0 for shape in shapes]
            levels = base.parse_numbers(z_orders, f"{path}: a z_order of {file}")
            if len(set(levels)) > 1:
                entries = _apply_occlusion(entries, levels)
            annotations = by_file.setdefault(image.get("subset", "") / file, ImageAnnotations([], size))
            annotations.entries.extend(entries)
    return by_file


def _parse_shape(shape: Element, size: tuple[float, float] | None, where: str) -> Annotation:
    def attributes(*names: str) -> list[float]:
        return base.parse_numbers([shape.attrib[name] for name in names], where)

    name = shape.attrib["label"].strip()
    (degrees,) = base.parse_numbers([shape.get("rotation") or 0], where)
    points = base.parse_points(re.findall(r"[^,;\s]+", shape.get("points", "")), where)
    match shape.tag:
        case "polygon":
            return Annotation.from_vertices(name, points, traced=True)
        case "polyline":
            return Annotation.from_geometry(name, base.make_line(points))
        case "points":
            return Annotation.from_geometry(name, shapely.MultiPoint(points))
        case "box":
            corners = base.box_corners(*attributes("xtl", "ytl", "xbr", "ybr"), degrees=degrees)
            return Annotation.from_vertices(name, corners, traced=False)
        case "ellipse":
            circle = shapely.Point(attributes("cx", "cy")).buffer(1)
            ellipse = affinity.scale(circle, *attributes("rx", "ry"))
            return Annotation.from_geometry(name, affinity.rotate(ellipse, degrees))
        case "mask":
            left, top, width, height = map(int, attributes("left", "top", "width", "height"))
            exceeds_image = size is not None and (width > size[0] + 1 or height > size[1] + 1)
            if exceeds_image or width * height >= base.MAX_RLE_PIXELS:
                raise ZooError(f"{where} is larger than the image. Export it again.")
            lengths = [int(length) for length in shape.attrib["rle"].split(",")]
            outline = base.polygonize_rle(lengths, width, height)
            return Annotation.from_geometry(name, affinity.translate(outline, left, top))
    raise ZooError(f"{where} is not read. Draw it as a polygon, or export the task without it.")


def _apply_occlusion(entries: list[Annotation], levels: list[float]) -> list[Annotation]:
    """Cut from each outline what lies under a higher `z_order`, or under a smaller shape of its own `z_order`."""
    valid = shapely.make_valid([entry.outline() for entry in entries if entry.outline], method="structure")
    shapes = np.array([shapely.union_all(shape) for shape in valid])  # a mask comes as a collection of parts
    bottom_to_top = np.lexsort((-shapely.area(shapes), levels))
    ranks = bottom_to_top.argsort()
    tree = shapely.STRtree([shape if shape.area else None for shape in shapes])  # lines and points hide nothing
    visible = []
    for entry, shape, rank in zip(entries, shapes, ranks, strict=True):
        above = [shapes[index] for index in tree.query(shape) if ranks[index] > rank]
        visible.append(entry._replace(outline=partial(_subtract_all, shape, above)))
    return visible


def _subtract_all(shape: shapely.Geometry, others: list[shapely.Geometry]) -> shapely.Geometry:
    return reduce(shapely.difference, others, shape)


FORMATS = [CollectionFormat(suffixes=(".xml",), recognises=_recognises, read=_read)]
