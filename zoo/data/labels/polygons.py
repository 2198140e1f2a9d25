"""Reading polygon labels, and burning them onto an image's grid."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyogrio.errors
import pyogrio.raw
import shapely
from rasterio import features
from rasterio.crs import CRS
from rasterio.windows import Window

from zoo.core.errors import ZooError, first_line, suggest, warn
from zoo.core.text import read_text
from zoo.data.datasets.description import Description
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.georeference import reproject_points
from zoo.data.imagery.scene import Scene
from zoo.data.labels.naming import class_indices, only_class, outside_label


class Layer(NamedTuple):
    """Valid single polygons, largest first, and for each field their values as text ("" for none)."""

    polygons: np.ndarray
    fields: dict[str, np.ndarray]
    crs: CRS | None


def read_layer(path: Path, layer: str | None) -> Layer:
    return _read_layer(path, layer, path.stat().st_mtime_ns)


@lru_cache(maxsize=8)  # one file may label thousands of chips
def _read_layer(path: Path, layer: str | None, mtime: int) -> Layer:
    # GDAL reads JSON only as UTF-8.
    source = read_text(path).encode() if path.suffix.lower().endswith("json") else path.absolute()
    try:
        layers = {name: index for index, (name, geometry) in enumerate(pyogrio.list_layers(source)) if geometry}
        if len(layers) > 1 and layer not in layers:
            raise ZooError(f"{path}: has several layers. Set `layer` in the description. {suggest(layer, layers)}")
        chosen = layers.get(layer, min(layers.values(), default=0))
        meta, _, stored, columns = pyogrio.raw.read(source, layer=chosen, force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        cause = first_line(error).replace("/vsimem/", "")
        raise ZooError(f"{path}: cannot be read as polygons ({cause}). Export it again as GeoPackage.") from error

    shapes = shapely.from_wkb(stored, on_invalid="fix")
    broken = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken])
    owners = np.arange(len(shapes))
    for _ in range(2):  # a repair can give a collection of multi-polygons
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
    areas = shapely.area(shapes)
    order = np.argsort(-areas, kind="stable")[: np.count_nonzero(areas)]
    kept = np.unique(owners[order])
    if broken.any() or len(kept) < len(stored):
        warn(f"{path}: repaired {broken[kept].sum()} invalid shape(s); skipped {len(stored) - len(kept)} with no area.")

    crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    if crs and crs.is_geographic and (np.abs(shapely.bounds(shapes[order])) > [360, 90, 360, 90]).any():
        crs = None  # GeoJSON that names no system counts as degrees, whatever its numbers are
    fields = {
        name: np.array([_as_text(value) for value in column[owners[order]].tolist()], object)
        for name, column in zip(meta["fields"], columns, strict=True)
    }
    return Layer(shapes[order], fields, crs)


def _as_text(value: Any) -> str:
    if isinstance(value, float):  # whole numbers come as floats from a column that has gaps
        return "" if np.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()


@lru_cache(maxsize=8)
def _index(path: Path, layer: str | None, mtime: int, crs: CRS | None) -> shapely.STRtree:
    contents = read_layer(path, layer)
    return shapely.STRtree(
        shapely.transform(contents.polygons, lambda points: reproject_points(points, contents.crs, crs))
    )


class BurnedPolygons:
    """Called with a window of the image's file, it returns uint8 h×w class indices. Smaller polygons lie on top."""

    def __init__(self, sample: Sample, scene: Scene, description: Description) -> None:
        path, self._place = sample.labels, scene.georeference
        self._tree = _index(path, description.layer, path.stat().st_mtime_ns, self._place.crs)
        self._outside = outside_label(description)
        self._labels = _labels(path, read_layer(path, description.layer), description)
        in_pixels = self._place.transform.is_identity
        if in_pixels and len(self._labels) and (sample.shared or shapely.area(self._tree.geometries[0]) < 1):
            raise ZooError(f"{sample.image}: has no georeferencing by which to place {path}. Georeference it.")
        if len(self._labels) and not sample.shared and not self._within(scene.in_file(None)).size:
            raise ZooError(f"{path}: does not overlap its image {sample.image}. Check both files' CRS.")

    def __call__(self, window: Window) -> np.ndarray:
        labels = np.full((window.height, window.width), self._outside, np.uint8)
        if (indices := self._within(window)).size:
            shapes = zip(self._tree.geometries[indices], self._labels[indices].tolist(), strict=True)
            features.rasterize(shapes, out=labels, transform=self._place.window_transform(window))
        return labels

    def in_pixels(self, window: Window | None) -> tuple[np.ndarray, np.ndarray]:
        """The polygons that may reach into a window, or else all, in the file's pixels; and their labels."""
        indices = self._within(window) if window else slice(None)
        return shapely.transform(self._tree.geometries[indices], self._place.to_pixels), self._labels[indices]

    def _within(self, window: Window) -> np.ndarray:
        return np.sort(self._tree.query(shapely.Polygon(self._place.outline(window))))


def _labels(path: Path, layer: Layer, description: Description) -> np.ndarray:
    """Each polygon's class index. One with no class is ignored."""
    if not len(layer.polygons):
        return np.zeros(0, np.uint8)
    if description.field is None:
        return np.full(len(layer.polygons), only_class(path, description, layer.fields), np.uint8)
    if description.field not in layer.fields:
        raise ZooError(f"{path}: has no field {description.field!r}. {suggest(description.field, layer.fields)}")
    texts = layer.fields[description.field].tolist()
    labels = class_indices(path, texts, description, "polygon(s)", description.field)
    if "" in texts:
        warn(f"{path}: ignoring {texts.count('')} polygon(s) with no {description.field}.")
    return labels
