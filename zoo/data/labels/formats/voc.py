"""Pascal VOC boxes."""

from pathlib import Path

from zoo.core.errors import ZooError
from zoo.core.text import parse_xml, read_text
from zoo.data.labels.formats.base import Entry, ImageFormat, Listing, corners, numbers, stated_size


def _read(path: Path) -> Listing:
    root = parse_xml(read_text(path), path)
    if root.tag != "annotation":
        raise ZooError(f"{path}: holds <{root.tag}>, and Pascal VOC has <annotation>. Export it as Pascal VOC.")
    entries = []
    for number, element in enumerate(root.iterfind("object"), 1):
        texts = [element.findtext(f"bndbox/{edge}") for edge in ("xmin", "ymin", "xmax", "ymax")]
        x0, y0, x1, y1 = numbers(texts, f"{path}: the <bndbox> of object {number}")
        # VOC counts pixels from 1 and includes both ends. Some tools count from 0.
        x0 = x0 - 1 if x0 >= 1 else x0
        y0 = y0 - 1 if y0 >= 1 else y0
        entries.append(Entry(element.findtext("name", "").strip(), corners(x0, y0, x1, y1)))
    return Listing(entries, stated_size(root.findtext("size/width"), root.findtext("size/height"), f"{path}: <size>"))


FORMAT = ImageFormat(suffixes=(".xml",), read=_read)
