"""Label suggestions: a small classifier on frozen features learns from a view's few labels, and proposes the rest."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
import torch
import torch.nn.functional as F
from affine import Affine
from kornia.filters import gaussian_blur2d
from rasterio import features
from rasterio.windows import Window
from torch import Tensor, nn

from zoo.annotate.labels import LabelLayer, Region
from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import window_box
from zoo.geo.scene import Scene
from zoo.hub.loading import load
from zoo.inference.predictor import PredictOptions
from zoo.inference.scenes import open_for_model
from zoo.tasks.base import ZooModel
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA

ENCODER = "world"
MAX_VIEW_SIZE = 1280  # a larger view is read at a coarser step
MAX_TILE_SIZE = 512
TILE_MULTIPLE = 32
CELL_SIZE = 4  # pixels a side that share their features
BLUR_SIGMAS = (1, 2, 4, 8)  # in cells
SMOOTHING_SIGMA = 1.0  # in cells
SAMPLES_PER_CLASS = 400
HIDDEN_UNITS = 64
TRAINING_STEPS = 60
DROPOUT = 0.5
WEIGHT_DECAY = 0.05
MIN_REGION_PIXELS = 48
DEFAULT_MIN_CONFIDENCE = 0.5  # the first position of the page's slider


class Proposal(NamedTuple):
    """A region in image pixels, and the confidence in its class, in 0..1."""

    region: Region
    confidence: float


class Suggester:
    """Loads its encoder at the first request, and keeps the features of the last view."""

    def __init__(self, device: torch.device, options: PredictOptions) -> None:
        self._device, self._options = device, options
        self._last: tuple[object, ViewFeatures, np.ndarray] | None = None

    @cached_property
    def _model(self) -> ZooModel:
        return load(ENCODER).to(self._device)

    def propose(
        self, image: Path, window: Window, layer: LabelLayer, dismissed: Sequence[shapely.Polygon] = ()
    ) -> list[Proposal]:
        """Return proposals for a window's unlabelled parts, those below `DEFAULT_MIN_CONFIDENCE` included.

        Labels that a model made are not learned from.

        Args:
            dismissed: Earlier proposals that the user turned down, in image pixels. They are not proposed again.
        """
        step = math.ceil(max(window.height, window.width) / MAX_VIEW_SIZE)
        view, valid = self._features(image, window, step)
        given = [region for region in layer.intersecting(window_box(window)) if region.source != "model"]
        values = sorted({region.value for region in given})
        known = np.full(valid.shape, NODATA, np.uint8)
        to_image = Affine(step, 0, window.col_off, 0, step, window.row_off)
        if given:
            shapes = [(region.polygon, values.index(region.value)) for region in given]
            features.rasterize(shapes, out=known, transform=to_image)
        known[~valid] = NODATA
        if len(np.unique(known[known != NODATA])) < 2:
            raise ZooError("Suggest learns from the labels in view. Label a little of two classes or more first.")
        classes, confidence = view.classify(known)
        found = features.sieve(classes, min(MIN_REGION_PIXELS, known.size - 1), mask=valid)
        if dismissed:
            valid = valid & features.geometry_mask(dismissed, valid.shape, to_image)
        box = window_box(window)
        regions = [
            Region(shapely.affinity.affine_transform(polygon, to_image.to_shapely()) & box, values[index], "model")
            for polygon, index in trace_regions(found, valid, Window(0, 0, *valid.shape[::-1]))
        ]
        proposals = []
        for region in layer.unlabelled_parts(regions):
            inside = features.geometry_mask([region.polygon], valid.shape, to_image, all_touched=True, invert=True)
            proposals.append(Proposal(region, float(confidence[inside].mean())))
        return proposals

    def _features(self, image: Path, window: Window, step: int) -> tuple["ViewFeatures", np.ndarray]:
        if not self._last or self._last[0] != (image, window):
            options = self._options
            with open_for_model(image, self._model.info, options.bands, options.value_range, options.nodata) as scene:
                colors, valid = scene.read(window, step)
            with Scene(image, None, nodata=options.nodata) as scene:
                bands = scene.read(window, step)[0]
            self._last = (image, window), ViewFeatures(self._model, colors, bands), valid
        return self._last[1:]


class ViewFeatures:
    """A view's features: the encoder's of its C×H×W `colors`, and statistics of all its `bands`. Both are in 0..1."""

    @torch.no_grad()
    def __init__(self, model: ZooModel, colors: np.ndarray, bands: np.ndarray) -> None:
        self._shape = colors.shape[1:]
        spectral = _spectral_features(torch.from_numpy(bands)[None].to(model.device))
        images = torch.from_numpy(colors)[None].to(model.device).contiguous(memory_format=torch.channels_last)
        levels = zip(_encode_in_tiles(model, images), model.feature_info.strides, strict=True)
        self._levels = [
            (_standardize(level), stride) for level, stride in [(spectral, CELL_SIZE), *levels] if stride >= CELL_SIZE
        ]

    def classify(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict H×W classes and confidences, from uint8 H×W `known` classes, which are 0..K-1 with 255 for none."""
        rng = np.random.default_rng(0)
        classes = np.unique(known[known != NODATA])
        chosen = np.concatenate([rng.choice(np.flatnonzero(known == index), SAMPLES_PER_CLASS) for index in classes])
        device = self._levels[0][0].device
        rows, columns = np.unravel_index(chosen, known.shape)
        points = torch.from_numpy(np.column_stack([columns, rows]) + 0.5).float().to(device)
        samples = torch.cat([_sample_features(level, stride, points) for level, stride in self._levels], dim=1)
        targets = torch.arange(len(classes), device=device).repeat_interleave(SAMPLES_PER_CLASS)
        first, last = _fit_classifier(samples, targets, len(classes))
        with torch.no_grad():
            # The first layer is linear, so it can run on each level at that level's own size.
            weights = first.weight.split([level.shape[1] for level, _ in self._levels], dim=1)
            height, width = self._levels[0][0].shape[2:]
            hidden = first.bias[:, None, None]
            for (level, stride), weight in zip(self._levels, weights, strict=True):
                part = F.conv2d(level, weight[..., None, None])
                part = F.interpolate(part, scale_factor=stride / CELL_SIZE, mode="bilinear")
                hidden = hidden + part[..., :height, :width]
            logits = F.conv2d(hidden.relu(), last.weight[..., None, None], last.bias)
            probabilities = _blur(logits.softmax(dim=1), SMOOTHING_SIGMA)
            probabilities = F.interpolate(probabilities, scale_factor=CELL_SIZE, mode="bilinear")
        confidence, indices = probabilities[0, :, : self._shape[0], : self._shape[1]].max(dim=0)
        return classes[indices.cpu().numpy()], confidence.cpu().numpy()


