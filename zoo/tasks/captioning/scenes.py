"""Caption a scene tile by tile, and write the result to files."""

from collections.abc import Iterator
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from pydantic import Field
from rasterio.windows import Window
from torch import Tensor

from zoo.geo.rasters import limit_gdal_cache, resample
from zoo.geo.scene import Scene
from zoo.inference.resolution import check_resolution, scene_zoom
from zoo.inference.scenes import ReadOptions, open_scene
from zoo.inference.tiling import fill_gaps, read_for_zoom
from zoo.tasks.captioning.grammar import STYLES
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.captioning.results import SceneCaptions
from zoo.utils.errors import ZooError, suggest_name, warn
from zoo.utils.files import PathLike
from zoo.utils.info import ModelInfo
from zoo.utils.progress import progress

MIN_VALID_FRACTION = 0.05


class DescribeOptions(ReadOptions):
    """The options for reading an image, and the width of the beam search."""

    beams: int = Field(default=8, ge=1, le=100)


class TileImage(NamedTuple):
    """A `window` of a `scene` at the model's resolution: float 1×C×h×w `images` in 0..1, and bool h×w `valid`."""

    scene: Scene
    window: Window
    images: Tensor
    valid: np.ndarray


def describe_scene(
    model: CaptioningSegmenter, image: PathLike | np.ndarray, style: str | None, **keywords: Any
) -> SceneCaptions:
    """Caption each tile of a scene. `CaptioningSegmenter.describe` explains the arguments."""
    options = DescribeOptions.parse(keywords, "describe")
    default_style = model.caption_styles[0]
    if style is None:
        style = default_style
    if style not in STYLES:
        raise ZooError(f"There is no caption style {style!r}. {suggest_name(style, STYLES)}")
    if style not in model.caption_styles:
        raise ZooError(
            f"This model learned from no {style} captions. Use the style {default_style}, or train it on some."
        )

    with limit_gdal_cache(), open_scene(image, model.info, options) as scene:
        check_resolution(scene, model.info, options)
        tiles = iter_tile_images(scene, scene_zoom(scene, model.info, options), model.info.tile)
        captions = [model.caption_tile(tile, [style], options.beams)[0] for tile in tiles]
    if not captions:
        warn(f"{scene.name}: has no data to describe. Check its nodata value and mask.")
    return SceneCaptions(style, captions, scene.georeference)


def iter_tile_images(scene: Scene, zoom: tuple[float, float], tile_size: int) -> Iterator[TileImage]:
    """Yield equal tiles of a scene, of about `tile_size` pixels after resampling. Skip those with almost no data."""
    zoom_y, zoom_x = zoom
    row_spans = _split_evenly(scene.shape[0], zoom_y, tile_size)
    column_spans = _split_evenly(scene.shape[1], zoom_x, tile_size)
    for rows, columns in progress(list(product(row_spans, column_spans)), desc=Path(scene.name).name, unit="tile"):
        window = Window.from_slices(rows, columns)
        pixels, valid = read_for_zoom(scene, window, zoom)
        if valid.mean() < MIN_VALID_FRACTION:
            continue
        if not valid.all():
            pixels = fill_gaps(pixels, valid)
        if zoom != (1, 1):
            shape = max(round(window.height * zoom_y), 1), max(round(window.width * zoom_x), 1)
            pixels = resample(pixels, shape).clip(0, 1)
            valid = resample(valid[None].astype(np.float32), shape)[0] > 0.5
        yield TileImage(scene, window, torch.from_numpy(pixels)[None], valid)


def _split_evenly(length: int, zoom: float, tile_size: int) -> list[tuple[int, int]]:
    count = min(max(round(length * zoom / tile_size), 1), length)
    edges = np.linspace(0, length, count + 1).round().astype(int)
    return list(pairwise(edges.tolist()))


def write_preview(
    path: Path, captions: SceneCaptions, image: Path, info: ModelInfo, read_options: dict[str, Any]
) -> None:
    """Save a picture of some tiles, each with its caption and its nouns' masks."""
    from zoo.viz.captions import plot_captions, sample_tiles  # matplotlib is slow to import
    from zoo.viz.pictures import save_figure

    with open_scene(image, info, ReadOptions(**read_options), quiet=True) as scene:
        save_figure(plot_captions(sample_tiles(scene, captions.tiles)), path)


def write_objects(path: Path, captions: SceneCaptions) -> None:
    """Write a polygon for each part of each object, with the fields `noun`, `class`, `caption` and `object`."""
    from zoo.geo.vector_io import write_layer  # pyogrio loads a second GDAL

    outlines = np.array([named.outline for named in captions.objects], object)
    polygons, object_indices = shapely.get_parts(outlines, return_index=True)
    texts = {
        "noun": [named.noun for named in captions.objects],
        "class": [named.label for named in captions.objects],
        "caption": [tile.caption for tile in captions.tiles for _ in tile.objects],
    }
    fields = {name: np.array(column, object)[object_indices] for name, column in texts.items()}
    fields["object"] = object_indices.astype(np.int32)
    write_layer(path, polygons, fields, captions.georeference)
