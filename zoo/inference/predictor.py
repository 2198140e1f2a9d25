"""The predictor, which takes an image through reading, tiling, the network, blending and writing."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import NonNegativeInt
from rasterio.windows import Window

from zoo.geo.rasters import limit_gdal_cache
from zoo.geo.scene import Imagery
from zoo.inference.blending import Block, blend_tiles
from zoo.inference.outputs import Outputs
from zoo.inference.prediction import Area, Prediction
from zoo.inference.prefetch import PendingTile, PrefetchedImage, prefetch_images, prefetch_tiles
from zoo.inference.resolution import check_resolution, pixel_size, scene_zoom
from zoo.inference.runtime import Model, Runtime, RuntimeOptions, create_runtime
from zoo.inference.scenes import AreaOptions, Image, as_image, input_files, open_imagery, open_scene
from zoo.inference.tiling import Axis, Corner, TiledScene
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import PathLike, reserve_outputs
from zoo.utils.progress import progress
from zoo.utils.settings import check_keys
from zoo.utils.system import check_array_size

if TYPE_CHECKING:
    from zoo.inference.crf import CRFRefiner

MIN_PIXELS_FOR_INSTANT_PROGRESS = 4096**2
# In a scene this large, an overlap of an eighth repeats 31% of the work, and one of a sixteenth 14%.
MIN_PIXELS_FOR_HALF_OVERLAP = 2048**2

BlockSource = Callable[[Imagery], Iterator[Block]]


class PredictOptions(AreaOptions, RuntimeOptions):
    """How to read a scene and run the network on it. See `docs/predicting.md` and `docs/speed.md`."""

    overlap: NonNegativeInt | None = None
    crf: bool = False


def predict(model: Model, image: Any, output: PathLike | None, **options: Any) -> Prediction:
    """Map one image, or with `mosaic=True` several as one. Other `options` are `PredictOptions` and `Outputs`."""
    check_keys(options, [*PredictOptions.model_fields, *Outputs.model_fields, "mosaic"], "predict")
    image = as_image(image, options.pop("mosaic", False), "predict")
    output_options = {key: options.pop(key) for key in Outputs.model_fields if key in options}
    outputs = Outputs.parse({"output": output, **output_options}, "predict")
    predict_options = PredictOptions.parse(options, "predict")
    sources = list(input_files([image], predict_options))
    with reserve_outputs(outputs.files, sources):
        prediction = Predictor(model, predict_options).predict(image, outputs)
    prediction.sources = sources
    return prediction


class Predictor:
    """Maps any number of scenes with one model and one set of options.

    Attributes:
        runs_object_head: Whether blocks get the heatmaps of the model's object head. Set it before the first scene.
    """

    def __init__(self, model: Model, options: PredictOptions) -> None:
        if getattr(model, "job", None) == "select":
            raise ZooError("This model selects objects, and maps no classes. Use `zoo select` or `zoo annotate`.")
        self.info = model.info
        self.options = options
        self.runs_object_head = False
        self._model = model
        self._tile = options.tile or model.info.tile
        self._overlap = self._tile // 8 if options.overlap is None else options.overlap
        if self._overlap > self._tile * 3 // 4:
            raise ZooError(f"An overlap of {self._overlap} is over ¾ of the tile of {self._tile}. Lower --overlap.")
        self._prefetched: PrefetchedImage | None = None

    @cached_property
    def runtime(self) -> Runtime:
        """Made on first use, so that a bad image is refused before the model is compiled."""
        return create_runtime(self._model, self.options, self.runs_object_head)

    def predict(self, image: Image, outputs: Outputs) -> Prediction:
        """Map an image as `write` does. If `outputs` has no `output` file, also keep the result in memory."""
        if outputs.output:
            return self.write(image, outputs)
        arrays = []

        def blocks_kept_in_memory(scene: Imagery) -> Iterator[Block]:
            num_classes = len(self.info.classes)
            check_array_size(scene.shape, 4 * num_classes + 1, f"{scene.name}: its result", "Pass output='map.tif'.")
            arrays.append(np.empty(scene.shape, np.uint8))
            arrays.append(np.empty((num_classes, *scene.shape), np.float32))
            return _copy_into(self.blocks(scene), *arrays)

        prediction = self.write(image, outputs, blocks_kept_in_memory)
        prediction.labels, prediction.probabilities = arrays
        return prediction

    def write(self, image: Image, outputs: Outputs, source: BlockSource | None = None) -> Prediction:
        """Map an image to outputs that the caller has reserved. A `source` of blocks replaces `self.blocks`."""
        with self.open(image) as scene:
            blocks = source(scene) if source else self.blocks(scene)
            counts = outputs.write(with_progress(blocks, scene), scene, self.info).tolist()
        total = sum(counts)
        if not total:
            warn(f"{scene.name}: has no data in any pixel, so its map is empty. Check its nodata value and mask.")
        sides = pixel_size(scene, self.options)
        areas = {}
        for name, count in zip(self.info.classes, counts, strict=True):
            square_metres = count * math.prod(sides) if sides else None
            areas[name] = Area(count, count / max(total, 1), square_metres)
        return Prediction(scene, self.info, areas, outputs, self.options.resolution)

    def predict_window(self, image: Path, window: Window) -> np.ndarray:
        """Return the uint8 h×w labels of a window of an image, whose values are scaled as the whole image's are."""
        with limit_gdal_cache(), open_scene(image, self.info, self.options, quiet=True) as scene:
            check_resolution(scene, self.info, self.options)
            scene.restrict(window)
            labels = np.empty(scene.shape, np.uint8)
            for block in self.blocks(scene):
                labels[block.window.toslices()] = block.labels
        return labels

    @contextmanager
    def open(self, image: Image, quiet: bool = False) -> Iterator[Imagery]:
        """Open an image for the model. If `quiet`, neither report how it is read nor refuse its pixel size."""
        if self._prefetched and self._prefetched.path is image:
            yield self._prefetched.tiled.scene
            return
        with limit_gdal_cache(), open_imagery(image, self.info, self.options, quiet) as scene:
            if not quiet:
                check_resolution(scene, self.info, self.options)
            yield scene

    def tile(self, scene: Imagery) -> TiledScene:
        """Lay tiles over an open scene."""
        zooms = scene_zoom(scene, self.info, self.options)
        working_pixels = math.prod(scene.shape) * math.prod(zooms)
        overlap = self._overlap
        if self.options.overlap is None and working_pixels >= MIN_PIXELS_FOR_HALF_OVERLAP:
            overlap //= 2
        rows, columns = (
            Axis(size, zoom, self._tile, overlap, self.runtime.stride)
            for size, zoom in zip(scene.shape, zooms, strict=True)
        )
        return TiledScene(scene, rows, columns)

    def blocks(self, scene: Imagery, part: tuple[int, int] = (0, 1)) -> Iterator[Block]:
        """Map an open scene block by block. With `part` = (i, n), map only the i-th of n strips."""
        if self._prefetched and self._prefetched.tiled.scene is scene:
            tiled, submitted = self._prefetched.tiled, self._prefetched.submitted
        else:
            tiled, submitted = self.tile(scene), {}

        def tiles(corners: Sequence[Corner]) -> Iterator[tuple[Corner, PendingTile | None]]:
            if submitted:
                return ((corner, submitted[corner]) for corner in corners)
            return prefetch_tiles(tiled, corners, self.runtime, self._batch_size)

        return blend_tiles(tiled, tiles, len(self.info.classes), self._refiner, part, self.runtime.num_heatmaps)

    def prefetch(self, images: Sequence[Path]) -> Generator[None, None, None]:
        """Yield once for each image, when it is its turn to be mapped. By then the network is at the next few."""

        def open_image(image: Path, files: ExitStack) -> TiledScene:
            scene = files.enter_context(open_imagery(image, self.info, self.options))
            check_resolution(scene, self.info, self.options)
            return self.tile(scene)

        try:
            for prefetched in prefetch_images(images, open_image, self.runtime, self._batch_size):
                self._prefetched = prefetched
                yield
        finally:
            self._prefetched = None

    @property
    def _batch_size(self) -> int:
        return self.options.batch_size or self.runtime.default_batch_size(self._tile)

    @cached_property
    def _refiner(self) -> "CRFRefiner | None":
        if not self.options.crf:
            return None
        from zoo.inference.crf import CRFRefiner  # it needs torch

        return CRFRefiner(len(self.info.classes), self.runtime.device)


def _copy_into(blocks: Iterable[Block], labels: np.ndarray, probabilities: np.ndarray) -> Iterator[Block]:
    for block in blocks:
        rows, columns = block.window.toslices()
        labels[rows, columns] = block.labels
        probabilities[:, rows, columns] = block.probabilities()
        yield block


def with_progress(blocks: Iterable[Block], scene: Imagery) -> Iterator[Block]:
    """Pass a scene's blocks on, under a progress bar."""
    total = math.prod(scene.shape)
    immediate = total >= MIN_PIXELS_FOR_INSTANT_PROGRESS
    with progress(immediate=immediate, desc=Path(scene.name).name, total=total, unit="px", unit_scale=True) as bar:
        for block in blocks:
            yield block
            bar.update(block.labels.size)
