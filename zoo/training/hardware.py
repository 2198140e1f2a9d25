"""Suiting a run to its device.

A notebook forks its training processes, and CUDA does not survive a fork. So nothing here asks a GPU anything until
the process that trains on it is running.
"""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import lightning
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.plugins import MixedPrecision

from zoo.nn.devices import describe_device, gains_from_bf16, memory_format
from zoo.tasks.base import ZooModel


def automatic_precision(accelerator: Any, plugins: list[Any]) -> dict[str, Any]:
    """The Trainer's arguments that give bfloat16 where the device has instructions for it, and else float32."""
    if accelerator != "cpu" and CUDAAccelerator.is_available():
        return {"precision": None, "plugins": [*plugins, _Bfloat16IfNative("bf16-mixed", "cuda")]}
    return {"precision": "bf16-mixed" if gains_from_bf16(torch.device("cpu")) else "32-true"}


class _Bfloat16IfNative(MixedPrecision):
    def autocast_context_manager(self) -> AbstractContextManager[Any]:  # type: ignore[override]
        return super().autocast_context_manager() if gains_from_bf16(torch.device("cuda")) else nullcontext()


class SuitDevice(lightning.Callback):
    """Lays the model out for its device, and notes that device in the model's info."""

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        model, device = cast(ZooModel, pl_module), trainer.strategy.root_device
        model.to(memory_format=memory_format(device))
        model.info = model.info.replace(hardware=describe_device(device, trainer.world_size))


def device_beside_training(trainer: lightning.Trainer) -> str:
    """The device for the work before and after a run: a teacher's labels, and the report."""
    forks = getattr(trainer.strategy, "_start_method", None) == "fork"
    return "cpu" if forks else str(trainer.strategy.root_device)


def is_first_process() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))
