"""Few-shot segmentation: a small probe on frozen features, learned from a few examples and from unlabelled pixels.

Unlabelled ground holds more of the same objects, so it cannot simply serve as background. Learning has two steps:

1. A matched filter for each class ranks the unlabelled pixels. Examples that are left out in turn choose that filter,
   and show what share of the pixels belongs to the class: its prior. Pixels well within that share are pseudo-labelled
   as the class, and those beyond it as something else.
2. A perceptron learns from the examples, from the rings around them and from the pseudo-labels. Its threshold rises
   for a rare class, which that training over-represents.

The constants were chosen on classes of `dlrsd` and `paris`, and on roofs in the validation folders of `world`.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
import torch.nn.functional as F
from scipy.special import logit
from torch import Tensor, nn

from zoo.geo.rasters import area_mask, full_window
from zoo.nn.blocks import PyramidProbe, mirror_to_multiple
from zoo.nn.devices import has_native_bf16, memory_format
from zoo.tasks.base import SIZE_MULTIPLE

ENCODER = "world"
MAX_TILE_SIZE = 512
RING_WIDTH = 16  # pixels
EXAMPLE_PIXELS, UNLABELLED_PIXELS = 96, 8192
RING_CONTRAST = 0.5  # how much of its ring a filter subtracts: features carry their surroundings too
# Added to the diagonal of the features' covariance, whose trace is 1. A narrow filter asks for the examples' very look.
# A broad one leans on the encoder's own classes, and so finds red roofs from grey ones. It wins unless clearly worse.
NARROW_SHRINKAGE, BROAD_SHRINKAGE, BROAD_TOLERANCE = 0.03, 0.6, 1.3
UNSEEN_SCORE = 0.5  # of a lone example's own score: what another object of its class is taken to get
MIN_RECALL = 0.3  # a prior is not estimated from a smaller share of the examples' pixels
MIN_PRIOR, USUAL_PRIOR, MAX_PRIOR = 0.005, 0.1, 0.6
PRIOR_WEIGHT = 0.75  # the share of Bayes' correction for a prior below the usual one
POSITIVE_RANK, NEGATIVE_RANK = 0.5, 1.3  # as multiples of the prior
UNLABELLED_WEIGHT = 4.0  # where each class's examples have 1, and so have its rings
HIDDEN_UNITS = 32
STEPS, BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 60, 256, 1e-2, 0.7
INPUT_GAIN = 16
DROPOUT = 0.55

Rows = tuple[Tensor, Tensor, float]
"""Training data: N×D features, bool N×K classes that each may be of, and their total weight."""


class Example(NamedTuple):
    """A mark's possible classes, N×D features of its pixels and, if it is a whole object, M×D of a ring around it."""

    classes: tuple[int, ...]
    inside: Tensor
    ring: Tensor


class FeatureMaps:
    """The features of C×H×W `pixels` in 0..1, which the network sees after `turns` quarter turns.

    Attributes:
        levels: The probe's 1×c×h×w inputs.
        hints: The 1×K×h×w probabilities of the model's own classes, which serve only to choose pseudo-labels.
    """

    @torch.no_grad()
    def __init__(self, model: Any, pixels: np.ndarray, turns: int = 0) -> None:
        self.valid = np.ones((pixels.shape[1], pixels.shape[2]), bool)
        self._seed = turns
        images = mirror_to_multiple(torch.from_numpy(pixels)[None], SIZE_MULTIPLE)
        self._size = torch.tensor(images.shape[:1:-1])
        images = images.rot90(turns, (2, 3)).to(model.device, memory_format=memory_format(model.device))
        # Attention over a large view at once would take twice as long as over even tiles.
        height, width = (side / math.ceil(side / MAX_TILE_SIZE) for side in images.shape[2:])
        height, width = (math.ceil(side / SIZE_MULTIPLE) * SIZE_MULTIPLE for side in (height, width))
        strips = []
        with torch.autocast(model.device.type, torch.bfloat16, enabled=has_native_bf16(model.device)):
            for strip in images.split(height, dim=2):
                tiles = [model.network.levels(model.normalize(tile)) for tile in strip.split(width, dim=3)]
                tiles = [[*levels, model.network.head(levels[0]).softmax(dim=1)] for levels in tiles]
                strips.append([torch.cat(level, dim=3).float().cpu() for level in zip(*tiles, strict=True)])
        *self.levels, self.hints = (
            torch.cat(level, dim=2).rot90(-turns, (2, 3)) for level in zip(*strips, strict=True)
        )

    def sample(self, count: int, area: shapely.Geometry | None = None) -> Tensor:
        """Return the count×D levels and hints of random valid pixels in an area, or 0×D if there are none."""
        mask = self.valid if area is None else self.valid & area_mask(area, full_window(self.valid.shape))
        pixels = np.random.default_rng(self._seed).choice(np.flatnonzero(mask), count if mask.any() else 0)
        rows, columns = np.unravel_index(pixels, mask.shape)
        grid = (2 * torch.from_numpy(np.column_stack([columns, rows])) + 1) / self._size - 1
        maps = [*self.levels, self.hints]
        samples = [F.grid_sample(level, grid[None, None], "bilinear", "border", False) for level in maps]
        return torch.cat(samples, dim=1)[0, :, 0].T

    def example(self, outline: shapely.Polygon, classes: tuple[int, ...], is_object: bool) -> Example:
        """Sample a mark, whose outline is in (column, row)."""
        inside = self.sample(EXAMPLE_PIXELS, outline)
        ring = self.sample(EXAMPLE_PIXELS, outline.buffer(RING_WIDTH) - outline) if is_object else inside[:0]
        return Example(classes, inside, ring)