def _encode_in_tiles(model: ZooModel, images: Tensor) -> list[Tensor]:
    """Compute the encoder's feature maps in even tiles. Attention over a whole view would take twice as long."""
    counts = [math.ceil(side / MAX_TILE_SIZE) for side in images.shape[2:]]
    height, width = (
        math.ceil(side / count / TILE_MULTIPLE) * TILE_MULTIPLE
        for side, count in zip(images.shape[2:], counts, strict=True)
    )
    strips = []
    for strip in images.split(height, dim=2):
        tiles = [model.features(tile) for tile in strip.split(width, dim=3)]
        strips.append([torch.cat(level, dim=3) for level in zip(*tiles, strict=True)])
    return [torch.cat(level, dim=2) for level in zip(*strips, strict=True)]


def _spectral_features(bands: Tensor) -> Tensor:
    """Compute each cell's mean, share of the sum and standard deviation of 1×C×H×W bands, at several scales."""
    means, squares = (F.avg_pool2d(values, CELL_SIZE, ceil_mode=True) for values in (bands, bands**2))
    shares = means / means.sum(dim=1, keepdim=True).clamp(min=0.01)
    cells = torch.cat([means, shares, (squares - means**2).clamp(min=0).sqrt()], dim=1)
    return torch.cat([cells, *(_blur(cells, sigma) for sigma in BLUR_SIGMAS)], dim=1)


def _blur(maps: Tensor, sigma: float) -> Tensor:
    size = 2 * math.ceil(2 * sigma) + 1
    return gaussian_blur2d(maps, size, (sigma, sigma), border_type="replicate")


def _standardize(level: Tensor) -> Tensor:
    """Centre each channel, and scale the level to a fixed norm, so that no level dominates the others."""
    std, mean = torch.std_mean(level, dim=(2, 3), keepdim=True, correction=0)
    return (level - mean) / (std + 0.1 * std.mean() + 1e-6) * math.sqrt(64 / level.shape[1])


def _sample_features(level: Tensor, stride: int, points: Tensor) -> Tensor:
    """Sample N×c features from a 1×c×h×w level at N×2 (x, y) pixels."""
    grid = 2 * points / (stride * points.new_tensor(level.shape[:1:-1])) - 1
    return F.grid_sample(level, grid[None, None], padding_mode="border", align_corners=False)[0, :, 0].T


@torch.enable_grad()
def _fit_classifier(samples: Tensor, targets: Tensor, count: int) -> tuple[nn.Linear, nn.Linear]:
    """Train a perceptron with one hidden layer on N×D samples, and return its two linear layers."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        first, last = nn.Linear(samples.shape[1], HIDDEN_UNITS), nn.Linear(HIDDEN_UNITS, count)
        network = nn.Sequential(nn.Dropout(DROPOUT), first, nn.ReLU(), last).to(samples.device)
        optimizer = torch.optim.AdamW(network.parameters(), 5e-3, weight_decay=WEIGHT_DECAY)
        for _ in range(TRAINING_STEPS):
            batch = torch.randint(len(samples), (256,)).to(samples.device)
            optimizer.zero_grad()
            F.cross_entropy(network(samples[batch]), targets[batch], label_smoothing=0.1).backward()
            optimizer.step()
    return first, last
