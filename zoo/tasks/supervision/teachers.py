"""Supervision by a teacher: distillation from a larger model, and the mean teacher for unlabelled images."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from zoo.data.augmentation import cut_mix
from zoo.nn.blocks import FeatureTap, resize, to_pixels
from zoo.tasks.semantic import SemanticSegmenter
from zoo.tasks.supervision.base import Batch, Forward, StepOutput, Supervision
from zoo.utils.info import NODATA

CLASS_TEMPERATURE = 2.0
SIMILARITY_TEMPERATURE = 0.1


class TeacherSupervision(Supervision):
    """Knowledge distillation: adds the KL divergence from a teacher to the loss of another supervision.

    If both models have an object head for the same classes, the student's learns the teacher's heatmaps too.

    Args:
        labels: The supervision by the batch's labels.
        teacher: The model to distil. It sees each training batch.
        student_features: A tap on the student's encoder. It must be attached before the student is compiled.
        class_weight: Weight of the divergence between the class probabilities.
        relation_weight: Weight of the divergence between the features' pairwise similarities across the batch.
        yields_to_labels: Whether to drop the class term wherever the teacher contradicts a label.
    """

    def __init__(
        self,
        labels: Supervision,
        teacher: SemanticSegmenter,
        student_features: FeatureTap,
        class_weight: float,
        relation_weight: float,
        yields_to_labels: bool = False,
    ) -> None:
        self.labels = labels
        self._teacher = teacher
        self._student_features = student_features
        self._teacher_features = FeatureTap(teacher.network.encoder)
        self._class_weight = class_weight
        self._relation_weight = relation_weight
        self._yields_to_labels = yields_to_labels

    def step(self, model: SemanticSegmenter, batch: Batch, forward: Forward) -> StepOutput:
        output = self.labels.step(model, batch, forward)
        images = batch["image"]
        if self._teacher.info.bands != model.info.bands:
            images = images[:, [model.info.bands.index(band) for band in self._teacher.info.bands]]
        with torch.no_grad():
            teacher_logits = resize(self._teacher.coarse_logits(images), output.logits.shape[-2:])
            if model.object_names and model.object_names == list(self._teacher.info.objects):
                heat = self._teacher.heat_logits(images, self._teacher_features.features)
                output = output._replace(teacher_heat=heat)

        loss = self._class_weight * CLASS_TEMPERATURE**2 * self._class_divergence(output, teacher_logits)
        if self._relation_weight:
            loss = loss + self._relation_weight * self._relation_divergence()
        return output.add_loss(loss)

    def _class_divergence(self, output: StepOutput, teacher_logits: Tensor) -> Tensor:
        student = output.logits.float() / CLASS_TEMPERATURE
        teacher = teacher_logits.float() / CLASS_TEMPERATURE
        divergence = _kl_divergence(student, teacher)
        if self._yields_to_labels:
            masks = F.interpolate(output.masks[:, None].float(), teacher.shape[-2:], mode="nearest-exact")[:, 0]
            agrees = (masks == NODATA) | (masks == teacher_logits.argmax(dim=1))
            divergence = divergence * agrees
        return divergence.mean()

    def _relation_divergence(self) -> Tensor:
        teacher = self._teacher_features.features[-1]
        levels = [resize(level, teacher.shape[-2:]) for level in self._student_features.features[-2:]]
        student = torch.cat(levels, dim=1)
        return _kl_divergence(_similarity_logits(student), _similarity_logits(teacher)).mean()

    def validation_maps(self, model: SemanticSegmenter, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return self.labels.validation_maps(model, batch, predicted)

    def close(self) -> None:
        self.labels.close()


def _similarity_logits(features: Tensor) -> Tensor:
    """Map B×C×h×w features to N×N scaled cosine similarities between their N = B·h·w cells, without the diagonal."""
    vectors = features.float().permute(0, 2, 3, 1).flatten(0, 2)
    vectors = F.normalize(vectors - vectors.mean(dim=0), dim=1)
    logits = (vectors @ vectors.T).float() / SIMILARITY_TEMPERATURE
    return logits.fill_diagonal_(-1e4)


def _kl_divergence(student: Tensor, teacher: Tensor) -> Tensor:
    """Return KL(teacher ‖ student) between two tensors of logits, summed over dimension 1."""
    target = teacher.log_softmax(dim=1)
    return F.kl_div(student.log_softmax(dim=1), target, reduction="none", log_target=True).sum(dim=1)


class MeanTeacherSupervision(Supervision):
    """Adds a consistency loss on the batch's "unlabelled" images to the loss of another supervision.

    The teacher's confident predictions are pseudo-labels (Tarvainen and Valpola 2017; Sohn et al. 2020). The student
    has to predict them from a copy with strong augmentation and CutMix (French et al. 2020).

    Args:
        labels: The supervision by the batch's labels.
        teacher: The moving average of the student.
        augment: Changes the appearance of B×C×H×W images.
        confidence: Minimum probability of a pseudo-label.

    Attributes:
        weight: Weight of the consistency loss. While it is 0, the unlabelled images are skipped.
    """

    def __init__(self, labels: Supervision, teacher: SemanticSegmenter, augment: nn.Module, confidence: float) -> None:
        self.labels = labels
        self.weight = 0.0
        self._teacher = teacher
        self._augment = augment
        self._confidence = confidence

    def step(self, model: SemanticSegmenter, batch: Batch, forward: Forward) -> StepOutput:
        if not self.weight:
            return self.labels.step(model, batch, forward)
        # This pass goes first, so that taps on the encoder end up with the labelled images' features.
        consistency = self._consistency_loss(model, batch["unlabelled"], batch["unlabelled_valid"])
        return self.labels.step(model, batch, forward).add_loss(self.weight * consistency)

    def _consistency_loss(self, model: SemanticSegmenter, images: Tensor, valid: Tensor) -> Tensor:
        with torch.no_grad():
            teacher_logits = to_pixels(self._teacher.coarse_logits(images), images, self._teacher.stride)
            probabilities, pseudo_labels = teacher_logits.float().softmax(dim=1).max(dim=1)
            confident = (probabilities >= self._confidence) & valid
            pseudo_labels = pseudo_labels.masked_fill(~confident, NODATA)
            augmented, pseudo_labels = cut_mix(self._augment(images), pseudo_labels, 1.0)
        model.log("sure_share", confident.float().mean())
        logits = to_pixels(model.coarse_logits(augmented), images, model.stride)
        # Ignored pixels count in the mean, so the loss grows with the teacher's confidence.
        return F.cross_entropy(logits.float(), pseudo_labels, ignore_index=NODATA, reduction="none").mean()

    def validation_maps(self, model: SemanticSegmenter, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return self.labels.validation_maps(model, batch, predicted)

    def close(self) -> None:
        self.labels.close()
