"""Learning from a better, slower model as well as from the labels."""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from pydantic import NonNegativeFloat, NonNegativeInt
from torch import Tensor

from zoo.core.errors import ZooError
from zoo.core.settings import Settings
from zoo.hub.loading import load
from zoo.nn.blocks import resize
from zoo.nn.tap import FeatureTap

_CLASS_TEMPERATURE = 2.0
_SIMILARITY_TEMPERATURE = 0.1


class Teacher(Settings):
    """The `teacher` section of a recipe. The teacher sees each training batch as the student does.

    Attributes:
        model: Anything that `zoo.load` takes, with the dataset's classes and bands.
        classes: Weight of the divergence from its class probabilities.
        relations: Weight of the divergence from how alike its encoder finds any two places in the batch.
        from_epoch: The first epoch, counted from 0, in which it teaches.
        until_epoch: The first in which it no longer does.
    """

    model: str
    classes: NonNegativeFloat = 1.0
    relations: NonNegativeFloat = 0.0
    from_epoch: NonNegativeInt = 0
    until_epoch: NonNegativeInt | None = None

    def teaches_in(self, epoch: int) -> bool:
        return self.from_epoch <= epoch and (self.until_epoch is None or epoch < self.until_epoch)


class Distillation(lightning.Callback):
    """Adds the teacher's terms to the student's loss. The teacher is no part of any checkpoint."""

    def __init__(self, settings: Teacher) -> None:
        self._settings = settings
        self._teacher: Any = None

    def on_fit_start(self, trainer: lightning.Trainer, student: Any) -> None:
        self._learned = FeatureTap(student.network.encoder)

    def on_train_batch_start(self, trainer: lightning.Trainer, student: Any, *_: Any) -> None:
        # Not at the start of an epoch, which a resumed run may have behind it.
        teaches = self._settings.teaches_in(trainer.current_epoch)
        student.extra_loss = self._loss if teaches else None
        if teaches and self._teacher is None:
            self._load_teacher(student)

    def _load_teacher(self, student: Any) -> None:
        teacher = load(self._settings.model)
        if (teacher.info.classes, teacher.info.bands) != (student.info.classes, student.info.bands):
            raise ZooError(f"{self._settings.model}: has other classes or bands than the data. Choose another teacher.")
        self._teacher = teacher.to(student.device, memory_format=torch.channels_last)
        self._taught = FeatureTap(teacher.network.encoder)

    def _loss(self, images: Tensor, logits: Tensor) -> Tensor:
        with torch.no_grad():
            target = resize(self._teacher.coarse_logits(images), logits.shape[-2:])
        learned, taught = (each.float() / _CLASS_TEMPERATURE for each in (logits, target))
        loss = self._settings.classes * _CLASS_TEMPERATURE**2 * _divergence(learned, taught)
        if self._settings.relations:
            tokens = self._taught.features[-1]
            places = torch.cat([resize(level, tokens.shape[-2:]) for level in self._learned.features[-2:]], dim=1)
            loss = loss + self._settings.relations * _divergence(_similarities(places), _similarities(tokens))
        return loss


def _similarities(features: Tensor) -> Tensor:
    """B×C×h×w features → N×N logits of how alike each place is to every other."""
    places = features.float().permute(0, 2, 3, 1).flatten(0, 2)
    places = F.normalize(places - places.mean(dim=0), dim=1)
    return ((places @ places.T).float() / _SIMILARITY_TEMPERATURE).fill_diagonal_(-1e4)


def _divergence(learned: Tensor, taught: Tensor) -> Tensor:
    """The mean Kullback-Leibler divergence between logits whose choices lie along dimension 1."""
    target = taught.log_softmax(dim=1)
    return (target.exp() * (target - learned.log_softmax(dim=1))).sum(dim=1).mean()
