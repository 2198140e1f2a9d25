"""LabelMe, and the tools that write its JSON."""

import base64
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image
from rasterio.windows import Window

from zoo.data.datasets.description import BACKGROUND
from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import Entry, ImageAnnotations, ImageFormat
from zoo.geo.vectors.geometry import trace
from zoo.utils.errors import ZooError
from zoo.utils.text import read_json

_SPECIAL_NAMES = {"_background_": BACKGROUND, "__ignore__": ""}


def _recognises(text: str) -> bool:
    return bool(re.search(r'"shapes"\s*:\s*\[', text)) and '"FeatureCollection"' not in text


def _read(path: Path) -> ImageAnnotations:
    content = read_json(path)
    with base.whole_file(path, "LabelMe"):
        entries = [_entry(shape, f"{path}: shape {number}") for number, shape in enumerate(content["shapes"], 1)]
        size = base.stated_size(content.get("imageWidth"), content.get("imageHeight"), f"{path}: the image's size")
    return ImageAnnotations(entries, size)


def _entry(shape: dict[str, Any], where: str) -> Entry:
    label = "" if shape["label"] is None else str(shape["label"]).strip()
    name = _SPECIAL_NAMES.get(label, label)
    points = np.reshape(base.numbers([number for x, y in shape["points"] for number in (x, y)], where), (-1, 2))
    match kind := (shape.get("shape_type") or "polygon").strip().lower():
        case "polygon":
            return base.polygon_entry(name, points, traced=True)
        case "rectangle":
            return base.polygon_entry(name, base.corners(*points.min(axis=0), *points.max(axis=0)), traced=False)
        case "rotation" | "oriented_rectangle":
            return base.polygon_entry(name, points, traced=False)
        case "circle":
            centre, on_edge = points
            return base.traced_entry(name, shapely.Point(centre).buffer(np.linalg.norm(on_edge - centre)))
        case "line" | "linestrip":
            return base.traced_entry(name, base.line(points))
        case "point" | "points":
            return base.traced_entry(name, shapely.MultiPoint(points))
        case "mask":
            return base.traced_entry(name, _outline_of_mask(shape["mask"], points[0]))
    raise ZooError(f"{where} is a {kind!r:.40}, which is not read. Draw it as a polygon.")


def _outline_of_mask(encoded: str, top_left: np.ndarray) -> shapely.Geometry:
    try:
        with Image.open(io.BytesIO(base64.b64decode(encoded)), formats=["PNG"]) as picture:
            is_on = np.asarray(picture.convert("L")) > 0
    except Image.DecompressionBombError as error:
        raise ValueError("a mask is too large") from error
    window = Window(*top_left.astype(int).tolist(), *is_on.shape[::-1])
    return shapely.GeometryCollection([part for part, _ in trace(is_on.view(np.uint8), is_on, window)])


FORMAT = ImageFormat(suffixes=(".json",), recognises=_recognises, read=_read)
