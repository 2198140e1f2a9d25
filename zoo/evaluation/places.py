"""A benchmark of several places, each of which is scored on one class. Its mIoU is the mean over the places."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.data.datasets.description import Description
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.evaluation.segmentation import Mapper, count_pixels, predictor_for
from zoo.inference.interfaces import Mappable
from zoo.metrics.confusion import Scores, mean_of, score

_CELLS = 4  # of a 2×2 confusion matrix


def place_mapper(model: Mappable, description: Description, options: dict[str, Any]) -> Mapper:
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


def count_places(mapper: Mapper, samples: Sequence[Sample], description: Description) -> np.ndarray:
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


def place_scores(counts: np.ndarray, description: Description) -> Scores:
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
