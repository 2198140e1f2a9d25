"""The folder of a recipe that ran with several seeds, and their one record."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mean, stdev

import numpy as np
from pydantic import Field, NonNegativeInt, field_validator

from zoo.core.files import PathLike
from zoo.core.settings import Settings
from zoo.core.text import read_yaml
from zoo.evaluation.board.recording import bootstrap, make_record
from zoo.evaluation.board.records import Record
from zoo.evaluation.protocols import Trial

SEEDS_FILE, RECORD_FILE = "seeds.yaml", "record.json"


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


def record_of_seeds(trials: Sequence[Trial], seeds: Sequence[int], name: str) -> Record:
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
