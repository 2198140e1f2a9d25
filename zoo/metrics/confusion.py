"""Confusion matrices, and the segmentation scores computed from them: against masks, class sets or boxes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from zoo.ops.boxes import Boxes
from zoo.utils.info import NODATA


@dataclass(frozen=True)
class ClassScores:
    """One class's scores in percent, or None where the denominator is zero. `pixels` counts its true pixels."""

    iou: float | None
    f1: float | None
    precision: float | None
    recall: float | None
    pixels: int


@dataclass(frozen=True)
class Scores:
    """Segmentation scores in percent.

    The means leave out unscored classes, and classes that are absent from both the truth and the prediction.

    Attributes:
        classes: The scores of each class, by name.
        confusion: Pixel counts, with the truth in rows and the prediction in columns.
        boundary_miou: The mIoU of the pixels near a class boundary in the truth, or None if there are none.
        boundary_confusion: The confusion matrix of those pixels.

    Examples:
        >>> scores = zoo.evaluate("scattnet_v2", "ucm", "dlrsd")
        >>> miou, cars_recall = scores.miou, scores.classes["cars"].recall
    """

    miou: float
    mean_f1: float
    overall_accuracy: float
    classes: dict[str, ClassScores]
    confusion: list[list[int]]
    boundary_miou: float | None = None
    boundary_confusion: list[list[int]] | None = None

    def headline(self) -> dict[str, float]:
        """Return the main scores, rounded."""
        return {name: round(getattr(self, name), 2) for name in ("miou", "mean_f1", "overall_accuracy")}


class ConfusionMatrix(Metric):
    """K×K pixel counts, with truth in rows and prediction in columns. Pixels that are 255 in either are ignored.

    torchmetrics' own matrix can ignore a value only in the truth, and predicted maps have nodata pixels too.
    """

    full_state_update = False
    counts: Tensor

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        self.add_state("counts", torch.zeros(num_classes, num_classes, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, predicted: Tensor, truth: Tensor) -> None:
        size = len(self.counts)
        valid = (truth != NODATA) & (predicted != NODATA)
        cells = truth.long() * size + predicted
        self.counts = self.counts + torch.bincount(cells[valid], minlength=size * size).view(size, size)

    def compute(self) -> Tensor:
        return self.counts


def score(
    counts: Tensor, classes: Sequence[str], unscored: Collection[str] = (), boundary: Tensor | None = None
) -> Scores:
    """Compute scores from a K×K confusion matrix. `boundary` is the matrix of the pixels near class boundaries."""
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
    scored = [scores for name, scores in per_class.items() if name not in unscored]
    boundary_miou = None
    if boundary is not None and boundary.any():
        boundary_miou = score(boundary, classes, unscored).miou
    return Scores(
        miou=mean_of_defined([scores.iou for scores in scored]),
        mean_f1=mean_of_defined([scores.f1 for scores in scored]),
        overall_accuracy=_percent(correct.sum(), truth.sum()) or 0.0,
        classes=per_class,
        confusion=matrix.tolist(),
        boundary_miou=boundary_miou,
        boundary_confusion=None if boundary is None else boundary.tolist(),
    )


def mean_of_defined(values: Sequence[float | None]) -> float:
    """Return the mean of the values that are not None, or 0 if there are none."""
    defined = [value for value in values if value is not None]
    return float(np.mean(defined)) if defined else 0.0


def _percent(part: int, whole: int) -> float | None:
    return float(100 * part / whole) if whole else None


class SetConfusionMatrix:
    """An S×K confusion matrix per dataset. Rows are labels, each a set of classes. Columns are predicted classes."""

    def __init__(self) -> None:
        self.counts: dict[str, np.ndarray] = {}
        self.members: np.ndarray | None = None

    def update(self, predicted: Tensor, truth: Tensor, members: Tensor, dataset: str) -> None:
        """Add predicted classes and true labels of one shape. Bool S×K `members` gives each label's classes."""
        self.members = members.cpu().numpy()
        cells = (truth.long() * members.shape[1] + predicted)[truth != NODATA]
        if cells.numel():
            counts = torch.bincount(cells, minlength=members.numel()).view(members.shape)
            self.counts[dataset] = self.counts.get(dataset, 0) + counts.cpu().numpy()

    def gather(self) -> None:
        """Add the counts of all other processes, each of which may have seen different datasets."""
        if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            return
        by_rank: list[dict[str, np.ndarray]] = [{}] * torch.distributed.get_world_size()
        torch.distributed.all_gather_object(by_rank, self.counts)
        names = sorted({name for counts in by_rank for name in counts})
        self.counts = {name: np.sum([counts[name] for counts in by_rank if name in counts], axis=0) for name in names}

    def ious(self) -> dict[str, dict[int, float]]:
        """Return the IoU in percent, by dataset and then by label."""
        assert self.members is not None
        return {name: _set_ious(counts, self.members) for name, counts in self.counts.items()}

    def headline(self) -> dict[str, float]:
        """Return the mean over the datasets as `miou`, followed by each dataset's mIoU as `miou/<name>`."""
        by_dataset = {f"miou/{name}": float(np.mean(list(ious.values()))) for name, ious in self.ious().items()}
        scores = {"miou": mean_of_defined(list(by_dataset.values())), **by_dataset}
        return {name: round(value, 2) for name, value in scores.items()}


def is_informative_set(set_size: int, num_classes: int) -> bool:
    """Return False for a set of most classes, such as "not road", whose high score would say little."""
    return set_size <= max(num_classes / 2, 1)


def _set_ious(counts: np.ndarray, members: np.ndarray) -> dict[int, float]:
    """Return the IoU in percent of each label that occurs, from S×K `counts` and bool S×K `members`.

    A prediction is correct if it is a member of the label's set. A wrong one is a false negative of that label, and a
    false positive of each label whose set holds it. Uninformative labels are left out, unless no other occurs.
    """
    correct = (counts * members).sum(axis=1)
    wrong = counts * ~members
    union = correct + wrong.sum(axis=1) + members @ wrong.sum(axis=0)
    present = np.flatnonzero(counts.any(axis=1)).tolist()
    informative = [label for label in present if is_informative_set(members[label].sum(), members.shape[1])]
    return {label: float(100 * correct[label] / union[label]) for label in informative or present}


def fill_box_extents(predicted: np.ndarray, boxes: Boxes) -> np.ndarray:
    """Prepare an H×W map for scoring against filled boxes: in each box, fill the extent of that box's class.

    A true mask then scores 100, as long as its boxes are tight. A pixel outside the boxes of its class stays wrong.
    """
    filled = predicted.copy()
    for patch, label in boxes.patches(predicted.shape):
        hits = patch.box_coords[:, patch.inside & (predicted[patch.slices] == label)]
        if not hits.size:
            continue
        low = hits.min(axis=1)[:, None, None]
        high = hits.max(axis=1)[:, None, None]
        in_extent = ((patch.box_coords >= low) & (patch.box_coords <= high)).all(axis=0)
        filled[patch.slices][patch.inside & in_extent] = label
    return filled
