"""`zoo.evaluate`: open a model and a dataset, and run the protocol that suits the model's task."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

import numpy as np
from torch import Tensor, nn

from zoo import registry
from zoo.data.config import DESCRIPTION_FILE, DatasetConfig, adapt_to_model, read_description
from zoo.data.discovery import discover
from zoo.data.labels.captions import attach_captions
from zoo.data.layouts import is_raster
from zoo.data.samples import Sample, require_split
from zoo.evaluation.captions import evaluate_captions
from zoo.evaluation.clicks import count_clicks, iter_labelled_tiles, score_click_counts
from zoo.evaluation.dataset import infer_class_names, is_unsplit, resolve_dataset_config
from zoo.evaluation.segmentation import evaluate_masks, evaluate_model
from zoo.hub.catalog import load_module_or_onnx, models_tagged
from zoo.hub.config import CONFIG_FILE
from zoo.inference.predictor import PredictOptions
from zoo.inference.scenes import AreaOptions
from zoo.nn.blocks import crop_padding, mirror_to_multiple
from zoo.nn.devices import choose_device
from zoo.tasks.base import ZooModel
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.custom_network import compute_logits
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import PathLike
from zoo.utils.info import ModelInfo
from zoo.utils.settings import check_keys

if TYPE_CHECKING:
    from zoo.inference.onnx.graph import OnnxModel

    EvaluatedModel: TypeAlias = "ZooModel | PlainModule | OnnxModel"

ProtocolName = Literal["segmentation", "objects", "counts", "clicks", "captions"]
ModelT = TypeVar("ModelT", bound=ZooModel)

PREDICT_OPTIONS = PredictOptions.model_fields.keys() - AreaOptions.model_fields.keys()
PROTOCOL_OPTIONS = {"segmentation": PREDICT_OPTIONS, "clicks": {"crf", "device"}, "captions": {"device"}}
LABEL_OPTIONS = ("ignore", "stray", "field", "outside", "line_width")
SIZE_MULTIPLE = 32


@dataclass(frozen=True)
class Evaluation:
    """The result of running a model on a split, with all that a record needs.

    Attributes:
        model: The model that `source` names, or None for predicted masks.
        counts: N×D statistics, with a row per image or block.
        scorer: Computes the scores from any sum of those rows, which lets them be bootstrapped.
        fingerprint: A hash of the truth, where that is not the labels of `samples`.
    """

    source: nn.Module | PathLike
    model: "EvaluatedModel | None"
    protocol: ProtocolName
    description: DatasetConfig
    split: str
    samples: Sequence[Sample]
    options: dict[str, Any]
    counts: np.ndarray
    scorer: Callable[[np.ndarray], Any]
    fingerprint: str = ""

    @cached_property
    def total(self) -> np.ndarray:
        return self.counts.sum(axis=0)

    @cached_property
    def scores(self) -> Any:
        return self.scorer(self.total)

    def record_scores(self, total: np.ndarray) -> dict[str, float]:
        """Compute the scores that a record holds from a sum of rows of `counts`."""
        scores = self.scorer(total)
        headline = scores.headline()
        if self.protocol == "segmentation" and self.scores.boundary_miou is not None:
            headline["boundary_miou"] = round(scores.boundary_miou or 0, 2)
        return headline

    def record_details(self, total: np.ndarray) -> dict[str, Any]:
        """Compute a record's `classes` or `iou_by_clicks` from a sum of rows of `counts`."""
        scores = self.scorer(total)
        if self.protocol == "segmentation":
            ious = {name: row.iou for name, row in scores.classes.items()}
            return {"classes": {name: None if iou is None else round(iou, 2) for name, iou in ious.items()}}
        if self.protocol == "objects":
            return {"classes": {name: round(f1, 2) for name, f1 in scores.places.items()}}
        if self.protocol == "counts":
            shares = scores.found_once
            return {"classes": {name: None if share is None else round(share, 2) for name, share in shares.items()}}
        if self.protocol == "clicks":
            return {"iou_by_clicks": np.round(scores.iou_by_clicks, 2).tolist()}
        return {}


class PlainModule(nn.Module):
    """Wraps any network from float B×C×H×W in 0..1 to logits, whose bands and classes are those of `info` in order."""

    stride = 1

    def __init__(self, network: nn.Module, info: ModelInfo) -> None:
        super().__init__()
        self.network = network
        self.info = info

    def coarse_logits(self, images: Tensor) -> Tensor:
        logits = compute_logits(self.network, mirror_to_multiple(images, SIZE_MULTIPLE), len(self.info.classes))
        return crop_padding(logits, images, 1)


