"""Section 3.2: masks for all the boxes of a batch. They are worked out on the CPU, whatever the network's device."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.nn.blocks import crop_padding
from zoo.nn.crf import DenseCRF
from zoo.ops.boxes import Boxes, Patch
from zoo.supervision.base import Student
from zoo.supervision.boxes.levels import Level, to_levels
from zoo.supervision.boxes.outline import line_peaks, outline, resample
from zoo.supervision.boxes.settings import GeneratorSettings

OUTSIDE = -8.0
_MOST_ODDS = 4.0
_CRF: Any = {"iterations": 3, "appearance_weight": 2, "smoothness_weight": 0.5, "theta_alpha": 12, "theta_beta": 12}


class NetworkOutputs(NamedTuple):
    """What a network made of a batch: the encoder's maps from fine to coarse, and B×K×h×w logits, with strides.

    Attributes:
        knows_labels: Whether its classes are those of the boxes. If not, each box takes the one that fits it best.
        background: Its class that is no object, if it has one.
    """

    features: Sequence[tuple[Tensor, int]]
    logits: Tensor
    stride: int
    knows_labels: bool = True
    background: int | None = None

    @classmethod
    def by(cls, model: Student, images: Tensor, features: Sequence[Tensor], logits: Tensor) -> "NetworkOutputs":
        """From a segmenter's forward pass, whose `features` still cover the images' padding."""
        pairs = zip(features, model.feature_info.strides, strict=True)
        return cls([(crop_padding(maps, images, stride), stride) for maps, stride in pairs], logits, model.stride)


class Masks(NamedTuple):
    """B×H×W: the label of the box that each pixel would belong to, and the log-odds that it does."""

    owners: np.ndarray
    odds: np.ndarray

    def labels(self, background: int) -> np.ndarray:
        return np.where(self.odds > 0, self.owners, background)


def generate(images: Tensor, boxes: Sequence[Boxes], seen: NetworkOutputs | None, settings: GeneratorSettings) -> Masks:
    """For B×C×H×W images in 0..1, by what a network has `seen` in them, or else by the images alone."""
    shape = tuple(images.shape[-2:])
    masks = Masks(np.zeros((len(images), *shape), np.int64), np.full((len(images), *shape), OUTSIDE, np.float32))
    levels = to_levels(images, seen.features if seen else [], settings)
    predicted = _log_odds(seen.logits) if seen and settings.prediction else None
    for own, own_levels, owners, odds, index in zip(boxes, levels, *masks, range(len(images)), strict=True):
        filled = own.filled(shape, -1)
        for corners, label in zip(*own, strict=True):
            patch = Patch(corners, shape)
            if not patch.inside.any():
                continue
            prior = settings.shape * _shape_prior(patch)
            if seen and predicted is not None:
                guess = Level(predicted[index], seen.stride)
                chosen = label if seen.knows_labels else _best_class(corners, guess, seen.background)
                prior += settings.prediction * _predicted_prior(corners, patch, guess, chosen)
            found = outline(corners, own_levels, (patch, prior), partial(_has_label, filled, label), settings)
            wins = patch.inside & (found > np.minimum(odds[patch.slices], 0))  # the smaller box comes later
            owners[patch.slices][wins], odds[patch.slices][wins] = label, found[wins]
    return masks._replace(odds=_refined(masks.odds, images)) if settings.crf else masks


def _shape_prior(patch: Patch) -> np.ndarray:
    """1 in the box's middle, 0 a little outside the ellipse that fits into it, and below that in its corners."""
    return 1 - 0.85 * np.square(2 * patch.places - 1).sum(axis=0)


def _log_odds(logits: Tensor) -> np.ndarray:
    return logits.detach().float().softmax(dim=1).logit().clamp(-_MOST_ODDS, _MOST_ODDS).contiguous().cpu().numpy()


def _best_class(corners: np.ndarray, guess: Level, background: int | None) -> int:
    """The one that is likeliest in the box, as against around it."""
    patch = Patch(corners, guess.values.shape[1:], guess.stride, margin=2 * guess.stride)
    chances = 1 / (1 + np.exp(-guess.values[:, patch.slices[0], patch.slices[1]]))
    inside, around = (chances[:, cells].sum(axis=1) / max(cells.sum(), 1) for cells in (patch.inside, ~patch.inside))
    return int(np.where(np.arange(len(inside)) == background, -np.inf, inside - around / 2).argmax())


def _predicted_prior(corners: np.ndarray, patch: Patch, guess: Level, label: int) -> np.ndarray:
    """A network that misses the object, as one that never learned its class does, has no say."""
    cells = Patch(corners, guess.values.shape[1:], guess.stride, margin=guess.stride)
    odds = resample(guess.values[label][cells.slices], cells, patch)
    peaks = np.concatenate([peaks[~np.isnan(peaks)] for _, peaks in line_peaks(odds, patch)])
    return odds * np.float32((peaks > 0).mean() if peaks.size else odds[patch.inside].max() > 0)


def _has_label(filled: np.ndarray, label: int, patch: Patch) -> np.ndarray:
    centres = [
        (np.arange(side) + span.start) * patch.stride + patch.stride // 2
        for span, side in zip(patch.slices, patch.inside.shape, strict=True)
    ]
    return filled.take(centres[0], axis=0, mode="clip").take(centres[1], axis=1, mode="clip") == label


def _refined(odds: np.ndarray, images: Tensor) -> np.ndarray:
    logits = torch.from_numpy(np.stack([np.zeros_like(odds), odds], axis=1)).to(images.device)
    with torch.no_grad():
        refined = DenseCRF(2, **_CRF).to(images.device)(logits, images).diff(dim=1)[:, 0].cpu().numpy()
    return np.where(odds > OUTSIDE, refined, odds)
