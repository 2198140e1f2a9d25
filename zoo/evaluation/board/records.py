"""Result records: the JSON file behind a row of the leaderboard, and how it is made from one or several evaluations."""

import json
import re
from pathlib import Path
from typing import NamedTuple

from pydantic import Field, FiniteFloat, PositiveFloat, model_validator

from zoo.evaluation.protocols import ProtocolName
from zoo.utils.files import PACKAGE, write_text
from zoo.utils.settings import Settings
from zoo.utils.text import read_json

# The wheel holds the records inside the package; a checkout holds them beside it.
RESULTS = PACKAGE / "results" if (PACKAGE / "results").is_dir() else PACKAGE.parent / "benchmarks" / "results"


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
        return record_file(self.benchmark.protocol, self.benchmark.dataset, self.name)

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


def record_file(*words: str) -> str:
    """Join words into a record's file name, such as `segmentation-dlrsd-my-net.json`."""
    slug = re.sub(r"[\W_]+", "-", " ".join(words).lower()).strip("-")
    return f"{slug}.json"


def read_record(path: Path) -> Record:
    return Record.parse(read_json(path, "Record it again."), path)


def read_records(folder: Path) -> list[Record]:
    return [read_record(path) for path in sorted(folder.glob("*.json")) if not path.name.startswith(".")]
