"""DOTA: a line for each oriented box, in pixels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from zoo.data.labels.formats.base import Entry, ImageAnnotations, ImageFormat, numbers, polygon_entry
from zoo.data.labels.formats.yolo import is_yolo, split_lines
from zoo.utils.errors import ZooError
from zoo.utils.text import read_text


def _recognises(text: str) -> bool:
    return any(len(words) >= 9 and not is_yolo(words) for words in split_lines(text).values())


def _read(path: Path) -> ImageAnnotations:
    return ImageAnnotations(
        [_entry(words, f"{path}: line {number}") for number, words in split_lines(read_text(path)).items()]
    )


def _entry(words: Sequence[str], where: str) -> Entry:
    if len(words) < 9:
        raise ZooError(f"{where} has {len(words)} fields. Give DOTA's x1 y1 … x4 y4 and a class.")
    name = words[8:-1] if len(words) > 9 and words[-1] in ("0", "1", "2") else words[8:]  # the last is a difficulty
    return polygon_entry(" ".join(name), np.reshape(numbers(words[:8], where), (4, 2)), traced=False)


FORMAT = ImageFormat(suffixes=(".txt",), recognises=_recognises, read=_read)
