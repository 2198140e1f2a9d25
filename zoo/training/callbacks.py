"""The Lightning callbacks of a run: time budget, checkpoints, best model, curves, progress bar and compilation.

Lightning stores a callback's state under its class name. So `Clock` and `History` keep their names and their keys, or
existing runs could not resume.
"""

import io
import math
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm.auto import tqdm

from zoo.hub.config import CONFIG_FILE, read_config
from zoo.hub.saving import write_model
from zoo.tasks.base import ZooModel
from zoo.utils.files import stage_file
from zoo.utils.progress import refresh_seconds

Curves = dict[str, list[tuple[int, float]]]
"""(step, value) pairs under the keys "loss", "val_miou" and, with an object head, "val_overall"."""

CHECKPOINT_SECONDS = 15
MAX_VALIDATIONS = 8
# The time between two validations, or two checkpoints, is at least this multiple of the time that one takes.
MIN_INTERVAL_FACTOR = 15
REPORT_SECONDS = 3
NEVER = 10**9
STEPS_PER_LOSS_POINT = 10


class TrainingInterruptedError(Exception):
    """Ends a run that got a signal and has saved. Lightning would turn a KeyboardInterrupt into an exit."""


class Clock(Callback):
    """Counts a run's seconds across resumes. Given `minutes`, it fits the schedule and the validations into them.

    Args:
        started: The `time.monotonic()` at which the user began to wait.
    """

    def __init__(self, minutes: float | None, started: float) -> None:
        self._budget = 60 * minutes if minutes else 0.0
        self._started = started
        self._training_start: float | None = None
        self._validation_start = 0.0
        self._validation_seconds = 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        cast(ZooModel, pl_module).progress_override = 0.0 if self._budget else None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._training_start is None:
            self._training_start = self._validation_start = self.seconds
        if self._budget:
            cast(ZooModel, pl_module).progress_override = self._fraction_done(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._budget:
            interval = max(self._budget / MAX_VALIDATIONS, MIN_INTERVAL_FACTOR * self._validation_seconds)
            should_validate = self.seconds - self._validation_start > interval
            # All processes follow the first one's clock.
            fraction, should_validate = trainer.strategy.broadcast((self._fraction_done(trainer), should_validate))
            cast(ZooModel, pl_module).progress_override = fraction
            trainer.check_val_every_n_epoch = 1 if should_validate else NEVER
            if fraction >= 1:
                trainer.should_stop = True
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True
        if trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            trainer.check_val_every_n_epoch = 1  # always validate the last model

    def _fraction_done(self, trainer: Trainer) -> float:
        start = self._training_start or 0
        # Reserve time for the last validation and the report. A slow start never takes more than half of the budget.
        available = max(self._budget - start - 2 * self._validation_seconds - REPORT_SECONDS, self._budget / 2)
        return max((self.seconds - start) / available, trainer.global_step / trainer.estimated_stepping_batches)

    def on_validation_start(self, *_: Any) -> None:
        self._validation_start = self.seconds

    def on_validation_end(self, *_: Any) -> None:
        self._validation_seconds = self.seconds - self._validation_start

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "training_from": self._training_start, "validation": self._validation_seconds}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._started = time.monotonic() - state["seconds"]
        self._training_start = state["training_from"]
        self._validation_start = state["seconds"]
        self._validation_seconds = state["validation"]


class _AtomicCheckpointIO(TorchCheckpointIO):
    """Stages the file beside its target. Lightning uses the system's temporary folder, where a kill would leave it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()  # writing to a file, torch hides that the disk is full
        torch.save(checkpoint, buffer)
        with stage_file(Path(path)) as temporary:
            temporary.write_bytes(buffer.getbuffer())


class PeriodicCheckpoint(Checkpoint):
    """Saves the whole state of training periodically, at the end, and on Ctrl-C or SIGTERM.

    A signal takes effect after the current step, so all processes stop together. A second Ctrl-C stops at once.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stop_requested = False
        self._next_save = math.inf
        self._previous_handlers: dict[signal.Signals, Any] = {}

    def on_train_start(self, *_: Any) -> None:
        self._next_save = time.monotonic() + CHECKPOINT_SECONDS / 3
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous_handlers[number] = signal.signal(number, self._request_stop)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._save_or_stop(trainer, is_due=time.monotonic() > self._next_save)

    def on_validation_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._save_or_stop(trainer, is_due=False)  # a validation may take minutes

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)

    def teardown(self, *_: Any, **__: Any) -> None:
        while self._previous_handlers:
            signal.signal(*self._previous_handlers.popitem())

    def on_exception(self, *_: Any) -> None:
        self.teardown()

    def _request_stop(self, number: int, frame: Any) -> None:
        if self._stop_requested and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._stop_requested = True

    def _save_or_stop(self, trainer: Trainer, is_due: bool) -> None:
        requests = torch.tensor([self._stop_requested, is_due], device=trainer.lightning_module.device)
        stop, save = trainer.strategy.reduce(requests.int(), reduce_op="sum")
        if stop or save:
            self._save(trainer)
        if stop:
            raise TrainingInterruptedError

    def _save(self, trainer: Trainer) -> None:
        start = time.monotonic()
        original_io = trainer.strategy.checkpoint_io
        trainer.strategy.checkpoint_io = _AtomicCheckpointIO()
        try:
            trainer.save_checkpoint(self._path, weights_only=False)
        finally:
            trainer.strategy.checkpoint_io = original_io
        end = time.monotonic()
        self._next_save = end + max(CHECKPOINT_SECONDS, MIN_INTERVAL_FACTOR * (end - start))


