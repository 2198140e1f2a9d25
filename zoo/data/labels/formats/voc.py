"""Pascal VOC boxes, including the rotated ones of CVAT and roLabelImg."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import Annotation, ImageAnnotations, ImageFormat
from zoo.utils.errors import ZooError
from zoo.utils.text import read_xml


def _read(path: Path) -> ImageAnnotations:
    root = read_xml(path)
    if root.tag != "annotation":
        raise ZooError(f"{path}: holds <{root.tag}>, and Pascal VOC has <annotation>. Export it as Pascal VOC.")
    entries = []
    for number, element in enumerate(root.iterfind("object"), 1):
        corners = _parse_box(element, f"{path}: the <bndbox> of object {number}")
        entries.append(Annotation(element.findtext("name", "").strip(), corners))
    size = base.parse_size(root.findtext("size/width"), root.findtext("size/height"), f"{path}: <size>")
    return ImageAnnotations(entries, size)


def _parse_box(element: Element, where: str) -> np.ndarray:
    """Return the 4×2 corners of an <object>."""
    if element.find("robndbox") is not None:  # roLabelImg
        texts = [element.findtext(f"robndbox/{tag}") for tag in ("cx", "cy", "w", "h", "angle")]
        x, y, width, height, radians = base.parse_numbers(texts, where)
        return base.centred_box_corners(x, y, width, height, np.degrees(radians))

    other_angles = [element.findtext(f".//{tag}", "").strip() or 0 for tag in ("angle", "theta")]
    if any(base.parse_numbers(other_angles, where)):
        raise ZooError(f"{where} {base.AMBIGUOUS_ANGLE}")
    bounds = [element.findtext(f"bndbox/{tag}") for tag in ("xmin", "ymin", "xmax", "ymax")]
    rotation = element.findtext("attributes/attribute[name='rotation']/value") or element.findtext(".//rotation")
    x0, y0, x1, y1, degrees = base.parse_numbers([*bounds, rotation or 0], where)
    # VOC counts pixels from 1 and includes both ends. Some tools count from 0.
    left = x0 - 1 if x0 >= 1 else x0
    top = y0 - 1 if y0 >= 1 else y0
    return base.box_corners(left, top, x1, y1, degrees=degrees)


FORMATS = [ImageFormat(suffixes=(".xml",), read=_read)]
