"""Masks from a batch's boxes (section 3.2 of the box paper, Niu 2021), computed on the CPU for any device."""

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
_MAX_ODDS = 4.0
_CRF: Any = {"iterations": 3, "appearance_weight": 2, "smoothness_weight": 0.5, "theta_alpha": 12, "theta_beta": 12}


class NetworkOutputs(NamedTuple):
    """A network's outputs for a batch: the encoder's maps from fine to coarse, and B×K×h×w logits, with strides.

    Attributes:
        knows_labels: Whether its classes are those of the boxes. If not, each box takes the one that fits it best.
        background: The network's background class, if it has one.
    """

    features: Sequence[tuple[Tensor, int]]
    logits: Tensor
    stride: int
    knows_labels: bool = True
    background: int | None = None

    @classmethod
    def by(cls, model: Student, images: Tensor, features: Sequence[Tensor], logits: Tensor) -> "NetworkOutputs":
        """Collect the outputs of a segmenter's forward pass, cropping the images' padding from `features`."""
        pairs = zip(features, model.feature_info.strides, strict=True)
        return cls([(crop_padding(maps, images, stride), stride) for maps, stride in pairs], logits, model.stride)


class Masks(NamedTuple):
    """Two B×H×W maps: the label of the box that each pixel would belong to, and the log-odds that it does."""

    owners: np.ndarray
    odds: np.ndarray

    def labels(self, background: int) -> np.ndarray:
        return np.where(self.odds > 0, self.owners, background)


def generate(
    images: Tensor, boxes: Sequence[Boxes], outputs: NetworkOutputs | None, settings: GeneratorSettings
) -> Masks:
    """Generate masks for B×C×H×W images in 0..1, from a network's `outputs` or, if None, from the images alone."""
    shape = tuple(images.shape[-2:])
    masks = Masks(np.zeros((len(images), *shape), np.int64), np.full((len(images), *shape), OUTSIDE, np.float32))
    levels = to_levels(images, outputs.features if outputs else [], settings)
    predicted = _log_odds(outputs.logits) if outputs and settings.prediction else None
    for index, (image_boxes, image_levels) in enumerate(zip(boxes, levels, strict=True)):
        owners, odds = masks.owners[index], masks.odds[index]
        filled = image_boxes.filled(shape, -1)
        for corners, label in zip(image_boxes.corners, image_boxes.labels, strict=True):
            patch = Patch(corners, shape)
            if not patch.inside.any():
                continue
            prior = settings.shape * _shape_prior(patch)
            if outputs and predicted is not None:
                prediction = Level(predicted[index], outputs.stride)
                chosen = label if outputs.knows_labels else _best_class(corners, prediction, outputs.background)
                prior += settings.prediction * _predicted_prior(corners, patch, prediction, chosen)
            box_odds = outline(corners, image_levels, (patch, prior), partial(_has_label, filled, label), settings)
            wins = patch.inside & (box_odds > np.minimum(odds[patch.slices], 0))  # the smaller box comes later
            owners[patch.slices][wins], odds[patch.slices][wins] = label, box_odds[wins]
    return masks._replace(odds=_refined(masks.odds, images)) if settings.crf else masks


def _shape_prior(patch: Patch) -> np.ndarray:
    """A prior that is 1 in the box's middle, 0 just outside its inscribed ellipse, and negative in its corners."""
    return 1 - 0.85 * np.square(2 * patch.places - 1).sum(axis=0)


def _log_odds(logits: Tensor) -> np.ndarray:
    return logits.detach().float().softmax(dim=1).logit().clamp(-_MAX_ODDS, _MAX_ODDS).contiguous().cpu().numpy()


def _best_class(corners: np.ndarray, prediction: Level, background: int | None) -> int:
    """The class that is likeliest inside the box, compared with its surroundings."""
    patch = Patch(corners, prediction.values.shape[1:], prediction.stride, margin=2 * prediction.stride)
    probabilities = 1 / (1 + np.exp(-prediction.values[:, patch.slices[0], patch.slices[1]]))
    inside, around = (
        probabilities[:, cells].sum(axis=1) / max(cells.sum(), 1) for cells in (patch.inside, ~patch.inside)
    )
    return int(np.where(np.arange(len(inside)) == background, -np.inf, inside - around / 2).argmax())


def _predicted_prior(corners: np.ndarray, patch: Patch, prediction: Level, label: int) -> np.ndarray:
    """The network's log-odds, scaled by how much of the box its object spans: 0 if it misses the object."""
    cells = Patch(corners, prediction.values.shape[1:], prediction.stride, margin=prediction.stride)
    odds = resample(prediction.values[label][cells.slices], cells, patch)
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
