"""Generate masks from boxes (section 3.2 of the box paper, Niu 2021). It runs on the CPU for any device.

For each box, Gaussian mixtures of the object and of the background are fitted to the encoder's feature maps, from
coarse to fine, and finally to the image. Each level starts from the mask of the level before it.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from zoo.nn.blocks import crop_padding, to_two_classes
from zoo.nn.crf import DenseCRF
from zoo.ops.boxes import Boxes, Patch
from zoo.ops.mixture import GaussianMixture
from zoo.tasks.supervision.box_settings import GeneratorSettings

if TYPE_CHECKING:
    from zoo.tasks.semantic import SemanticSegmenter

POWER_ITERATIONS = 2
MAX_PCA_CELLS = 1024
EM_STEPS = 2
VARIANCE_FLOOR = 2e-3
MIN_CELLS_PER_COMPONENT = 8
MAX_FITTED_CELLS = 512
SATURATION_LOG_RATIO = 2.0  # the log-likelihood ratio at which a level's evidence begins to level off
MIN_PEAK_LOG_ODDS = 0.5
UNDECIDED_LOG_ODDS = 1e-3
OUTSIDE_LOG_ODDS = -8.0
MAX_PREDICTED_LOG_ODDS = 4.0
CRF_ARGUMENTS: dict[str, Any] = {
    "iterations": 3,
    "appearance_weight": 2,
    "smoothness_weight": 0.5,
    "theta_alpha": 12,
    "theta_beta": 12,
}


class NetworkOutputs(NamedTuple):
    """A segmenter's outputs for a batch.

    Attributes:
        features: The encoder's maps, fine to coarse, each with its stride.
        logits: B×K×h×w, at `stride`.
        knows_labels: Whether the network's classes are those of the boxes. If not, each box uses the best fitting one.
        background: The network's background class, if it has one.
    """

    features: Sequence[tuple[Tensor, int]]
    logits: Tensor
    stride: int
    has_box_classes: bool = True
    background: int | None = None

    @classmethod
    def from_model(
        cls, model: "SemanticSegmenter", images: Tensor, features: Sequence[Tensor], logits: Tensor
    ) -> "NetworkOutputs":
        """Collect the outputs of a forward pass, and crop the images' padding from `features`."""
        levels = zip(features, model.feature_info.strides, strict=True)
        cropped = [(crop_padding(level, images, stride), stride) for level, stride in levels]
        return cls(cropped, logits, model.stride)


class BoxMasks(NamedTuple):
    """Two B×H×W maps: the label of the box that each pixel would belong to, and the log-odds that it does."""

    box_labels: np.ndarray
    log_odds: np.ndarray

    def labels(self, background: int) -> np.ndarray:
        """Return the B×H×W classes."""
        return np.where(self.log_odds > 0, self.box_labels, background)


class Level(NamedTuple):
    """The C×h×w `values` of one image, at `stride`."""

    values: np.ndarray
    stride: int

    def patch(self, corners: np.ndarray, margin: int) -> Patch:
        return Patch(corners, self.values.shape[1:], self.stride, margin)

    def crop(self, patch: Patch) -> np.ndarray:
        rows, columns = patch.slices
        return self.values[:, rows, columns]


class Estimate(NamedTuple):
    """What a level passes on to the next: its float `mask`, and the `evidence` summed so far, both on `patch`."""

    patch: Patch
    mask: np.ndarray
    evidence: np.ndarray


