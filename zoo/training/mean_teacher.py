"""A recipe's mean teacher: the running average of the model, which labels the unlabelled images as they are drawn."""

import copy
from typing import Any

import lightning
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from zoo.core.errors import ZooError
from zoo.core.settings import Settings
from zoo.data.loading.augmentation import Augmentation
from zoo.supervision.unlabelled import MeanTeacherSupervision
from zoo.tasks.semantic import SemanticSegmenter


class MeanTeacher(Settings):
    """The `mean_teacher` section of a recipe.

    Attributes:
        weight: That of the loss on unlabelled images.
        confidence: The least probability at which the teacher's label counts.
        decay: The share of the average that each step keeps.
        start: Share of the run that learns from the labels alone, until the teacher is worth hearing.
        augment: How the student's copy of an unlabelled image looks different.
    """

    weight: PositiveFloat = 1.0
    confidence: float = Field(default=0.8, ge=0, le=1)
    decay: float = Field(default=0.98, ge=0, lt=1)
    start: float = Field(default=0.3, ge=0, lt=1)
    augment: Augmentation = Augmentation(brightness=0.2, contrast=0.2, saturation=0.2, tint=0.05, blur=0.2)


class Averaging(lightning.Callback):
    """Keeps the average, also in checkpoints, and gives the student a `MeanTeacherSupervision`."""

    def __init__(self, settings: MeanTeacher) -> None:
        self._settings = settings
        self._restored: dict[str, Tensor] = {}
        self._teacher: Any = None

    def setup(self, trainer: lightning.Trainer, student: lightning.LightningModule, stage: str) -> None:
        if not isinstance(student, SemanticSegmenter):
            raise ZooError(
                f"{type(student).__name__} maps no classes, so it has no labels to guess. Drop mean_teacher."
            )
        self._student = student
        # Here, before other callbacks tap or compile the student.
        self._teacher = copy.deepcopy(student, {id(trainer): None}).requires_grad_(False).eval()
        distort = self._settings.augment.appearance()
        self._supervision = MeanTeacherSupervision(
            student.supervision, self._teacher, distort, self._settings.confidence
        )
        student.supervision = self._supervision

    def on_train_start(self, trainer: lightning.Trainer, student: lightning.LightningModule) -> None:
        self._teacher.to(student.device).load_state_dict(self._restored or student.state_dict())

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        has_started = self._student.share_of_run(trainer.global_step) >= self._settings.start
        self._supervision.weight = self._settings.weight if has_started else 0.0

    @torch.no_grad()
    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        kept = min(self._settings.decay, trainer.global_step / (trainer.global_step + 10))  # forget the start quickly
        current = self._student.state_dict()
        for name, average in self._teacher.state_dict().items():
            if average.is_floating_point():
                average.lerp_(current[name], 1 - kept)

    def state_dict(self) -> dict[str, Any]:
        return self._teacher.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._restored = state
