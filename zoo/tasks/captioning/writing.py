"""Writing a scene's captions to files."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from zoo.core.info import ModelInfo
from zoo.inference.opening import ReadOptions, open_scene
from zoo.tasks.captioning.results import SceneCaptions


def write_preview(path: Path, captions: SceneCaptions, image: Path, info: ModelInfo, reading: dict[str, Any]) -> None:
    from zoo.plots.captions import draw_tiles, some_tiles
    from zoo.plots.pictures import save_figure  # matplotlib is slow to import

    with open_scene(image, info, ReadOptions(**reading), quiet=True) as scene:
        save_figure(draw_tiles(some_tiles(scene, captions.tiles)), path)


def write_objects(path: Path, captions: SceneCaptions) -> None:
    """Write a polygon per part of each object, with the fields `noun`, `class`, `caption` and `object` number."""
    from zoo.data.vectors.writing import write_layer  # pyogrio loads a second GDAL

    polygons, owners = shapely.get_parts(
        np.array([named.outline for named in captions.objects], object), return_index=True
    )
    texts = {
        "noun": [named.noun for named in captions.objects],
        "class": [named.label for named in captions.objects],
        "caption": [tile.caption for tile in captions.tiles for _ in tile.objects],
    }
    fields = {name: np.array(column, object)[owners] for name, column in texts.items()}
    write_layer(path, polygons, fields | {"object": owners.astype(np.int32)}, captions.georeference)
