"""The files that one scene is mapped to. None of them appears until all are complete."""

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
    """The paths of the class map (`output`) and the other products. `cog` makes the rasters cloud-optimised."""

    output: Path | None = None
    probabilities: Path | None = None
    polygons: Path | None = None
    preview: Path | None = None
    heatmaps: Path | None = None
    overwrite: bool = False
    cog: bool = False

    @property
    def paths(self) -> dict[str, Path]:
        return {product: path for product in SUFFIXES if (path := getattr(self, product))}

    @property
    def needs_logits(self) -> bool:
        return bool(self.probabilities or self.heatmaps)

    def missing(self) -> "Outputs":
        """A copy without the files that already exist. A file gets its name only once it is complete."""
        return self.model_copy(update={product: None for product, path in self.paths.items() if path.is_file()})

    def check(self, taken: set[Path]) -> None:
        """Refuse, before any work, a path that cannot be written or would overwrite something.

        Args:
            taken: The resolved paths of the inputs and of other outputs. These outputs' paths are added to it.
        """
        for product, path in self.paths.items():
            check_output(path, product, SUFFIXES[product], taken, self.overwrite)

    def write(self, blocks: Iterable[Block], scene: Scene, info: ModelInfo) -> np.ndarray:
        """Write the files from the blocks, and return the number of pixels of each class."""
        try:
            with ExitStack() as stage:
                paths = {product: stage.enter_context(staged(path)) for product, path in self.paths.items()}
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
            product: pictures.Thumbnail(scene.shape, info, sizes[product], with_logits=product == "heatmaps")
            for product in sizes.keys() & paths
        }

    counts = np.zeros(NODATA + 1, np.int64)
    with ExitStack() as files:
        creators = {"output": geotiff.class_map, "probabilities": geotiff.probability_map}
        rasters = {
            product: files.enter_context(creators[product](paths[product], scene, info, cog))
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
        draw(paths[product], thumbnail, info, counts)
    if "polygons" in paths:
        from zoo.data.vectors.writing import write_polygons  # pyogrio loads a second GDAL

        write_polygons(paths["polygons"], paths["output"], info.classes, scene.georeference)
    return counts