@torch.no_grad()
def learn_probe(examples: Sequence[Example], unlabelled: Tensor, channels: list[int], num_classes: int) -> PyramidProbe:
    """Learn a probe from examples and the U×D features of random pixels: the levels' `channels`, then any hints.

    Only the classes that have a whole object among their examples are looked for in the unlabelled pixels.
    """
    # Each level gets the same share of a total variance of 1, and the hints as much again.
    std, mean = torch.std_mean(unlabelled, dim=0, correction=0)
    width = sum(channels)
    spreads = [(level + 0.01 * level.mean() + 1e-4) * math.sqrt(len(level)) for level in std[:width].split(channels)]
    scale = 1 / torch.cat([*spreads, torch.full_like(std[width:], float(std[width:].norm()) + 0.01)])
    scale /= math.sqrt(len(channels) + 1)
    unlabelled = (unlabelled - mean) * scale
    examples = [Example(classes, (inside - mean) * scale, (ring - mean) * scale) for classes, inside, ring in examples]

    rows: list[Rows] = []
    counts = Counter(example.classes for example in examples)
    for classes, inside, _ in examples:
        allowed = torch.isin(torch.arange(num_classes), torch.tensor(classes))
        rows.append((inside, allowed.expand(len(inside), -1), 1 / counts[classes]))
    offsets = torch.zeros(num_classes)
    if any(len(example.ring) for example in examples):
        pseudo_labels, offsets = _pseudo_label(examples, unlabelled, width, num_classes)
        rows += pseudo_labels
    first, last = _fit_perceptron([row for row in rows if len(row[0])], width, num_classes)

    with torch.random.fork_rng([]):
        probe = PyramidProbe(channels, HIDDEN_UNITS, num_classes)
    weights = first.weight * scale[:width] * INPUT_GAIN
    bias = (first.bias - weights @ mean[:width]) / len(channels)
    for layer, weight in zip(probe.lateral, weights.split(channels, dim=1), strict=True):
        layer.load_state_dict({"weight": weight[..., None, None], "bias": bias})
    probe.classifier.load_state_dict({"weight": last.weight[..., None, None], "bias": last.bias + offsets})
    return probe.eval()


