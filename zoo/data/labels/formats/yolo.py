"""YOLO: a line for each box, oriented box or outline, in fractions of the image's size."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from zoo.data.config import SPLITS, parse_split
from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import Annotation, ImageAnnotations, ImageFormat
from zoo.utils.errors import ZooError
from zoo.utils.text import read_text, read_yaml

DATA_FILES = ("data.yaml", "data.yml", "dataset.yaml")
MAX_RELATIVE_COORDINATE = 2  # a box may stick out of its image, but a larger number is in pixels
_NAME_FILES = ("*.names", "classes.txt", *DATA_FILES)
_DOTA_HEADER = re.compile(r"(imagesource|gsd|acquisition dates?)\s*:", re.IGNORECASE)


def _read(path: Path) -> ImageAnnotations:
    config = _find_config(path.parent.absolute())
    pairs = config["names"].items() if isinstance(config["names"], dict) else enumerate(config["names"])
    names = {str(number): str(name) for number, name in pairs}
    is_pose = "kpt_shape" in config
    lines = split_lines(read_text(path))
    entries = [_parse_line(words, names, is_pose, f"{path}: line {number}") for number, words in lines.items()]
    return ImageAnnotations(entries, relative=True)


def split_lines(text: str) -> dict[int, list[str]]:
    """Return line number → words, for each line of a YOLO or DOTA file that holds an object."""
    return {
        number: line.replace(", ", " ").split()
        for number, line in enumerate(map(str.strip, text.splitlines()), 1)
        if line and not line.startswith("#") and not _DOTA_HEADER.match(line)
    }


def is_yolo_line(words: Sequence[str]) -> bool:
    try:
        label, *coordinates = map(float, words)
    except ValueError:
        return False
    return label.is_integer() and all(abs(number) <= MAX_RELATIVE_COORDINATE for number in coordinates)


def _parse_line(words: Sequence[str], names: dict[str, str], is_pose: bool, where: str) -> Annotation:
    if len(words) < 5 or not is_yolo_line(words):
        raise ZooError(
            f"{where} is neither YOLO nor DOTA: {' '.join(words)!r:.60}. Give a class's number, and then the centre, "
            "width and height as shares of the image."
        )
    label, *numbers = map(float, words)
    class_id = str(int(label))
    name = names.get(class_id, class_id)
    if is_pose or _has_keypoints(numbers):
        numbers = numbers[:4]
    elif len(numbers) % 2:
        confidence = numbers.pop()
        if not 0 <= confidence <= 1:
            raise ZooError(f"{where} {base.AMBIGUOUS_ANGLE}")
    if len(numbers) == 4:
        return Annotation(name, base.centred_box_corners(*numbers))
    points = np.reshape(numbers, (-1, 2))
    return Annotation.from_vertices(name, points, traced=len(points) != 4)  # four points are an oriented box


def _has_keypoints(numbers: list[float]) -> bool:
    """Return whether the four numbers of a box are followed by (x, y, visibility) triples."""
    visibilities = set(numbers[6::3])
    return len(numbers) % 3 == 1 and 2 in visibilities and visibilities <= {0, 1, 2}


def _find_config(label_folder: Path) -> dict[str, Any]:
    """Return the keys of a data.yaml, or the `names` of a list, from beside the labels or up to two folders above."""
    for folder in (label_folder, *label_folder.parents[:2]):
        for path in _find_name_files(folder, folder.stat().st_mtime_ns):
            if path.suffix not in (".yaml", ".yml"):
                lines = [line.strip() for line in read_text(path).splitlines()]
                return {"names": [line for line in lines if line]}
            config = _read_config(path, path.stat().st_mtime_ns)
            if isinstance(config.get("names"), list | dict):
                return config
        is_dataset_root = (folder / "images").is_dir() and not _is_split_folder(folder)
        if is_dataset_root:
            break
    return {"names": []}


def _is_split_folder(folder: Path) -> bool:
    """Return whether a folder has a split's name, or the data.yaml above it lists it."""
    entries = []
    for name in DATA_FILES:
        path = folder.parent / name
        if path.is_file():
            config = _read_config(path, path.stat().st_mtime_ns)
            entries += [config.get(split, "") for split in SPLITS]
    is_listed = re.search(rf"\b{re.escape(folder.name)}[/\\]", str(entries))
    return bool(parse_split(folder.name) or is_listed)


@lru_cache(maxsize=16)  # a folder may hold a hundred thousand files
def _find_name_files(folder: Path, mtime: int) -> list[Path]:
    return [path for pattern in _NAME_FILES for path in sorted(folder.glob(pattern)) if not path.name.startswith(".")]


@lru_cache(maxsize=16)  # a dataset.yaml may list them all
def _read_config(path: Path, mtime: int) -> dict[str, Any]:
    return read_yaml(path)


FORMATS = [ImageFormat(suffixes=(".txt",), read=_read)]
