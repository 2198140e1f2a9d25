"""The Lightning Trainer that a recipe asks for."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch import callbacks as lightning_callbacks
from lightning.pytorch import loggers
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from zoo.core.errors import ZooError, first_line, suggest
from zoo.core.settings import check_arguments, check_keys
from zoo.nn.devices import gains_from_bf16
from zoo.training.callbacks import CompileTraining, Progress
from zoo.training.distillation import Distillation
from zoo.training.recipe import Recipe


def make_trainer(plan: Recipe, name: str, folder: Path, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    check_arguments(lightning.Trainer, plan.trainer, f"{name}: trainer")
    options: dict[str, Any] = {
        "default_root_dir": folder,
        "devices": 1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "precision": "auto",
        **plan.trainer,
    }
    if options["precision"] == "auto":
        on_gpu = torch.cuda.is_available() and options.get("accelerator") != "cpu"
        options["precision"] = "bf16-mixed" if gains_from_bf16(torch.device("cuda" if on_gpu else "cpu")) else "32-true"
    if plan.minutes:
        options.setdefault("max_epochs", -1)
    elif not (options.get("max_epochs") or options.get("max_steps")):
        raise ZooError(f"{name}: the run has no end. Set minutes, trainer.max_epochs or trainer.max_steps.")
    options["callbacks"] = [
        *callbacks,
        *([Progress(plan.minutes)] if options.get("enable_progress_bar", True) else []),
        *([Distillation(plan.teacher)] if plan.teacher else []),
        *([CompileTraining()] if plan.compile else []),
        *(_callback(given, name) for given in _as_list(options.get("callbacks"))),
    ]
    try:
        given = options.get("logger", True)
        further = [_logger(each, folder, name) for each in _as_list(given) if each is not True]
        options["logger"] = given is not False and [loggers.CSVLogger(folder, name="logs"), *further]
        return lightning.Trainer(**options)
    except ZooError:
        raise
    except (MisconfigurationException, TypeError, ValueError, ImportError) as error:
        raise ZooError(
            f"{name}: Lightning refuses the trainer settings ({first_line(error)}). Correct them."
        ) from error


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] if given else []


def _callback(given: Any, source: str) -> lightning.Callback:
    """A callback as it is, or by `class_path` and `init_args` as in LightningCLI. Lightning's own need only a name."""
    if isinstance(given, lightning.Callback):
        return given
    spec, source = given if isinstance(given, Mapping) else {"class_path": given}, f"{source}: trainer.callbacks"
    check_keys(spec, ("class_path", "init_args"), source)
    module, _, name = str(spec.get("class_path")).rpartition(".")
    try:
        cls = getattr(import_module(module) if module else lightning_callbacks, name, None)
    except ImportError as error:
        raise ZooError(f"{source}: {module} cannot be imported ({first_line(error)}). Check the path.") from error
    if not (isinstance(cls, type) and issubclass(cls, lightning.Callback)):
        raise ZooError(
            f"{source}: {spec.get('class_path')!r} is no callback. {suggest(name, lightning_callbacks.__all__)}"
        )
    arguments = spec.get("init_args") or {}
    check_arguments(cls, arguments, f"{source}: {name}")
    try:
        return cls(**arguments)
    except (MisconfigurationException, TypeError, ValueError, ImportError) as error:
        raise ZooError(f"{source}: {name} refuses its init_args ({first_line(error)}). Correct them.") from error


def _logger(given: Any, folder: Path, source: str) -> loggers.Logger:
    """A logger as it is, or one of Lightning's own by name, or by `class_path` and `init_args` as in its CLI."""
    if isinstance(given, loggers.Logger):
        return given
    spec = given if isinstance(given, Mapping) else {"class_path": given}
    check_keys(spec, ("class_path", "init_args"), f"{source}: trainer.logger")
    known = {
        name.lower().removesuffix("logger"): getattr(loggers, name) for name in loggers.__all__ if name != "Logger"
    }
    key = str(spec.get("class_path")).rpartition(".")[2].lower().removesuffix("logger")
    if key not in known:
        raise ZooError(f"{source}: Lightning has no logger {spec.get('class_path')!r}. {suggest(key, known)}")
    place = {} if key in ("comet", "neptune", "lit") else {"save_dir": str(folder)}
    return known[key](**place | spec.get("init_args", {}))
