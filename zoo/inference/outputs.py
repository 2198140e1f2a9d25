"""The files that one scene is mapped to. None of them appears until all are complete."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PrivateAttr

from zoo.core.files import scratch, staged_together
from zoo.core.info import NODATA, ModelInfo
from zoo.core.outputs import Output
from zoo.core.settings import Settings
from zoo.data.imagery.base import Imagery
from zoo.inference import geotiff
from zoo.inference.blending import Block
from zoo.inference.stamps import STAMP_TAG

_RASTERS, _PICTURES = (".tif", ".tiff"), (".png", ".jpg", ".jpeg")
SUFFIXES = {
    "output": _RASTERS,
    "probabilities": _RASTERS,
    "polygons": (".gpkg", ".geojson", ".json"),
    "preview": _PICTURES,
    "heatmaps": _PICTURES,
}


class Outputs(Settings):
    """The paths of the class map (`output`) and the other products. `cog` makes the rasters cloud-optimised."""

    output: Path | None = None
    probabilities: Path | None = None
    polygons: Path | None = None
    preview: Path | None = None
    heatmaps: Path | None = None
    overwrite: bool = False
    cog: bool = False
    _stamp: str = PrivateAttr(default="")

    @property
    def paths(self) -> dict[str, Path]:
        return {product: path for product in SUFFIXES if (path := getattr(self, product))}

    @property
    def needs_logits(self) -> bool:
        return bool(self.probabilities or self.heatmaps)

    @property
    def files(self) -> list[Output]:
        """The outputs, to hold with `reserved` while they are made."""
        return [Output(path, product, SUFFIXES[product], self.overwrite) for product, path in self.paths.items()]

    @property
    def stamp(self) -> str:
        return self._stamp

    def stamped(self, stamp: str) -> "Outputs":
        """A copy whose files will say what made them."""
        outputs = self.model_copy()
        outputs._stamp = stamp
        return outputs

    def missing(self) -> "Outputs":
        """A copy without the files that already exist. A file gets its name only once it is complete."""
        return self.model_copy(update={product: None for product, path in self.paths.items() if path.is_file()})

    def write(self, blocks: Iterable[Block], scene: Imagery, info: ModelInfo) -> np.ndarray:
        """Write the files from the blocks, and return the number of pixels of each class."""
        with staged_together(self.paths) as paths, ExitStack() as temporary:
            if self.polygons and not self.output:
                paths["output"] = temporary.enter_context(scratch(self.polygons.parent, self.polygons)) / "map.tif"
            return _write(paths, blocks, scene, info, self.cog, self._stamp)


def _write(
    paths: dict[str, Path], blocks: Iterable[Block], scene: Imagery, info: ModelInfo, cog: bool, stamp: str
) -> np.ndarray:
    tags = {STAMP_TAG: stamp} if stamp else {}
    thumbnails = {}
    if paths.keys() & {"preview", "heatmaps"}:
        from zoo.plots import pictures  # matplotlib is slow to import

        sizes = {"preview": 1280, "heatmaps": 400}
        thumbnails = {
            product: pictures.Thumbnail(scene.shape, info, sizes[product], with_logits=product == "heatmaps")
            for product in sizes.keys() & paths
        }

    counts = np.zeros(NODATA + 1, np.int64)
    with ExitStack() as files:
        creators: dict[str, Callable[..., Any]] = {
            "output": geotiff.class_map,
            "probabilities": geotiff.probability_map,
        }
        rasters = {
            product: files.enter_context(creators[product](paths[product], scene, info, cog, tags))
            for product in creators.keys() & paths
        }
        for block in blocks:
            counts += np.bincount(block.labels.ravel(), minlength=len(counts))
            for product, write in rasters.items():
                write(block.labels[None] if product == "output" else block.probabilities(), block.window)
            for thumbnail in thumbnails.values():
                thumbnail.add(block.window, scene.read(block.window)[0], block.labels, block.logits)
    counts = counts[: len(info.classes)]

    for product, thumbnail in thumbnails.items():
        draw = pictures.draw_preview if product == "preview" else pictures.draw_heatmaps
        pictures.save_figure(draw(thumbnail, info, counts), paths[product], stamp)
    if "polygons" in paths:
        from zoo.data.vectors.writing import write_polygons  # pyogrio loads a second GDAL

        write_polygons(paths["polygons"], paths["output"], info.classes, scene.georeference, tags)
    return counts
