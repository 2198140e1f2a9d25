"""Making a record: the scores of a model, or of a recipe's seeds, with their intervals and facts."""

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

REFERENCE = "scattnet_v2:dlrsd"
_RESAMPLES = 1000
_TIMED_SIDE, _TIMED_ROUNDS = 256, 15
_SPEED_ONLY = ("device", "batch_size")
SEEDS_FILE, RECORD_FILE = "seeds.yaml", "record.json"


def make_record(trials: Sequence[Evaluation], name: str | None = None, dataset: str | None = None) -> Record:
    """Make the record of one trial, or of several folds together. The first fold supplies the model's details."""
    first = trials[0]
    parts = np.concatenate([trial.parts for trial in trials])
    source = "" if isinstance(first.source, torch.nn.Module) else os.fspath(first.source)
    facts = _facts(first, source)
    benchmark = Benchmark(
        protocol=first.protocol,
        dataset=dataset or first.description.name,
        split=first.split,
        fingerprint=fingerprint(trials),
        units=len(parts),
    )
    content = {
        "name": name or facts.get("shipped") or Path(source).resolve().name,
        "benchmark": benchmark,
        "scores": bootstrap(parts, first.summarise),
        **first.details(parts.sum(axis=0)),
        "options": {
            key: value for key, value in first.options.items() if value is not False and key not in _SPEED_ONLY
        },
        "versions": versions(),
        "hardware": describe_device(torch.device("cpu")),
    }
    return Record.parse(content | facts, "The record")


def save_record(record: Record, path: Path, model: str, data: Path, overwrite: bool) -> None:
    """Write the record of `model` on `data`, but never over a file of theirs."""
    inputs = chain(model_files(model), dataset_files(data))
    with reserved([Output(path, "record", [".json"], overwrite, _is_record)], inputs):
        record.write(path)


def _is_record(path: Path) -> bool:
    try:
        read_record(path)
    except ZooError:
        return False
    return True


def bootstrap(parts: np.ndarray, summarise: Callable[[np.ndarray], dict[str, float]]) -> dict[str, Interval]:
    """Compute percentile intervals from the N×D counts of N units. `summarise` turns a sum of rows into scores."""
    draws = np.random.default_rng(0).multinomial(len(parts), np.full(len(parts), 1 / len(parts)), _RESAMPLES)
    resampled = [summarise(total) for total in draws @ parts]
    intervals = {}
    for name, value in summarise(parts.sum(axis=0)).items():
        low, high = np.percentile([scores[name] for scores in resampled], [2.5, 97.5])
        intervals[name] = Interval(*np.round([value, low, high], 4).tolist())
    return intervals


def fingerprint(trials: Sequence[Evaluation]) -> str:
    """Hash the ids and decoded labels. Pixels and file formats are left out, so any faithful copy hashes alike."""
    if trials[0].fingerprint:
        return trials[0].fingerprint
    digest = hashlib.sha256()
    for trial in trials:
        digest.update(repr((trial.description.class_names, sorted(trial.description.unscored))).encode())
        for sample in sorted(trial.samples, key=lambda sample: sample.id):
            with Pair(sample, trial.description) as pair:
                digest.update(repr((sample.id, *map(int, pair.scene.shape), sample.captions)).encode())
                for window in windows(*pair.scene.shape, 1024):
                    digest.update(pair.labels(window).tobytes())
    return digest.hexdigest()[:16]


def _facts(trial: Evaluation, source: str) -> dict[str, Any]:
    model = trial.model
    if model is None or isinstance(model, PlainModule):
        return {}
    facts = {key: getattr(model.info, key) for key in ("training_minutes", "seed", "recipe")}
    facts |= {"training_hardware": model.info.hardware, "throughput": _throughput(model, trial)}
    if not isinstance(model, ZooModel):
        weights = sum(int(np.prod(tensor.dims)) for tensor in model.proto.graph.initializer)
        return facts | {"parameters": weights, "sha256": checksum(Path(source).read_bytes())}
    facts["parameters"] = sum(
        tensor.numel() for name, tensor in model.named_parameters() if not name.startswith(model.training_only)
    )
    if source:
        folder = Path(resolve(source)).resolve()
        facts["sha256"] = read_config(folder).sha256
        if folder.parent.parent == SHIPPED.resolve():
            facts["shipped"] = f"{folder.parent.name}:{folder.name}"
    return facts


def _throughput(model: "ZooModel | Graph", trial: Evaluation) -> float | None:
    """Tiles a second, as a ratio to the reference model's. The two take turns, so machine and load nearly cancel."""
    if any(trial.options.get(key) for key in ("tta", "crf")):
        return None
    jobs = [_job(load(REFERENCE), "segmentation"), _job(model, trial.protocol)]
    seconds = []
    for job in jobs * _TIMED_ROUNDS:
        start = time.perf_counter()
        try:
            job()
        except GraphError:  # another program's graph may take only its dataset's size
            return None
        seconds.append(time.perf_counter() - start)
    return float(f"{np.median(seconds[::2]) / np.median(seconds[1::2]):.3g}")


def _job(model: "ZooModel | Graph", protocol: str) -> Callable[[], object]:
    """Return the call to time: it maps one tile, answers a first click on it, or captions it."""
    shape = (_TIMED_SIDE, _TIMED_SIDE, len(model.info.bands))
    image = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    if protocol == "clicks":
        return lambda: cast(InteractiveSegmenter, model).session(image).click(_TIMED_SIDE // 2, _TIMED_SIDE // 2)
    if protocol == "captions":
        return lambda: cast(CaptioningSegmenter, model).describe(image)
    runtime = Runtimes(model, "auto", "cpu", "fp32", tta=False).plain()
    return lambda: runtime(image.transpose(2, 0, 1)[None] / np.float32(255))


class Seeds(Settings):
    """The contents of `seeds.yaml`."""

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
    """The seeds of the runs in a folder, or none if it is no folder of seeds."""
    path = Path(folder, SEEDS_FILE)
    return Seeds.parse(read_yaml(path), path).seeds if path.is_file() else []


def record_of_seeds(trials: Sequence[Evaluation], seeds: Sequence[int], name: str) -> Record:
    """One record of the mean over a trial for each seed. Its intervals draw the same images for all seeds."""

    def summarise(counts: np.ndarray) -> dict[str, float]:
        each = [trial.summarise(part) for trial, part in zip(trials, np.split(counts, len(trials)), strict=True)]
        return {key: mean(scores[key] for scores in each) for key in each[0]}

    record = make_record(trials[:1], name)
    scores = [trial.summarise(trial.parts.sum(axis=0)) for trial in trials]
    by_seed = {key: [round(seed[key], 4) for seed in scores] for key in scores[0]}
    details = [trial.details(trial.parts.sum(axis=0)) for trial in trials]
    by_class = {label: [seed["classes"][label] for seed in details] for label in record.classes}
    by_clicks = np.mean([seed.get("iou_by_clicks", []) for seed in details], axis=0)
    changes = {
        "scores": bootstrap(np.hstack([trial.parts for trial in trials]), summarise),
        "seeds": list(seeds),
        "by_seed": by_seed,
        "spread": {key: round(stdev(values), 4) for key, values in by_seed.items() if len(values) > 1},
        "classes": {label: _mean_of_known(ious) for label, ious in by_class.items()},
        "iou_by_clicks": by_clicks.round(2).tolist(),
        "sha256": "",
        "seed": None,
    }
    return record.model_copy(update=changes)


def _mean_of_known(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(mean(known), 2) if known else None
