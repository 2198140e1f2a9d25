"""Learning from a better, slower model as well as from the labels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from zoo.core.info import NODATA
from zoo.nn.blocks import resize
from zoo.nn.tap import FeatureTap
from zoo.supervision.base import Batch, Forward, Step, Student, Supervision

_CLASS_TEMPERATURE = 2.0
_SIMILARITY_TEMPERATURE = 0.1


class TeacherSupervision(Supervision):
    """Adds the divergence from a teacher, which sees each batch too, to the loss of another supervision.

    Args:
        labels: The supervision by the batch's labels.
        student_features: A tap on the student's encoder. It must be in place before the student is compiled.
        class_weight: The weight of the divergence from the teacher's class probabilities.
        relation_weight: The weight of the divergence from its features' pairwise similarities across the batch.
        yields_to_labels: Leave out the class probabilities wherever a label is not the teacher's class.
    """

    def __init__(
        self,
        labels: Supervision,
        teacher: Student,
        student_features: FeatureTap,
        class_weight: float,
        relation_weight: float,
        yields_to_labels: bool = False,
    ) -> None:
        self._labels, self._teacher = labels, teacher
        self._student_features, self._teacher_features = student_features, FeatureTap(teacher.network.encoder)
        self._class_weight, self._relation_weight = class_weight, relation_weight
        self._yields_to_labels = yields_to_labels

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        step = self._labels.step(model, batch, forward)
        bands = [model.info.bands.index(band) for band in self._teacher.info.bands]
        images = batch["image"] if self._teacher.info.bands == model.info.bands else batch["image"][:, bands]
        with torch.no_grad():
            target = resize(self._teacher.coarse_logits(images), step.logits.shape[-2:])
        divergence = _divergence(step.logits.float() / _CLASS_TEMPERATURE, target.float() / _CLASS_TEMPERATURE)
        if self._yields_to_labels:
            masks = F.interpolate(step.masks[:, None].float(), target.shape[-2:], mode="nearest-exact")[:, 0]
            divergence = divergence * ((masks == NODATA) | (masks == target.argmax(dim=1)))
        loss = self._class_weight * _CLASS_TEMPERATURE**2 * divergence.mean()
        if self._relation_weight:
            tokens = self._teacher_features.features[-1]
            levels = [resize(level, tokens.shape[-2:]) for level in self._student_features.features[-2:]]
            divergence = _divergence(_similarities(torch.cat(levels, dim=1)), _similarities(tokens))
            loss = loss + self._relation_weight * divergence.mean()
        return step._replace(loss=step.loss + loss)

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return self._labels.scored_maps(model, batch, predicted)

    def close(self) -> None:
        self._labels.close()


def _similarities(features: Tensor) -> Tensor:
    """Map B×C×h×w features to N×N logits of the similarity between each two of their N = B·h·w cells."""
    vectors = features.float().permute(0, 2, 3, 1).flatten(0, 2)
    vectors = F.normalize(vectors - vectors.mean(dim=0), dim=1)
    return ((vectors @ vectors.T).float() / _SIMILARITY_TEMPERATURE).fill_diagonal_(-1e4)


def _divergence(student: Tensor, teacher: Tensor) -> Tensor:
    """The Kullback-Leibler divergence at each place between logits whose classes lie along dimension 1."""
    target = teacher.log_softmax(dim=1)
    return (target.exp() * (target - student.log_softmax(dim=1))).sum(dim=1)