def run_evaluation(
    source: nn.Module | PathLike,
    data: PathLike,
    dataset: PathLike | None = None,
    split: str = "test",
    captions: bool = False,
    options: dict[str, Any] | None = None,
    objects: bool = False,
) -> Evaluation:
    """Run a model on a split. The arguments are those of `evaluate`."""
    root = Path(data)
    options = options or {}
    if objects and captions:
        raise ZooError("Objects and captions are scored apart. Choose one.")
    if objects:
        return _evaluate_objects(source, root, split, options)

    overrides = {key: value for key, value in options.items() if key in LABEL_OPTIONS and value is not None}
    overrides["as_boxes"] = False  # where there are masks, score against them
    options = {key: value for key, value in options.items() if key not in LABEL_OPTIONS}
    model = _open_model(source, root, partial(_info_from_dataset, root, dataset, overrides))
    protocol = _choose_protocol(source, model, captions, options)

    info = model.info if model else None
    run_description = _find_run_description(source) if model else None
    stated = resolve_dataset_config(root, dataset, info, run_description).updated(**overrides)
    config, splits, _ = discover(root, stated, split in ("train", "val"))
    if info and protocol != "clicks" and not stated.classes:
        config = infer_class_names(config, info)
    if split == "test" and is_unsplit(config, splits, info):
        warn(f"{root}: has no split, so all of it is scored.")
        split = "all"
    if captions:
        splits = attach_captions(root, config, splits)
    samples = require_split(root, splits, split, "Add one, or choose another with --split.")
    if info:
        config = adapt_to_model(config, info)

    scorer: Callable[[np.ndarray], Any]
    if model is None:
        counts, scorer = evaluate_masks(Path(str(source)), samples, config)
    elif captions and isinstance(model, CaptioningSegmenter):
        counts, scorer = evaluate_captions(_copy_to_device(model, options), samples, config)
    elif isinstance(model, InteractiveSegmenter):
        counts = count_clicks(
            _copy_to_device(model, options), iter_labelled_tiles(samples, config), options.get("crf", False)
        )
        scorer = score_click_counts
    elif config.objects:
        from zoo.evaluation.counts import count_samples, score_counts  # pyogrio loads a second GDAL

        protocol = "counts"
        counts, scorer = count_samples(model, samples, config, options), partial(score_counts, config=config)
    else:
        counts, scorer = evaluate_model(model, samples, config, options)
    return Evaluation(source, model, protocol, config, split, samples, options, counts, scorer)


def _evaluate_objects(source: nn.Module | PathLike, root: Path, split: str, options: dict[str, Any]) -> Evaluation:
    from zoo.evaluation.objects import count_objects, get_sites, score_object_counts  # pyogrio loads a second GDAL

    check_keys(options, PREDICT_OPTIONS, "evaluate")
    if isinstance(source, nn.Module) and not isinstance(source, ZooModel):
        name = type(source).__name__
        raise ZooError(f"{name}: does not name its classes, as objects need. Give a model of this zoo.")
    model = source if isinstance(source, ZooModel) else load_module_or_onnx(source)
    sites = get_sites(split)
    counts, fingerprint = count_objects(model, root, sites, options)
    scorer = partial(score_object_counts, sites=sites)
    config = DatasetConfig(name="world")
    return Evaluation(source, model, "objects", config, split, [], options, counts, scorer, fingerprint)


def _open_model(
    source: nn.Module | PathLike, root: Path, default_info: Callable[[], ModelInfo]
) -> "EvaluatedModel | None":
    """Return the model that `source` is or names, or None if it is a folder of predicted masks."""
    if isinstance(source, ZooModel):
        return source
    if isinstance(source, nn.Module):
        return PlainModule(source, default_info())
    if _is_mask_folder(source, root):
        return None
    return load_module_or_onnx(source, default_info)


def _is_mask_folder(source: PathLike, data: Path) -> bool:
    """A model's name wins over a folder of that name. A model's tag wins over a folder that contains `data`."""
    folder = Path(source)
    if source in registry.entries() or (folder / CONFIG_FILE).exists() or (folder / "recipe.yaml").exists():
        return False
    if models_tagged(str(source)) and data.resolve().is_relative_to(folder.resolve()):
        return False
    return any(is_raster(path) for path in folder.rglob("*"))


def _info_from_dataset(root: Path, dataset: PathLike | None, overrides: dict[str, Any]) -> ModelInfo:
    """Take the classes and bands from the dataset, for a module or an ONNX file that does not name them."""
    config, _, _ = discover(root, read_description(root, dataset).updated(**overrides), False)
    return ModelInfo(classes=config.class_names, colors=config.display_colors, bands=config.bands)


def _choose_protocol(
    source: nn.Module | PathLike, model: "EvaluatedModel | None", captions: bool, options: dict[str, Any]
) -> ProtocolName:
    """Return the protocol, and refuse options that it does not take."""
    protocol: ProtocolName = "segmentation"
    if captions:
        protocol = "captions"
    elif isinstance(model, InteractiveSegmenter):
        protocol = "clicks"
    enabled = [key for key, value in options.items() if value is not False]
    check_keys(options, PREDICT_OPTIONS, "evaluate")
    check_keys(enabled, PROTOCOL_OPTIONS[protocol], "evaluate")
    if captions and not isinstance(model, CaptioningSegmenter):
        name = type(source).__name__ if isinstance(source, nn.Module) else source
        raise ZooError(f"{name}: writes no captions to score. Give --model msrin.")
    if model is None and enabled:
        raise ZooError(f"{source}: holds masks, which are scored as they are. Leave out --{enabled[0]}.")
    return protocol


def _find_run_description(source: nn.Module | PathLike) -> Path | None:
    if isinstance(source, nn.Module):
        return None
    path = Path(source, DESCRIPTION_FILE)
    return path if path.is_file() else None


def _copy_to_device(model: ModelT, options: dict[str, Any]) -> ModelT:
    return copy.deepcopy(model).eval().to(choose_device(options.get("device", "auto")))
