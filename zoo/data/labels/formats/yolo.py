"""YOLO: a line for each box, oriented box or outline, in shares of the image."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from zoo.data.datasets.description import SPLITS
from zoo.data.datasets.patterns import split_named
from zoo.data.labels.formats.base import UNKNOWN_ANGLE, Entry, ImageAnnotations, ImageFormat, corners, polygon_entry
from zoo.utils.errors import ZooError
from zoo.utils.text import read_text, read_yaml

DATA_FILES = ("data.yaml", "data.yml", "dataset.yaml")
_NAME_FILES = ("*.names", "classes.txt", *DATA_FILES)
_DOTA_HEADER = re.compile(r"(imagesource|gsd|acquisition dates?)\s*:", re.IGNORECASE)
# A box may stick out of its image, but a number past this is in pixels.
_MOST_SHARE = 2


def split_lines(text: str) -> dict[int, list[str]]:
    """The words of each line that holds an object, by line number."""
    return {
        number: line.replace(", ", " ").split()
        for number, line in enumerate(map(str.strip, text.splitlines()), 1)
        if line and not line.startswith("#") and not _DOTA_HEADER.match(line)
    }


def is_yolo(words: Sequence[str]) -> bool:
    try:
        return float(words[0]).is_integer() and all(abs(float(word)) <= _MOST_SHARE for word in words[1:])
    except ValueError:
        return False


def _read(path: Path) -> ImageAnnotations:
    settings, lines = _dataset_settings(path.parent.absolute()), split_lines(read_text(path))
    pairs = settings["names"].items() if isinstance(settings["names"], dict) else enumerate(settings["names"])
    names = {str(number): str(name) for number, name in pairs}
    is_pose = "kpt_shape" in settings
    entries = [_entry(words, names, is_pose, f"{path}: line {number}") for number, words in lines.items()]
    return ImageAnnotations(entries, relative=True)


def _entry(words: Sequence[str], names: dict[str, str], is_pose: bool, where: str) -> Entry:
    if len(words) < 5 or not is_yolo(words):
        raise ZooError(
            f"{where} is neither YOLO nor DOTA: {' '.join(words)!r:.60}. Give a class's number, and then the centre, "
            "width and height as shares of the image."
        )
    label, *numbers = map(float, words)
    name = names.get(str(int(label)), str(int(label)))
    visibilities = set(numbers[6::3]) if len(numbers) % 3 == 1 else set()
    if is_pose or (2 in visibilities and visibilities <= {0, 1, 2}):  # keypoints follow the box
        del numbers[4:]
    elif len(numbers) % 2 and not 0 <= numbers.pop() <= 1:  # else it is a confidence
        raise ZooError(f"{where} {UNKNOWN_ANGLE}")
    if len(numbers) > 4:
        points = np.reshape(numbers, (-1, 2))
        return polygon_entry(name, points, traced=len(points) != 4)  # four points are an oriented box
    x, y, width, height = numbers
    return Entry(name, corners(x - width / 2, y - height / 2, x + width / 2, y + height / 2))


def _dataset_settings(folder: Path) -> dict[str, Any]:
    """The keys of a data.yaml, or the `names` of a list, from beside the labels or up to two folders above them."""
    for parent in (folder, *folder.parents[:2]):
        for path in _name_files(parent, parent.stat().st_mtime_ns):
            if path.suffix not in (".yaml", ".yml"):
                return {"names": list(filter(None, map(str.strip, read_text(path).splitlines())))}
            settings = _settings(path, path.stat().st_mtime_ns)
            if isinstance(settings.get("names"), list | dict):
                return settings
        if (parent / "images").is_dir() and not _is_split(parent):
            break  # do not search above the dataset's root
    return {"names": []}


def _is_split(folder: Path) -> bool:
    """Whether a folder has a split's name, or the data.yaml above it lists it."""
    files = [path for name in DATA_FILES if (path := folder.parent / name).is_file()]
    places = [_settings(path, path.stat().st_mtime_ns).get(split, "") for path in files for split in SPLITS]
    return bool(split_named(folder.name) or re.search(rf"\b{re.escape(folder.name)}[/\\]", str(places)))


@lru_cache(maxsize=16)  # a folder may hold a hundred thousand files
def _name_files(folder: Path, mtime: int) -> list[Path]:
    return [path for pattern in _NAME_FILES for path in sorted(folder.glob(pattern)) if path.name[0] != "."]


@lru_cache(maxsize=16)  # a dataset.yaml may list them all
def _settings(path: Path, mtime: int) -> dict[str, Any]:
    return read_yaml(path)


FORMAT = ImageFormat(suffixes=(".txt",), read=_read)
