"""What a run does beside training: it shows progress, compiles, and keeps the best model."""

import math
import time
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from zoo.core.progress import refresh_seconds
from zoo.hub.saving import save


class Progress(ProgressBar):
    """One bar for the whole run, on stderr. Lightning's own write to stdout, and flood a log file."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None

    def on_train_start(self, trainer: lightning.Trainer, model: Any) -> None:
        self._bar = tqdm(
            desc="Training",
            total=trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            unit="step",
            mininterval=refresh_seconds(),
            maxinterval=math.inf,
            dynamic_ncols=True,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        self._bar.set_postfix(epoch=trainer.current_epoch + 1, **trainer.progress_bar_metrics, refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.teardown()

    def disable(self) -> None:
        """Lightning calls this in all processes but the first, where `on_train_start` shows nothing anyway."""


class CompileTraining(lightning.Callback):
    """Compiles the network for training steps alone: each validation size would cost minutes more."""

    def on_fit_start(self, trainer: lightning.Trainer, model: Any) -> None:
        model.network.compile(dynamic=False)

    def on_validation_start(self, trainer: lightning.Trainer, model: Any) -> None:
        torch.compiler.set_stance("force_eager")

    def on_validation_end(self, trainer: lightning.Trainer, model: Any) -> None:
        torch.compiler.set_stance("default")


class KeepBest(lightning.Callback):
    """Saves the model into the run folder whenever it beats its best validation mIoU.

    With no validation data, the last epoch's model is the one that stays.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._best = -1.0
        self._started = time.monotonic()

    @property
    def minutes(self) -> float:
        return (time.monotonic() - self._started) / 60

    def on_validation_end(self, trainer: lightning.Trainer, model: Any) -> None:
        logged = trainer.callback_metrics
        scores = {name[4:]: round(float(logged[name]), 2) for name in logged if name.startswith("val_")}
        if not trainer.sanity_checking and scores.get("miou", -1) > self._best:
            self._best = scores["miou"]
            self._save(trainer, model, {"val": scores})

    def on_train_epoch_end(self, trainer: lightning.Trainer, model: Any) -> None:
        if self._best < 0:
            self._save(trainer, model, {})

    def _save(self, trainer: lightning.Trainer, model: Any, scores: dict[str, dict[str, float]]) -> None:
        model.info = model.info.replace(scores=scores, training_minutes=round(self.minutes, 1))
        if trainer.is_global_zero:
            save(model, self._folder, overwrite=True)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best, "minutes": self.minutes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._best, self._started = state["best"], time.monotonic() - 60 * state["minutes"]
