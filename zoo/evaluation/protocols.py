"""Scoring a model on a dataset, by the protocol of its task."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from torch import Tensor, nn

from zoo.data.datasets.description import FILE_NAME, DatasetConfig, as_model_reads, read_description
from zoo.data.datasets.discovery import discover
from zoo.data.datasets.samples import Sample, require_split
from zoo.data.labels.captions import with_captions
from zoo.evaluation.board.records import Protocol
from zoo.evaluation.captions import caption_scores, count_captions
from zoo.evaluation.clicks import click_scores, count_clicks, tiles_of
from zoo.evaluation.dataset import ClassMatch, is_unsplit, named_for_model, starting_description
from zoo.evaluation.predicted import PredictedMasks, holds_masks
from zoo.evaluation.segmentation import (
    Mapper,
    count_pixels,
    count_places,
    map_scores,
    mapper_of,
    place_mapper,
    place_scores,
)
from zoo.hub.mapping import load_module_or_graph
from zoo.inference.predictor import PredictOptions
from zoo.inference.scenes import AreaOptions
from zoo.metrics.confusion import Scores
from zoo.nn.blocks import crop_padding, mirror_to_multiple
from zoo.nn.devices import choose_device
from zoo.tasks.base import ZooModel
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.own_network import plain_logits
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import PathLike
from zoo.utils.info import ModelInfo
from zoo.utils.settings import check_keys

if TYPE_CHECKING:
    from zoo.inference.onnx.graph import Graph

    Scored: TypeAlias = "ZooModel | PlainModule | Graph"

_SIZE_MULTIPLE = 32
_OPTIONS = {
    "segmentation": PredictOptions.model_fields.keys() - AreaOptions.model_fields.keys(),
    "clicks": {"crf", "device"},
    "captions": {"device"},
}
_LABEL_OPTIONS = ("ignore", "stray", "field", "outside", "line_width")


class PlainModule(nn.Module):
    """A network that takes float B×C×H×W images in 0..1, and has the bands and classes of `info` in their order."""

    stride = 1

    def __init__(self, network: nn.Module, info: ModelInfo) -> None:
        super().__init__()
        self.network, self.info = network, info

    def coarse_logits(self, images: Tensor) -> Tensor:
        logits = plain_logits(self.network, mirror_to_multiple(images, _SIZE_MULTIPLE), len(self.info.classes))
        return crop_padding(logits, images, 1)


def evaluate(
    model: nn.Module | PathLike,
    data: PathLike,
    dataset: PathLike | None = None,
    split: str = "test",
    *,
    captions: bool = False,
    objects: bool = False,
    **options: Any,
) -> Any:
    """Score a model on a split: by every labelled pixel or, if it is interactive, by simulated clicks.

    Args:
        model: A model, anything that `zoo.load` takes, an ONNX file, or a folder of predicted masks. Or any
            `nn.Module` from float B×C×H×W in 0..1 to B×K×h×w logits, with the dataset's bands and classes in order.
        data: The dataset's folder.
        dataset: The name of a shipped description, or the path of one. By default the folder's `dataset.yaml`,
            or else as much of the description that the model was trained with as fits the folder.
        split: "train", "val", "test" or "all". A folder with no split, which the model did not learn from, is all test.
        captions: Score the captions of a model that writes them, and not its map. It takes `device` alone.
        objects: Score the buildings, vehicles and road lines that `extract` finds. `data` is the `world` collection.
        **options: `tile`, `overlap`, `tta`, `crf`, `device`, `batch_size`, `precision` and `runtime`, as for `predict`.
            The precision defaults to "fp32", so that a score does not depend on the machine.
            An interactive model takes `crf` and `device` alone. `ignore`, `stray`, `field`, `outside` and
            `line_width` override the description's keys.

    Returns:
        `.miou`, `.mean_f1`, `.overall_accuracy` and `.boundary_miou` in percent, `.classes` by name, and `.confusion`.
        For an interactive model, `.noc85`, `.iou_by_clicks`, `.marks_iou` and `.objects`. For captions,
        `.natural` and `.relations`. For objects, `.building_f1`, `.vehicle_f1`, `.road_completeness` and the like.
    """
    return run_evaluation(model, data, dataset, split, captions, options, objects).scores


@dataclass(frozen=True)
class Evaluation:
    """The result of running a model on a split.

    Attributes:
        model: The model that `source` names, or None for predicted masks.
        parts: N×D counts, by image or block. `score` takes any sum of these rows.
        fingerprint: A hash of the truth, where that is not the labels of `samples`.
    """

    source: nn.Module | PathLike
    model: "Scored | None"
    protocol: Protocol
    description: DatasetConfig
    split: str
    samples: Sequence[Sample]
    options: dict[str, Any]
    parts: np.ndarray
    score: Callable[[np.ndarray], Any]
    fingerprint: str = ""

    @cached_property
    def scores(self) -> Any:
        return self.score(self.parts.sum(axis=0))

    def summarise(self, counts: np.ndarray) -> dict[str, float]:
        """Turn summed counts into the scores that a record holds."""
        scores = self.score(counts)
        headline = scores.headline()
        if self.protocol == "segmentation" and self.scores.boundary_miou is not None:
            return headline | {"boundary_miou": round(scores.boundary_miou or 0, 2)}
        return headline

    def details(self, counts: np.ndarray) -> dict[str, Any]:
        """Turn summed counts into a record's IoU by class, or by number of clicks."""
        scores = self.score(counts)
        if self.protocol == "segmentation":
            return {"classes": {name: row.iou and round(row.iou, 2) for name, row in scores.classes.items()}}
        if self.protocol == "objects":
            return {"classes": {name: round(f1, 2) for name, f1 in scores.places.items()}}
        return {"iou_by_clicks": np.round(scores.iou_by_clicks, 2).tolist()} if self.protocol == "clicks" else {}


