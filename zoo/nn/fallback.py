"""Running on the CPU the few operations that Apple's MPS lacks, or lacked in releases of PyTorch that we support."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from zoo.core.errors import warn

_INCOMPLETE_DEVICES = ("mps",)


def cpu_fallback(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which each operation that this device may lack runs on the CPU, with its gradient."""
    return _CpuFallback(device) if device.type in _INCOMPLETE_DEVICES else nullcontext()


def _may_be_missing(function: Any, kwargs: dict[str, Any]) -> bool:
    if function is F.interpolate:
        return bool(kwargs.get("antialias"))
    return function in (F.adaptive_avg_pool2d, F.grid_sample, F.max_unpool2d)


class _CpuFallback(TorchFunctionMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not _may_be_missing(function, kwargs):
            return function(*args, **kwargs)
        warn(f"{function.__name__} runs on the CPU, as PyTorch may lack it on {self._device.type}.")
        on_cpu = [argument.cpu() if isinstance(argument, Tensor) else argument for argument in args]
        return function(*on_cpu, **kwargs).to(self._device)
