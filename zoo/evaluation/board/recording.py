"""Making a record from one or several evaluations."""

import hashlib
import os
import time
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from statistics import mean, stdev
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, field_validator

from zoo.data.datasets.pairs import Pair
from zoo.evaluation.board.records import Benchmark, Interval, Record, read_record
from zoo.evaluation.protocols import Evaluation, PlainModule
from zoo.geo.rasters import windows
from zoo.geo.sources import dataset_files
from zoo.hub.catalog import SHIPPED, model_files, resolve
from zoo.hub.config import checksum, read_config
from zoo.hub.loading import load
from zoo.inference.onnx import GraphError
from zoo.inference.runtime import Runtimes
from zoo.nn.devices import describe_device
from zoo.tasks.base import ZooModel
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.utils.errors import ZooError
from zoo.utils.files import Output, PathLike, reserved
from zoo.utils.settings import Settings
from zoo.utils.text import read_yaml
from zoo.utils.versions import versions

if TYPE_CHECKING:
    from zoo.inference.onnx.graph import Graph

REFERENCE_MODEL = "scattnet_v2:dlrsd"
_RESAMPLES = 1000
TIMING_TILE_SIZE = 256
TIMING_ROUNDS = 15
# These options change the speed and not the scores, so a record leaves them out.
SPEED_OPTIONS = ("device", "batch_size")
SEEDS_FILE = "seeds.yaml"
RECORD_FILE = "record.json"


def make_record(folds: Sequence[Evaluation], name: str | None = None, dataset: str | None = None) -> Record:
    """Make the record of one evaluation, or of several folds together. The first supplies the model's details."""
    first = folds[0]
    counts = np.concatenate([fold.counts for fold in folds])
    source = "" if isinstance(first.source, torch.nn.Module) else os.fspath(first.source)
    model_fields = _describe_model(first, source)
    benchmark = Benchmark(
        protocol=first.protocol,
        dataset=dataset or first.description.name,
        split=first.split,
        fingerprint=fingerprint_labels(folds),
        units=len(counts),
    )
    options = {key: value for key, value in first.options.items() if value is not False and key not in SPEED_OPTIONS}
    content = {
        "name": name or model_fields.get("shipped") or Path(source).resolve().name,
        "benchmark": benchmark,
        "scores": bootstrap(counts, first.record_scores),
        "options": options,
        "versions": versions(),
        "hardware": describe_device(torch.device("cpu")),
        **first.record_details(counts.sum(axis=0)),
        **model_fields,
    }
    return Record.parse(content, "The record")


def save_record(record: Record, path: Path, model: str, data: Path, overwrite: bool) -> None:
    """Write the record of `model` on `data`, but never over one of their files."""
    inputs = chain(model_files(model), dataset_files(data))
    with reserved([Output(path, "record", [".json"], overwrite, _is_record)], inputs):
        record.write(path)


def _is_record(path: Path) -> bool:
    try:
        read_record(path)
    except ZooError:
        return False
    return True


def bootstrap(counts: np.ndarray, scorer: Callable[[np.ndarray], dict[str, float]]) -> dict[str, Interval]:
    """Compute 95% percentile intervals by resampling the rows of N×D `counts`. `scorer` scores a sum of rows."""
    size = len(counts)
    draws = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), _RESAMPLES)
    resampled = [scorer(total) for total in draws @ counts]
    intervals = {}
    for name, value in scorer(counts.sum(axis=0)).items():
        low, high = np.percentile([scores[name] for scores in resampled], [2.5, 97.5])
        intervals[name] = Interval(*np.round([value, low, high], 4).tolist())
    return intervals


def fingerprint_labels(folds: Sequence[Evaluation]) -> str:
    """Hash the ids and decoded labels. Pixels and file formats are left out, so any faithful copy hashes alike."""
    if folds[0].fingerprint:
        return folds[0].fingerprint
    hasher = hashlib.sha256()
    for fold in folds:
        config = fold.description
        hasher.update(repr((config.class_names, sorted(config.unscored))).encode())
        for sample in sorted(fold.samples, key=lambda sample: sample.id):
            with Pair(sample, config) as pair:
                height, width = map(int, pair.scene.shape)
                hasher.update(repr((sample.id, height, width, sample.captions)).encode())
                for window in windows(height, width, 1024):
                    hasher.update(pair.labels(window).tobytes())
    return hasher.hexdigest()[:16]


