"""Running a network on batches of tiles."""

import copy
from abc import ABC, abstractmethod
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, cast

import torch
from torch import Tensor, nn

from zoo.core.info import ModelInfo
from zoo.inference.interfaces import Mappable
from zoo.nn.blocks import mirror_to_multiple
from zoo.nn.devices import choose_device, float_precision, memory_format

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


class Runtime(ABC):
    """Maps float32 B×C×H×W tiles in 0..1 to float32 B×K×⌈H/stride⌉×⌈W/stride⌉ logits on the CPU.

    Args:
        tta: Average the logits over the eight flips and turns of each tile.
        workers: How many batches may run at once.
    """

    def __init__(self, model: Mappable, device: torch.device, tta: bool, workers: int = 1) -> None:
        self.info: ModelInfo = model.info
        self.stride: int = model.stride
        self.device, self.workers, self._tta = device, workers, tta
        self._threads = ThreadPoolExecutor(workers, "zoo-network")

    def submit(self, tiles: Tensor) -> Future[Tensor]:
        """Run the network on the tiles in another thread."""
        return self._threads.submit(self, tiles)

    @torch.inference_mode()
    def __call__(self, tiles: Tensor) -> Tensor:
        tiles = tiles.to(self.device)
        if not self._tta:
            return self._logits(tiles).cpu()
        tiles = mirror_to_multiple(tiles, self.stride)  # or the cells of a flipped tile would shift
        views = []
        for turns in range(4):
            turned = tiles.rot90(turns, (2, 3))
            for logits in (self._logits(turned), self._logits(turned.flip(3)).flip(3)):
                views.append(logits.rot90(-turns, (2, 3)))
        return torch.stack(views).mean(dim=0).cpu()

    @abstractmethod
    def _logits(self, tiles: Tensor) -> Tensor: ...


class TorchRuntime(Runtime):
    """Runs a private copy of a module that has `coarse_logits`, prepared for one device and precision."""

    def __init__(self, model: Mappable, device: str, precision: str, tta: bool) -> None:
        super().__init__(model, choose_device(device), tta)
        self._dtype = _DTYPES[float_precision(precision, self.device)]
        self._layout = memory_format(self.device)
        self._model = cast(Any, copy.deepcopy(model))  # no type can say both `nn.Module` and `HasLogits`
        self._model.eval().to(self.device, torch.float32, memory_format=self._layout)
        for module in self._model.modules():
            if isinstance(module, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
                module.to(self._dtype)  # once, where autocast would do it for every batch

    def _logits(self, tiles: Tensor) -> Tensor:
        with torch.autocast(self.device.type, self._dtype, enabled=self._dtype != torch.float32):
            return self._model.coarse_logits(tiles.contiguous(memory_format=self._layout)).float()
