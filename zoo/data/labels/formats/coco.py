"""COCO: boxes, and outlines as polygons or run-length encoded masks."""

import re
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely

from zoo.core.text import read_json
from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import CollectionFormat, Entry, Listing
from zoo.data.labels.formats.runs import outline_of_runs


def _recognises(text: str) -> bool:
    return bool(re.search(r'"images"\s*:\s*\[', text)) and '"FeatureCollection"' not in text


def _read(path: Path) -> dict[PurePosixPath, Listing]:
    content = read_json(path)
    by_id, by_file = {}, dict[PurePosixPath, Listing]()
    with base.whole_file(path, "COCO"):
        names = {_id(category["id"]): str(category["name"] or "").strip() for category in content.get("categories", [])}
        for image in content["images"]:
            size = base.stated_size(image.get("width"), image.get("height"), f"{path}: image {image['id']}")
            by_id[_id(image["id"])] = by_file.setdefault(base.image_file(image["file_name"]), Listing([], size))
        for annotation in content.get("annotations", []):
            listing, category = by_id[_id(annotation["image_id"])], _id(annotation["category_id"])
            listing.entries.append(_entry(path, annotation, names.get(category) or category, listing.size))
    return by_file


def _id(value: Any) -> str:
    return str(value).removesuffix(".0")


def _entry(path: Path, annotation: dict[str, Any], name: str, size: tuple[float, float] | None) -> Entry:
    segmentation, where = annotation.get("segmentation"), f"{path}: annotation {annotation.get('id')}"
    outline = partial(_outline, path, segmentation, size, where) if segmentation and any(segmentation) else None
    if outline and not annotation.get("bbox"):
        points = shapely.get_coordinates(outline())
    else:
        x, y, width, height = base.numbers(annotation["bbox"], where)
        points = base.corners(x, y, x + width, y + height)
    crowd = bool(int(annotation.get("iscrowd") or 0))
    return Entry(name, points, outline, bool(outline) and not _is_upright_box(segmentation), crowd)


def _rings(segmentation: list[Any]) -> list[Any]:
    return segmentation if isinstance(segmentation[0], list) else [segmentation]


def _is_upright_box(segmentation: Any) -> bool:
    """Converters from box formats write each box as its own segmentation."""
    if not isinstance(segmentation, list) or len(rings := _rings(segmentation)) > 1:
        return False
    xs, ys = rings[0][::2], rings[0][1::2]
    return len(xs) in (4, 5) and all(xs[n] == xs[n - 1] or ys[n] == ys[n - 1] for n in range(len(ys)))


def _outline(path: Path, segmentation: Any, size: tuple[float, float] | None, where: str) -> shapely.Geometry:
    with base.whole_file(path, "COCO"):
        if isinstance(segmentation, list):
            rings = [np.reshape(base.numbers(np.ravel(ring).tolist(), where), (-1, 2)) for ring in _rings(segmentation)]
            return shapely.GeometryCollection([base.polygon(ring) for ring in rings])
        height, width = map(int, segmentation["size"])
        if (size and size != (width, height)) or width * height >= 2**32:  # COCO's runs have 32 bits
            raise ValueError(f"a mask of {width}×{height} pixels does not fit its image")
        counts = segmentation["counts"]
        lengths = _decompressed(counts) if isinstance(counts, str) else [int(count) for count in counts]
        transposed = outline_of_runs(lengths, height, width)  # the runs go down the columns
        return shapely.transform(transposed, lambda points: points[:, ::-1])


def _decompressed(text: str) -> list[int]:
    """Each character holds five bits of a signed number, and a sixth that says whether more follow.

    From the fourth on, a number is the difference from the length two before it.
    """
    lengths: list[int] = []
    number = shift = 0
    for character in text:
        bits = ord(character) - ord("0")
        if not 0 <= bits < 64 or shift > 60:
            raise ValueError("a mask's counts are damaged")
        number |= (bits & 0b11111) << shift
        shift += 5
        if not bits & 0b100000:
            number -= (1 << shift) if bits & 0b10000 else 0
            lengths.append(number + lengths[-2] if len(lengths) > 2 else number)
            number = shift = 0
    return lengths


FORMAT = CollectionFormat(suffixes=(".json",), recognises=_recognises, read=_read)