def run_evaluation(
    source: nn.Module | PathLike,
    data: PathLike,
    dataset: PathLike | None,
    split: str,
    captions: bool,
    options: dict,
    objects: bool = False,
) -> Evaluation:
    """Run a model on a split. The arguments are those of `evaluate`."""
    root = Path(data)
    if objects:
        if captions:
            raise ZooError("Objects and captions are scored apart. Choose one.")
        return _objects_trial(source, root, split, options)
    overrides = {key: value for key, value in options.items() if key in _LABEL_OPTIONS and value is not None}
    options = {key: value for key, value in options.items() if key not in _LABEL_OPTIONS}
    model = _model_of(source, root, partial(_info_of_dataset, root, dataset, overrides))
    protocol: Protocol = "clicks" if isinstance(model, InteractiveSegmenter) else "segmentation"
    if captions:
        protocol = "captions"
    chosen = [key for key, value in options.items() if value is not False]
    check_keys(options, _OPTIONS["segmentation"], "evaluate")
    check_keys(chosen, _OPTIONS[protocol], "evaluate")
    if captions and not isinstance(model, CaptioningSegmenter):
        name = type(source).__name__ if isinstance(source, nn.Module) else source
        raise ZooError(f"{name}: writes no captions to score. Give --model msrin.")
    if model is None and chosen:
        raise ZooError(f"{source}: holds masks, which are scored as they are. Leave out --{chosen[0]}.")

    info = model.info if model else None
    run = Path(source, FILE_NAME) if model and not isinstance(source, nn.Module) else None
    described = starting_description(root, dataset, info, run if run and run.is_file() else None)
    described = described.updated(**overrides, as_boxes=False)  # masks judge better
    description, splits, _ = discover(root, described, split in ("train", "val"))
    if info and protocol != "clicks" and not described.classes:
        description = named_for_model(description, info)
    if split == "test" and is_unsplit(description, splits, info):
        warn(f"{root}: has no split, so all of it is scored.")
        split = "all"
    splits = with_captions(root, description, splits) if captions else splits
    samples = require_split(root, splits, split, "Add one, or choose another with --split.")
    description = as_model_reads(description, model.info) if model else description
    trial = partial(Evaluation, source, model, protocol, description, split, samples, options)
    if protocol == "segmentation":
        return trial(*_count_maps(source, model, samples, description, options))
    assert isinstance(model, ZooModel)
    on_device = copy.deepcopy(model).eval().to(choose_device(options.get("device", "auto")))
    if protocol == "clicks":
        assert isinstance(on_device, InteractiveSegmenter)
        return trial(count_clicks(on_device, tiles_of(samples, description), options.get("crf", False)), click_scores)
    assert isinstance(on_device, CaptioningSegmenter)
    parts, meteor = count_captions(on_device, samples, description)
    return trial(parts, partial(caption_scores, has_natural=bool(parts[:, -1].any()), meteor=meteor))


def _objects_trial(source: nn.Module | PathLike, root: Path, split: str, options: dict) -> Evaluation:
    from zoo.evaluation.objects import count_objects, object_scores, sites_of  # pyogrio loads a second GDAL

    check_keys(options, _OPTIONS["segmentation"], "evaluate")
    if isinstance(source, nn.Module) and not isinstance(source, ZooModel):
        raise ZooError(
            f"{type(source).__name__}: does not name its classes, as objects need. Give a model of this zoo."
        )
    model, sites = source if isinstance(source, ZooModel) else load_module_or_graph(source), sites_of(split)
    parts, fingerprint = count_objects(model, root, sites, options)
    score = partial(object_scores, sites=sites)
    return Evaluation(
        source, model, "objects", DatasetConfig(name="world"), split, [], options, parts, score, fingerprint
    )


def _count_maps(
    source: nn.Module | PathLike,
    model: "Scored | None",
    samples: Sequence[Sample],
    description: DatasetConfig,
    options: dict,
) -> tuple[np.ndarray, Callable[[np.ndarray], Scores]]:
    """Return the counts by image, and the function that scores their sum."""
    classes, unscored = description.class_names, description.unscored
    mapper: Mapper
    if model is None:
        mapper = masks = PredictedMasks(Path(str(source)), samples, description)
        classes, unscored = masks.classes, masks.unscored
    elif description.places:
        mapper = place_mapper(model, description, options)
    else:
        match = ClassMatch(description, model.info.classes)
        mapper = mapper_of(model, description, match, options)
        classes, unscored = match.classes, match.unscored
    if description.places:
        return count_places(mapper, samples, description), partial(place_scores, description=description)
    counts = count_pixels(mapper, samples, description, len(classes))
    return counts, partial(map_scores, classes=classes, unscored=unscored)


def _model_of(source: nn.Module | PathLike, root: Path, assume: Callable[[], ModelInfo]) -> "Scored | None":
    if isinstance(source, nn.Module):
        return source if isinstance(source, ZooModel) else PlainModule(source, assume())
    return None if holds_masks(source, root) else load_module_or_graph(source, assume)


def _info_of_dataset(root: Path, dataset: PathLike | None, overrides: dict[str, Any]) -> ModelInfo:
    """Take the classes and bands from the dataset, for a module or an ONNX file that does not name them."""
    description = discover(root, read_description(root, dataset).updated(**overrides, as_boxes=False), False)[0]
    return ModelInfo(classes=description.class_names, colors=description.display_colors, bands=description.bands)
