"""A run's folder: what it holds beside its model, and how one run takes the place of another."""

import json
import logging
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from zoo.data.datamodule import DESCRIPTION_KEYS, DataModule
from zoo.data.datasets.description import FILE_NAME, DatasetConfig
from zoo.data.datasets.samples import Sample
from zoo.geo.sources import copy_suffix, source_files
from zoo.hub.saving import MODEL_FILES, move_model
from zoo.training.recipe import Recipe
from zoo.utils.digests import digest, file_digest, quick_digest
from zoo.utils.errors import ZooError, some, warn
from zoo.utils.files import write_texts, writing
from zoo.utils.locks import PARTIAL, is_empty, locked
from zoo.utils.progress import progress
from zoo.utils.settings import Settings
from zoo.utils.text import dump_yaml, read_json
from zoo.utils.versions import versions

log = logging.getLogger(__name__)

SAMPLES_FILE = "samples.json"
RECIPE_FILE = "recipe.yaml"
VERSIONS_FILE = "versions.yaml"
REPORT_FILE = "report.html"
CHECKPOINT = Path("checkpoints", "last.ckpt")
_LOGS = "logs"
_RECORDS = (FILE_NAME, RECIPE_FILE, SAMPLES_FILE, VERSIONS_FILE)
# A run that is to replace another trains in a numbered folder, which gets the second name while its files move up.
_REPLACEMENT, _MOVING = "replacement-", "replacement-done"


class SampleHashes(Settings):
    """A hash of each training and validation image with its labels. It stays the same if the dataset is moved."""

    format: int = 1
    samples: dict[str, str]

    @classmethod
    def of(cls, data: DataModule) -> "SampleHashes":
        named = {
            "/".join(filter(None, (folder, sample.id))): sample
            for folder, source in zip(data.settings.folders or [""], data.sources, strict=True)
            for sample in (*source.samples["train"], *source.samples["val"], *source.unlabelled)
        }
        labels_digest = cache(file_digest)  # many images may share one file
        hashes = {}
        for name, sample in progress(named.items(), desc="Noting the data", unit="image"):
            pixels = sorted(map(quick_digest, _pixel_files(sample)))
            hashes[name] = digest(pixels, [labels_digest(file) for file in _label_files(sample)], sample.captions)
        return cls(samples=hashes)

    def to_json(self) -> str:
        return json.dumps(self.model_dump(), indent=1) + "\n"


def check_same_data(run: Path, data: DataModule, hashes: SampleHashes) -> None:
    """Refuse to carry on the run in this folder with other data than it began with."""
    path = run / SAMPLES_FILE
    if not path.is_file():
        warn(f"{run}: has no {SAMPLES_FILE}, so it is too old to tell if it began on {data.root}. Check that it did.")
        return
    earlier, current = SampleHashes.parse(read_json(path, "Delete it."), path).samples, hashes.samples
    differences = {
        "missing": earlier.keys() - current.keys(),
        "new": current.keys() - earlier.keys(),
        "changed": {name for name in earlier.keys() & current.keys() if earlier[name] != current[name]},
    }
    if found := "; ".join(f"{kind}: {some(sorted(names), 3)}" for kind, names in differences.items() if names):
        raise ZooError(
            f"{data.root}: is other data than {run} began with ({found}). Give --resume that data, or start a new "
            f"run with --from {run}."
        )


def _pixel_files(sample: Sample) -> list[Path]:
    """The files that hold an image's pixels. A VRT's text has paths that may change, and a GIS adds sidecars."""
    if copy_suffix(sample.image).lower() != ".vrt":
        return [sample.image]
    return [file for file in source_files(sample.image) if file.suffix.lower() not in (".vrt", ".xml", ".ovr")]


def _label_files(sample: Sample) -> list[Path]:
    files = sample.label_files if sample.labelled else []
    attributes = [file.with_suffix(".dbf") for file in files if file.suffix.lower() == ".shp"]
    return list(filter(Path.is_file, files + attributes))


def is_run(folder: Path) -> bool:
    return (folder / RECIPE_FILE).is_file() and (folder / VERSIONS_FILE).is_file()


def working_folder(folder: Path, resume: bool) -> Path:
    """Where a run into `folder` trains: in a folder within it, if that holds a run which must stay until the end."""
    replacements = _replacements(folder)
    if resume:
        return next((path for path in reversed(replacements.values()) if (path / CHECKPOINT).is_file()), folder)
    return folder / f"{_REPLACEMENT}{max(replacements, default=0) + 1}" if is_run(folder) else folder