def generate_masks(
    images: Tensor, boxes: Sequence[Boxes], outputs: NetworkOutputs | None, settings: GeneratorSettings
) -> BoxMasks:
    """Generate masks for B×C×H×W images in 0..1, from a network's `outputs` or, if None, from the images alone."""
    shape = tuple(images.shape[-2:])
    box_labels = np.zeros((len(images), *shape), np.int64)
    log_odds = np.full((len(images), *shape), OUTSIDE_LOG_ODDS, np.float32)
    levels = _build_levels(images, outputs.features if outputs else [], settings)
    predicted = _to_log_odds(outputs.logits) if outputs and settings.prediction else None

    for index, (image_boxes, image_levels) in enumerate(zip(boxes, levels, strict=True)):
        filled = image_boxes.filled(shape, background=-1)
        for patch, label in image_boxes.patches(shape):
            if not patch.inside.any():
                continue
            prior = settings.shape * _shape_prior(patch)
            if outputs and predicted is not None:
                prediction = Level(predicted[index], outputs.stride)
                channel = label if outputs.has_box_classes else _best_class(patch, prediction, outputs.background)
                prior += settings.prediction * _prediction_prior(patch, prediction, channel)
            box_log_odds = _segment_box(patch, prior, image_levels, filled == label, settings)

            # Smaller boxes come later, and overwrite larger ones wherever they find their object.
            region = (index, *patch.slices)
            wins = patch.inside & (box_log_odds > np.minimum(log_odds[region], 0))
            box_labels[region][wins] = label
            log_odds[region][wins] = box_log_odds[wins]

    if settings.crf:
        log_odds = _refine_with_crf(log_odds, images)
    return BoxMasks(box_labels, log_odds)


def _to_log_odds(logits: Tensor) -> np.ndarray:
    log_odds = logits.detach().float().softmax(dim=1).logit()
    return log_odds.clamp(-MAX_PREDICTED_LOG_ODDS, MAX_PREDICTED_LOG_ODDS).contiguous().cpu().numpy()


def _refine_with_crf(log_odds: np.ndarray, images: Tensor) -> np.ndarray:
    crf = DenseCRF(2, **CRF_ARGUMENTS).to(images.device)
    logits = to_two_classes(torch.from_numpy(log_odds)[:, None].to(images.device))
    with torch.no_grad():
        refined = crf(logits, images).diff(dim=1)[:, 0].cpu().numpy()
    return np.where(log_odds > OUTSIDE_LOG_ODDS, refined, log_odds)


# The feature pyramid


def _build_levels(
    images: Tensor, features: Sequence[tuple[Tensor, int]], settings: GeneratorSettings
) -> list[list[Level]]:
    """Return each image's normalised levels, from coarse to fine. The last level is the image itself."""
    coarsest_first = features[::-1][: len(settings.components) - 1]
    levels: list[list[Level]] = [[] for _ in images]
    for maps, stride in [*coarsest_first, (images, 1)]:
        with torch.autocast(images.device.type, enabled=False):
            values = maps.detach().float()
            if settings.dimensions:
                values = project_pca(values, settings.dimensions)
            values = normalize_channels(values, border=1 if stride > 1 else 0)
        for image_levels, image_values in zip(levels, values.contiguous().cpu().numpy(), strict=True):
            image_levels.append(Level(image_values, stride))
    return levels


def normalize_channels(maps: Tensor, border: int) -> Tensor:
    """Scale each channel of B×C×h×w maps to 0..1 (equation 3), ignoring `border` cells, which padding distorts."""
    height, width = maps.shape[-2:]
    inner = maps
    if min(height, width) > 3 * border:
        inner = maps[..., border : height - border, border : width - border]
    low = inner.amin(dim=(2, 3), keepdim=True)
    high = inner.amax(dim=(2, 3), keepdim=True)
    return ((maps - low) / (high - low).clamp(min=1e-6)).clamp(0, 1)


def project_pca(maps: Tensor, dimensions: int) -> Tensor:
    """Project each of B×C×h×w maps onto its own principal axes, along which a diagonal covariance fits better."""
    cells = maps.flatten(2)
    _, channels, count = cells.shape
    step = count // MAX_PCA_CELLS | 1  # odd, so that the sample does not fall into a few columns
    sample = cells[:, :, ::step].cpu()
    sample = sample - sample.mean(dim=2, keepdim=True)
    # Subspace iteration: a full eigendecomposition of hundreds of channels would take longer than all the rest.
    axes = torch.randn(channels, min(dimensions, channels), generator=torch.Generator().manual_seed(0))
    for _ in range(POWER_ITERATIONS):
        axes = torch.linalg.qr(sample @ (sample.mT @ axes)).Q
    projected = axes.mT @ sample
    axes = axes @ torch.linalg.eigh(projected @ projected.mT).eigenvectors
    return (axes.mT.to(cells) @ cells).unflatten(2, maps.shape[2:])


