"""Device and precision selection, and a CPU fallback for the operations that Apple's MPS lacks."""

import platform
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from zoo.utils.errors import ZooError, first_line, warn

FALLBACK_DEVICE_TYPES = ("mps",)


def choose_device(name: str) -> torch.device:
    """Return the device of this name, or for "auto" the best available one."""
    if name == "auto":
        if torch.cuda.is_available():
            name = "cuda"
        elif torch.backends.mps.is_available():
            name = "mps"
        else:
            name = "cpu"
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ZooError(f"The device {name!r} cannot be used ({first_line(error):.100}). Try cpu.") from error


def memory_format(device: torch.device) -> torch.memory_format:
    """Return the fastest safe memory format. On MPS, channels_last has given wrong gradients of batch norms."""
    return torch.channels_last if device.type in ("cpu", "cuda") else torch.contiguous_format


def has_native_bf16(device: torch.device) -> bool:
    """Return whether the device has bfloat16 instructions. Emulated, bfloat16 is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # This function is private, so torch may drop it.
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and has_instructions()


def resolve_float_precision(precision: str, device: torch.device) -> str:
    """Return `precision`, or for "auto" whichever of "bf16" and "fp32" is faster on the device."""
    if precision != "auto":
        return precision
    return "bf16" if has_native_bf16(device) else "fp32"


def describe_device(device: torch.device, processes: int = 1) -> str:
    """Return the hardware in words, for logs and records."""
    if device.type == "cuda":
        return f"{processes} × {torch.cuda.get_device_name(device)}"
    if device.type == "cpu":
        return f"{processes * torch.get_num_threads()} {platform.machine()} CPU thread(s)"
    return device.type


def cpu_fallback(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which each operation that this device may lack runs on the CPU, with its gradient."""
    return _CpuFallback(device) if device.type in FALLBACK_DEVICE_TYPES else nullcontext()


class _CpuFallback(TorchFunctionMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not _may_be_unsupported(function, kwargs):
            return function(*args, **kwargs)
        warn(f"{function.__name__} runs on the CPU, as PyTorch may lack it on {self._device.type}.")
        on_cpu = [argument.cpu() if isinstance(argument, Tensor) else argument for argument in args]
        return function(*on_cpu, **kwargs).to(self._device)


def _may_be_unsupported(function: Any, kwargs: dict[str, Any]) -> bool:
    if function is F.interpolate:
        return bool(kwargs.get("antialias"))
    return function in (F.adaptive_avg_pool2d, F.grid_sample, F.max_unpool2d)
