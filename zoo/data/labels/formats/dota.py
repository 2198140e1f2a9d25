"""DOTA: a line for each oriented box, in pixels."""

from collections.abc import Sequence
from pathlib import Path

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import Annotation, ImageAnnotations, ImageFormat
from zoo.data.labels.formats.yolo import is_yolo_line, split_lines
from zoo.utils.errors import ZooError
from zoo.utils.text import read_text

_DIFFICULTIES = ("0", "1", "2")


def _recognises(text: str) -> bool:
    return any(len(words) >= 9 and not is_yolo_line(words) for words in split_lines(text).values())


def _read(path: Path) -> ImageAnnotations:
    lines = split_lines(read_text(path))
    return ImageAnnotations([_parse_line(words, f"{path}: line {number}") for number, words in lines.items()])


def _parse_line(words: Sequence[str], where: str) -> Annotation:
    if len(words) < 9:
        raise ZooError(f"{where} has {len(words)} fields. Give DOTA's x1 y1 … x4 y4 and a class.")
    coordinates, name = words[:8], words[8:]
    if len(name) > 1 and name[-1] in _DIFFICULTIES:
        name = name[:-1]
    return Annotation.from_vertices(" ".join(name), base.parse_points(coordinates, where), traced=False)


FORMATS = [ImageFormat(suffixes=(".txt",), recognises=_recognises, read=_read)]