# Priors


def _shape_prior(patch: Patch) -> np.ndarray:
    """Return a prior that is 1 at the box's centre, 0 just outside its inscribed ellipse, and negative in corners."""
    return 1 - 0.85 * np.square(2 * patch.box_coords - 1).sum(axis=0)


def _prediction_prior(box: Patch, prediction: Level, channel: int) -> np.ndarray:
    """Return the network's log-odds, times the fraction of lines across the box on which it finds the object."""
    cells = prediction.patch(box.corners, margin=prediction.stride)
    log_odds = resample(prediction.crop(cells)[channel], cells, box)
    peaks = np.concatenate([line_peaks for _, line_peaks in _find_line_peaks(log_odds, box)])
    peaks = peaks[~np.isnan(peaks)]
    if not peaks.size:  # the image's edges cut every line
        peaks = log_odds[box.inside].max(keepdims=True)
    return log_odds * np.float32((peaks > 0).mean())


def _best_class(box: Patch, prediction: Level, background: int | None) -> int:
    """Return the class that is likeliest inside the box, compared with its surroundings."""
    cells = prediction.patch(box.corners, margin=2 * prediction.stride)
    probabilities = 1 / (1 + np.exp(-prediction.crop(cells)))

    def mean_over(region: np.ndarray) -> np.ndarray:
        return probabilities[:, region].sum(axis=1) / max(region.sum(), 1)

    contrast = mean_over(cells.inside) - mean_over(~cells.inside) / 2
    if background is not None:
        contrast[background] = -np.inf
    return int(contrast.argmax())


# One box


def _segment_box(
    box: Patch, prior: np.ndarray, levels: Sequence[Level], same_class: np.ndarray, settings: GeneratorSettings
) -> np.ndarray:
    """Return the log-odds of a box's object, on its patch of pixels.

    Args:
        box: The box's patch at stride 1.
        prior: The log-odds on that patch before any level is seen.
        same_class: Bool H×W, the pixels in any box of this one's class.
    """
    log_odds = prior
    coarser: Estimate | None = None
    for level, components in zip(levels, settings.components[-len(levels) :], strict=True):
        margin = max(level.values.shape[1:]) * level.stride if settings.context is None else settings.context
        patch = level.patch(box.corners, margin)
        level_prior = resample(prior, box, patch)

        mask = patch.inside & (level_prior >= 0)
        if coarser is not None:
            mask = patch.inside & (resample(coarser.mask, coarser.patch, patch) > 0.5)
            if mask.sum() < MIN_CELLS_PER_COMPONENT:  # the object is lost, so start again from the whole box
                mask = patch.inside
                coarser = None
        background = ~mask
        if settings.context is not None:
            background &= patch.inside | ~_sample_cell_centres(same_class, patch)
        if min(mask.sum(), background.sum()) < MIN_CELLS_PER_COMPONENT:
            continue

        evidence = _mixture_evidence(level.crop(patch), mask, background, patch.inside, components)
        if settings.blur:
            evidence = ndimage.gaussian_filter(evidence, settings.blur, truncate=2)
        earlier_evidence = 0 if coarser is None else resample(coarser.evidence, coarser.patch, patch)
        total = evidence + settings.memory * earlier_evidence + level_prior
        target = patch.inside & (total > 0)
        mask = follow_boundary(mask, target) if coarser is not None and settings.work_list else target
        coarser = Estimate(patch, mask.astype(np.float32), evidence + earlier_evidence)

        # Cells that the boundary did not reach keep their class against the evidence, with log-odds near 0.
        undecided = np.where(mask, UNDECIDED_LOG_ODDS, -UNDECIDED_LOG_ODDS)
        log_odds = resample(np.where(mask == target, total, undecided), patch, box)

    # With no evidence either way, as in a box that leaves no background to fit, the mask is the filled box.
    log_odds = np.where(log_odds == 0, np.float32(UNDECIDED_LOG_ODDS), log_odds)
    return _tighten(log_odds, box) if settings.tight else log_odds


