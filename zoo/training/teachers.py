"""A recipe's `teacher` and `mean_teacher`, which see each training batch."""

import copy
from typing import Any

import lightning
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat
from torch import Tensor

from zoo.data.loading.augmentation import Augmentation
from zoo.hub.loading import load
from zoo.nn.blocks import FeatureTap
from zoo.nn.devices import memory_format
from zoo.tasks.semantic import SemanticSegmenter
from zoo.tasks.supervision.labels import Supervision
from zoo.tasks.supervision.teachers import MeanTeacherSupervision, TeacherSupervision
from zoo.utils.errors import ZooError
from zoo.utils.settings import Settings


class Teacher(Settings):
    """The `teacher` section of a recipe. The teacher sees each training batch as the student does.

    Attributes:
        model: Anything that `zoo.load` takes, with the dataset's classes, and all or some of its bands.
        classes: Weight of the divergence from its class probabilities.
        relations: Weight of the divergence from how alike its encoder finds any two places in the batch.
        from_epoch: The first epoch, counted from 0, in which it teaches.
        until_epoch: The first epoch in which it no longer does.
        yields_to_labels: Leave out its class probabilities wherever a label says otherwise.
    """

    model: str
    classes: NonNegativeFloat = 1.0
    relations: NonNegativeFloat = 0.0
    from_epoch: NonNegativeInt = 0
    until_epoch: NonNegativeInt | None = None
    yields_to_labels: bool = False

    def teaches_in(self, epoch: int) -> bool:
        return self.from_epoch <= epoch and (self.until_epoch is None or epoch < self.until_epoch)


class Distillation(lightning.Callback):
    """Gives the student a `TeacherSupervision` in the teacher's epochs. The teacher is no part of any checkpoint."""

    def __init__(self, settings: Teacher) -> None:
        self._settings = settings
        self._with_teacher: Supervision | None = None

    def on_fit_start(self, trainer: lightning.Trainer, student: lightning.LightningModule) -> None:
        if not isinstance(student, SemanticSegmenter):
            raise ZooError(f"{type(student).__name__} maps no classes, so it can have no teacher. Remove `teacher`.")
        self._student, self._labels_alone = student, student.supervision
        self._student_features = FeatureTap(student.network.encoder)

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        # Not at the start of an epoch, which a resumed run may have behind it.
        if self._settings.teaches_in(trainer.current_epoch):
            self._student.supervision = self._with_teacher = self._with_teacher or self._load_teacher()
        else:
            self._student.supervision = self._labels_alone

    def _load_teacher(self) -> Supervision:
        settings, student, teacher = self._settings, self._student, load(self._settings.model)
        if teacher.info.classes != student.info.classes or not set(teacher.info.bands) <= set(student.info.bands):
            raise ZooError(f"{settings.model}: has other classes or bands than the data. Choose another teacher.")
        teacher.to(student.device, memory_format=memory_format(student.device))
        return TeacherSupervision(
            self._labels_alone,
            teacher,
            self._student_features,
            settings.classes,
            settings.relations,
            settings.yields_to_labels,
        )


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
        has_started = self._student.training_progress(trainer.global_step) >= self._settings.start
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
