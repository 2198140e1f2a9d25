"""Online teachers, which see each training batch: knowledge distillation, and the mean teacher."""

import copy
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat
from torch import Tensor

from zoo.data.augmentation import Augmentation
from zoo.hub.loading import load
from zoo.nn.blocks import FeatureTap
from zoo.nn.devices import memory_format
from zoo.tasks.semantic import SemanticSegmenter
from zoo.tasks.supervision.base import Supervision
from zoo.tasks.supervision.teachers import MeanTeacherSupervision, TeacherSupervision
from zoo.utils.errors import ZooError
from zoo.utils.settings import Settings


class Teacher(Settings):
    """The `teacher` section of a recipe. The teacher sees each training batch as the student does.

    Attributes:
        model: Anything that `zoo.load` takes, with the dataset's classes, and all or some of its bands.
        classes: The weight of the divergence from its class probabilities.
        relations: The weight of the divergence from its encoder's similarities between all positions in the batch.
        from_epoch: The first epoch, counted from 0, in which it teaches.
        until_epoch: The first epoch in which it no longer does.
        yields_to_labels: Ignore its class probabilities wherever a label disagrees.
    """

    model: str
    classes: NonNegativeFloat = 1.0
    relations: NonNegativeFloat = 0.0
    from_epoch: NonNegativeInt = 0
    until_epoch: NonNegativeInt | None = None
    yields_to_labels: bool = False

    def is_active_in(self, epoch: int) -> bool:
        return self.from_epoch <= epoch and (self.until_epoch is None or epoch < self.until_epoch)


class Distillation(Callback):
    """Gives the student a `TeacherSupervision` in the teacher's epochs. The teacher is no part of any checkpoint."""

    def __init__(self, settings: Teacher) -> None:
        self._settings = settings
        self._teacher_supervision: Supervision | None = None

    def on_fit_start(self, trainer: Trainer, student: LightningModule) -> None:
        if not isinstance(student, SemanticSegmenter):
            raise ZooError(f"{type(student).__name__} maps no classes, so it can have no teacher. Remove `teacher`.")
        self._student = student
        self._label_supervision = student.supervision
        self._student_features = FeatureTap(student.network.encoder)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # This is checked for each batch, because a run may resume in the middle of an epoch.
        if not self._settings.is_active_in(trainer.current_epoch):
            self._student.supervision = self._label_supervision
            return
        if self._teacher_supervision is None:
            self._teacher_supervision = self._load_teacher()
        self._student.supervision = self._teacher_supervision

    def _load_teacher(self) -> Supervision:
        settings, student = self._settings, self._student
        teacher = load(settings.model)
        if teacher.info.classes != student.info.classes or not set(teacher.info.bands) <= set(student.info.bands):
            raise ZooError(f"{settings.model}: has other classes or bands than the data. Choose another teacher.")
        teacher.to(student.device, memory_format=memory_format(student.device))
        return TeacherSupervision(
            self._label_supervision,
            teacher,
            self._student_features,
            settings.classes,
            settings.relations,
            settings.yields_to_labels,
        )


class MeanTeacher(Settings):
    """The `mean_teacher` section of a recipe: a moving average of the student labels the unlabelled images.

    Attributes:
        weight: The weight of the loss on unlabelled images.
        confidence: The minimum probability at which the teacher's label counts.
        decay: The decay of the exponential moving average, per step.
        start: The fraction of the run that learns from the labels alone, while the teacher is still poor.
        augment: The augmentation of the student's copy of an unlabelled image.
    """

    weight: PositiveFloat = 1.0
    confidence: float = Field(default=0.8, ge=0, le=1)
    decay: float = Field(default=0.98, ge=0, lt=1)
    start: float = Field(default=0.3, ge=0, lt=1)
    augment: Augmentation = Augmentation(brightness=0.2, contrast=0.2, saturation=0.2, tint=0.05, blur=0.2)


class Averaging(Callback):
    """Keeps the moving average of the student's weights, and gives the student a `MeanTeacherSupervision`.

    Checkpoints store the average under this class's name, so existing runs could not resume if it were renamed.
    """

    def __init__(self, settings: MeanTeacher) -> None:
        self._settings = settings
        self._restored: dict[str, Tensor] = {}
        self._teacher: Any = None

    def setup(self, trainer: Trainer, student: LightningModule, stage: str) -> None:
        if not isinstance(student, SemanticSegmenter):
            name = type(student).__name__
            raise ZooError(f"{name} maps no classes, so it has no labels to guess. Drop mean_teacher.")
        self._student = student
        # Copy the student before other callbacks hook or compile it. The memo keeps the trainer out of the copy.
        self._teacher = copy.deepcopy(student, memo={id(trainer): None})
        self._teacher.requires_grad_(False).eval()
        augment = self._settings.augment.appearance()
        confidence = self._settings.confidence
        self._supervision = MeanTeacherSupervision(student.supervision, self._teacher, augment, confidence)
        student.supervision = self._supervision

    def on_train_start(self, trainer: Trainer, student: LightningModule) -> None:
        self._teacher.to(student.device)
        self._teacher.load_state_dict(self._restored or student.state_dict())

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        has_started = self._student.training_progress(trainer.global_step) >= self._settings.start
        self._supervision.weight = self._settings.weight if has_started else 0.0

    @torch.no_grad()
    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        step = trainer.global_step
        decay = min(self._settings.decay, step / (step + 10))  # the warm-up forgets the initial weights quickly
        current = self._student.state_dict()
        for name, average in self._teacher.state_dict().items():
            if average.is_floating_point():
                average.lerp_(current[name], 1 - decay)

    def state_dict(self) -> dict[str, Any]:
        return self._teacher.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._restored = state