def _pseudo_label(
    examples: Sequence[Example], unlabelled: Tensor, width: int, num_classes: int
) -> tuple[list[Rows], Tensor]:
    """From centred features, return rows for the rings and the unlabelled pixels, and K offsets for the logits."""
    covariance = unlabelled.T @ unlabelled / len(unlabelled)
    means = torch.stack([inside.mean(0) - RING_CONTRAST * ring.mean(0).nan_to_num() for _, inside, ring in examples])
    is_hint = torch.arange(len(covariance)) >= width
    narrow, broad = (
        torch.linalg.solve(covariance + torch.where(is_hint, NARROW_SHRINKAGE, shrinkage).diag(), means.T).T
        for shrinkage in (NARROW_SHRINKAGE, BROAD_SHRINKAGE)
    )
    norms = (narrow * means).sum(dim=1).clamp(min=1e-12).sqrt()
    most_alike = (unlabelled @ narrow.T / norms).argmax(dim=1)

    rows, offsets = [], torch.zeros(num_classes)
    one_hot = torch.eye(num_classes, dtype=torch.bool)
    allowed = torch.ones(len(unlabelled), num_classes, dtype=torch.bool)
    for index in sorted({example.classes[0] for example in examples if len(example.ring)}):
        members = [number for number, example in enumerate(examples) if example.classes == (index,)]
        own = [examples[number] for number in members]
        by_look, by_kind = (_rank(own, filters[members], unlabelled) for filters in (narrow, broad))
        direction, scores, held_out, _ = by_kind if by_kind.error < BROAD_TOLERANCE * by_look.error else by_look
        prior = estimate_prior(scores, held_out)
        trust = PRIOR_WEIGHT * (1 - 1 / len(own))  # a prior from one example is only a guess
        offsets[index] = trust * (logit(np.clip(prior, MIN_PRIOR, USUAL_PRIOR)) - logit(USUAL_PRIOR))
        threshold = scores.quantile(1 - POSITIVE_RANK * prior)
        is_positive = (scores > threshold) & torch.isin(most_alike, torch.tensor(members))
        is_negative = scores < scores.quantile(1 - NEGATIVE_RANK * prior)
        allowed[is_negative, index] = False
        allowed[is_positive] = one_hot[index]

        # A ring may cut through a neighbour of the same class.
        rings = torch.cat([example.ring for example in own])
        rings = rings[rings @ direction < threshold]
        rows.append((rings, ~one_hot[index].expand(len(rings), -1), 1.0))
    is_informative = ~allowed.all(dim=1)
    return [*rows, (unlabelled[is_informative], allowed[is_informative], UNLABELLED_WEIGHT)], offsets


class Ranking(NamedTuple):
    """A D-element filter, and its scores of the unlabelled pixels and of held-out positive ones.

    Its `error` is the chance that an unlabelled pixel outscores a positive one.
    """

    direction: Tensor
    scores: Tensor
    held_out: Tensor
    error: float


def _rank(examples: Sequence[Example], filters: Tensor, unlabelled: Tensor) -> Ranking:
    """Average the examples' N×D filters. Each example is scored with the mean of the others'."""
    others = (filters.sum(dim=0) - filters) / (len(filters) - 1) if len(filters) > 1 else UNSEEN_SCORE * filters
    held_out = torch.cat([example.inside @ other for example, other in zip(examples, others, strict=True)])
    scores = unlabelled @ filters.mean(dim=0)
    error = 1 - torch.searchsorted(scores.sort().values, held_out).float().mean() / len(scores)
    return Ranking(filters.mean(dim=0), scores, held_out, float(error))


def estimate_prior(unlabelled: Tensor, positive: Tensor) -> float:
    """Estimate a class's share of the unlabelled pixels, from their scores and those of held-out positive ones.

    A threshold that passes a share r of the positives and q of all pixels bounds the prior by q / r. This is the
    tightest such bound.
    """
    recalls = torch.linspace(MIN_RECALL, 0.95, 20)
    passed = (unlabelled[:, None] > positive.quantile(1 - recalls)).sum(dim=0)
    bounds = (passed + 5) / len(unlabelled) / recalls  # a count near 0 is mostly chance
    return min(float(bounds.min()), MAX_PRIOR)


@torch.enable_grad()
def _fit_perceptron(rows: Sequence[Rows], width: int, num_classes: int) -> tuple[nn.Linear, nn.Linear]:
    """Maximise the probability of each pixel's allowed classes, and return the two linear layers."""
    features = torch.cat([features[:, :width] for features, _, _ in rows]) * INPUT_GAIN
    allowed = torch.cat([allowed for _, allowed, _ in rows])
    weights = torch.cat([torch.full([len(allowed)], weight / len(allowed)) for _, allowed, weight in rows])
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        first, last = nn.Linear(width, HIDDEN_UNITS), nn.Linear(HIDDEN_UNITS, num_classes)
        optimizer = torch.optim.AdamW([*first.parameters(), *last.parameters()], weight_decay=WEIGHT_DECAY)
        for step, batch in enumerate(torch.multinomial(weights, STEPS * BATCH_SIZE, replacement=True).chunk(STEPS)):
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * min(1, 2 * (1 - step / STEPS))
            kept = F.dropout(torch.ones(width), DROPOUT)  # one mask for the batch is far quicker to draw
            log_probabilities = last(first(features[batch] * kept).relu()).log_softmax(dim=1)
            loss = -log_probabilities.masked_fill(~allowed[batch], -torch.inf).logsumexp(dim=1).mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return first, last