def _mixture_evidence(
    values: np.ndarray, mask: np.ndarray, background: np.ndarray, inside: np.ndarray, components: int
) -> np.ndarray:
    """Return the evidence for the object in the cells `inside`: -1 to 1, and positive where G_f(S) > G_b(S)."""
    points = values[:, inside]
    object_density = _fit_mixture(values, mask, components).log_density(points)
    background_density = _fit_mixture(values, background, components).log_density(points)
    evidence = np.zeros(inside.shape, np.float32)
    evidence[inside] = np.tanh((object_density - background_density) / SATURATION_LOG_RATIO)
    return evidence


def _fit_mixture(values: np.ndarray, region: np.ndarray, components: int) -> GaussianMixture:
    rows, columns = np.nonzero(region)
    sample = np.linspace(0, len(rows) - 1, min(len(rows), MAX_FITTED_CELLS)).astype(np.intp)
    components = min(components, len(sample) // MIN_CELLS_PER_COMPONENT)
    return GaussianMixture.fit(values[:, rows[sample], columns[sample]], components, EM_STEPS, VARIANCE_FLOOR)


def follow_boundary(mask: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Move the boundary of a bool mask towards `target`, as the work list of Figure 3 does.

    There, boundary cells take their target class, and each that flips adds its neighbours to the list. In any order,
    that flips exactly those connected regions of wrong cells that touch the boundary.
    """
    boundary = np.zeros_like(mask)
    for marked, cells in ((boundary, mask), (boundary.T, mask.T)):
        differs = cells[1:] != cells[:-1]
        marked[1:] |= differs
        marked[:-1] |= differs
    regions, count = ndimage.label(mask != target)
    is_reached = np.zeros(count + 1, bool)
    is_reached[regions[boundary]] = True
    return np.where(is_reached[regions], target, mask)


def _tighten(log_odds: np.ndarray, box: Patch) -> np.ndarray:
    """Raise the log-odds on each line across the box, until its likeliest pixel belongs to the object."""
    shortfalls = [np.fmax(MIN_PEAK_LOG_ODDS - peaks, 0)[lines] for lines, peaks in _find_line_peaks(log_odds, box)]
    raised = log_odds.copy()
    raised[box.inside] += np.maximum(*shortfalls)
    return raised


def _find_line_peaks(log_odds: np.ndarray, box: Patch) -> list[tuple[np.ndarray, np.ndarray]]:
    """For both directions across a box, return each inside cell's line, and each line's maximum (NaN if it is cut)."""
    directions = []
    for lines, is_whole in box.lines():
        peaks = np.full(len(is_whole), -np.inf, log_odds.dtype)
        np.maximum.at(peaks, lines, log_odds[box.inside])
        peaks[~is_whole | (peaks == -np.inf)] = np.nan
        directions.append((lines, peaks))
    return directions


def resample(values: np.ndarray, source: Patch, target: Patch) -> np.ndarray:
    """Resample h×w values bilinearly from one patch to another. Beyond the source, its edge is repeated."""
    scale = target.stride / source.stride
    for axis, size in enumerate(target.inside.shape):
        start = (target.slices[axis].start + 0.5) * scale - 0.5 - source.slices[axis].start
        if scale == 1:
            values = values.take(np.arange(size) + round(start), axis=axis, mode="clip")
            continue
        positions = (np.arange(size, dtype=np.float32) * scale + start).clip(0, values.shape[axis] - 1)
        indices = positions.astype(np.intp)
        before = values.take(indices, axis=axis, mode="clip")
        after = values.take(indices + 1, axis=axis, mode="clip")
        values = before + (after - before) * np.expand_dims(positions % 1, 1 - axis)
    return values


def _sample_cell_centres(pixels: np.ndarray, patch: Patch) -> np.ndarray:
    """Return the values of an H×W map at the centre of each cell of a patch."""
    for axis, size in enumerate(patch.inside.shape):
        centres = (np.arange(size) + patch.slices[axis].start) * patch.stride + patch.stride // 2
        pixels = pixels.take(centres, axis=axis, mode="clip")
    return pixels
