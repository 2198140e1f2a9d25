"""Describing a scene tile by tile, and writing the result to files."""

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

from zoo.geo.rasters import resample, small_gdal_cache
from zoo.geo.scene import Scene
from zoo.inference.scenes import ReadOptions, check_resolution, open_scene, zoom_for
from zoo.inference.tiling import fill_gaps, read_for_zoom
from zoo.tasks.captioning.grammar import STYLES
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.captioning.results import SceneCaptions
from zoo.utils.errors import ZooError, suggest, warn
from zoo.utils.files import PathLike
from zoo.utils.info import ModelInfo
from zoo.utils.progress import progress

_MIN_DATA = 0.05


class DescribeOptions(ReadOptions):
    beams: int = Field(default=8, ge=1, le=100)


class TileImage(NamedTuple):
    """A `window` of a `scene` at the model's pixel size: float 1×C×h×w `images` in 0..1, and bool h×w `valid`."""

    scene: Scene
    window: Window
    images: Tensor
    valid: np.ndarray


def describe(
    model: CaptioningSegmenter, image: PathLike | np.ndarray, style: str | None, **given: Any
) -> SceneCaptions:
    options = DescribeOptions.parse(given, "describe")
    if style not in (None, *STYLES):
        raise ZooError(f"There is no caption style {style!r}. {suggest(style, STYLES)}")
    style = style or model.caption_styles[0]
    if style not in model.caption_styles:
        known = model.caption_styles[0]
        raise ZooError(f"This model learned from no {style} captions. Use the style {known}, or train it on some.")
    with small_gdal_cache(), open_scene(image, model.info, options) as scene:
        check_resolution(scene, model.info, options)
        tiles = tile_images(scene, zoom_for(scene, model.info, options), model.info.tile)
        captions = [model.caption_tile(tile, [style], options.beams)[0] for tile in tiles]
    if not captions:
        warn(f"{scene.name}: has no data to describe. Check its nodata value and mask.")
    return SceneCaptions(style, captions, scene.georeference)


def tile_images(scene: Scene, zoom: tuple[float, float], side: int) -> Iterator[TileImage]:
    """Cut a scene into equal tiles, which once resampled are as near to `side` pixels as the scene allows."""
    edges = []
    for size, factor in zip(scene.shape, zoom, strict=True):
        count = min(max(round(size * factor / side), 1), size)
        edges.append(np.linspace(0, size, count + 1).round().astype(int).tolist())
    for spans in progress(list(product(*map(pairwise, edges))), desc=Path(scene.name).name, unit="tile"):
        window = Window.from_slices(*spans)
        pixels, valid = read_for_zoom(scene, window, zoom)
        if valid.mean() < _MIN_DATA:
            continue
        if not valid.all():
            pixels = fill_gaps(pixels, valid)
        if zoom != (1, 1):
            sides = zip((window.height, window.width), zoom, strict=True)
            height, width = (max(round(size * factor), 1) for size, factor in sides)
            pixels = resample(pixels, (height, width)).clip(0, 1)
            valid = resample(valid[None].astype(np.float32), (height, width))[0] > 0.5
        yield TileImage(scene, window, torch.from_numpy(pixels)[None], valid)


def write_preview(path: Path, captions: SceneCaptions, image: Path, info: ModelInfo, reading: dict[str, Any]) -> None:
    from zoo.viz.captions import draw_tiles, some_tiles
    from zoo.viz.pictures import save_figure  # matplotlib is slow to import

    with open_scene(image, info, ReadOptions(**reading), quiet=True) as scene:
        save_figure(draw_tiles(some_tiles(scene, captions.tiles)), path)


def write_objects(path: Path, captions: SceneCaptions) -> None:
    """Write a polygon per part of each object, with the fields `noun`, `class`, `caption` and `object` number."""
    from zoo.geo.vectors.writing import write_layer  # pyogrio loads a second GDAL

    outlines = np.array([named.outline for named in captions.objects], object)
    polygons, owners = shapely.get_parts(outlines, return_index=True)
    texts = {
        "noun": [named.noun for named in captions.objects],
        "class": [named.label for named in captions.objects],
        "caption": [tile.caption for tile in captions.tiles for _ in tile.objects],
    }
    fields = {name: np.array(column, object)[owners] for name, column in texts.items()}
    write_layer(path, polygons, fields | {"object": owners.astype(np.int32)}, captions.georeference)
