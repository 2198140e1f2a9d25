"""Building the Lightning Trainer of a recipe, with its precision, callbacks and loggers.

A notebook forks its training processes, and CUDA does not survive a fork. So nothing here queries a GPU until the
process that trains on it is running.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch import callbacks as lightning_callbacks
from lightning.pytorch import loggers
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from zoo.nn.devices import describe_device, has_native_bf16, memory_format
from zoo.tasks.base import ZooModel
from zoo.training.callbacks import CompileTraining, RunProgressBar
from zoo.training.folder import LOGS_FOLDER
from zoo.training.recipe import Recipe
from zoo.utils.errors import ZooError, first_line, suggest_name
from zoo.utils.settings import check_arguments, check_keys

# What Lightning's constructors raise for arguments that they refuse.
CONFIG_ERRORS = (MisconfigurationException, TypeError, ValueError, ImportError)
LOGGERS_WITHOUT_SAVE_DIR = ("comet", "neptune", "lit")


def build_trainer(recipe: Recipe, name: str, folder: Path, callbacks: Sequence[Callback]) -> Trainer:
    """Build a Trainer from the recipe's `trainer` section. The given `callbacks` run before the recipe's own."""
    check_arguments(Trainer, recipe.trainer, f"{name}: trainer")
    options: dict[str, Any] = {
        "default_root_dir": folder,
        "devices": 1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "precision": "auto",
        **recipe.trainer,
    }
    if options["precision"] == "auto":
        options |= automatic_precision(options.get("accelerator"), _as_list(options.get("plugins")))
    if recipe.minutes:
        options.setdefault("max_epochs", -1)
    elif not (options.get("max_epochs") or options.get("max_steps")):
        raise ZooError(f"{name}: the run has no end. Set minutes, trainer.max_epochs or trainer.max_steps.")

    all_callbacks = [DeviceSetup(), *callbacks]
    if options.get("enable_progress_bar", True):
        all_callbacks.append(RunProgressBar(recipe.minutes))
    if recipe.compile:
        all_callbacks.append(CompileTraining())
    all_callbacks += [_build_callback(entry, name) for entry in _as_list(options.get("callbacks"))]
    options["callbacks"] = all_callbacks

    try:
        if options.get("logger") is not False:
            extra = [
                _build_logger(entry, folder, name) for entry in _as_list(options.get("logger")) if entry is not True
            ]
            options["logger"] = [loggers.CSVLogger(folder, name=LOGS_FOLDER), *extra]
        return Trainer(**options)
    except ZooError:  # it is a ValueError, and already has its message
        raise
    except CONFIG_ERRORS as error:
        reason = first_line(error)
        raise ZooError(f"{name}: Lightning refuses the trainer settings ({reason}). Correct them.") from error


def automatic_precision(accelerator: Any, plugins: list[Any]) -> dict[str, Any]:
    """Return the Trainer's arguments for bfloat16 where the device supports it natively, and else for float32."""
    if accelerator != "cpu" and CUDAAccelerator.is_available():
        return {"precision": None, "plugins": [*plugins, _Bfloat16IfNative("bf16-mixed", "cuda")]}
    return {"precision": "bf16-mixed" if has_native_bf16(torch.device("cpu")) else "32-true"}


class _Bfloat16IfNative(MixedPrecision):
    """Asks the GPU about bfloat16 inside the training process, and runs in float32 if it has none."""

    def autocast_context_manager(self) -> AbstractContextManager[Any]:  # type: ignore[override]
        if has_native_bf16(torch.device("cuda")):
            return super().autocast_context_manager()
        return nullcontext()


class DeviceSetup(Callback):
    """Gives the model the memory format that suits its device, and records that device in the model's info."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        model = cast(ZooModel, pl_module)
        device = trainer.strategy.root_device
        model.to(memory_format=memory_format(device))
        model.info = model.info.replace(hardware=describe_device(device, trainer.world_size))


def auxiliary_device(trainer: Trainer) -> str:
    """Return the device for the work before and after training: the pseudo-labels and the report."""
    forks = getattr(trainer.strategy, "_start_method", None) == "fork"
    return "cpu" if forks else str(trainer.strategy.root_device)


def is_first_process() -> bool:
    """Return whether this process has rank zero. Unlike Lightning's flag, this works before there is a Trainer."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    return [value] if value else []


def _parse_class_spec(entry: Any, source: str) -> tuple[str, dict[str, Any]]:
    """Return the class path and arguments from a bare name, or from `class_path` and `init_args` as in LightningCLI."""
    if not isinstance(entry, Mapping):
        return str(entry), {}
    check_keys(entry, ("class_path", "init_args"), source)
    return str(entry.get("class_path")), entry.get("init_args") or {}


def _build_callback(entry: Any, recipe_name: str) -> Callback:
    """Return a callback as it is, or build one. A name with no module is looked up among Lightning's."""
    if isinstance(entry, Callback):
        return entry
    source = f"{recipe_name}: trainer.callbacks"
    class_path, arguments = _parse_class_spec(entry, source)
    module_name, _, class_name = class_path.rpartition(".")
    try:
        module = import_module(module_name) if module_name else lightning_callbacks
    except ImportError as error:
        raise ZooError(f"{source}: {module_name} cannot be imported ({first_line(error)}). Check the path.") from error
    cls = getattr(module, class_name, None)
    if not (isinstance(cls, type) and issubclass(cls, Callback)):
        raise ZooError(
            f"{source}: {class_path!r} is no callback. {suggest_name(class_name, lightning_callbacks.__all__)}"
        )
    check_arguments(cls, arguments, f"{source}: {class_name}")
    try:
        return cls(**arguments)
    except CONFIG_ERRORS as error:
        raise ZooError(f"{source}: {class_name} refuses its init_args ({first_line(error)}). Correct them.") from error


def _build_logger(entry: Any, folder: Path, recipe_name: str) -> loggers.Logger:
    """Return a logger as it is, or build one of Lightning's. `tensorboard` and `TensorBoardLogger` both work."""
    if isinstance(entry, loggers.Logger):
        return entry
    class_path, arguments = _parse_class_spec(entry, f"{recipe_name}: trainer.logger")
    known = {_logger_key(name): getattr(loggers, name) for name in loggers.__all__ if name != "Logger"}
    key = _logger_key(class_path)
    if key not in known:
        raise ZooError(f"{recipe_name}: Lightning has no logger {class_path!r}. {suggest_name(key, known)}")
    defaults = {} if key in LOGGERS_WITHOUT_SAVE_DIR else {"save_dir": str(folder)}
    return known[key](**(defaults | arguments))


def _logger_key(class_path: str) -> str:
    return class_path.rpartition(".")[2].lower().removesuffix("logger")
