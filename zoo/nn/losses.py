"""The built-in segmentation loss, and how a custom loss is called and serialised."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from zoo.nn.blocks import to_pixels
from zoo.nn.devices import cpu_fallback
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA
from zoo.utils.settings import OneOrMore, Settings

MIN_CLASS_FREQUENCY = 1e-3
MAX_GAP_WIDTH = 8  # pixels
TORCH_LOSSES = {f"torch.nn.{name}": getattr(nn, name) for name in nn.modules.loss.__all__}
Loss = Callable[..., Tensor]
"""A `SegmentationLoss`, or any function of B×K×H×W logits and B×H×W masks."""


class SegmentationLoss(Settings):
    """Cross-entropy with optional terms and weights: the `loss` section of a recipe. By default it is plain.

    Attributes:
        dice: Weight of the soft Dice loss, averaged over the classes in the batch.
        focal: The exponent γ of the focal loss (Lin et al. 2017): each pixel's cross-entropy is weighted by (1 − p)^γ.
        label_smoothing: As in `torch.nn.functional.cross_entropy`.
        pixel_share: Fraction of the pixels to sample. Below 1, the logits are never upsampled whole, which otherwise
            takes a large part of a small network's step.
        rare_weight: Class balancing of the cross-entropy, from 0 (all pixels count alike) to 1 (all classes do).
        edge_weight: Weight of pixels within two pixels of a class boundary.
        gap_weight: Weight of pixels in a narrow gap between regions of one class.
        gaps_of: The names of the classes whose gaps get `gap_weight`.
    """

    dice: float = Field(default=0.0, ge=0)
    focal: float = Field(default=0.0, ge=0)
    label_smoothing: float = Field(default=0.0, ge=0, lt=1)
    pixel_share: float = Field(default=1.0, gt=0, le=1)
    rare_weight: float = Field(default=0.0, ge=0, le=1)
    edge_weight: float = Field(default=1.0, gt=0)
    gap_weight: float = Field(default=1.0, gt=0)
    gaps_of: OneOrMore[str] = Field(default_factory=list)

    def class_weights(self, counts: Tensor) -> Tensor | None:
        """Return the K weights of classes with these pixel counts, or None if `rare_weight` is 0."""
        if not self.rare_weight:
            return None
        frequencies = (counts / counts.sum()).clamp(min=MIN_CLASS_FREQUENCY)
        return frequencies**-self.rare_weight

    def __call__(
        self,
        logits: Tensor,
        masks: Tensor,
        stride: int = 1,
        class_weights: Tensor | None = None,
        class_sets: Tensor | None = None,
        gap_classes: Sequence[int] = (),
    ) -> Tensor:
        """Compute the loss.

        Args:
            logits: B×K×⌈H/stride⌉×⌈W/stride⌉.
            masks: Int64 B×H×W, in which 255 is ignored.
            stride: The stride of the logits.
            class_weights: K weights for the cross-entropy.
            class_sets: For masks with S > K values, bool S×K: the classes that are correct for each value.
            gap_classes: The indices of the classes in `gaps_of`.
        """
        weights = (masks != NODATA).float()
        if self.edge_weight != 1:
            weights = weights * torch.where(near_boundary(masks, class_sets), self.edge_weight, 1.0)
        for class_index in gap_classes:
            weights = weights * torch.where(in_gaps(masks, class_index, class_sets), self.gap_weight, 1.0)

        # From here on, logits are B×K×N, and labels and weights are B×N.
        if self.pixel_share == 1:
            logits = to_pixels(logits.float(), masks, stride).flatten(2)
            labels, weights = masks.flatten(1), weights.flatten(1)
        else:
            logits, labels, weights = self._sample_pixels(logits.float(), masks, weights, stride)
        labels = labels.masked_fill(labels == NODATA, 0)  # any valid index, as their weight is 0

        loss = self._cross_entropy(logits, labels, weights, class_weights, class_sets)
        if self.dice:
            loss = loss + self.dice * _soft_dice(logits.softmax(dim=1), labels, weights, class_sets)
        return loss

    def _sample_pixels(self, logits: Tensor, masks: Tensor, weights: Tensor, stride: int) -> tuple[Tensor, ...]:
        """Sample N pixels of each image in proportion to their weights, and interpolate the logits only there."""
        height, width = masks.shape[-2:]
        weights = weights.flatten(1)
        count = max(round(self.pixel_share * height * width), 1)
        indices = torch.multinomial(weights + 1e-12, count, replacement=True)
        x = (indices % width + 0.5) / (logits.shape[-1] * stride)
        y = (indices // width + 0.5) / (logits.shape[-2] * stride)
        grid = 2 * torch.stack([x, y], dim=-1)[:, None] - 1
        with cpu_fallback(logits.device):
            sampled = F.grid_sample(logits, grid, padding_mode="border", align_corners=False)[:, :, 0]
        labels = masks.flatten(1).gather(1, indices)
        # The sampling has applied the weights within an image, so each pixel gets its image's mean weight.
        return sampled, labels, weights.mean(dim=1, keepdim=True) * (labels != NODATA)

    def _cross_entropy(
        self, logits: Tensor, labels: Tensor, weights: Tensor, class_weights: Tensor | None, class_sets: Tensor | None
    ) -> Tensor:
        if class_sets is None:
            losses = F.cross_entropy(logits, labels, reduction="none", label_smoothing=self.label_smoothing)
        else:
            losses = _set_cross_entropy(logits, class_sets[labels].mT, self.label_smoothing)
        if self.focal:
            is_correct = F.one_hot(labels, logits.shape[1]).bool() if class_sets is None else class_sets[labels]
            error_probability = (logits.softmax(dim=1) * ~is_correct.mT).sum(dim=1)
            losses = losses * error_probability.clamp(min=1e-6) ** self.focal
        if class_weights is not None:
            class_weights = class_weights.to(weights)
            if class_sets is not None:  # a set has the mean weight of its classes
                class_weights = class_sets.float() @ class_weights / class_sets.sum(dim=1)
            weights = weights * class_weights[labels]
        return (losses * weights).sum() / weights.sum().clamp(min=1e-6)


def _set_cross_entropy(logits: Tensor, is_correct: Tensor, smoothing: float) -> Tensor:
    """Return minus the log of the summed probability of the correct classes. Both inputs are B×K×N."""
    log_probabilities = logits.log_softmax(dim=1)
    losses = -log_probabilities.masked_fill(~is_correct, -torch.inf).logsumexp(dim=1)
    return torch.lerp(losses, -log_probabilities.mean(dim=1), smoothing)


def _soft_dice(probabilities: Tensor, labels: Tensor, weights: Tensor, class_sets: Tensor | None) -> Tensor:
    """Return the mean Dice loss of the classes that occur. A set of classes counts only for the classes outside it."""
    num_classes = probabilities.shape[1]
    prediction_weights = weights[:, None]
    if class_sets is not None:
        is_single = labels < num_classes
        prediction_weights = prediction_weights * (is_single[:, None] | ~class_sets[labels].mT)
        labels = labels * is_single
        weights = weights * is_single

    def sum_by_label(values: Tensor) -> Tensor:
        return values.new_zeros(num_classes).index_add(0, labels.flatten(), values.flatten())

    true_area = sum_by_label(weights)
    intersection = sum_by_label(probabilities.gather(1, labels[:, None])[:, 0] * weights)
    predicted_area = (probabilities * prediction_weights).sum(dim=(0, 2))
    losses = 1 - 2 * intersection / (predicted_area + true_area + 1e-6)
    is_present = true_area > 0
    return (losses * is_present).sum() / is_present.sum().clamp(min=1)


def near_boundary(masks: Tensor, class_sets: Tensor | None = None) -> Tensor:
    """Return which pixels of B×H×W `masks` have another class within two pixels along their row or column.

    Two sets of classes differ only if they share no class.
    """
    if class_sets is not None:
        disjoint = torch.zeros(NODATA + 1, NODATA + 1, dtype=torch.bool, device=masks.device)
        disjoint[: len(class_sets), : len(class_sets)] = class_sets.float() @ class_sets.float().T == 0
    near = torch.zeros_like(masks, dtype=torch.bool)
    for view, labels in ((near, masks), (near.mT, masks.mT)):
        for step in (1, 2):
            before, after = labels[..., :-step], labels[..., step:]
            if class_sets is None:
                differs = (before != after) & (before != NODATA) & (after != NODATA)
            else:
                differs = disjoint[before, after]
            view[..., :-step] |= differs
            view[..., step:] |= differs
    return near


def in_gaps(masks: Tensor, class_index: int, class_sets: Tensor | None = None) -> Tensor:
    """Return which pixels of B×H×W `masks` are surely not of a class, but lie in its morphological closing."""
    is_class = masks == class_index
    closed = ~_dilate(~_dilate(is_class))
    may_be_class = is_class if class_sets is None else torch.isin(masks, class_sets[:, class_index].nonzero())
    return closed & ~may_be_class & (masks != NODATA)


def _dilate(region: Tensor) -> Tensor:
    """Dilate bool B×H×W regions by a square, one axis at a time."""
    for _ in range(2):
        padded = F.pad(region, (MAX_GAP_WIDTH // 2, MAX_GAP_WIDTH // 2))
        region = torch.zeros_like(region)
        for start in range(MAX_GAP_WIDTH + 1):
            region |= padded[..., start : start + region.shape[-1]]
        region = region.mT.contiguous()
    return region


# Custom losses


def call_user_loss(loss: Loss, logits: Tensor, masks: Tensor, stride: int, ignore_index: int) -> Tensor:
    """Call a custom loss on upsampled logits. Ignored pixels get its own `ignore_index`, or else this one."""
    is_ignored = masks == NODATA
    if is_ignored.all():  # most losses would divide by zero
        return 0 * logits.sum()
    loss_ignore_index = getattr(loss, "ignore_index", None)
    if loss_ignore_index is not None:
        ignore_index = loss_ignore_index
    return loss(to_pixels(logits.float(), masks, stride), masks.masked_fill(is_ignored, ignore_index))


def loss_to_dict(loss: Loss) -> dict[str, Any]:
    """Serialise a loss: a `SegmentationLoss` by its settings, torch's by class and arguments, and others by name."""
    if isinstance(loss, SegmentationLoss):
        return loss.model_dump(mode="json")
    class_path = f"torch.nn.{type(loss).__name__}"
    if TORCH_LOSSES.get(class_path) is not type(loss):
        return {"class_path": getattr(loss, "__qualname__", type(loss).__qualname__)}
    init_args = {}
    for name in inspect.signature(type(loss)).parameters:
        value = getattr(loss, name, None)
        if value is not None:
            init_args[name] = value.tolist() if isinstance(value, Tensor) else value
    return {"class_path": class_path, "init_args": init_args}


