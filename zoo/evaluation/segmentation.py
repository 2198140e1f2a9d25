"""Scoring a model on a split: each image is mapped whole, as `zoo predict` maps it."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from rasterio.windows import Window

from zoo.core.errors import ZooError, warn
from zoo.core.info import NODATA
from zoo.core.progress import progress
from zoo.data.datasets.description import Description
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.rasters import inside, small_gdal_cache, widen, windows
from zoo.data.labels.boxes.placing import boxes_in
from zoo.evaluation.matching import ClassMatch
from zoo.inference.interfaces import Mappable
from zoo.inference.predictor import Options, Predictor
from zoo.metrics.boundary import REACH, boundary_band
from zoo.metrics.boxes import as_boxes
from zoo.metrics.confusion import Scores, score

Mapper = Callable[[Sample, Pair], Iterator[tuple[Window, np.ndarray]]]
"""Gives windows that cover an open sample once, with their labels as the dataset's class indices."""
_LEAST_IMAGES, _BLOCK = 8, 128


def predictor_for(model: Mappable, resolution: float | None, options: dict[str, Any]) -> Predictor:
    return Predictor(model, Options.parse({"precision": "fp32", "resolution": resolution, **options}, "evaluate"))


def mapper_of(model: Mappable, description: Description, match: ClassMatch, options: dict[str, Any]) -> Mapper:
    predictor = predictor_for(model, description.resolution, options)

    def mapper(sample: Sample, pair: Pair) -> Iterator[tuple[Window, np.ndarray]]:
        lookup = match.lookup(sample.id)
        for block in predictor.blocks(pair.scene):
            yield block.window, lookup[pair.labels(block.window), block.labels]

    return mapper


def count_pixels(mapper: Mapper, samples: Sequence[Sample], description: Description, size: int) -> np.ndarray:
    """Return N×2·size² counts: a confusion matrix of all pixels, then one of the pixels near boundaries.

    There is a row for each image or, if the images are few, for each block. `size` is the number of classes.
    """
    if samples[0].boxed:
        warn(f"{description.name}: has boxes and no masks, so the scores are those of the objects' extents.")
    parts: dict[object, np.ndarray] = defaultdict(lambda: np.zeros((2, size * size), np.int64))
    for number, sample in enumerate(progress(samples, desc="Scoring", unit="image")):
        with small_gdal_cache(), Pair(sample, description) as pair:
            # Larger blocks of a large scene, so that their matrices stay few.
            side = _BLOCK * max(math.isqrt(math.prod(pair.scene.shape)) // (16 * _BLOCK), 1)
            for window, labels in mapper(sample, pair):
                wider = widen(window, REACH, pair.scene.shape)
                wider_truth = pair.labels(wider)
                inner = inside(window, wider)
                truth = wider_truth[inner]
                labels = as_boxes(labels, boxes_in(pair.boxes, window)) if pair.boxes else labels
                counted = (truth != NODATA) & (labels != NODATA)
                cells = truth.astype(int) * size + labels
                masks = counted, counted & boundary_band(wider_truth)[inner] & (not sample.boxed)
                for block in windows(window.height, window.width, _BLOCK):
                    place = (window.row_off + block.row_off) // side, (window.col_off + block.col_off) // side
                    key = (number, place if len(samples) < _LEAST_IMAGES else None)
                    span = block.toslices()
                    parts[key] += [np.bincount(cells[span][mask[span]], minlength=size * size) for mask in masks]
    labelled = [part.ravel() for part in parts.values() if part.any()]
    if not labelled:
        raise ZooError(f"{description.name}: every pixel of the split's masks is ignored. Check the description.")
    return np.stack(labelled)


def map_scores(counts: np.ndarray, classes: Sequence[str], unscored: Sequence[str]) -> Scores:
    """Score any sum of the rows of `count_pixels`."""
    whole, edges = torch.from_numpy(counts).view(2, len(classes), -1)
    return score(whole, classes, unscored, edges)
