"""Running a network on batches of tiles, and choosing its runtime and precision. Importing this needs no torch."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from importlib.util import find_spec
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol, cast, runtime_checkable

import numpy as np

from zoo.geo.imagery import Imagery
from zoo.inference.onnx import GraphError
from zoo.inference.tiling import Axis, read_tile
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import ModelInfo
from zoo.utils.system import may_have_gpu

if TYPE_CHECKING:
    from torch import Tensor

    from zoo.inference.onnx.graph import Graph
    from zoo.inference.onnx.runtimes import GraphRuntimes

log = logging.getLogger(__name__)

LEAST_PIXELS = 2048**2
"""Below this many working pixels, tracing or quantising a network takes longer than it saves."""
LEAST_AGREEMENT = 0.97
CHECKED_TILES = 8
# A scene with hardly any data gains little from int8, and searching it would take long.
_MOST_TRIED_TILES = 512


class Mappable(Protocol):
    """A model or a graph. It has an `info`, and its logits have one cell per `stride` pixels."""

    @property
    def info(self) -> ModelInfo: ...

    @property
    def stride(self) -> int: ...


@runtime_checkable
class HasLogits(Protocol):
    def coarse_logits(self, images: "Tensor") -> "Tensor":
        """Map float B×C×H×W images in 0..1 to B×K×⌈H/stride⌉×⌈W/stride⌉ logits."""


@runtime_checkable
class Exportable(Protocol):
    def exportable(self) -> Any:
        """The model itself, or a copy without the parts that no graph can hold."""


@runtime_checkable
class Stored(Mappable, Protocol):
    """A saved model, which is a graph at once and a module on request."""

    name: str

    def coarse_graph(self) -> bytes:
        """An ONNX file whose only output is the coarse logits."""

    def load_module(self) -> Mappable: ...


class Traceable(Mappable, HasLogits, Exportable, Protocol):
    """What tracing a graph and caching it need of a `SemanticSegmenter`."""

    @property
    def not_exported(self) -> tuple[str, ...]: ...

    @property
    def arguments(self) -> dict[str, Any]: ...

    def state_dict(self) -> dict[str, Any]: ...

    def modules(self) -> Iterator[Any]: ...

    def __call__(self, images: "Tensor") -> "Tensor": ...


class Runtime(ABC):
    """Maps float32 B×C×H×W tiles in 0..1 to float32 B×K×⌈H/stride⌉×⌈W/stride⌉ logits.

    Args:
        tta: Average the logits over the eight flips and turns of each tile.
        workers: How many batches may run at once.
    """

    def __init__(self, model: Mappable, tta: bool, workers: int = 1) -> None:
        self.info: ModelInfo = model.info
        self.stride: int = model.stride
        self.workers, self._tta = workers, tta
        self._threads = ThreadPoolExecutor(workers, "zoo-network")

    def submit(self, tiles: np.ndarray) -> Future[np.ndarray]:
        """Run the network on the tiles in another thread."""
        return self._threads.submit(self, tiles)

    def __call__(self, tiles: np.ndarray) -> np.ndarray:
        if not self._tta:
            return self._logits(np.ascontiguousarray(tiles))
        # Whole cells, or those of a flipped tile would shift.
        tiles = np.pad(tiles, [(0, 0), (0, 0), *((0, -side % self.stride) for side in tiles.shape[2:])], "symmetric")
        views = []
        for turns in range(4):
            turned = np.rot90(tiles, turns, (2, 3))
            for step in (1, -1):
                logits = self._logits(turned[..., ::step].copy())[..., ::step]
                views.append(np.rot90(logits, -turns, (2, 3)))
        return np.mean(views, axis=0)

    @abstractmethod
    def _logits(self, tiles: np.ndarray) -> np.ndarray: ...


def has_fast_runtime() -> bool:
    return all(map(find_spec, ("onnx", "onnxscript", "openvino")))


def require_fast_runtime(subject: object) -> None:
    if not has_fast_runtime():
        raise ZooError(f"{subject}: needs ONNX and OpenVINO. Install them with `pip install 'nadir-zoo[fast]'`.")


def is_fully_exportable(model: object) -> bool:
    return isinstance(model, Exportable) and model.exportable() is model


class Runtimes:
    """The runtimes of one model, each made on first use. The arguments are `PredictOptions`.

    Attributes:
        folder_tiles: For a job of many images: yields tiles from all over it. Its small scenes then count as large.
    """

    def __init__(self, model: Mappable, runtime: str, device: str, precision: str, tta: bool) -> None:
        self._model, self._precision, self._tta = model, precision, tta
        self.folder_tiles: Callable[[], Iterable[np.ndarray]] | None = None
        is_module, self._is_stored = isinstance(model, HasLogits), isinstance(model, Stored)
        is_graph = not (is_module or self._is_stored)
        self._needs_openvino = is_graph or runtime == "openvino" or precision == "int8"
        self._device_name = "cpu" if self._needs_openvino and device == "auto" else device
        fully_exportable = not is_module or is_fully_exportable(model)
        may_be_cpu = self._device_name == "auto" or self._is_on_cpu  # a device that cannot be used is refused now
        if self._needs_openvino:
            if is_graph:
                subject = cast("Graph", model).name
            else:
                subject = "--precision int8" if precision == "int8" else "--runtime openvino"
            require_fast_runtime(subject)
            if runtime == "torch" or not may_be_cpu:
                raise ZooError(f"{subject}: runs in OpenVINO, on the CPU. Leave out --runtime and --device.")
            if not fully_exportable:
                raise ZooError(f"{subject}: cannot run all of {type(model).__name__}. Leave it out, to use PyTorch.")
        self._may_use_openvino = runtime == "auto" and may_be_cpu and fully_exportable and has_fast_runtime()

    @cached_property
    def device(self) -> str:
        if self._device_name == "cpu" or (self._device_name == "auto" and not may_have_gpu()):
            return "cpu"
        from zoo.nn.devices import choose_device

        return str(choose_device(self._device_name))

    def for_scene(self, scene: Imagery, rows: Axis, columns: Axis) -> Runtime:
        is_large = rows.working * columns.working >= LEAST_PIXELS
        is_much_work = is_large or self.folder_tiles is not None
        # A little work is done sooner on the CPU than torch is imported.
        pays = self._may_use_openvino and (self._is_on_cpu if is_much_work else self._is_stored)
        if not (pays or self._needs_openvino):
            return self._torch
        try:
            precision = self._precision
            if precision == "auto" and is_large:
                precision = self._fastest_precision(spread_tiles(scene, rows, columns), scene.name)
            elif precision == "auto":
                precision = self._folders_precision if is_much_work else "fp32"
            if is_large or self._needs_openvino:
                log.info("%s: runs in OpenVINO%s", scene.name, " as int8" if precision == "int8" else "")
            return self._openvino.of(precision)
        except GraphError as error:
            if self._needs_openvino:
                raise
            warn(f"{error} PyTorch maps the scene, more slowly.")
            self._may_use_openvino = False
            return self._torch

    def plain(self) -> Runtime:
        """The runtime that a small scene would get from a module or a graph."""
        return self._openvino.of(self._precision) if self._needs_openvino else self._torch

    @property
    def _is_on_cpu(self) -> bool:
        return self.device.partition(":")[0] == "cpu"

    @cached_property
    def _torch(self) -> Runtime:
        from zoo.inference.torch_runtime import TorchRuntime

        module = self._model.load_module() if isinstance(self._model, Stored) else self._model
        return TorchRuntime(module, self.device, self._precision, self._tta)

    @cached_property
    def _openvino(self) -> "GraphRuntimes":
        from zoo.inference.onnx.runtimes import GraphRuntimes

        return GraphRuntimes(cast("Graph | Stored | Traceable", self._model), self._tta)

    @cached_property
    def _folders_precision(self) -> str:
        assert self.folder_tiles is not None
        precision = self._fastest_precision(self.folder_tiles(), "The images")
        log.info("The images run in OpenVINO%s", " as int8" if precision == "int8" else "")
        return precision

    def _fastest_precision(self, tiles: Iterable[np.ndarray], name: str) -> str:
        """int8, if it gives nearly the labels that floats give on the first few C×H×W tiles."""
        if not (checked := list(islice(tiles, CHECKED_TILES))):
            return "auto"

        def labels(precision: str) -> np.ndarray:
            futures = [self._openvino.of(precision).submit(tile[None]) for tile in checked]
            return np.concatenate([future.result().argmax(axis=1).ravel() for future in futures])

        agreement = np.mean(labels("auto") == labels("int8"))
        if agreement >= LEAST_AGREEMENT:
            return "int8"
        log.info("%s: int8 would change %.1f%% of the labels, and is not used", name, 100 - 100 * agreement)
        return "auto"


def spread_tiles(scene: Imagery, rows: Axis, columns: Axis) -> Iterator[np.ndarray]:
    """Tiles that have data, from all over a scene."""
    for index in np.random.default_rng(0).permutation(len(rows.starts) * len(columns.starts))[:_MOST_TRIED_TILES]:
        row, column = divmod(index, len(columns.starts))
        if (pixels := read_tile(scene, rows, columns, rows.starts[row], columns.starts[column])) is not None:
            yield pixels
