"""`zoo select`: segmenting one object from clicks, scribbles or a box, and writing it as a mask or as polygons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image
from rasterio.windows import Window, intersect

from zoo.geo.geometry import trace_regions
from zoo.geo.georeference import reproject_points
from zoo.geo.rasters import iter_windows, pad_window, window_slices
from zoo.geo.scene import Scene
from zoo.geo.vector_io import DRIVERS, write_layer
from zoo.inference.blending import BLOCK_SIZE
from zoo.inference.outputs import class_map
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Mark
from zoo.utils.errors import ZooError
from zoo.utils.files import stage_files
from zoo.utils.info import ModelInfo
from zoo.viz.overlays import plot_selection
from zoo.viz.pictures import save_figure, to_rgb_image

Points = Sequence[tuple[float, float]]

SUFFIXES = (".tif", ".tiff", ".png", *DRIVERS)
PREVIEW_SIZE = 1024
PREVIEW_MARGIN = 64
# A PNG is written, and read, in one piece.
MAX_PNG_PIXELS = 2**30
# A larger GeoTIFF is sparse, as writing all of its background would take longer than selecting.
MAX_DENSE_PIXELS = 2**28


def check_format(output: Path, scene: Scene) -> None:
    """Refuse an output format that cannot hold a mask of this scene."""
    height, width = scene.shape
    if output.suffix.lower() == ".png" and height * width > MAX_PNG_PIXELS:
        raise ZooError(
            f"{output}: a mask of {width:,}×{height:,} pixels is too large for a PNG. Write a .tif, .gpkg or .geojson."
        )


def to_marks(
    scene: Scene, positive: Sequence[Points], negative: Sequence[Points], coordinates: str, box: Points | None = None
) -> list[Mark]:
    """Convert clicks, scribbles and a box to marks in pixels. `coordinates` is "pixel", "map" or "lonlat"."""
    if not (positive or negative or box):
        raise ZooError(f"{scene.name}: nothing is marked. Give a point on the object, as in --inside 120,85.")
    marks = [Mark(_convert_points(scene, box, coordinates), True, is_box=True)] if box else []
    marks += [Mark(_convert_points(scene, points, coordinates), True) for points in positive]
    marks += [Mark(_convert_points(scene, points, coordinates), False) for points in negative]
    return marks


def _convert_points(scene: Scene, points: Points, coordinates: str) -> Any:
    if coordinates == "pixel":
        return points
    georeference = scene.georeference
    is_lonlat = coordinates == "lonlat"
    if georeference.transform.is_identity or (is_lonlat and georeference.pixel_size(0, 0) is None):
        raise ZooError(f"{scene.name}: has no {coordinates} coordinates. Give pixels, and leave out --coordinates.")
    on_map = reproject_points(np.array(points), "EPSG:4326" if is_lonlat else None, georeference.crs)
    return georeference.to_pixels(on_map).tolist()


def select(model: InteractiveSegmenter, scene: Scene, marks: Sequence[Mark], crf: bool) -> "SelectedObject":
    """Segment the object that the marks point at."""
    strokes = [mark.stroke(scene.shape, scene.name) for mark in marks]  # refuses a bad mark before any slow work
    selection = Selection(model, scene)
    for stroke in strokes:
        selection.add(stroke)
    window, mask = selection.window_and_mask(crf)
    return SelectedObject(scene, model.info, marks, window, mask)


@dataclass(frozen=True)
class SelectedObject:
    """An object, as a bool `mask` of a `window` of the scene."""

    scene: Scene
    info: ModelInfo
    marks: Sequence[Mark]
    window: Window
    mask: np.ndarray

    def size(self) -> str:
        """Format the area in pixels and, if the pixel size is known, in square metres."""
        pixels = np.count_nonzero(self.mask)
        pixel_size = self.scene.georeference.pixel_size(self.window.col_off, self.window.row_off)
        if not pixel_size:
            return f"{pixels:,} px"
        return f"{pixels:,} px, {pixels * math.prod(pixel_size):,.1f} m²"

    def write(self, output: Path, preview: Path | None) -> None:
        """Write the object in the format of the output's suffix, and optionally a preview: both or neither."""
        files = {"object": output}
        if preview:
            files["preview"] = preview
        with stage_files(files) as paths:
            if output.suffix.lower() in DRIVERS:
                self._write_polygons(paths["object"])
            elif output.suffix.lower() == ".png":
                self._write_png(paths["object"])
            else:
                self._write_geotiff(paths["object"])
            if preview:
                self._write_preview(paths["preview"])

    def _write_png(self, path: Path) -> None:
        image = np.zeros(self.scene.shape, np.uint8)  # the system gives memory only to the part that is filled in
        image[self.window.toslices()] = self.mask * np.uint8(255)
        Image.fromarray(image).save(path)

    def _write_geotiff(self, path: Path) -> None:
        sparse = math.prod(self.scene.shape) > MAX_DENSE_PIXELS
        blocks = [self.window] if sparse else iter_windows(*self.scene.shape, BLOCK_SIZE)
        with class_map(path, self.scene, self.info, sparse=sparse) as write:
            for block in blocks:
                labels = np.zeros((block.height, block.width), np.uint8)
                if intersect(block, self.window):
                    overlap = block.intersection(self.window)
                    labels[window_slices(overlap, block)] = self.mask[window_slices(overlap, self.window)]
                write(labels[None], block)

    def _polygons(self) -> np.ndarray:
        return np.array(
            [polygon for polygon, _ in trace_regions(self.mask.view(np.uint8), self.mask, self.window)], object
        )

    def _write_polygons(self, path: Path) -> None:
        georeference = self.scene.georeference
        polygons = georeference.shapes_to_map(self._polygons())
        fields = {"class": np.full(len(polygons), "object", object), "value": np.ones(len(polygons), np.int32)}
        write_layer(path, polygons, fields, georeference)

    def _write_preview(self, path: Path) -> None:
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(self._polygons())]
        points = np.concatenate([*rings, *(mark.points for mark in self.marks)]).astype(int)
        x0, y0 = points.min(axis=0).tolist()
        x1, y1 = points.max(axis=0).tolist()
        view = pad_window(Window(x0, y0, x1 - x0, y1 - y0), PREVIEW_MARGIN, self.scene.shape)
        pixels, _ = self.scene.read(view, math.ceil(max(view.width, view.height) / PREVIEW_SIZE))
        image = to_rgb_image(pixels, self.info.bands)
        (top, bottom), (left, right) = view.toranges()
        clicks = [(mark.points, mark.positive) for mark in self.marks if not mark.is_box]
        box = next((mark.points for mark in self.marks if mark.is_box), None)
        save_figure(plot_selection(image, (left, right, bottom, top), rings, self.info.colors[1], clicks, box), path)
