"""COCO: boxes, and outlines as polygons or run-length encoded masks."""

import re
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import CollectionFormat, Entry, ImageAnnotations, outline_of_runs
from zoo.utils.errors import ZooError
from zoo.utils.text import read_json


def _recognises(text: str) -> bool:
    return bool(re.search(r'"images"\s*:\s*\[', text)) and '"FeatureCollection"' not in text


def _read(path: Path) -> dict[PurePosixPath, ImageAnnotations]:
    content = read_json(path)
    listings: dict[PurePosixPath, ImageAnnotations] = {}
    with base.whole_file(path, "COCO"):
        names = by_id(path, content.get("categories", []), "name")
        files = {key: base.image_file(name) for key, name in by_id(path, content["images"], "file_name").items()}
        for image in content["images"]:
            size = base.stated_size(image.get("width"), image.get("height"), f"{path}: image {image['id']}")
            listings.setdefault(files[as_id(image["id"])], ImageAnnotations([], size))
        for annotation in content.get("annotations", []):
            listing, category = listings[files[as_id(annotation["image_id"])]], as_id(annotation["category_id"])
            listing.entries.append(_entry(path, annotation, names.get(category) or category, listing.size))
    return listings


def as_id(value: Any) -> str:
    return str(value).removesuffix(".0")


def by_id(path: Path, rows: list[dict[str, Any]], key: str) -> dict[str, str]:
    """The names of a file's images or categories. Annotations refer to them by id, so no id may have two."""
    names: dict[str, str] = {}
    for row in rows:
        name, row_id = str(row[key] or "").strip(), as_id(row["id"])
        if names.setdefault(row_id, name) != name:
            raise ZooError(
                f"{path}: gives the id {row_id} to both {names[row_id]!r} and {name!r}, which COCO forbids. If it "
                "was joined from several exports, give those as separate files."
            )
    return names


def _entry(path: Path, annotation: dict[str, Any], name: str, size: tuple[float, float] | None) -> Entry:
    segmentation, where = annotation.get("segmentation"), f"{path}: annotation {annotation.get('id')}"
    outline = partial(_outline, path, segmentation, size, where) if segmentation and any(segmentation) else None
    is_traced = bool(outline) and not _is_upright_box(segmentation)
    if outline and not annotation.get("bbox"):
        points = shapely.get_coordinates(outline())
    else:
        x, y, width, height, *angle = base.numbers(annotation["bbox"], where)
        if any(angle) or (not is_traced and any(annotation.get(key) for key in ("angle", "rotation", "theta"))):
            raise ZooError(f"{where} {base.UNKNOWN_ANGLE}")
        attributes = annotation.get("attributes")  # CVAT's. A traced outline is already in its place.
        rotation = attributes.get("rotation") if isinstance(attributes, dict) and not is_traced else 0
        (degrees,) = base.numbers([rotation or 0], where)
        points = base.corners(x, y, x + width, y + height, degrees=degrees)
        if degrees:
            outline = partial(base.polygon, points)
    return Entry(name, points, outline, is_traced, crowd=bool(int(annotation.get("iscrowd") or 0)))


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
