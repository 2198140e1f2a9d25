"""Proposing labels for a view, from the few that it has. A small classifier learns from frozen features."""

import math
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely
import torch
import torch.nn.functional as F
from affine import Affine
from kornia.filters import gaussian_blur2d
from rasterio import features
from rasterio.windows import Window
from torch import Tensor, nn

from zoo.annotate.labels import Labels, Region
from zoo.geo.rasters import window_box
from zoo.geo.scene import Scene
from zoo.geo.vectors.geometry import trace
from zoo.hub.loading import load
from zoo.inference.predictor import PredictOptions
from zoo.inference.scenes import open_for_model
from zoo.tasks.base import ZooModel
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA

ENCODER = "world"
_LONGEST_SIDE = 1280  # a larger view is read at a coarser step
_LONGEST_TILE, _TILE_MULTIPLE = 512, 32
_CELL = 4  # pixels a side that share their features
_BLURS = (1, 2, 4, 8)  # in cells
_MOST_CELLS = 400  # of each class, to learn from
_HIDDEN, _STEPS, _DROPOUT, _DECAY = 64, 60, 0.5, 0.05
_SMOOTHING = 1.0  # in cells
_SPECK = 48  # pixels


class Suggester:
    """Loads its encoder at the first request, and keeps the features of the last view."""

    def __init__(self, device: torch.device, options: PredictOptions) -> None:
        self._device, self._options = device, options
        self._last: tuple[object, ViewFeatures, np.ndarray] | None = None

    @cached_property
    def _model(self) -> ZooModel:
        return load(ENCODER).to(self._device)

    def propose(self, image: Path, window: Window, labels: Labels) -> list[Region]:
        """Regions for all of a window that has no label. Labels that a model made are not learned from."""
        step = math.ceil(max(window.height, window.width) / _LONGEST_SIDE)
        view, valid = self._features(image, window, step)
        given = [region for region in labels.touching(window_box(window)) if region.source != "model"]
        values = sorted({region.value for region in given})
        known = np.full(valid.shape, NODATA, np.uint8)
        to_image = Affine(step, 0, window.col_off, 0, step, window.row_off)
        if given:
            shapes = [(region.polygon, values.index(region.value)) for region in given]
            features.rasterize(shapes, out=known, transform=to_image)
        known[~valid] = NODATA
        if len(np.unique(known[known != NODATA])) < 2:
            raise ZooError("Suggest learns from the labels in view. Label a little of two classes or more first.")
        found = features.sieve(view.classify(known), min(_SPECK, known.size - 1), mask=valid)
        box = window_box(window)
        regions = [
            Region(shapely.affinity.affine_transform(polygon, to_image.to_shapely()) & box, values[index], "model")
            for polygon, index in trace(found, valid, Window(0, 0, *valid.shape[::-1]))
        ]
        return labels.unlabelled_parts(regions)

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
    """A view as the encoder sees its C×H×W `colors`, and as the statistics of all its `bands`, both in 0..1."""

    @torch.no_grad()
    def __init__(self, model: ZooModel, colors: np.ndarray, bands: np.ndarray) -> None:
        self._shape = colors.shape[1:]
        spectral = _spectral(torch.from_numpy(bands)[None].to(model.device))
        images = torch.from_numpy(colors)[None].to(model.device).contiguous(memory_format=torch.channels_last)
        levels = zip(_features_by_tile(model, images), model.feature_info.strides, strict=True)
        self._levels = [
            (_standardised(level), stride) for level, stride in [(spectral, _CELL), *levels] if stride >= _CELL
        ]

    def classify(self, known: np.ndarray) -> np.ndarray:
        """Uint8 H×W classes, learned from uint8 H×W `known` ones, which are 0..K-1 with 255 for none."""
        random, classes = np.random.default_rng(0), np.unique(known[known != NODATA])
        chosen = np.concatenate([random.choice(np.flatnonzero(known == index), _MOST_CELLS) for index in classes])
        device = self._levels[0][0].device
        places = (
            torch.from_numpy(np.column_stack(np.unravel_index(chosen, known.shape))[:, ::-1] + 0.5).float().to(device)
        )
        samples = torch.cat([_sampled(level, stride, places) for level, stride in self._levels], dim=1)
        targets = torch.arange(len(classes), device=device).repeat_interleave(_MOST_CELLS)
        first, last = _fit(samples, targets, len(classes))
        with torch.no_grad():
            # The first layer is linear, so it can run on each level at that level's own size.
            weights = first.weight.split([level.shape[1] for level, _ in self._levels], dim=1)
            height, width = self._levels[0][0].shape[2:]
            hidden = first.bias[:, None, None]
            for (level, stride), weight in zip(self._levels, weights, strict=True):
                part = F.interpolate(
                    F.conv2d(level, weight[..., None, None]), scale_factor=stride / _CELL, mode="bilinear"
                )
                hidden = hidden + part[..., :height, :width]
            logits = F.conv2d(hidden.relu(), last.weight[..., None, None], last.bias)
            scores = F.interpolate(_blurred(logits.softmax(dim=1), _SMOOTHING), scale_factor=_CELL, mode="bilinear")
        return classes[scores[0, :, : self._shape[0], : self._shape[1]].max(dim=0).indices.cpu().numpy()]


