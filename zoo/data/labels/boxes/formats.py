"""Reading COCO, Pascal VOC, YOLO and DOTA files. The format is recognised from the content."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from zoo.core.errors import ZooError, first_line
from zoo.core.text import read_text, read_yaml
from zoo.ops.boxes import upright

SUFFIXES = frozenset({".json", ".xml", ".txt"})
_DOTA_HEADER = re.compile(r"(imagesource|gsd|acquisition dates?)\s*:", re.IGNORECASE)
_NAME_FILES = ("*.names", "classes.txt", "data.yaml", "data.yml", "dataset.yaml")
# A YOLO box may stick out of its image, but a number past this is in pixels.
_MOST_SHARE = 2


class Entry(NamedTuple):
    """An object's class, which is "" for a crowd, and N×2 (x, y) points that its box holds."""

    name: str
    points: np.ndarray


class Listing(NamedTuple):
    """The objects that an annotation file lists for one image.

    Attributes:
        size: The image's width and height, if the file states them.
        relative: Whether points are fractions of the width and height, and not pixels.
    """

    entries: list[Entry]
    size: tuple[float, float] | None = None
    relative: bool = False


def is_listing(path: Path) -> bool:
    """Whether the file is of a format here, as opposed to a GIS layer or a mask."""
    return path.suffix.lower() in SUFFIXES and (path.suffix.lower() != ".json" or coco_images(path) is not None)


def read_listing(path: Path, image: Path) -> Listing:
    if (images := coco_images(path)) is not None:
        return _coco_listing(path, images, image)
    text = read_text(path)
    is_xml = text.lstrip().startswith("<") or (path.suffix.lower() == ".xml" and not text.strip())  # a failed export
    return _voc(path, text.strip()) if is_xml else _lines(path, text)


def coco_images(path: Path) -> dict[str, dict[PurePosixPath, Listing]] | None:
    """For each stem, the images that a COCO file lists. None for any other file."""
    return _coco(path, path.stat().st_mtime_ns) if path.suffix.lower() == ".json" else None


@lru_cache(maxsize=8)
def _coco(path: Path, mtime: int) -> dict[str, dict[PurePosixPath, Listing]] | None:
    text = read_text(path)
    if '"images"' not in text:
        return None
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise ZooError(f"{path}: is damaged at line {error.lineno} ({error.msg}). Export it again.") from error
    if not isinstance(content, dict) or "images" not in content:
        return None
    listings = {}
    images: dict[str, dict[PurePosixPath, Listing]] = defaultdict(dict)
    try:
        names = {str(category["id"]): str(category["name"] or "").strip() for category in content.get("categories", [])}
        for image in content["images"]:
            file = PurePosixPath(image["file_name"].replace("\\", "/"))
            size = float(image.get("width") or 0), float(image.get("height") or 0)
            listings[str(image["id"])] = images[file.stem].setdefault(file, Listing([], size if all(size) else None))
        for annotation in content.get("annotations", []):
            x, y, width, height = _numbers(annotation["bbox"], f"{path}: annotation {annotation.get('id')}")
            category = str(annotation["category_id"])
            name = "" if int(annotation.get("iscrowd") or 0) else names.get(category) or category
            listings[str(annotation["image_id"])].entries.append(Entry(name, _corners(x, y, x + width, y + height)))
    except ZooError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
        raise ZooError(f"{path}: is no whole COCO file ({cause}). Export it again.") from error
    return dict(images)


def _coco_listing(path: Path, images: dict[str, dict[PurePosixPath, Listing]], image: Path) -> Listing:
    named = images[image.stem]
    fitting = [file for file in named if len(named) == 1 or image.parent.match(str("*" / file.parent))]
    if len(fitting) != 1:
        raise ZooError(f"{path}: several of its images could be {image}. Give each a name of its own.")
    return named[fitting[0]]


