"""Mapping scenes with a model."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt
from rasterio.windows import Window

from zoo.geo.imagery import Imagery
from zoo.geo.rasters import open_raster, small_gdal_cache
from zoo.inference.batches import Prepared, read_ahead
from zoo.inference.blending import Block, blocks
from zoo.inference.outputs import Outputs
from zoo.inference.runtime import Mappable, Runtimes, spread_tiles
from zoo.inference.scenes import (
    AreaOptions,
    Image,
    check_resolution,
    files_of,
    one_image,
    open_imagery,
    open_scene,
    pixel_size,
    zoom_for,
)
from zoo.inference.tiling import Axis
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import PathLike, reserved
from zoo.utils.info import MAX_TILE, MIN_TILE
from zoo.utils.progress import progress
from zoo.utils.settings import check_keys
from zoo.utils.system import check_fits

_LONG_WORK_PIXELS = 4096**2
# In a scene this large, an overlap of an eighth repeats 31% of the work, and one of a sixteenth 14%.
_LEAST_PIXELS_FOR_HALF_OVERLAP = 2048**2

BlockSource = Callable[[Imagery], Iterator[Block]]


class PredictOptions(AreaOptions):
    """How to read a scene and run the network on it. `docs/predicting.md` explains each."""

    tile: int | None = Field(default=None, ge=MIN_TILE, le=MAX_TILE)
    overlap: NonNegativeInt | None = None
    tta: bool = False
    crf: bool = False
    device: str = "auto"
    batch_size: PositiveInt = 4
    precision: Literal["auto", "fp32", "bf16", "fp16", "int8"] = "auto"
    runtime: Literal["auto", "torch", "openvino"] = "auto"


class Area(NamedTuple):
    """How much of a map one class covers. `square_metres` is None if the size of a pixel is unknown."""

    pixels: int
    share: float
    square_metres: float | None


class Prediction:
    """The map of one scene.

    Attributes:
        classes: The names of the values in `labels`.
        areas: By class name, its `.pixels`, its `.share` (0..1) of the pixels with data, and its `.square_metres`.
    """

    def __init__(self, classes: list[str], areas: dict[str, Area], outputs: Outputs) -> None:
        self.classes, self.areas, self._outputs = classes, areas, outputs

    @cached_property
    def labels(self) -> np.ndarray:
        """Uint8 H×W indices into `classes`, with 255 for no data. A streamed map is read back on first use."""
        return self._read("output")[0]

    @cached_property
    def probabilities(self) -> np.ndarray:
        """Float32 K×H×W, with NaN for no data. A streamed map has them if they were given a file too."""
        return self._read("probabilities")

    def _read(self, product: str) -> np.ndarray:
        if product not in self._outputs.paths:
            raise ZooError(
                f"{self._outputs.output}: was streamed without its {product}. Pass {product}='file.tif' too."
            )
        with open_raster(self._outputs.paths[product]) as dataset:
            return dataset.read()


class Predictor:
    """A model, prepared once, and the options with which it maps scene after scene."""

    def __init__(self, model: Mappable, options: PredictOptions) -> None:
        if getattr(model, "job", None) == "select":
            raise ZooError("This model selects objects, and maps no classes. Use `zoo select` or `zoo annotate`.")
        self.options, self.info = options, model.info
        self._tile = options.tile or model.info.tile
        self._overlap = self._tile // 8 if options.overlap is None else options.overlap
        if self._overlap > self._tile * 3 // 4:
            raise ZooError(f"An overlap of {self._overlap} is over ¾ of the tile of {self._tile}. Lower --overlap.")
        self._stride = model.stride
        self._runtimes = Runtimes(model, options.runtime, options.device, options.precision, options.tta)
        self._refiner = None
        if options.crf:
            from zoo.inference.crf import Refiner  # it needs torch

            self._refiner = Refiner(len(model.info.classes), self._runtimes.device)
        self._current: tuple[Path, Prepared] | None = None

    def expect_many(self, examples: Sequence[Path]) -> None:
        """Map small scenes as if they were parts of a large one. The `examples` decide whether int8 is safe."""
        self._runtimes.folder_tiles = partial(self._a_tile_of_each, examples)

    def _a_tile_of_each(self, images: Sequence[Path]) -> Iterator[np.ndarray]:
        for image in images:
            with suppress(ZooError), self.opened(image, quiet=True) as scene:
                yield from islice(spread_tiles(scene, *self.axes(scene)), 1)

    def reading_ahead(self, images: Sequence[Path]) -> Generator[None, None, None]:
        """Yield once for each image, when it is ready to be mapped. The network is at the next few by then."""

        def prepare(image: Path, files: ExitStack) -> Prepared:
            scene = files.enter_context(open_imagery(image, self.info, self.options))
            check_resolution(scene, self.info, self.options)
            return self._prepare(scene)

        try:
            for prepared, image in zip(read_ahead(images, prepare, self.options.batch_size), images, strict=True):
                self._current = (image, prepared) if prepared else None
                yield
                self._current = None
        finally:
            self._current = None

    @contextmanager
    def opened(self, image: Image, quiet: bool = False) -> Iterator[Imagery]:
        if self._current and self._current[0] is image:
            yield self._current[1].scene
            return
        with small_gdal_cache(), open_imagery(image, self.info, self.options, quiet) as scene:
            if not quiet:  # a benchmark's image is quiet, as is one that is opened a second time
                check_resolution(scene, self.info, self.options)
            yield scene

    def axes(self, scene: Imagery) -> list[Axis]:
        """The layout of the tiles along the scene's rows and along its columns."""
        zooms, overlap = zoom_for(scene, self.info, self.options), self._overlap
        if self.options.overlap is None and math.prod((*scene.shape, *zooms)) >= _LEAST_PIXELS_FOR_HALF_OVERLAP:
            overlap //= 2
        return [
            Axis(size, zoom, self._tile, overlap, self._stride) for size, zoom in zip(scene.shape, zooms, strict=True)
        ]

    def blocks(self, scene: Imagery, part: tuple[int, int] = (0, 1)) -> Iterator[Block]:
        """Map an open scene block by block. With `part` = (i, n), map only the i-th of n strips."""
        prepared = self._current[1] if self._current and self._current[1].scene is scene else self._prepare(scene)
        yield from blocks(prepared, self.options.batch_size, self._refiner, part)

    def _prepare(self, scene: Imagery) -> Prepared:
        rows, columns = self.axes(scene)
        return Prepared(scene, rows, columns, self._runtimes.for_scene(scene, rows, columns))

    def predict(self, image: Image, outputs: Outputs) -> Prediction:
        """Map an image as `write` does. If `outputs` has no `output` file, also keep the result in memory."""
        if outputs.output:
            return self.write(image, outputs)
        arrays: dict[str, np.ndarray] = {}

        def kept_blocks(scene: Imagery) -> Iterator[Block]:
            arrays.update(_allocate(scene, len(self.info.classes)))
            return _keep(self.blocks(scene), **arrays)

        prediction = self.write(image, outputs, kept_blocks)
        vars(prediction).update(arrays)  # fills its cached properties
        return prediction

    def write(self, image: Image, outputs: Outputs, source: BlockSource | None = None) -> Prediction:
        """Map an image to outputs that have been checked. A `source` of blocks replaces `self.blocks`."""
        classes = self.info.classes
        with self.opened(image) as scene:
            counts = outputs.write(with_progress((source or self.blocks)(scene), scene), scene, self.info)
        if not counts.any():
            warn(f"{scene.name}: has no data in any pixel, so its map is empty. Check its nodata value and mask.")
        sides = pixel_size(scene, self.options)
        areas = {
            name: Area(count, count / max(int(counts.sum()), 1), count * math.prod(sides) if sides else None)
            for name, count in zip(classes, counts.tolist(), strict=True)
        }
        return Prediction(classes, areas, outputs)

    def map_window(self, image: Path, window: Window) -> np.ndarray:
        """The uint8 h×w labels of a window of an image, whose values are scaled as the whole image's would be."""
        with small_gdal_cache(), open_scene(image, self.info, self.options, quiet=True) as scene:
            check_resolution(scene, self.info, self.options)
            scene.restrict(window)
            labels = np.empty(scene.shape, np.uint8)
            for block in self.blocks(scene):
                labels[block.window.toslices()] = block.labels
        return labels


