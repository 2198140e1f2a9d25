"""CVAT's own XML, "CVAT for images"."""

import re
from functools import partial, reduce
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from shapely import affinity

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import CollectionFormat, Entry, ImageAnnotations, outline_of_runs
from zoo.utils.errors import ZooError
from zoo.utils.text import parse_xml, read_text


def _recognises(text: str) -> bool:
    return bool(re.search(r"<(\w+:)?annotations[\s>]", text) and re.search(r"<(\w+:)?image\s", text))


def _read(path: Path) -> dict[PurePosixPath, ImageAnnotations]:
    listings: dict[PurePosixPath, ImageAnnotations] = {}
    with base.whole_file(path, "CVAT"):
        for image in parse_xml(read_text(path), path).iterfind("image"):
            file = base.image_file(image.attrib["name"])
            size = base.stated_size(image.get("width"), image.get("height"), f"{path}: the size of {file}")
            shapes = [element for element in image if element.tag != "tag"]  # a tag labels the whole image
            entries = [_entry(shape, size, f"{path}: a <{shape.tag}> of {file}") for shape in shapes]
            levels = base.numbers([shape.get("z_order") or 0 for shape in shapes], f"{path}: a z_order of {file}")
            if len(set(levels)) > 1:
                entries = _visible_parts(entries, levels)
            listings.setdefault(image.get("subset", "") / file, ImageAnnotations([], size)).entries.extend(entries)
    return listings


def _visible_parts(entries: list[Entry], levels: list[float]) -> list[Entry]:
    """Cut from each outline what lies under a higher `z_order`, or under a smaller shape of its own `z_order`."""
    shapes = shapely.make_valid([entry.outline() for entry in entries if entry.outline], method="structure")
    shapes = np.array([shapely.union_all(shape) for shape in shapes])  # a mask comes as a collection of parts
    ranks = np.lexsort((-shapely.area(shapes), levels)).argsort()
    tree = shapely.STRtree([shape if shape.area else None for shape in shapes])
    visible = []
    for entry, shape, rank in zip(entries, shapes, ranks, strict=True):
        above = [shapes[index] for index in tree.query(shape) if ranks[index] > rank]
        visible.append(entry._replace(outline=partial(reduce, shapely.difference, above, shape)))
    return visible


def _entry(shape: Element, size: tuple[float, float] | None, where: str) -> Entry:
    def numbers(*names: str) -> list[float]:
        return base.numbers([shape.attrib[name] for name in names], where)

    name = shape.attrib["label"].strip()
    (degrees,) = base.numbers([shape.get("rotation") or 0], where)
    points = np.reshape(base.numbers(re.findall(r"[^,;\s]+", shape.get("points", "")), where), (-1, 2))
    match shape.tag:
        case "polygon":
            return base.polygon_entry(name, points, traced=True)
        case "polyline":
            return base.traced_entry(name, base.line(points))
        case "points":
            return base.traced_entry(name, shapely.MultiPoint(points))
        case "box":
            box = base.corners(*numbers("xtl", "ytl", "xbr", "ybr"), degrees=degrees)
            return base.polygon_entry(name, box, traced=False)
        case "ellipse":
            circle = shapely.Point(numbers("cx", "cy")).buffer(1)
            return base.traced_entry(name, affinity.rotate(affinity.scale(circle, *numbers("rx", "ry")), degrees))
        case "mask":
            left, top, width, height = map(int, numbers("left", "top", "width", "height"))
            if width * height >= 2**32 or (size and (width > size[0] + 1 or height > size[1] + 1)):
                raise ZooError(f"{where} is larger than the image. Export it again.")
            outline = outline_of_runs([int(length) for length in shape.attrib["rle"].split(",")], width, height)
            return base.traced_entry(name, affinity.translate(outline, left, top))
    raise ZooError(f"{where} is not read. Draw it as a polygon, or export the task without it.")


FORMAT = CollectionFormat(suffixes=(".xml",), recognises=_recognises, read=_read)