def _replacements(folder: Path) -> dict[int, Path]:
    """The runs that were to replace the one in `folder`, but failed or were killed, by number and oldest first."""
    endings = {path.name.removeprefix(_REPLACEMENT): path for path in folder.glob(f"{_REPLACEMENT}*")}
    return dict(sorted((int(ending), path) for ending, path in endings.items() if ending.isdecimal()))


@contextmanager
def held_for_run(folder: Path, resume: bool, overwrite: bool) -> Iterator[Path]:
    """Keep other commands out of `folder`, and yield the run's working folder.

    If the block succeeds, its run replaces the earlier one. If it fails, the earlier one is as it was.
    """
    with locked([folder / name for name in (*MODEL_FILES, *_RECORDS, REPORT_FILE)], folder):
        _finish_replacing(folder)
        working = working_folder(folder, resume)
        if not resume:
            _check_free(folder, overwrite)
        elif working != folder:
            log.info("Carrying on %s, which is to replace the run around it.", working)
        elif _replacements(folder):
            warn(f"{folder}: the run that was to replace this one saved nothing. The earlier run is carried on.")
        try:
            yield working
        except BaseException:
            if not resume and not (working / CHECKPOINT).exists():
                _discard(working, folder)
            if working != folder and is_run(working):
                log.info("%s keeps its earlier run. Give --resume in place of --overwrite to carry on the new.", folder)
            raise
        if working != folder:
            _replace(folder, working)


def _check_free(folder: Path, overwrite: bool) -> None:
    if is_run(folder):
        if not overwrite:
            raise ZooError(
                f"{folder}: holds a run. Carry on with --resume, replace it with --overwrite, or choose another."
            )
    elif not is_empty(folder):
        raise ZooError(f"{folder}: is not empty, and holds no run. Choose a new folder.")


def _discard(working: Path, folder: Path) -> None:
    """Remove a run that failed before its first checkpoint, unless it left a model or files that are not ours."""
    if working != folder:
        shutil.rmtree(working, ignore_errors=True)
    elif {path.name for path in working.iterdir()} <= {*_RECORDS, _LOGS, PARTIAL}:
        shutil.rmtree(working / _LOGS, ignore_errors=True)
        for name in _RECORDS:
            (working / name).unlink(missing_ok=True)


def _replace(folder: Path, working: Path) -> None:
    with writing(folder):
        (folder / REPORT_FILE).unlink(missing_ok=True)  # an interrupted run has none to put in its place
        shutil.rmtree(folder / _LOGS, ignore_errors=True)
        working.rename(folder / _MOVING)
    _finish_replacing(folder)


def _finish_replacing(folder: Path) -> None:
    """Move the new run's files up, and leave the user's own alone. After a kill, the next run takes this up again."""
    source = folder / _MOVING
    if source.is_dir():
        with writing(folder):
            move_model(source, folder)
            for abandoned in filter(is_run, _replacements(folder).values()):
                shutil.rmtree(abandoned)
            _merge(source, folder)


def _merge(source: Path, folder: Path) -> None:
    for entry in sorted(source.iterdir()):
        target = folder / entry.name
        if entry.name == PARTIAL:
            shutil.rmtree(entry)
        elif not (entry.is_dir() and target.is_dir()):
            entry.replace(target)
        elif re.fullmatch(r"version_\d+", entry.name):  # a logger's folder, where two runs' curves must not mix
            shutil.rmtree(target)
            entry.rename(target)
        else:
            _merge(entry, target)
    source.rmdir()


def record(folder: Path, plan: Recipe, description: DatasetConfig, hashes: SampleHashes) -> None:
    """Write what it takes to repeat the run. Loggers and callbacks that were given as objects are left out."""
    trainer = {key: value for key, value in plan.trainer.items() if _is_plain(value)}
    in_description = set() if plan.data.folders else set(DESCRIPTION_KEYS)
    stored = plan.model_copy(update={"trainer": trainer}).model_dump(mode="json", exclude={"data": in_description})
    stored["data"]["dataset"] = FILE_NAME
    texts = (description.to_yaml(), dump_yaml(stored), hashes.to_json(), dump_yaml(versions()))
    with writing(folder):
        write_texts({folder / name: text for name, text in zip(_RECORDS, texts, strict=True)})


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
