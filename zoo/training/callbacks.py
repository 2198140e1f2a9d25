"""What a run does beside training: it shows progress, compiles, and keeps the best model."""

import sys
import time
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from zoo.hub.saving import save


class Progress(TQDMProgressBar):
    """Lightning's progress bar, on stderr, and in a log file only twice a minute."""

    def _bar(self, description: str, **options: Any) -> Tqdm:
        interval = 0.1 if sys.stderr.isatty() else 30
        return Tqdm(desc=description, disable=self.is_disabled, dynamic_ncols=True, mininterval=interval, **options)

    def init_train_tqdm(self) -> Tqdm:
        return self._bar(self.train_description, bar_format=self.BAR_FORMAT)

    def init_validation_tqdm(self) -> Tqdm:
        return self._bar(self.validation_description, leave=False)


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
