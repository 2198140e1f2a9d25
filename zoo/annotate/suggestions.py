"""Label suggestions: a probe on frozen features learns from a view's few labels, and proposes the rest."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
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
from shapely.affinity import affine_transform
from torch import Tensor

from zoo.annotate.few_shot import ENCODER, UNLABELLED_PIXELS, Example, FeatureMaps, learn_probe
from zoo.annotate.labels import LabelLayer, Region
from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import area_mask, full_window, window_box
from zoo.geo.scene import Scene
from zoo.hub.loading import load
from zoo.inference.predictor import PredictOptions
from zoo.inference.scenes import open_for_model
from zoo.nn.blocks import mirror_to_multiple
from zoo.tasks.base import SIZE_MULTIPLE, ZooModel
from zoo.utils.errors import ZooError

DEFAULT_MIN_CONFIDENCE = 0.6  # the first position of the page's slider
MAX_VIEW_SIZE = 1280  # a larger view is read at a coarser step
MAX_LABELS_PER_CLASS = 40
OBJECT_SOURCES = ("clicks", "polygon", "boxes")
CELL_SIZE = 4  # pixels a side that share their features
BLUR_SIGMAS = (1, 2, 4, 8)  # in cells
MIN_REGION_PIXELS = 48


class Proposal(NamedTuple):
    """A region in image pixels, and the confidence in its class, in 0..1."""

    region: Region
    confidence: float


class Suggester:
    """Loads its encoder at the first request, and keeps the features of the last view."""

    def __init__(self, device: torch.device, options: PredictOptions) -> None:
        self._device, self._options = device, options
        self._last: tuple[object, FeatureMaps] | None = None
        self._proposed: dict[int, int] = {}  # the value of each proposal so far, by its polygon's hash

    @cached_property
    def _model(self) -> ZooModel:
        return load(ENCODER).to(self._device)

    def propose(
        self, image: Path, window: Window, layer: LabelLayer, dismissed: Sequence[shapely.Polygon] = ()
    ) -> list[Proposal]:
        """Return proposals for a window's unlabelled parts, those below `DEFAULT_MIN_CONFIDENCE` included.

        Labels that a model made are not learned from.

        Args:
            dismissed: Earlier proposals that the user turned down, in image pixels. They are not proposed again, and
                they are learned from as examples of anything but the class that was proposed.
        """
        step = math.ceil(max(window.height, window.width) / MAX_VIEW_SIZE)
        maps = self._features(image, window, step)
        to_image = Affine(step, 0, window.col_off, 0, step, window.row_off)
        to_view = partial(affine_transform, matrix=(~to_image).to_shapely())
        box, view = window_box(window), full_window(maps.valid.shape)
        in_view = layer.intersecting(box)
        given = [region for region in in_view if region.source != "model"]
        values = sorted({0, *(region.value for region in given)})

        examples = []
        for index, value in enumerate(values):
            for region in [region for region in given if region.value == value][-MAX_LABELS_PER_CLASS:]:
                is_object = value > 0 and region.source in OBJECT_SOURCES
                examples.append(maps.example(to_view(region.polygon), (index,), is_object))
        examples = [example for example in examples if len(example.inside)]
        labelled = {values[example.classes[0]] for example in examples}
        countable = [values[example.classes[0]] for example in examples if len(example.ring)]
        if len(labelled) < 2 and not countable:
            raise ZooError("Suggest learns from the labels in view. First outline an object, or brush two classes.")
        for polygon in dismissed:
            wrong = self._proposed.get(hash(polygon))
            if wrong in values:
                others = tuple(index for index, value in enumerate(values) if value != wrong)
                examples.append(maps.example(to_view(polygon), others, is_object=False))
        probabilities = _predict(maps, [example for example in examples if len(example.inside)], len(values))

        # An object is proposed whole. Where another class is unsure, that part is a proposal of its own.
        found, confidence = probabilities.argmax(axis=0), probabilities.max(axis=0)
        on_object = np.isin(values, countable)[found]
        codes = 2 * found + (~on_object & (confidence < DEFAULT_MIN_CONFIDENCE))
        # What is found along the edge of a labelled or dismissed object is no new one.
        taken = [*dismissed, *(region.polygon for region in in_view if region.value in countable)]
        is_open = maps.valid & ~_mask(map(to_view, dismissed), view)
        is_open &= ~(on_object & _mask((to_view(polygon).buffer(CELL_SIZE) for polygon in taken), view))
        codes = features.sieve(np.where(is_open, codes, -1).astype(np.int32), min(MIN_REGION_PIXELS, codes.size - 1))
        regions = layer.unlabelled_parts(
            [
                Region(affine_transform(polygon, to_image.to_shapely()) & box, values[code // 2], "model")
                for polygon, code in trace_regions(codes, is_open & (codes >= 0), view)
                if values[code // 2] in labelled
            ]
        )
        self._proposed |= {hash(region.polygon): region.value for region in regions}
        return [Proposal(region, _mean_within(confidence, to_view(region.polygon))) for region in regions]

    def _features(self, image: Path, window: Window, step: int) -> FeatureMaps:
        if not self._last or self._last[0] != (image, window):
            options = self._options
            with open_for_model(image, self._model.info, options.bands, options.value_range, options.nodata) as scene:
                colors, valid = scene.read(window, step)
            with Scene(image, None, nodata=options.nodata) as scene:
                bands = torch.from_numpy(scene.read(window, step)[0])[None]
            maps = FeatureMaps(self._model, colors)
            maps.valid = valid
            maps.levels.append(_spectral_features(mirror_to_multiple(bands, SIZE_MULTIPLE)))
            self._last = (image, window), maps
        return self._last[1]


@torch.no_grad()
def _predict(maps: FeatureMaps, examples: list[Example], num_classes: int) -> np.ndarray:
    """Learn from the examples, and return the view's K×H×W probabilities."""
    channels = [level.shape[1] for level in maps.levels]
    probe = learn_probe(examples, maps.sample(UNLABELLED_PIXELS), channels, num_classes)
    probabilities = _blur(probe(maps.levels).softmax(dim=1), 1)
    height, width = maps.valid.shape
    return F.interpolate(probabilities, scale_factor=CELL_SIZE, mode="bilinear")[0, :, :height, :width].numpy()


