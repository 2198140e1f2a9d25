"""Pascal VOC boxes, also as CVAT and roLabelImg rotate them."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from zoo.data.labels.formats.base import (
    UNKNOWN_ANGLE,
    Entry,
    ImageAnnotations,
    ImageFormat,
    corners,
    numbers,
    stated_size,
)
from zoo.utils.errors import ZooError
from zoo.utils.text import parse_xml, read_text

_ROTATED = ("cx", "cy", "w", "h", "angle")


def _read(path: Path) -> ImageAnnotations:
    root = parse_xml(read_text(path), path)
    if root.tag != "annotation":
        raise ZooError(f"{path}: holds <{root.tag}>, and Pascal VOC has <annotation>. Export it as Pascal VOC.")
    entries = [
        Entry(element.findtext("name", "").strip(), _corners(element, f"{path}: the <bndbox> of object {number}"))
        for number, element in enumerate(root.iterfind("object"), 1)
    ]
    return ImageAnnotations(
        entries, stated_size(root.findtext("size/width"), root.findtext("size/height"), f"{path}: <size>")
    )


def _corners(element: Element, where: str) -> np.ndarray:
    if element.find("robndbox") is not None:  # roLabelImg's, with the angle in radians
        x, y, width, height, angle = numbers([element.findtext(f"robndbox/{tag}") for tag in _ROTATED], where)
        return corners(x - width / 2, y - height / 2, x + width / 2, y + height / 2, degrees=np.degrees(angle))
    if any(numbers([(element.findtext(f".//{tag}") or "").strip() or 0 for tag in ("angle", "theta")], where)):
        raise ZooError(f"{where} {UNKNOWN_ANGLE}")
    edges = [element.findtext(f"bndbox/{edge}") for edge in ("xmin", "ymin", "xmax", "ymax")]
    rotation = element.findtext("attributes/attribute[name='rotation']/value") or element.findtext(".//rotation")
    x0, y0, x1, y1, degrees = numbers([*edges, rotation or 0], where)
    # VOC counts pixels from 1 and includes both ends. Some tools count from 0.
    return corners(x0 - 1 if x0 >= 1 else x0, y0 - 1 if y0 >= 1 else y0, x1, y1, degrees=degrees)


FORMAT = ImageFormat(suffixes=(".xml",), read=_read)
