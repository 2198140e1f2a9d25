"""A description as files."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from zoo.core.info import ModelInfo
from zoo.inference.opening import ReadOptions, open_scene
from zoo.tasks.captioning.results import SceneCaptions


def write_preview(path: Path, found: SceneCaptions, image: Path, info: ModelInfo, reading: dict[str, Any]) -> None:
    from zoo.plots.captions import draw_tiles, some_tiles
    from zoo.plots.pictures import save_figure  # matplotlib is slow to import

    with open_scene(image, info, ReadOptions(**reading), quiet=True) as scene:
        save_figure(draw_tiles(some_tiles(scene, found.tiles)), path)


def write_objects(path: Path, found: SceneCaptions) -> None:
    """A polygon for each part of each noun's object, with its `noun`, `class`, `caption`, and number as `object`."""
    from zoo.data.vectors.writing import write_layer  # pyogrio loads a second GDAL

    polygons, owners = shapely.get_parts(np.array([own.outline for own in found.objects], object), return_index=True)
    texts = {
        "noun": [own.noun for own in found.objects],
        "class": [own.label for own in found.objects],
        "caption": [tile.caption for tile in found.tiles for _ in tile.objects],
    }
    fields = {name: np.array(own, object)[owners] for name, own in texts.items()}
    write_layer(path, polygons, fields | {"object": owners.astype(np.int32)}, found.georeference)
