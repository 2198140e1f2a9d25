"""What a run does beside training: it shows progress, compiles, and keeps its curves and its best model."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import lightning
import torch
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from zoo.core.progress import refresh_seconds
from zoo.hub.config import CONFIG_FILE, read_config
from zoo.hub.saving import write_model
from zoo.tasks.base import ZooModel
from zoo.training.pacing import Clock

Points = dict[str, list[tuple[int, float]]]
"""For "loss" and "val_miou", pairs of step and value."""
_STEPS_PER_POINT = 10


class Progress(ProgressBar):
    """One bar for the whole run, on stderr. Lightning's bars write to stdout, and flood a log file."""

    def __init__(self, minutes: float | None) -> None:
        super().__init__()
        self._seconds = minutes and 60 * minutes
        self._bar: Any = None
        self._counter: dict[str, Any] = {}

    def _position(self, trainer: lightning.Trainer) -> float:
        model = cast(ZooModel, trainer.lightning_module)
        return min(model.share_done or 0, 1) * self._seconds if self._seconds else trainer.global_step

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._bar = tqdm(
            desc="Training",
            total=self._seconds or trainer.estimated_stepping_batches,
            initial=self._position(trainer),
            unit="step",
            bar_format="{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]" if self._seconds else None,
            mininterval=refresh_seconds(),
            maxinterval=math.inf,
            miniters=0,
            dynamic_ncols=True,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        self._counter = {"step": str(trainer.global_step)} if self._seconds else {"epoch": trainer.current_epoch + 1}
        self._show(trainer)

    def on_train_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._show(trainer)  # for the last validation's score

    def _show(self, trainer: lightning.Trainer) -> None:
        self._bar.set_postfix(self._counter | trainer.progress_bar_metrics, refresh=False)
        self._bar.update(self._position(trainer) - self._bar.n)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.teardown()

    def disable(self) -> None:
        """Lightning calls this in all processes but the first, where `on_train_start` shows nothing anyway."""


class CompileTraining(lightning.Callback):
    """Compiles the network for training steps alone: each validation size would cost minutes more."""

    def on_fit_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        cast(ZooModel, pl_module).network.compile(dynamic=False)

    def on_validation_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        torch.compiler.set_stance("force_eager")

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        torch.compiler.set_stance("default")


class History(lightning.Callback):
    """Keeps the curves for the report, whichever loggers the run has."""

    def __init__(self) -> None:
        self.points: Points = {"loss": [], "val_miou": []}
        self._losses: list[float] = []

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self._losses.append(float(trainer.callback_metrics["loss"]))
        if len(self._losses) >= _STEPS_PER_POINT or not self.points["loss"]:
            self.points["loss"].append((trainer.global_step, sum(self._losses) / len(self._losses)))
            self._losses.clear()

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if not trainer.sanity_checking:
            self.points["val_miou"].append((trainer.global_step, float(trainer.callback_metrics["val_miou"])))

    def state_dict(self) -> dict[str, Any]:
        return self.points

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.points = state


class AtFirstCheckpoint(lightning.Callback):
    """Does something once, in the first process, when the run has got far enough to save."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action, self._is_done = action, False

    def on_save_checkpoint(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero and not self._is_done:
            self._action()
            self._is_done = True


class KeepBest(lightning.Callback):
    """Saves the model into the run folder whenever it matches or beats its best validation score.

    Until there is such a score, it saves the latest model with each checkpoint.

    Args:
        carry_on: The score to beat is that of the model in the folder, which may be newer than the checkpoint.
    """

    def __init__(self, folder: Path, clock: Clock, carry_on: bool) -> None:
        self._folder, self._clock = folder, clock
        scores = read_config(folder).info.scores if carry_on and (folder / CONFIG_FILE).is_file() else {}
        self._best = main_score(scores["val"]) if "val" in scores else -1

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        logged = trainer.callback_metrics
        names = [name for name in logged if name.startswith("val_") and name != "val_loss"]
        scores = {name.removeprefix("val_"): round(float(logged[name]), 2) for name in names}
        if not trainer.sanity_checking and main_score(scores) >= self._best:
            self._best = main_score(scores)
            self._save(trainer, pl_module, {"val": scores})

    def on_save_checkpoint(
        self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._best < 0:
            self._save(trainer, pl_module, {})

    def _save(
        self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, scores: dict[str, dict[str, float]]
    ) -> None:
        model = cast(ZooModel, pl_module)
        model.info = model.info.replace(scores=scores, training_minutes=round(self._clock.seconds / 60, 1))
        if trainer.is_global_zero:
            write_model(model, self._folder, int8=False, overwrite=True)


def main_score(scores: dict[str, float]) -> float:
    return scores.get("overall", scores["miou"])
