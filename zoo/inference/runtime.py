"""The interface of a runtime, and the choice between PyTorch and OpenVINO. Importing this module needs no torch.

The choice follows from the weights, the device and the options alone, so an image gets the same map in any job.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
from pydantic import Field, PositiveInt

from zoo.inference import onnx
from zoo.inference.onnx.graph import OnnxModel
from zoo.utils.errors import ZooError
from zoo.utils.info import MAX_TILE, MIN_TILE, ModelInfo
from zoo.utils.settings import Settings
from zoo.utils.system import may_have_gpu

log = logging.getLogger(__name__)

CPU_BATCH_SIZE = 4
GPU_BATCH_PIXELS = 32 * 256**2  # with fewer, launching the kernels takes longer than running them


class Model(Protocol):
    """What can map a scene: a `SemanticSegmenter`, a `LazyModel` or an `OnnxModel`."""

    @property
    def info(self) -> ModelInfo: ...


@dataclass
class LazyModel:
    """A saved model whose module is loaded on first use. If its graph is cached, torch is never imported.

    Attributes:
        name: What error messages call it.
        digest: A hash of its weights and config.
        job: What it does: "map", "select" or "describe".
    """

    name: str
    info: ModelInfo
    digest: str
    job: str | None
    load: Callable[[], Any]

    @cached_property
    def module(self) -> Any:
        return self.load()


class RuntimeOptions(Settings):
    """Where and how the network runs. `docs/speed.md` explains each option."""

    tile: int | None = Field(default=None, ge=MIN_TILE, le=MAX_TILE)
    runtime: Literal["auto", "torch", "openvino"] = "auto"
    device: str = "auto"
    precision: Literal["auto", "fp32", "bf16", "fp16", "int8"] = "auto"
    batch_size: PositiveInt | None = None
    tta: bool = False


class Runtime(ABC):
    """Maps float32 B×C×H×W tiles in 0..1 to float32 B×K×⌈H/stride⌉×⌈W/stride⌉ logits.

    Args:
        tta: Average the logits over the eight flips and rotations of each tile.
        workers: How many batches may run at once.
        objects: Append the logits of the model's object head to the K channels.
    """

    def __init__(
        self, info: ModelInfo, stride: int, device: str, tta: bool, workers: int = 1, objects: bool = False
    ) -> None:
        self.info = info
        self.num_heatmaps = len(info.objects) if objects else 0
        self.stride = stride
        self.device = device
        self.workers = workers
        self._tta = tta
        self._executor = ThreadPoolExecutor(workers, "zoo-network")

    @abstractmethod
    def forward(self, tiles: np.ndarray) -> np.ndarray:
        """Run the network once on contiguous tiles."""

    def default_batch_size(self, tile: int) -> int:
        return max(GPU_BATCH_PIXELS // tile**2, 1) if self.device.startswith("cuda") else CPU_BATCH_SIZE

    def submit(self, tiles: np.ndarray) -> Future[np.ndarray]:
        """Compute the tiles' logits in a worker thread."""
        return self._executor.submit(self, tiles)

    def __call__(self, tiles: np.ndarray) -> np.ndarray:
        if not self._tta:
            return self.forward(np.ascontiguousarray(tiles))
        # Pad to whole cells, or those of a flipped tile would shift.
        below, right = (-side % self.stride for side in tiles.shape[2:])
        tiles = np.pad(tiles, [(0, 0), (0, 0), (0, below), (0, right)], "symmetric")
        views = []
        for turns in range(4):
            rotated = np.rot90(tiles, turns, (2, 3))
            for direction in (1, -1):
                logits = self.forward(rotated[..., ::direction].copy())
                views.append(np.rot90(logits[..., ::direction], -turns, (2, 3)))
        return np.mean(views, axis=0)


def create_runtime(model: Model, options: RuntimeOptions, objects: bool = False) -> Runtime:
    """Return OpenVINO on a CPU, if it is installed and can run the whole model, and PyTorch otherwise."""
    subject = _what_needs_openvino(model, options)
    if subject:
        onnx.require(subject)
        if options.runtime == "torch" or options.device.partition(":")[0] not in ("auto", "cpu"):
            raise ZooError(f"{subject}: runs in OpenVINO, on the CPU. Leave out --runtime and --device.")
        return _openvino_runtime(model, options, objects)

    device = _resolve_device(options.device)
    if options.runtime == "auto" and prefers_openvino(device):
        try:
            return _openvino_runtime(model, options, objects)
        except onnx.GraphError as error:
            log.info("Running in PyTorch. %s", error)

    from zoo.inference.torch_runtime import TorchRuntime

    module = model.module if isinstance(model, LazyModel) else model
    return TorchRuntime(module, device, options.precision, options.tta, objects)


def prefers_openvino(device: str) -> bool:
    return device.startswith("cpu") and onnx.is_available()


def _what_needs_openvino(model: Model, options: RuntimeOptions) -> str | None:
    """Return the file or the flag that rules PyTorch out, if there is one."""
    if isinstance(model, OnnxModel):
        return model.name
    if options.precision == "int8":
        return "--precision int8"
    if options.runtime == "openvino":
        return "--runtime openvino"
    return None


def _openvino_runtime(model: Model, options: RuntimeOptions, objects: bool) -> Runtime:
    from zoo.inference.onnx.runtime import OpenVINORuntime

    return OpenVINORuntime(model, options, objects)


def _resolve_device(name: str) -> str:
    if name == "cpu" or (name == "auto" and not may_have_gpu()):
        return "cpu"
    from zoo.nn.devices import choose_device

    return str(choose_device(name))
