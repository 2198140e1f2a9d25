"""Scores against partial labels, each dataset by what its own labels can tell."""

import numpy as np
import torch
from torch import Tensor

from zoo.core.info import NODATA


class SetConfusion:
    """An S×K confusion matrix per dataset. Rows are labels, which are sets of classes; columns are predictions."""

    def __init__(self) -> None:
        self.counts: dict[str, np.ndarray] = {}
        self.members: np.ndarray | None = None

    def update(self, predicted: Tensor, truth: Tensor, members: Tensor, dataset: str) -> None:
        """Add predicted classes and true mask values of one shape. `members` is bool S×K."""
        self.members = members.cpu().numpy()
        pairs = (truth.long() * members.shape[1] + predicted)[truth != NODATA]
        if pairs.numel():
            counts = torch.bincount(pairs, minlength=members.numel()).view(members.shape).cpu().numpy()
            self.counts[dataset] = self.counts.get(dataset, 0) + counts

    def gather(self) -> None:
        """Add the counts of all other processes. Each may have met other datasets, so the shapes are not known."""
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            by_rank: list[dict[str, np.ndarray]] = [{}] * torch.distributed.get_world_size()
            torch.distributed.all_gather_object(by_rank, self.counts)
            names = sorted({name for counts in by_rank for name in counts})
            self.counts = {
                name: np.sum([counts[name] for counts in by_rank if name in counts], axis=0) for name in names
            }

    def ious(self) -> dict[str, dict[int, float]]:
        """The IoU in percent, by dataset and then by mask value."""
        assert self.members is not None
        return {name: set_ious(counts, self.members) for name, counts in self.counts.items()}

    def headline(self) -> dict[str, float]:
        """The mean over the datasets as `miou`, followed by each dataset's mIoU as `miou/<name>`."""
        means = {f"miou/{name}": float(np.mean(list(ious.values()))) for name, ious in self.ious().items()}
        scores = {"miou": float(np.mean(list(means.values()) or [0.0])), **means}
        return {name: round(value, 2) for name, value in scores.items()}


def is_telling(set_size: int, class_count: int) -> bool:
    """False for a set of most classes, such as "not road", whose high score would say little."""
    return set_size <= max(class_count / 2, 1)


def set_ious(counts: np.ndarray, members: np.ndarray) -> dict[int, float]:
    """The IoU of each label that occurs, in percent, from S×K `counts` and bool S×K `members`.

    A prediction is right if it is a member of the label's set. A wrong one counts against that label, and against each
    label that it is a member of. Labels that are not `is_telling` are left out, unless no other occurs.
    """
    right, wrong = (counts * members).sum(axis=1), counts * ~members
    union = right + wrong.sum(axis=1) + members @ wrong.sum(axis=0)
    present = np.flatnonzero(counts.any(axis=1)).tolist()
    telling = [value for value in present if is_telling(members[value].sum(), members.shape[1])]
    return {value: float(100 * right[value] / union[value]) for value in telling or present}
