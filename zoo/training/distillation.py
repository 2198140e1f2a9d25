"""A recipe's teacher, which sees each training batch as the student does."""

from typing import Any

import lightning
from pydantic import NonNegativeFloat, NonNegativeInt

from zoo.core.errors import ZooError
from zoo.core.settings import Settings
from zoo.hub.loading import load
from zoo.nn.devices import memory_format
from zoo.nn.tap import FeatureTap
from zoo.supervision.base import Supervision
from zoo.supervision.teacher import TeacherSupervision
from zoo.tasks.semantic import SemanticSegmenter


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