def predict(model: Mappable, image: Any, output: PathLike | None, **options: Any) -> Prediction:
    """Map one image, or with `mosaic=True` several as one. Other `options` are `PredictOptions` and `Outputs`."""
    check_keys(options, [*PredictOptions.model_fields, *Outputs.model_fields, "mosaic"], "predict")
    image = one_image(image, options.pop("mosaic", False), "predict")
    output_options = {key: options.pop(key) for key in Outputs.model_fields.keys() & options}
    outputs = Outputs.parse({"output": output, **output_options}, "predict")
    settings = PredictOptions.parse(options, "predict")
    with reserved(outputs.files, files_of([image], settings)):
        return Predictor(model, settings).predict(image, outputs)


def _allocate(scene: Imagery, num_classes: int) -> dict[str, np.ndarray]:
    check_fits(scene.shape, 4 * num_classes + 1, f"{scene.name}: its result", "Pass output='map.tif'.")
    return {
        "labels": np.empty(scene.shape, np.uint8),
        "probabilities": np.empty((num_classes, *scene.shape), np.float32),
    }


def _keep(stream: Iterable[Block], labels: np.ndarray, probabilities: np.ndarray) -> Iterator[Block]:
    for block in stream:
        rows, columns = block.window.toslices()
        labels[rows, columns], probabilities[:, rows, columns] = block.labels, block.probabilities()
        yield block


def with_progress(stream: Iterable[Block], scene: Imagery) -> Iterator[Block]:
    total = math.prod(scene.shape)
    with progress(
        at_once=total >= _LONG_WORK_PIXELS, desc=Path(scene.name).name, total=total, unit="px", unit_scale=True
    ) as bar:
        for block in stream:
            yield block
            bar.update(block.labels.size)
