"""LabelMe, and the other tools that write its JSON."""

import base64
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image
from rasterio.windows import Window

from zoo.data.config import BACKGROUND
from zoo.data.labels.formats import base
from zoo.data.labels.formats.base import Annotation, ImageAnnotations, ImageFormat
from zoo.utils.errors import ZooError
from zoo.utils.text import read_json

_SPECIAL_NAMES = {"_background_": BACKGROUND, "__ignore__": ""}


def _recognises(text: str) -> bool:
    return bool(re.search(r'"shapes"\s*:\s*\[', text)) and '"FeatureCollection"' not in text


def _read(path: Path) -> ImageAnnotations:
    content = read_json(path)
    with base.report_malformed(path, "LabelMe"):
        entries = [_parse_shape(shape, f"{path}: shape {number}") for number, shape in enumerate(content["shapes"], 1)]
        size = base.parse_size(content.get("imageWidth"), content.get("imageHeight"), f"{path}: the image's size")
    return ImageAnnotations(entries, size)


def _parse_shape(shape: dict[str, Any], where: str) -> Annotation:
    label = "" if shape["label"] is None else str(shape["label"]).strip()
    name = _SPECIAL_NAMES.get(label, label)
    points = base.parse_points([number for x, y in shape["points"] for number in (x, y)], where)
    shape_type = (shape.get("shape_type") or "polygon").strip().lower()
    match shape_type:
        case "polygon":
            return Annotation.from_vertices(name, points, traced=True)
        case "rectangle":
            corners = base.box_corners(*points.min(axis=0), *points.max(axis=0))
            return Annotation.from_vertices(name, corners, traced=False)
        case "rotation" | "oriented_rectangle":
            return Annotation.from_vertices(name, points, traced=False)
        case "circle":
            centre, on_edge = points
            radius = np.linalg.norm(on_edge - centre)
            return Annotation.from_geometry(name, shapely.Point(centre).buffer(radius))
        case "line" | "linestrip":
            return Annotation.from_geometry(name, base.make_line(points))
        case "point" | "points":
            return Annotation.from_geometry(name, shapely.MultiPoint(points))
        case "mask":
            return Annotation.from_geometry(name, _polygonize_png(shape["mask"], top_left=points[0]))
    raise ZooError(f"{where} is a {shape_type!r:.40}, which is not read. Draw it as a polygon.")


def _polygonize_png(encoded: str, top_left: np.ndarray) -> shapely.Geometry:
    """Return the polygons of a mask that is stored as a base64 PNG."""
    try:
        with Image.open(io.BytesIO(base64.b64decode(encoded)), formats=["PNG"]) as image:
            is_on = np.asarray(image.convert("L")) > 0
    except Image.DecompressionBombError as error:
        raise ValueError("a mask is too large") from error
    left, top = top_left.astype(int).tolist()
    height, width = is_on.shape
    return shapely.GeometryCollection(base.trace_binary(is_on, Window(left, top, width, height)))


FORMATS = [ImageFormat(suffixes=(".json",), recognises=_recognises, read=_read)]