def build_loss(loss: Loss | Mapping[str, Any]) -> Loss:
    """Return a callable loss unchanged, or build one from a dict such as `loss_to_dict` returns."""
    if callable(loss):
        return loss
    if not isinstance(loss, Mapping):
        raise ZooError(f"loss is {loss!r}. Give a module such as torch.nn.CrossEntropyLoss(), or {{'dice': 1.0}}.")
    if "class_path" not in loss:
        return SegmentationLoss.parse(loss, "loss")
    if loss["class_path"] not in TORCH_LOSSES:
        return MissingLoss(loss["class_path"])
    init_args = loss.get("init_args", {})
    arguments = {name: torch.tensor(value) if isinstance(value, list) else value for name, value in init_args.items()}
    return TORCH_LOSSES[loss["class_path"]](**arguments)


class MissingLoss:
    """A placeholder for a custom loss whose code a checkpoint could not hold. It validates as NaN, and cannot train."""

    def __init__(self, name: str) -> None:
        self.__qualname__ = name

    def __call__(self, logits: Tensor, masks: Tensor) -> Tensor:
        if not logits.requires_grad:
            return logits.new_tensor(torch.nan)
        raise ZooError(
            f"The model trained with your own loss {self.__qualname__}, which a checkpoint cannot hold. To train on, "
            "pass it again as loss=, or give loss={} for cross-entropy."
        )


def keep_loss_tensors(model: nn.Module, state_dict: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A `load_state_dict` pre-hook that fits the keys under `loss.` to the model's loss, so that any weights load."""
    prefix = f"{prefix}loss."
    expected = model.loss.state_dict(prefix=prefix) if isinstance(model.loss, nn.Module) else {}
    for name in list(state_dict):
        if name.startswith(prefix) and name not in expected:
            del state_dict[name]
    for name, tensor in expected.items():
        state_dict.setdefault(name, tensor)