def _features_by_tile(model: ZooModel, images: Tensor) -> list[Tensor]:
    """The encoder's maps, from even tiles. Attention over a whole view would take twice as long."""
    counts = [math.ceil(side / _LONGEST_TILE) for side in images.shape[2:]]
    height, width = (
        math.ceil(side / count / _TILE_MULTIPLE) * _TILE_MULTIPLE
        for side, count in zip(images.shape[2:], counts, strict=True)
    )
    strips = []
    for strip in images.split(height, dim=2):
        tiles = [model.features(tile) for tile in strip.split(width, dim=3)]
        strips.append([torch.cat(level, dim=3) for level in zip(*tiles, strict=True)])
    return [torch.cat(level, dim=2) for level in zip(*strips, strict=True)]


def _spectral(bands: Tensor) -> Tensor:
    """For each cell of 1×C×H×W bands: their means, their shares of the sum, and their spread, at several scales."""
    means, squares = (F.avg_pool2d(values, _CELL, ceil_mode=True) for values in (bands, bands**2))
    shares = means / means.sum(dim=1, keepdim=True).clamp(min=0.01)
    cells = torch.cat([means, shares, (squares - means**2).clamp(min=0).sqrt()], dim=1)
    return torch.cat([cells, *(_blurred(cells, sigma) for sigma in _BLURS)], dim=1)


def _blurred(maps: Tensor, sigma: float) -> Tensor:
    size = 2 * math.ceil(2 * sigma) + 1
    return gaussian_blur2d(maps, size, (sigma, sigma), border_type="replicate")


def _standardised(level: Tensor) -> Tensor:
    """Each channel to a mean of 0, and all of them together to about one length, so that no level drowns another."""
    spread, mean = torch.std_mean(level, dim=(2, 3), keepdim=True, correction=0)
    return (level - mean) / (spread + 0.1 * spread.mean() + 1e-6) * math.sqrt(64 / level.shape[1])


def _sampled(level: Tensor, stride: int, places: Tensor) -> Tensor:
    """The N×c features of a 1×c×h×w level at N×2 (x, y) pixels."""
    grid = 2 * places / (stride * places.new_tensor(level.shape[:1:-1])) - 1
    return F.grid_sample(level, grid[None, None], padding_mode="border", align_corners=False)[0, :, 0].T


@torch.enable_grad()
def _fit(samples: Tensor, targets: Tensor, count: int) -> tuple[nn.Linear, nn.Linear]:
    """The two layers of a perceptron that tells N×D samples apart."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        first, last = nn.Linear(samples.shape[1], _HIDDEN), nn.Linear(_HIDDEN, count)
        network = nn.Sequential(nn.Dropout(_DROPOUT), first, nn.ReLU(), last).to(samples.device)
        optimizer = torch.optim.AdamW(network.parameters(), 5e-3, weight_decay=_DECAY)
        for _ in range(_STEPS):
            batch = torch.randint(len(samples), (256,)).to(samples.device)
            optimizer.zero_grad()
            F.cross_entropy(network(samples[batch]), targets[batch], label_smoothing=0.1).backward()
            optimizer.step()
    return first, last
