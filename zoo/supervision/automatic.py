"""Choosing the supervision by what a batch holds."""

from torch import Tensor

from zoo.supervision.base import Batch, Forward, Step, Student, Supervision
from zoo.supervision.masks import ClassSetSupervision, MaskSupervision


class AutomaticSupervision(Supervision):
    """Learns from a batch's boxes if it has some, and else from its masks."""

    def __init__(self) -> None:
        self._boxes: Supervision | None = None

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        return self._for_batch(batch).step(model, batch, forward)

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return self._for_batch(batch).scored_maps(model, batch, predicted)

    def close(self) -> None:
        if self._boxes:
            self._boxes.close()

    def _for_batch(self, batch: Batch) -> Supervision:
        if "boxes" not in batch:
            return ClassSetSupervision() if "class_sets" in batch else MaskSupervision()
        from zoo.supervision.boxes.learning import BoxSupervision  # torch.hub users may lack scipy

        self._boxes = self._boxes or BoxSupervision()
        return self._boxes
