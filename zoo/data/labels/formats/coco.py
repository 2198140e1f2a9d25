"""COCO: boxes, and outlines as polygons or run-length encoded masks."""

import re
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely

from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import Annotation, CollectionFormat, ImageAnnotations
from zoo.utils.errors import ZooError
from zoo.utils.text import read_json


def _recognises(text: str) -> bool:
    return bool(re.search(r'"images"\s*:\s*\[', text)) and '"FeatureCollection"' not in text


def _read(path: Path) -> dict[PurePosixPath, ImageAnnotations]:
    content = read_json(path)
    by_file: dict[PurePosixPath, ImageAnnotations] = {}
    with base.report_malformed(path, "COCO"):
        class_names = names_by_id(path, content.get("categories", []), "name")
        file_names = names_by_id(path, content["images"], "file_name")
        by_image_id = {}
        for image in content["images"]:
            image_id = normalize_id(image["id"])
            size = base.parse_size(image.get("width"), image.get("height"), f"{path}: image {image['id']}")
            file = base.posix_path(file_names[image_id])
            by_image_id[image_id] = by_file.setdefault(file, ImageAnnotations([], size))
        for record in content.get("annotations", []):
            annotations = by_image_id[normalize_id(record["image_id"])]
            category_id = normalize_id(record["category_id"])
            name = class_names.get(category_id) or category_id
            annotations.entries.append(_parse_annotation(path, record, name, annotations.size))
    return by_file


def normalize_id(value: Any) -> str:
    """Return one key for 1, 1.0 and "1"."""
    return str(value).removesuffix(".0")


def names_by_id(path: Path, records: list[dict[str, Any]], name_field: str) -> dict[str, str]:
    """Return id → name for a file's images or categories. Raise if an id has two names."""
    names: dict[str, str] = {}
    for record in records:
        name = str(record[name_field] or "").strip()
        record_id = normalize_id(record["id"])
        if names.setdefault(record_id, name) != name:
            raise ZooError(
                f"{path}: gives the id {record_id} to both {names[record_id]!r} and {name!r}, which COCO forbids. If "
                "it was joined from several exports, give those as separate files."
            )
    return names


def _parse_annotation(path: Path, record: dict[str, Any], name: str, size: tuple[float, float] | None) -> Annotation:
    where = f"{path}: annotation {record.get('id')}"
    crowd = bool(int(record.get("iscrowd") or 0))
    segmentation = record.get("segmentation")
    outline, traced = None, False
    if segmentation and any(segmentation):
        outline = partial(_parse_segmentation, path, segmentation, size, where)
        traced = not _is_upright_box(segmentation)
        if not record.get("bbox"):
            return Annotation(name, shapely.get_coordinates(outline()), outline, traced, crowd)

    x, y, width, height, *angle = base.parse_numbers(record["bbox"], where)
    has_angle_key = any(record.get(key) for key in ("angle", "rotation", "theta"))
    if any(angle) or (has_angle_key and not traced):
        raise ZooError(f"{where} {base.AMBIGUOUS_ANGLE}")
    degrees = 0.0
    attributes = record.get("attributes")
    if isinstance(attributes, dict) and not traced:  # CVAT's rotation, which a traced outline already has
        (degrees,) = base.parse_numbers([attributes.get("rotation") or 0], where)
    corners = base.box_corners(x, y, x + width, y + height, degrees=degrees)
    if degrees:
        outline = partial(base.make_polygon, corners)
    return Annotation(name, corners, outline, traced, crowd)


def _rings(segmentation: list[Any]) -> list[Any]:
    """Return a list of coordinate lists. Some tools write a single one without the outer list."""
    return segmentation if isinstance(segmentation[0], list) else [segmentation]


def _is_upright_box(segmentation: Any) -> bool:
    """Return whether a segmentation only repeats the box, as converters from box formats write it."""
    if not isinstance(segmentation, list):
        return False
    ring, *others = _rings(segmentation)
    if others:
        return False
    xs, ys = ring[::2], ring[1::2]
    return len(xs) in (4, 5) and all(xs[n] == xs[n - 1] or ys[n] == ys[n - 1] for n in range(len(ys)))


def _parse_segmentation(
    path: Path, segmentation: Any, size: tuple[float, float] | None, where: str
) -> shapely.Geometry:
    with base.report_malformed(path, "COCO"):
        if isinstance(segmentation, list):
            rings = [base.parse_points(np.ravel(ring).tolist(), where) for ring in _rings(segmentation)]
            return shapely.GeometryCollection([base.make_polygon(ring) for ring in rings])
        height, width = map(int, segmentation["size"])
        if (size and size != (width, height)) or width * height >= base.MAX_RLE_PIXELS:
            raise ValueError(f"a mask of {width}×{height} pixels does not fit its image")
        counts = segmentation["counts"]
        lengths = _decompress_counts(counts) if isinstance(counts, str) else [int(count) for count in counts]
        transposed = base.polygonize_rle(lengths, width=height, height=width)  # COCO's runs go down the columns
        return shapely.transform(transposed, lambda points: points[:, ::-1])


def _decompress_counts(text: str) -> list[int]:
    """Decode COCO's string of run lengths.

    Each character holds five bits of a signed number, and a sixth that says whether more follow. From the fourth on, a
    number is the difference from the length two before it.
    """
    lengths: list[int] = []
    number = shift = 0
    for character in text:
        bits = ord(character) - ord("0")
        if not 0 <= bits < 64 or shift > 60:
            raise ValueError("a mask's counts are damaged")
        number |= (bits & 0b11111) << shift
        shift += 5
        if bits & 0b100000:
            continue
        if bits & 0b10000:  # the sign
            number -= 1 << shift
        if len(lengths) > 2:
            number += lengths[-2]
        lengths.append(number)
        number = shift = 0
    return lengths


FORMATS = [CollectionFormat(suffixes=(".json",), recognises=_recognises, read=_read)]