class OnFirstCheckpoint(Callback):
    """Calls a function once, in the first process, when the run first saves a checkpoint."""

    def __init__(self, function: Callable[[], None]) -> None:
        self._function = function
        self._was_called = False

    def on_save_checkpoint(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero and not self._was_called:
            self._function()
            self._was_called = True


def monitored_score(scores: dict[str, float]) -> float:
    """Return the validation score that selects the best model."""
    return scores.get("overall", scores["miou"])


class SaveBestModel(Callback):
    """Saves the model into the run folder whenever it matches or beats its best validation score.

    Until there is such a score, it saves the latest model with each checkpoint.

    Args:
        resume: The score to beat is that of the model in the folder, which may be newer than the checkpoint.
    """

    def __init__(self, folder: Path, clock: Clock, resume: bool) -> None:
        self._folder = folder
        self._clock = clock
        self._best = -1.0
        if resume and (folder / CONFIG_FILE).is_file():
            scores = read_config(folder).info.scores
            if "val" in scores:
                self._best = monitored_score(scores["val"])

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        scores = {
            name.removeprefix("val_"): round(float(value), 2)
            for name, value in trainer.callback_metrics.items()
            if name.startswith("val_") and name != "val_loss"
        }
        if monitored_score(scores) >= self._best:
            self._best = monitored_score(scores)
            self._save(trainer, {"val": scores})

    def on_save_checkpoint(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._best < 0:
            self._save(trainer, {})

    def _save(self, trainer: Trainer, scores: dict[str, dict[str, float]]) -> None:
        model = cast(ZooModel, trainer.lightning_module)
        model.info = model.info.replace(scores=scores, training_minutes=round(self._clock.seconds / 60, 1))
        if trainer.is_global_zero:
            write_model(model, self._folder, int8=False, overwrite=True)


class History(Callback):
    """Collects the curves for the report, whichever loggers the run has."""

    def __init__(self) -> None:
        self.curves: Curves = {"loss": [], "val_miou": []}
        self._losses: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._losses.append(float(trainer.callback_metrics["loss"]))
        if len(self._losses) >= STEPS_PER_LOSS_POINT or not self.curves["loss"]:
            self.curves["loss"].append((trainer.global_step, sum(self._losses) / len(self._losses)))
            self._losses.clear()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        for name in {"val_miou", "val_overall"} & set(trainer.callback_metrics):
            self.curves.setdefault(name, []).append((trainer.global_step, float(trainer.callback_metrics[name])))

    def state_dict(self) -> dict[str, Any]:
        return self.curves

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curves = state


class RunProgressBar(ProgressBar):
    """One bar for the whole run, on stderr. Lightning's bars write to stdout, and flood a log file.

    It counts seconds if the run has a budget of `minutes`, and steps otherwise.
    """

    def __init__(self, minutes: float | None) -> None:
        super().__init__()
        self._budget = 60 * minutes if minutes else 0.0
        self._bar: Any = None
        self._counter: dict[str, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc="Training",
            total=self._budget or trainer.estimated_stepping_batches,
            initial=self._position(trainer),
            unit="step",
            bar_format="{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]" if self._budget else None,
            mininterval=refresh_seconds(),
            maxinterval=math.inf,
            miniters=0,
            dynamic_ncols=True,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._counter = {"step": str(trainer.global_step)} if self._budget else {"epoch": trainer.current_epoch + 1}
        self._refresh(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refresh(trainer)  # for the last validation's score

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.teardown()

    def disable(self) -> None:
        """Lightning calls this in all processes but the first, where `on_train_start` shows nothing anyway."""

    def _position(self, trainer: Trainer) -> float:
        if not self._budget:
            return trainer.global_step
        fraction = cast(ZooModel, trainer.lightning_module).progress_override or 0
        return min(fraction, 1) * self._budget

    def _refresh(self, trainer: Trainer) -> None:
        self._bar.set_postfix(self._counter | trainer.progress_bar_metrics, refresh=False)
        self._bar.update(self._position(trainer) - self._bar.n)


class CompileTraining(Callback):
    """Compiles the network for training steps only: each input size in validation would cost minutes more."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        cast(ZooModel, pl_module).network.compile(dynamic=False)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.compiler.set_stance("force_eager")

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.compiler.set_stance("default")
