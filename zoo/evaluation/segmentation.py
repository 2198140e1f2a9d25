"""Scoring a model on a split: each image is mapped whole, as `zoo predict` maps it."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from rasterio.windows import Window
from scipy import ndimage

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.data.labels.boxes import boxes_in
from zoo.evaluation.dataset import ClassMatch
from zoo.geo.rasters import inside, small_gdal_cache, widen, windows
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.inference.runtime import Mappable
from zoo.metrics.confusion import Scores, as_boxes, mean_of, score
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import NODATA
from zoo.utils.progress import progress

REACH = 3
Mapper = Callable[[Sample, Pair], Iterator[tuple[Window, np.ndarray]]]
"""Gives windows that cover an open sample once, with their labels as the dataset's class indices."""
_LEAST_IMAGES, _BLOCK = 8, 128
_CELLS = 4  # of a 2×2 confusion matrix


def boundary_band(labels: np.ndarray) -> np.ndarray:
    """Which pixels of H×W labels have a different value, 255 included, within `REACH` pixels in x and y."""
    size = 2 * REACH + 1
    return ndimage.maximum_filter(labels, size) != ndimage.minimum_filter(labels, size)


def predictor_for(model: Mappable, resolution: float | None, options: dict[str, Any]) -> Predictor:
    return Predictor(
        model, PredictOptions.parse({"precision": "fp32", "resolution": resolution, **options}, "evaluate")
    )


def mapper_of(model: Mappable, description: DatasetConfig, match: ClassMatch, options: dict[str, Any]) -> Mapper:
    predictor = predictor_for(model, description.resolution, options)

    def mapper(sample: Sample, pair: Pair) -> Iterator[tuple[Window, np.ndarray]]:
        lookup = match.lookup(sample.id)
        for block in predictor.blocks(pair.scene):
            yield block.window, lookup[pair.labels(block.window), block.labels]

    return mapper


def count_pixels(mapper: Mapper, samples: Sequence[Sample], description: DatasetConfig, size: int) -> np.ndarray:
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


def place_mapper(model: Mappable, description: DatasetConfig, options: dict[str, Any]) -> Mapper:
    """Maps each image at its place's pixel size, to 1 where the model finds that place's target and 0 elsewhere."""
    predictors, lookups = {}, {}
    for name, place in description.places.items():
        is_target = [label in place.target for label in model.info.classes]
        if not any(is_target):
            raise ZooError(
                f"{description.name}: {name} is scored on {' or '.join(place.target)}, and the model has no such "
                "class. Score a model that has one, or a folder of predicted masks."
            )
        predictors[name] = predictor_for(model, place.resolution, options)
        lookups[name] = np.arange(256, dtype=np.uint8)
        lookups[name][: len(is_target)] = is_target

    def mapper(sample: Sample, pair: Pair) -> Iterator[tuple[Window, np.ndarray]]:
        name = place_of(sample)
        return ((block.window, lookups[name][block.labels]) for block in predictors[name].blocks(pair.scene))

    return mapper


def count_places(mapper: Mapper, samples: Sequence[Sample], description: DatasetConfig) -> np.ndarray:
    """Return N×4P counts for P places: each image's confusion matrix is in the four columns of its place."""
    if stray := next((sample for sample in samples if place_of(sample) not in description.places), None):
        raise ZooError(f"{stray.image}: is in none of the places of {description.name}. Add its place, or skip it.")
    rows = []
    for number, name in enumerate(description.places):
        if not (of_place := [sample for sample in samples if place_of(sample) == name]):
            raise ZooError(f"{description.name}: the split has no image of {name}. Give a folder with every place.")
        counts = count_pixels(mapper, of_place, description, 2)[:, :_CELLS]
        after = len(description.places) - number - 1
        rows.append(np.pad(counts, ((0, 0), (_CELLS * number, _CELLS * after))))
    return np.concatenate(rows)


def place_scores(counts: np.ndarray, description: DatasetConfig) -> Scores:
    """Score any sum of the rows of `count_places`. `classes` holds the scores of each place's target, by place."""
    matrices, names = torch.from_numpy(counts).view(-1, 2, 2), description.class_names
    places = {
        place: score(matrix, names).classes[names[1]]
        for place, matrix in zip(description.places, matrices, strict=True)
    }
    pooled = score(matrices.sum(dim=0), names)
    return Scores(
        miou=mean_of([target.iou for target in places.values()]),
        mean_f1=mean_of([target.f1 for target in places.values()]),
        overall_accuracy=pooled.overall_accuracy,
        classes=places,
        confusion=pooled.confusion,
    )


def place_of(sample: Sample) -> str:
    return sample.id.partition("/")[0]
