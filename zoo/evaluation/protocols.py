"""Scoring a model on a dataset, by the protocol of its task."""

import copy
from pathlib import Path
from typing import Any

from zoo.core.errors import ZooError
from zoo.core.files import PathLike, shipped_descriptions
from zoo.core.info import ModelInfo
from zoo.core.settings import check_keys
from zoo.data.captions import with_captions
from zoo.data.description import FILE_NAME, Description, read_description
from zoo.data.discovery import discover
from zoo.data.samples import require_split
from zoo.data.scaling import in_same_units
from zoo.evaluation.captions import score_captions
from zoo.evaluation.clicks import score_clicks, tiles_of
from zoo.evaluation.segmentation import score_maps
from zoo.hub.loading import load
from zoo.inference.hardware import choose_device
from zoo.inference.predictor import Options
from zoo.models.segmenter import Segmenter

_OPTIONS = {
    "semantic": Options.model_fields.keys() - {"bands", "value_range", "resolution"},
    "interactive": {"crf", "device"},
    "captions": {"device"},
}


def evaluate(
    model: Segmenter | PathLike,
    data: PathLike,
    dataset: PathLike | None = None,
    split: str = "test",
    *,
    captions: bool = False,
    **options: Any,
) -> Any:
    """Score a model on a split: by every labelled pixel or, if it is interactive, by simulated clicks.

    Args:
        model: A model, or anything that `zoo.load` takes.
        data: The dataset's folder.
        dataset: The name of a shipped description, or the path of one. By default the folder's `dataset.yaml`,
            or else the description that the model was trained with.
        split: "train", "val", "test" or "all".
        captions: Score the captions of a model that writes them, and not its map. It takes `device` alone.
        **options: `tile`, `overlap`, `tta`, `crf`, `device`, `batch_size`, `precision` and `runtime`, as for `predict`.
            The precision defaults to "fp32", so that a score does not depend on the machine.
            An interactive model takes `crf` and `device` alone.

    Returns:
        `.miou`, `.mean_f1`, `.overall_accuracy` and `.boundary_miou` in percent, `.classes` by name, and `.confusion`.
        For an interactive model, `.noc85`, `.iou_by_clicks`, `.marks_iou` and `.objects`. For captions,
        `.natural` and `.relations`.
    """
    loaded = model if isinstance(model, Segmenter) else load(model)
    chosen = {key: value for key, value in options.items() if value is not False}
    check_keys(options, _OPTIONS["semantic"], "evaluate")
    check_keys(chosen, _OPTIONS["captions" if captions else loaded.task], "evaluate")
    if captions and not loaded.describes:
        raise ZooError(f"{type(loaded).__name__}: writes no captions to score. Give --model msrin.")
    root = Path(data)
    of_run = None if isinstance(model, Segmenter) else Path(model, FILE_NAME)
    fallback = of_run if of_run and of_run.is_file() else shipped_descriptions().get(loaded.info.dataset)
    described = read_description(root, dataset, fallback).updated(as_boxes=False)  # masks judge better
    description, splits, _ = discover(root, described, split in ("train", "val"))
    splits = with_captions(root, description, splits) if captions else splits
    description, samples = as_model_reads(description, loaded.info), require_split(root, splits, split)
    if loaded.task == "semantic" and not captions:
        return score_maps(loaded, samples, description, **options)
    on_device = copy.deepcopy(loaded).eval().to(choose_device(options.get("device", "auto")))
    if captions:
        return score_captions(on_device, samples, description)
    return score_clicks(on_device, tiles_of(samples, description), options.get("crf", False))


def as_model_reads(description: Description, info: ModelInfo) -> Description:
    """The description, made to read just the model's bands, with the model's scaling if it is in those units."""
    if missing := [band for band in info.bands if band not in description.bands]:
        raise ZooError(f"{description.name}: has no band {missing[0]!r}, which the model takes. Score another model.")
    places = [description.bands.index(band) for band in info.bands]
    numbers = description.band_numbers and [description.band_numbers[place] for place in places]
    ranges = description.ranges and [description.ranges[place] for place in places]
    if ranges and info.value_range and in_same_units(ranges, info.value_range):
        ranges = info.value_range
    return description.updated(bands=info.bands, band_numbers=numbers, value_range=ranges)
