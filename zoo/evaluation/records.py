"""Result records: the JSON file behind a row of the leaderboard, and how it is made from one or several evaluations."""

import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from statistics import mean, stdev
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch
from pydantic import Field, FiniteFloat, NonNegativeInt, PositiveFloat, field_validator, model_validator

from zoo.data.reader import SampleReader
from zoo.evaluation.protocols import Evaluation, PlainModule, ProtocolName
from zoo.geo.rasters import iter_windows
from zoo.geo.sources import dataset_files
from zoo.hub.catalog import SHIPPED, model_files, resolve
from zoo.hub.config import checksum, read_config
from zoo.hub.loading import load
from zoo.inference.onnx import GraphError
from zoo.inference.runtime import RuntimeOptions, create_runtime
from zoo.nn.devices import describe_device
from zoo.tasks.base import ZooModel
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.utils.errors import ZooError
from zoo.utils.files import PACKAGE, Output, PathLike, reserve_outputs, write_text
from zoo.utils.settings import Settings
from zoo.utils.text import read_json, read_yaml
from zoo.utils.versions import versions

if TYPE_CHECKING:
    from zoo.inference.onnx.graph import OnnxModel

# The wheel holds the records inside the package; a checkout holds them beside it.
RESULTS_FOLDER = PACKAGE / "results" if (PACKAGE / "results").is_dir() else PACKAGE.parent / "benchmarks" / "results"


class Benchmark(Settings):
    """A protocol on a split of a dataset. Only records with equal benchmarks are ranked together.

    Attributes:
        fingerprint: A hash of the split's ids and its decoded labels.
        units: The number of images, or blocks of a scene, that the bootstrap resampled.
    """

    protocol: ProtocolName
    dataset: str
    split: str
    fingerprint: str = Field(pattern=r"^[0-9a-f]{16}$")
    units: int


class Interval(NamedTuple):
    """A score, and the ends of its 95% bootstrap interval."""

    value: FiniteFloat
    low: FiniteFloat
    high: FiniteFloat


class Record(Settings):
    """One model's result on one benchmark. `docs/benchmarks.md` explains the fields."""

    format: int = 1
    name: str = Field(min_length=1, max_length=120)
    benchmark: Benchmark
    scores: dict[str, Interval] = Field(min_length=1)
    classes: dict[str, FiniteFloat | None] = Field(default_factory=dict)
    iou_by_clicks: list[FiniteFloat] = Field(default_factory=list)
    options: dict[str, bool | int | str] = Field(default_factory=dict)
    shipped: str = ""
    sha256: str = ""
    parameters: int | None = None
    throughput: PositiveFloat | None = None
    training_minutes: float | None = None
    training_hardware: str = ""
    seed: int | None = None
    seeds: list[int] = Field(default_factory=list)
    by_seed: dict[str, list[FiniteFloat]] = Field(default_factory=dict)
    spread: dict[str, FiniteFloat] = Field(default_factory=dict)
    recipe: str = ""
    versions: dict[str, str] = Field(default_factory=dict)
    hardware: str = ""

    @model_validator(mode="after")
    def _check_seeds(self) -> "Record":
        if self.seeds and any(len(self.by_seed.get(name, ())) != len(self.seeds) for name in self.scores):
            raise ValueError("give by_seed a value of each score for each of the seeds.")
        return self

    @property
    def file_name(self) -> str:
        return record_file_name(self.benchmark.protocol, self.benchmark.dataset, self.name)

    def headline(self) -> dict[str, float]:
        """Return the scores without their intervals."""
        return {name: interval.value for name, interval in self.scores.items()}

    def write(self, path: Path) -> None:
        """Write the record as JSON, with one field or score on each line, so that diffs are easy to review."""
        unused = None if self.seeds else {"seeds", "by_seed", "spread"}
        fields = {name: _compact_json(value) for name, value in self.model_dump(exclude=unused).items()}
        scores = {name: _compact_json(interval) for name, interval in self.scores.items()}
        fields["scores"] = _multiline_json(scores, indent="  ")
        write_text(path, _multiline_json(fields, indent="") + "\n")


def _compact_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _multiline_json(items: dict[str, str], indent: str) -> str:
    """Join values that are already JSON into an object with one key on each line."""
    lines = ",\n".join(f"{indent}  {_compact_json(key)}: {text}" for key, text in items.items())
    return f"{{\n{lines}\n{indent}}}"


def record_file_name(*words: str) -> str:
    """Join words into a record's file name, such as `segmentation-dlrsd-my-net.json`."""
    slug = re.sub(r"[\W_]+", "-", " ".join(words).lower()).strip("-")
    return f"{slug}.json"


def read_record(path: Path) -> Record:
    return Record.parse(read_json(path, "Record it again."), path)


def read_records(folder: Path) -> list[Record]:
    return [read_record(path) for path in sorted(folder.glob("*.json")) if not path.name.startswith(".")]


REFERENCE_MODEL = "scattnet_v2:dlrsd"
BOOTSTRAP_RESAMPLES = 1000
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
    with reserve_outputs([Output(path, "record", [".json"], overwrite, _is_record)], inputs):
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
    draws = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), BOOTSTRAP_RESAMPLES)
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
            with SampleReader(sample, config) as pair:
                height, width = map(int, pair.scene.shape)
                hasher.update(repr((sample.id, height, width, sample.captions)).encode())
                for window in iter_windows(height, width, 1024):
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
        "throughput": _measure_throughput(model, evaluation),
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


def _measure_throughput(model: "ZooModel | OnnxModel", evaluation: Evaluation) -> float | None:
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


def _make_timed_call(model: "ZooModel | OnnxModel", protocol: str) -> Callable[[], object]:
    """Return a function that maps one tile, answers a first click on it, or captions it."""
    shape = (TIMING_TILE_SIZE, TIMING_TILE_SIZE, len(model.info.bands))
    image = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    if protocol == "clicks":
        centre = TIMING_TILE_SIZE // 2
        return lambda: cast(InteractiveSegmenter, model).session(image).click(centre, centre)
    if protocol == "captions":
        return lambda: cast(CaptioningSegmenter, model).describe(image)
    # Modules are timed in PyTorch, which runs all of them.
    options = RuntimeOptions(runtime="torch" if isinstance(model, ZooModel) else "auto", device="cpu", precision="fp32")
    runtime = create_runtime(model, options)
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


def read_seeds(folder: PathLike) -> list[int]:
    """Read the seeds of the runs in a folder. The list is empty if the folder has no `seeds.yaml`."""
    path = Path(folder, SEEDS_FILE)
    return Seeds.parse(read_yaml(path), path).seeds if path.is_file() else []


def make_seeds_record(evaluations: Sequence[Evaluation], seeds: Sequence[int], name: str) -> Record:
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