def _describe_model(evaluation: Evaluation, source: str) -> dict[str, Any]:
    """Return a record's fields about the model. Predicted masks and plain modules have none."""
    model = evaluation.model
    if model is None or isinstance(model, PlainModule):
        return {}
    fields: dict[str, Any] = {
        "recipe": model.info.recipe,
        "seed": model.info.seed,
        "training_minutes": model.info.training_minutes,
        "training_hardware": model.info.hardware,
        "throughput": _throughput(model, evaluation),
    }
    if not isinstance(model, ZooModel):
        fields["parameters"] = sum(int(np.prod(tensor.dims)) for tensor in model.proto.graph.initializer)
        fields["sha256"] = checksum(Path(source).read_bytes())
        return fields
    fields["parameters"] = sum(
        tensor.numel() for name, tensor in model.named_parameters() if not name.startswith(model.training_only)
    )
    if source:
        folder = Path(resolve(source)).resolve()
        fields["sha256"] = read_config(folder).sha256
        if folder.parent.parent == SHIPPED.resolve():
            fields["shipped"] = f"{folder.parent.name}:{folder.name}"
    return fields


def _throughput(model: "ZooModel | Graph", evaluation: Evaluation) -> float | None:
    """Measure tiles a second as a ratio to the reference model's. The two take turns, so machine and load cancel."""
    if evaluation.options.get("tta") or evaluation.options.get("crf"):
        return None
    run_reference = _make_timed_call(load(REFERENCE_MODEL), "segmentation")
    run_model = _make_timed_call(model, evaluation.protocol)
    try:
        seconds = [(_time(run_reference), _time(run_model)) for _ in range(TIMING_ROUNDS)]
    except GraphError:  # another program's graph may take only its dataset's size
        return None
    reference_seconds, model_seconds = np.median(seconds, axis=0)
    return float(f"{reference_seconds / model_seconds:.3g}")


def _make_timed_call(model: "ZooModel | Graph", protocol: str) -> Callable[[], object]:
    """Return a function that maps one tile, answers a first click on it, or captions it."""
    shape = (TIMING_TILE_SIZE, TIMING_TILE_SIZE, len(model.info.bands))
    image = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    if protocol == "clicks":
        centre = TIMING_TILE_SIZE // 2
        return lambda: cast(InteractiveSegmenter, model).session(image).click(centre, centre)
    if protocol == "captions":
        return lambda: cast(CaptioningSegmenter, model).describe(image)
    runtime = Runtimes(model, "auto", "cpu", "fp32", tta=False).plain()
    return lambda: runtime(image.transpose(2, 0, 1)[None] / np.float32(255))


def _time(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


class Seeds(Settings):
    """The contents of `seeds.yaml`, which marks a folder that holds one run for each seed."""

    format: int = 1
    seeds: list[NonNegativeInt] = Field(min_length=1)

    @field_validator("seeds")
    @classmethod
    def _check_distinct(cls, seeds: list[int]) -> list[int]:
        if len(set(seeds)) < len(seeds):
            raise ValueError("a seed stands twice. Give each once.")
        return seeds


def seed_folder(folder: PathLike, seed: int) -> Path:
    return Path(folder, f"seed-{seed}")


def seeds_of(folder: PathLike) -> list[int]:
    """Read the seeds of the runs in a folder. The list is empty if the folder has no `seeds.yaml`."""
    path = Path(folder, SEEDS_FILE)
    return Seeds.parse(read_yaml(path), path).seeds if path.is_file() else []


def record_of_seeds(evaluations: Sequence[Evaluation], seeds: Sequence[int], name: str) -> Record:
    """Make one record of the mean over one evaluation per seed. The bootstrap draws the same images for all seeds."""

    def mean_scores(joined_total: np.ndarray) -> dict[str, float]:
        totals = np.split(joined_total, len(evaluations))
        scores = [evaluation.record_scores(total) for evaluation, total in zip(evaluations, totals, strict=True)]
        return {key: mean(of_seed[key] for of_seed in scores) for key in scores[0]}

    record = make_record(evaluations[:1], name)
    scores = [evaluation.record_scores(evaluation.total) for evaluation in evaluations]
    details = [evaluation.record_details(evaluation.total) for evaluation in evaluations]
    by_seed = {key: [round(of_seed[key], 4) for of_seed in scores] for key in scores[0]}
    classes = {}
    for label in record.classes:
        ious = [of_seed["classes"][label] for of_seed in details if of_seed["classes"][label] is not None]
        classes[label] = round(mean(ious), 2) if ious else None
    iou_by_clicks = np.mean([of_seed.get("iou_by_clicks", []) for of_seed in details], axis=0)
    changes = {
        "scores": bootstrap(np.hstack([evaluation.counts for evaluation in evaluations]), mean_scores),
        "seeds": list(seeds),
        "by_seed": by_seed,
        "spread": {key: round(stdev(values), 4) for key, values in by_seed.items() if len(values) > 1},
        "classes": classes,
        "iou_by_clicks": iou_by_clicks.round(2).tolist(),
        "sha256": "",
        "seed": None,
    }
    return record.model_copy(update=changes)
