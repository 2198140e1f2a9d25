"""Segmentation scores, all from one confusion matrix."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from zoo.core.info import NODATA


class Confusion(Metric):
    """K×K pixel counts, truth in rows and prediction in columns. A pixel that is 255 in either is left out.

    torchmetrics' own matrix can ignore a value in the truth alone, and maps have pixels of no data too.
    """

    full_state_update = False
    counts: Tensor

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        self.add_state("counts", torch.zeros(num_classes, num_classes, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, predicted: Tensor, truth: Tensor) -> None:
        size = len(self.counts)
        pairs = (truth.long() * size + predicted)[(truth != NODATA) & (predicted != NODATA)]
        self.counts = self.counts + torch.bincount(pairs, minlength=size * size).view(size, size)

    def compute(self) -> Tensor:
        return self.counts


@dataclass(frozen=True)
class ClassScores:
    """Percentages for one class, or None where the denominator is zero; `pixels` counts its true pixels."""

    iou: float | None
    f1: float | None
    precision: float | None
    recall: float | None
    pixels: int


@dataclass(frozen=True)
class Scores:
    """Scores in percent. The means leave out unscored classes, and those absent from both truth and prediction.

    `confusion` holds pixel counts, with truth in rows and prediction in columns. `boundary_miou` is the mIoU of
    the pixels near an edge in the truth, or None if there is none, and `boundary_confusion` holds their counts.
    """

    miou: float
    mean_f1: float
    overall_accuracy: float
    classes: dict[str, ClassScores]
    confusion: list[list[int]]
    boundary_miou: float | None = None
    boundary_confusion: list[list[int]] | None = None

    def headline(self) -> dict[str, float]:
        return {name: round(getattr(self, name), 2) for name in ("miou", "mean_f1", "overall_accuracy")}


def score(
    counts: Tensor, classes: Sequence[str], unscored: Collection[str] = (), boundary: Tensor | None = None
) -> Scores:
    matrix = counts.cpu().numpy()
    correct, truth, predicted = matrix.diagonal(), matrix.sum(axis=1), matrix.sum(axis=0)
    per_class = {
        name: ClassScores(
            iou=_percent(true_positives, actual + positives - true_positives),
            f1=_percent(2 * true_positives, actual + positives),
            precision=_percent(true_positives, positives),
            recall=_percent(true_positives, actual),
            pixels=int(actual),
        )
        for name, true_positives, actual, positives in zip(classes, correct, truth, predicted, strict=True)
    }
    counted = [scores for name, scores in per_class.items() if name not in unscored]
    return Scores(
        miou=mean_of([scores.iou for scores in counted]),
        mean_f1=mean_of([scores.f1 for scores in counted]),
        overall_accuracy=_percent(correct.sum(), truth.sum()) or 0.0,
        classes=per_class,
        confusion=matrix.tolist(),
        boundary_miou=score(boundary, classes, unscored).miou if boundary is not None and boundary.any() else None,
        boundary_confusion=None if boundary is None else boundary.tolist(),
    )


def _percent(part: int, whole: int) -> float | None:
    return float(100 * part / whole) if whole else None


def mean_of(values: Sequence[float | None]) -> float:
    return float(np.mean([value for value in values if value is not None] or [0.0]))
