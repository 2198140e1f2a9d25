"""Making a record: a model's scores with their intervals, and its size, speed and training."""

import hashlib
import os
import time
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from zoo.core.errors import ZooError
from zoo.core.outputs import Output, reserved
from zoo.core.versions import versions
from zoo.data.datasets.pairs import Pair
from zoo.data.imagery.rasters import windows
from zoo.data.inputs import dataset_files
from zoo.evaluation.board.records import Benchmark, Interval, Record, read_record
from zoo.evaluation.plain_module import PlainModule
from zoo.evaluation.protocols import Trial
from zoo.hub.catalog import SHIPPED, model_files, resolve
from zoo.hub.config import checksum, read_config
from zoo.hub.loading import load
from zoo.inference.choosing import Runtimes
from zoo.inference.onnx import GraphError
from zoo.nn.devices import describe_device
from zoo.tasks.base import ZooModel
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.interactive.module import InteractiveSegmenter

if TYPE_CHECKING:
    from zoo.inference.onnx.graph import Graph

REFERENCE = "scattnet_v2:dlrsd"
_RESAMPLES = 1000
_TIMED_SIDE, _TIMED_ROUNDS = 256, 15
_SPEED_ONLY = ("device", "batch_size")


def make_record(trials: Sequence[Trial], name: str | None = None, dataset: str | None = None) -> Record:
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


def fingerprint(trials: Sequence[Trial]) -> str:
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


def _facts(trial: Trial, source: str) -> dict[str, Any]:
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


def _throughput(model: "ZooModel | Graph", trial: Trial) -> float | None:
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
