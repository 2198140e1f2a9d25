"""The run folder: its files, the check that a resumed run has the same data, and replacing a run safely.

A run that replaces another trains in a subfolder `replacement-N`, so the old run stays whole until the new one ends.
The subfolder is then renamed to `replacement-done`, and its files move up. If that is killed, the next run finishes it.
"""

import json
import logging
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from zoo.data.config import DESCRIPTION_FILE, DatasetConfig
from zoo.data.datamodule import DESCRIPTION_KEYS, DataModule
from zoo.data.samples import Sample
from zoo.geo.sources import copy_suffix, source_files
from zoo.hub.saving import MODEL_FILES, move_model
from zoo.training.recipe import Recipe
from zoo.utils.errors import ZooError, format_list, warn
from zoo.utils.files import digest, file_digest, guarded_write, quick_digest, write_texts
from zoo.utils.locks import WORKSPACES_FOLDER, is_empty_folder, lock_outputs
from zoo.utils.progress import progress
from zoo.utils.settings import Settings
from zoo.utils.text import dump_yaml, read_json
from zoo.utils.versions import versions

log = logging.getLogger(__name__)

SAMPLES_FILE = "samples.json"
RECIPE_FILE = "recipe.yaml"
VERSIONS_FILE = "versions.yaml"
REPORT_FILE = "report.html"
CHECKPOINT_FILE = Path("checkpoints", "last.ckpt")
LOGS_FOLDER = "logs"
METADATA_FILES = (DESCRIPTION_FILE, RECIPE_FILE, SAMPLES_FILE, VERSIONS_FILE)
REPLACEMENT_PREFIX = "replacement-"
FINISHED_REPLACEMENT = "replacement-done"


def is_run(folder: Path) -> bool:
    """Return whether `zoo.fit` has started a run in this folder."""
    return (folder / RECIPE_FILE).is_file() and (folder / VERSIONS_FILE).is_file()


def write_metadata(folder: Path, recipe: Recipe, config: DatasetConfig, hashes: "SampleHashes") -> None:
    """Write the files that it takes to repeat the run. Loggers and callbacks given as objects are left out."""
    trainer = {key: value for key, value in recipe.trainer.items() if _is_serializable(value)}
    in_description = set() if recipe.data.folders else set(DESCRIPTION_KEYS)
    content = recipe.model_copy(update={"trainer": trainer}).model_dump(mode="json", exclude={"data": in_description})
    content["data"]["dataset"] = DESCRIPTION_FILE
    texts = {
        folder / DESCRIPTION_FILE: config.to_yaml(),
        folder / RECIPE_FILE: dump_yaml(content),
        folder / SAMPLES_FILE: json.dumps(hashes.model_dump(), indent=1) + "\n",
        folder / VERSIONS_FILE: dump_yaml(versions()),
    }
    with guarded_write(folder):
        write_texts(texts)


