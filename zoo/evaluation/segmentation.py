"""Scoring a model on a split: each image is mapped whole, as `zoo predict` maps it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from zoo.core.errors import ZooError, warn
from zoo.core.info import NODATA, ModelInfo
from zoo.core.progress import progress
from zoo.data.boxes.placing import boxes_in
from zoo.data.description import Description
from zoo.data.pairs import Pair
from zoo.data.rasters import inside, small_gdal_cache, widen
from zoo.data.samples import Sample
from zoo.inference.predictor import Options, Predictor
from zoo.metrics.boundary import REACH, boundary_band
from zoo.metrics.boxes import as_boxes
from zoo.metrics.confusion import Confusion, Scores, score
from zoo.models.segmenter import Segmenter


def score_maps(model: Segmenter, samples: Sequence[Sample], description: Description, **options: Any) -> Scores:
    """Every labelled pixel counts, in one confusion matrix."""
    to_dataset = class_lookup(description, model.info)
    settings = {"precision": "fp32", "resolution": description.resolution, **options}
    predictor = Predictor(model, Options.parse(settings, "evaluate"))

    if samples[0].boxed:
        warn(f"{description.name}: has boxes and no masks, so the scores are those of the objects' extents.")
    confusion, boundary = (Confusion(len(description.classes)) for _ in range(2))
    for sample in progress(samples, desc="Scoring", unit="image"):
        with small_gdal_cache(), Pair(sample, description) as pair:
            for block in predictor.blocks(pair.scene):
                wider = widen(block.window, REACH, pair.scene.shape)
                around, own = pair.labels(wider), inside(block.window, wider)
                labels = to_dataset[block.labels]
                labels = as_boxes(labels, boxes_in(pair.boxes, block.window)) if pair.boxes else labels
                predicted, truth = torch.from_numpy(labels), torch.from_numpy(around[own])
                near_edge = torch.from_numpy(boundary_band(around)[own])
                confusion.update(predicted, truth)
                boundary.update(predicted[near_edge], truth[near_edge])
    if not confusion.counts.any():
        raise ZooError(f"{description.name}: every pixel of the split's masks is ignored. Check the description.")
    edges = None if samples[0].boxed else boundary.counts
    return score(confusion.counts, description.class_names, description.unscored, edges)


def class_lookup(description: Description, info: ModelInfo) -> np.ndarray:
    """The dataset's class index for each value of the model's maps. Classes match by name."""
    names = description.class_names
    if set(names) != set(info.classes):
        raise ZooError(
            f"{description.name}: has the classes {', '.join(names)}, and the model {', '.join(info.classes)}. "
            "Score a model that was trained for these, or name the right description with --dataset."
        )
    lookup = np.full(NODATA + 1, NODATA, np.uint8)
    lookup[: len(names)] = [names.index(name) for name in info.classes]
    return lookup