def _voc(path: Path, text: str) -> Listing:
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ZooError(f"{path}: is damaged ({error}). Export it again.") from error
    if root.tag != "annotation":
        raise ZooError(f"{path}: holds <{root.tag}>, and Pascal VOC has <annotation>. Export it as Pascal VOC.")
    entries = []
    for number, element in enumerate(root.iterfind("object"), 1):
        texts = [element.findtext(f"bndbox/{edge}") for edge in ("xmin", "ymin", "xmax", "ymax")]
        x0, y0, x1, y1 = _numbers(texts, f"{path}: the <bndbox> of object {number}")
        # VOC counts pixels from 1 and includes both ends. Some tools count from 0.
        x0 = x0 - 1 if x0 >= 1 else x0
        y0 = y0 - 1 if y0 >= 1 else y0
        entries.append(Entry(element.findtext("name", "").strip(), _corners(x0, y0, x1, y1)))
    width, height = _numbers([root.findtext(f"size/{side}") or 0 for side in ("width", "height")], f"{path}: <size>")
    return Listing(entries, (width, height) if width and height else None)


def _lines(path: Path, text: str) -> Listing:
    rows = {
        f"{path}: line {number}": line.replace(", ", " ").split()
        for number, line in enumerate(map(str.strip, text.splitlines()), 1)
        if line and not line.startswith("#") and not _DOTA_HEADER.match(line)
    }
    if any(len(words) >= 9 and not _is_yolo(words) for words in rows.values()):
        return Listing([_dota(words, where) for where, words in rows.items()])
    names = _yolo_names(path.parent.absolute())
    return Listing([_yolo(words, names, where) for where, words in rows.items()], relative=True)


def _is_yolo(words: Sequence[str]) -> bool:
    try:
        return float(words[0]).is_integer() and all(abs(float(word)) <= _MOST_SHARE for word in words[1:])
    except ValueError:
        return False


def _dota(words: Sequence[str], where: str) -> Entry:
    if len(words) < 9:
        raise ZooError(f"{where} has {len(words)} fields. Give DOTA's x1 y1 … x4 y4 and a class.")
    name = words[8:-1] if len(words) > 9 and words[-1] in ("0", "1", "2") else words[8:]  # the last is a difficulty
    return Entry(" ".join(name), np.reshape(_numbers(words[:8], where), (4, 2)))


def _yolo(words: Sequence[str], names: dict[int, str], where: str) -> Entry:
    if len(words) < 5 or not _is_yolo(words):
        raise ZooError(
            f"{where} is neither YOLO nor DOTA: {' '.join(words)!r:.60}. Give a class's number, and then the centre, "
            "width and height as shares of the image."
        )
    label, *numbers = map(float, words)
    name = names.get(int(label), str(int(label)))
    del numbers[len(numbers) // 2 * 2 :]  # a confidence
    if len(numbers) > 4:  # an oriented box or an outline
        return Entry(name, np.reshape(numbers, (-1, 2)))
    x, y, width, height = numbers
    return Entry(name, _corners(x - width / 2, y - height / 2, x + width / 2, y + height / 2))


def _yolo_names(folder: Path) -> dict[int, str]:
    """Read YOLO's class names from a file beside the boxes, or up to two folders above them."""
    for parent in (folder, *folder.parents[:2]):
        for path in _name_files(parent, parent.stat().st_mtime_ns):
            if path.suffix not in (".yaml", ".yml"):
                return dict(enumerate(filter(None, map(str.strip, read_text(path).splitlines()))))
            if isinstance(names := read_yaml(path).get("names"), list | dict):
                pairs = names.items() if isinstance(names, dict) else enumerate(names)
                return {int(number): str(name) for number, name in pairs if str(number).isdecimal()}
        if (parent / "images").is_dir() and not re.fullmatch("train|val|test", parent.name.removesuffix("id")):
            break  # do not search above the dataset's root
    return {}


@lru_cache(maxsize=16)  # a folder may hold a hundred thousand files
def _name_files(folder: Path, mtime: int) -> list[Path]:
    return [path for pattern in _NAME_FILES for path in sorted(folder.glob(pattern)) if path.name[0] != "."]


def _numbers(values: Iterable[Any], where: str) -> list[float]:
    try:
        numbers = [float(value) for value in values]
    except (TypeError, ValueError):
        numbers = [np.nan]
    if not np.isfinite(numbers).all():
        raise ZooError(f"{where} has {values!r:.80}, where numbers belong. Correct it.")
    return numbers


def _corners(*bounds: float) -> np.ndarray:
    return upright(np.array([bounds]))[0]
