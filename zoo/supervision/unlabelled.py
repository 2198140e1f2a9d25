"""Learning from images with no labels, by a teacher that is the running average of the student."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from zoo.core.info import NODATA
from zoo.data.loading.augmentation import cut_mix
from zoo.nn.blocks import to_pixels
from zoo.supervision.base import Batch, Forward, Step, Student, Supervision


class MeanTeacherSupervision(Supervision):
    """Adds a loss on the batch's "unlabelled" images to that of another supervision.

    The teacher labels each image where it is sure (Tarvainen and Valpola 2017; Sohn et al. 2020). The student has to
    give those labels for a distorted copy, into which part of another image is pasted (French et al. 2020).

    Args:
        distort: Changes the appearance of B×C×H×W images.
        confidence: The least probability at which the teacher's label counts.

    Attributes:
        weight: That of the loss on unlabelled images. At 0 they cost nothing.
    """

    def __init__(self, labels: Supervision, teacher: Student, distort: nn.Module, confidence: float) -> None:
        self.labels, self.weight = labels, 0.0
        self._teacher, self._distort, self._confidence = teacher, distort, confidence

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        # This pass goes first, so that taps on the encoder are left with the labelled images' features.
        loss = self._unlabelled_loss(model, batch["unlabelled"], batch["unlabelled_valid"]) if self.weight else 0
        step = self.labels.step(model, batch, forward)
        return step._replace(loss=step.loss + self.weight * loss)

    def _unlabelled_loss(self, model: Student, images: Tensor, valid: Tensor) -> Tensor:
        with torch.no_grad():
            logits = to_pixels(self._teacher.coarse_logits(images), images, self._teacher.stride)
            probabilities, guesses = logits.float().softmax(dim=1).max(dim=1)
            is_sure = (probabilities >= self._confidence) & valid
            distorted, guesses = cut_mix(self._distort(images), guesses.masked_fill(~is_sure, NODATA), 1.0)
        model.log("sure_share", is_sure.float().mean())
        logits = to_pixels(model.coarse_logits(distorted), images, model.stride)
        # The mean is over all pixels, so the loss grows as the teacher gets surer.
        return F.cross_entropy(logits.float(), guesses, ignore_index=NODATA, reduction="none").mean()

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return self.labels.scored_maps(model, batch, predicted)

    def close(self) -> None:
        self.labels.close()
