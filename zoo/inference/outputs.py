"""The files that one scene is mapped to. None of them appears until all are whole."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from zoo.core.errors import ZooError, first_line
from zoo.core.files import check_output, staged
from zoo.core.info import NODATA, ModelInfo
from zoo.core.settings import Settings
from zoo.data.imagery.scene import Scene
from zoo.inference import geotiff
from zoo.inference.blending import Block

_RASTERS, _PICTURES = (".tif", ".tiff"), (".png", ".jpg", ".jpeg")
SUFFIXES = {
    "output": _RASTERS,
    "probabilities": _RASTERS,
    "polygons": (".gpkg", ".geojson", ".json"),
    "preview": _PICTURES,
    "heatmaps": _PICTURES,
}


class Outputs(Settings):
    """Where the class map (`output`) and each other product go, if they are wanted. `cog` is the rasters' layout."""

    output: Path | None = None
    probabilities: Path | None = None
    polygons: Path | None = None
    preview: Path | None = None
    heatmaps: Path | None = None
    overwrite: bool = False
    cog: bool = False

    @property
    def paths(self) -> dict[str, Path]:
        return {kind: path for kind in SUFFIXES if (path := getattr(self, kind))}

    @property
    def needs_logits(self) -> bool:
        return bool(self.probabilities or self.heatmaps)

    def missing(self) -> "Outputs":
        """Without the files that exist. Each was whole before it got its name."""
        return self.model_copy(update={kind: None for kind, path in self.paths.items() if path.is_file()})

    def check(self, taken: set[Path]) -> None:
        """Refuse, before any work, what could not be written or would destroy something.

        Args:
            taken: The resolved paths of the inputs and of other outputs. Ours are added.
        """
        for kind, path in self.paths.items():
            check_output(path, kind, SUFFIXES[kind], taken, self.overwrite)

    def write(self, blocks: Iterable[Block], scene: Scene, info: ModelInfo) -> np.ndarray:
        """Write the files from the blocks, and return the number of pixels of each class."""
        try:
            with ExitStack() as stage:
                paths = {kind: stage.enter_context(staged(path)) for kind, path in self.paths.items()}
                if "polygons" in paths and "output" not in paths:
                    paths["output"] = Path(stage.enter_context(TemporaryDirectory()), "map.tif")
                counts = _write(paths, blocks, scene, info, self.cog)
        except (OSError, RasterioError, CPLE_BaseError) as error:
            files = ", ".join(map(str, self.paths.values()))
            raise ZooError(f"{files}: cannot be written ({first_line(error)}). Check for free space.") from error
        for path in filter(None, (self.output, self.probabilities)):
            path.with_name(path.name + ".ovr").unlink(missing_ok=True)  # a GIS would go on showing the old map
        return counts


def _write(paths: dict[str, Path], blocks: Iterable[Block], scene: Scene, info: ModelInfo, cog: bool) -> np.ndarray:
    thumbnails = {}
    if paths.keys() & {"preview", "heatmaps"}:
        from zoo.plots import pictures  # matplotlib is slow to import

        sizes = {"preview": 1280, "heatmaps": 400}
        thumbnails = {
            kind: pictures.Thumbnail(scene.shape, info, sizes[kind], with_logits=kind == "heatmaps")
            for kind in sizes.keys() & paths
        }

    counts = np.zeros(NODATA + 1, np.int64)
    with ExitStack() as files:
        creators = {"output": geotiff.class_map, "probabilities": geotiff.probability_map}
        rasters = {
            kind: files.enter_context(creators[kind](paths[kind], scene, info, cog)) for kind in creators.keys() & paths
        }
        for block in blocks:
            counts += np.bincount(block.labels.ravel(), minlength=len(counts))
            for kind, write in rasters.items():
                write(block.labels[None] if kind == "output" else block.probabilities(), block.window)
            for thumbnail in thumbnails.values():
                thumbnail.add(block.window, scene.read(block.window)[0], block.labels, block.logits)
    counts = counts[: len(info.classes)]

    for kind, thumbnail in thumbnails.items():
        (pictures.draw_preview if kind == "preview" else pictures.draw_heatmaps)(paths[kind], thumbnail, info, counts)
    if "polygons" in paths:
        from zoo.data.vectors.writing import write_polygons  # pyogrio loads a second GDAL

        write_polygons(paths["polygons"], paths["output"], info.classes, scene.georeference)
    return counts