def _is_serializable(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


class SampleHashes(Settings):
    """The contents of `samples.json`: a hash of each training and validation image with its labels."""

    format: int = 1
    samples: dict[str, str]


def hash_samples(datamodule: DataModule) -> SampleHashes:
    """Hash the data that a run learns from. The result stays the same if the dataset is moved."""
    samples = {}
    for folder, source in zip(datamodule.settings.folders or [""], datamodule.sources, strict=True):
        for sample in (*source.samples["train"], *source.samples["val"], *source.unlabelled):
            samples[f"{folder}/{sample.id}" if folder else sample.id] = sample
    hash_labels = cache(file_digest)  # many images may share one file
    hashes = {}
    for name, sample in progress(samples.items(), desc="Noting the data", unit="image"):
        pixels = sorted(quick_digest(path) for path in _pixel_files(sample))
        labels = [hash_labels(path) for path in _label_files(sample)]
        hashes[name] = digest(pixels, labels, sample.captions)
    return SampleHashes(samples=hashes)


def check_same_data(run: Path, root: Path, hashes: SampleHashes) -> None:
    """Refuse to resume a run if the dataset at `root`, with these hashes, is not the one that it began with."""
    path = run / SAMPLES_FILE
    if not path.is_file():
        warn(f"{run}: has no {SAMPLES_FILE}, so there is no telling if it began on {root}. Check that it did.")
        return
    stored = SampleHashes.parse(read_json(path, "Delete it."), path).samples
    current = hashes.samples
    differences = {
        "missing": stored.keys() - current.keys(),
        "new": current.keys() - stored.keys(),
        "changed": {name for name in stored.keys() & current.keys() if stored[name] != current[name]},
    }
    details = [f"{kind}: {format_list(sorted(names), 3)}" for kind, names in differences.items() if names]
    if details:
        raise ZooError(
            f"{root}: is other data than {run} began with ({'; '.join(details)}). Give --resume that data, or start a "
            f"new run with --from {run}."
        )


def _pixel_files(sample: Sample) -> list[Path]:
    """List the files that hold an image's pixels. A VRT's text has paths that may change, and a GIS adds sidecars."""
    if copy_suffix(sample.image).lower() != ".vrt":
        return [sample.image]
    return [path for path in source_files(sample.image) if path.suffix.lower() not in (".vrt", ".xml", ".ovr")]


def _label_files(sample: Sample) -> list[Path]:
    if not sample.labelled:
        return []
    attribute_tables = [path.with_suffix(".dbf") for path in sample.label_files if path.suffix.lower() == ".shp"]
    return [path for path in sample.label_files + attribute_tables if path.is_file()]


@contextmanager
def lock_run_folder(folder: Path, resume: bool, overwrite: bool) -> Iterator[Path]:
    """Keep other commands out of `folder`, and yield the folder to train in.

    If the block succeeds, its run replaces the earlier one. If it fails, the earlier one is unchanged.
    """
    with lock_outputs([folder / name for name in (*MODEL_FILES, *METADATA_FILES, REPORT_FILE)], folder):
        _finish_replacement(folder)
        workdir = find_workdir(folder, resume)
        is_replacement = workdir != folder
        if not resume:
            _check_available(folder, overwrite)
        elif is_replacement:
            log.info("Carrying on %s, which is to replace the run around it.", workdir)
        elif _list_replacements(folder):
            warn(f"{folder}: the run that was to replace this one saved nothing. The earlier run is carried on.")
        try:
            yield workdir
        except BaseException:
            if not resume and not (workdir / CHECKPOINT_FILE).exists():
                _remove_failed_run(workdir, is_replacement)
            if is_replacement and is_run(workdir):
                log.info("%s keeps its earlier run. Give --resume in place of --overwrite to carry on the new.", folder)
            raise
        if is_replacement:
            _replace_run(folder, workdir)


def find_workdir(folder: Path, resume: bool) -> Path:
    """Return the folder to train in: `folder` itself, or a subfolder if the run is to replace another."""
    replacements = _list_replacements(folder)
    if resume:
        resumable = [path for path in replacements.values() if (path / CHECKPOINT_FILE).is_file()]
        return resumable[-1] if resumable else folder
    if is_run(folder):
        return folder / f"{REPLACEMENT_PREFIX}{max(replacements, default=0) + 1}"
    return folder


def has_unfinished_replacement(folder: Path) -> bool:
    return any(folder.glob(f"{REPLACEMENT_PREFIX}*"))


def _list_replacements(folder: Path) -> dict[int, Path]:
    """Return the replacements in `folder` that failed or were killed, by number and oldest first."""
    replacements = {}
    for path in folder.glob(f"{REPLACEMENT_PREFIX}*"):
        number = path.name.removeprefix(REPLACEMENT_PREFIX)
        if number.isdecimal():
            replacements[int(number)] = path
    return dict(sorted(replacements.items()))


def _check_available(folder: Path, overwrite: bool) -> None:
    if is_run(folder) and not overwrite:
        raise ZooError(
            f"{folder}: holds a run. Carry on with --resume, replace it with --overwrite, or choose another."
        )
    if not is_run(folder) and not is_empty_folder(folder):
        raise ZooError(f"{folder}: is not empty, and holds no run. Choose a new folder.")


def _remove_failed_run(workdir: Path, is_replacement: bool) -> None:
    """Remove a run that failed before its first checkpoint, unless it left a model or files that are not ours."""
    if is_replacement:
        shutil.rmtree(workdir, ignore_errors=True)
    elif {path.name for path in workdir.iterdir()} <= {*METADATA_FILES, LOGS_FOLDER, WORKSPACES_FOLDER}:
        shutil.rmtree(workdir / LOGS_FOLDER, ignore_errors=True)
        for name in METADATA_FILES:
            (workdir / name).unlink(missing_ok=True)


def _replace_run(folder: Path, workdir: Path) -> None:
    with guarded_write(folder):
        (folder / REPORT_FILE).unlink(missing_ok=True)  # an interrupted run has none to put in its place
        shutil.rmtree(folder / LOGS_FOLDER, ignore_errors=True)
        workdir.rename(folder / FINISHED_REPLACEMENT)
    _finish_replacement(folder)


def _finish_replacement(folder: Path) -> None:
    """Move the files of a finished replacement up into `folder`, and leave the user's own files alone."""
    source = folder / FINISHED_REPLACEMENT
    if not source.is_dir():
        return
    with guarded_write(folder):
        move_model(source, folder)
        for abandoned in _list_replacements(folder).values():
            if is_run(abandoned):
                shutil.rmtree(abandoned)
        _move_tree(source, folder)


def _move_tree(source: Path, folder: Path) -> None:
    for entry in sorted(source.iterdir()):
        target = folder / entry.name
        if entry.name == WORKSPACES_FOLDER:
            shutil.rmtree(entry)
        elif not (entry.is_dir() and target.is_dir()):
            entry.replace(target)
        elif re.fullmatch(r"version_\d+", entry.name):  # a logger's folder, where two runs' curves must not mix
            shutil.rmtree(target)
            entry.rename(target)
        else:
            _move_tree(entry, target)
    source.rmdir()
