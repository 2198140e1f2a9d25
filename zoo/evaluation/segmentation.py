"""Scoring a model on a split: each image is mapped whole, as `zoo predict` maps it."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from zoo.core.errors import ZooError
from zoo.core.files import PathLike, shipped_descriptions
from zoo.core.info import NODATA, ModelInfo
from zoo.core.progress import progress
from zoo.core.settings import check_keys
from zoo.data.description import FILE_NAME, Description, read_description
from zoo.data.discovery import discover
from zoo.data.pairs import Pair
from zoo.data.rasters import inside, small_gdal_cache, widen
from zoo.data.samples import require_split
from zoo.data.scaling import in_same_units
from zoo.hub.loading import load
from zoo.inference.predictor import Options, Predictor
from zoo.metrics.boundary import REACH, boundary_band
from zoo.metrics.confusion import Confusion, Scores, score
from zoo.models.segmenter import Segmenter


def evaluate(
    model: Segmenter | PathLike, data: PathLike, dataset: PathLike | None = None, split: str = "test", **options: Any
) -> Scores:
    """Score a model on every labelled pixel of a split, with one confusion matrix.

    Args:
        model: A model, or anything that `zoo.load` takes.
        data: The dataset's folder.
        dataset: The name of a shipped description, or the path of one. By default the folder's `dataset.yaml`,
            or else the description that the model was trained with.
        split: "train", "val", "test" or "all".
        **options: `tile`, `overlap`, `tta`, `crf`, `device`, `batch_size` and `precision`, as for `predict`.
            The precision defaults to "fp32", so that a score does not depend on the machine.

    Returns:
        `.miou`, `.mean_f1`, `.overall_accuracy` and `.boundary_miou` in percent, `.classes` by name, and `.confusion`.
    """
    check_keys(options, Options.model_fields.keys() - {"bands", "value_range", "resolution"}, "evaluate")
    loaded = model if isinstance(model, Segmenter) else load(model)
    root = Path(data)
    of_run = None if isinstance(model, Segmenter) else Path(model, FILE_NAME)
    fallback = of_run if of_run and of_run.is_file() else shipped_descriptions().get(loaded.info.dataset)
    description, splits, _ = discover(root, read_description(root, dataset, fallback), split in ("train", "val"))
    description, samples = _as_model_reads(description, loaded.info), require_split(root, splits, split)
    to_dataset = _class_lookup(description, loaded.info)
    settings = {"precision": "fp32", "resolution": description.resolution, **options}
    predictor = Predictor(loaded, Options.parse(settings, "evaluate"))

    confusion, boundary = (Confusion(len(description.classes)) for _ in range(2))
    for sample in progress(samples, desc=f"Scoring {split}", unit="image"):
        with small_gdal_cache(), Pair(sample, description) as pair:
            for block in predictor.blocks(pair.scene):
                wider = widen(block.window, REACH, pair.scene.shape)
                around, own = pair.labels(wider), inside(block.window, wider)
                predicted, truth = torch.from_numpy(to_dataset[block.labels]), torch.from_numpy(around[own])
                near_edge = torch.from_numpy(boundary_band(around)[own])
                confusion.update(predicted, truth)
                boundary.update(predicted[near_edge], truth[near_edge])
    if not confusion.counts.any():
        raise ZooError(f"{root}: every pixel of the {split} masks is ignored. Check the description.")
    return score(confusion.counts, description.class_names, description.unscored, boundary.counts)


def _class_lookup(description: Description, info: ModelInfo) -> np.ndarray:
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


def _as_model_reads(description: Description, info: ModelInfo) -> Description:
    """The description, made to read just the model's bands, with the model's scaling if it is in those units."""
    if missing := [band for band in info.bands if band not in description.bands]:
        raise ZooError(f"{description.name}: has no band {missing[0]!r}, which the model takes. Score another model.")
    places = [description.bands.index(band) for band in info.bands]
    numbers = description.band_numbers and [description.band_numbers[place] for place in places]
    ranges = description.ranges and [description.ranges[place] for place in places]
    if ranges and info.value_range and in_same_units(ranges, info.value_range):
        ranges = info.value_range
    return description.updated(bands=info.bands, band_numbers=numbers, value_range=ranges)