def _mask(shapes: Iterable[shapely.Geometry], view: Window) -> np.ndarray:
    union = shapely.union_all(list(shapes))
    return np.zeros((view.height, view.width), bool) if union.is_empty else area_mask(union, view)


def _mean_within(values: np.ndarray, polygon: shapely.Polygon) -> float:
    """Return the mean of the pixels that a polygon touches."""
    left, top, right, bottom = polygon.bounds
    part = values[int(top) : math.ceil(bottom), int(left) : math.ceil(right)]
    transform = Affine.translation(int(left), int(top))
    return float(part[features.geometry_mask([polygon], part.shape, transform, all_touched=True, invert=True)].mean())


def _spectral_features(bands: Tensor) -> Tensor:
    """Compute each cell's mean, share of the sum and standard deviation of 1×C×H×W bands, at several scales."""
    means, squares = (F.avg_pool2d(values, CELL_SIZE, ceil_mode=True) for values in (bands, bands**2))
    shares = means / means.sum(dim=1, keepdim=True).clamp(min=0.01)
    cells = torch.cat([means, shares, (squares - means**2).clamp(min=0).sqrt()], dim=1)
    return torch.cat([cells, *(_blur(cells, sigma) for sigma in BLUR_SIGMAS)], dim=1)


def _blur(maps: Tensor, sigma: float) -> Tensor:
    size = 2 * math.ceil(2 * sigma) + 1
    return gaussian_blur2d(maps, size, (sigma, sigma), border_type="replicate")
