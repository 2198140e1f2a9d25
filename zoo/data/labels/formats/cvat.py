"""CVAT's own XML, "CVAT for images"."""

import re
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from shapely import affinity

from zoo.core.errors import ZooError
from zoo.core.text import parse_xml, read_text
from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import CollectionFormat, Entry, Listing
from zoo.data.labels.formats.runs import outline_of_runs


def _recognises(text: str) -> bool:
    return bool(re.search(r"<(\w+:)?annotations[\s>]", text) and re.search(r"<(\w+:)?image\s", text))


def _read(path: Path) -> dict[PurePosixPath, Listing]:
    listings = {}
    with base.whole_file(path, "CVAT"):
        for image in parse_xml(read_text(path), path).iterfind("image"):
            file = base.image_file(image.attrib["name"])
            size = base.stated_size(image.get("width"), image.get("height"), f"{path}: the size of {file}")
            shapes = (element for element in image if element.tag != "tag")  # a tag labels the whole image
            entries = [_entry(shape, size, f"{path}: a <{shape.tag}> of {file}") for shape in shapes]
            listings[image.get("subset", "") / file] = Listing(entries, size)
    return listings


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
            box = affinity.rotate(shapely.box(*numbers("xtl", "ytl", "xbr", "ybr")), degrees)
            return base.polygon_entry(name, shapely.get_coordinates(box), traced=False)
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
