"""Plain text with a line of `x1 y1 x2 y2` for each box, in pixels, and no class."""

from pathlib import Path

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import UNNAMED, Annotation, ImageAnnotations, ImageFormat
from zoo.data.labels.formats.yolo import is_yolo_line, split_lines
from zoo.utils.errors import ZooError
from zoo.utils.text import read_text


def _recognises(text: str) -> bool:
    lines = split_lines(text).values()
    return all(len(words) == 4 for words in lines) and not all(map(is_yolo_line, lines))


def _read(path: Path) -> ImageAnnotations:
    entries = []
    for number, words in split_lines(read_text(path)).items():
        x1, y1, x2, y2 = base.parse_numbers(words, f"{path}: line {number}")
        if x2 < x1 or y2 < y1:  # as with x, y, width and height
            raise ZooError(f"{path}: line {number} is no box. Give its top left and bottom right, as x1 y1 x2 y2.")
        entries.append(Annotation(UNNAMED, base.box_corners(x1, y1, x2, y2)))
    return ImageAnnotations(entries)


FORMATS = [ImageFormat(suffixes=(".txt",), recognises=_recognises, read=_read)]
