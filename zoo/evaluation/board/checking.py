"""Verifying the records of the shipped models by scoring those again."""

import io
import math
import multiprocessing
import sys
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from zoo.evaluation.board.recording import fingerprint_labels
from zoo.evaluation.board.records import Record
from zoo.evaluation.protocols import run_evaluation
from zoo.hub.catalog import list_models, resolve
from zoo.hub.config import read_config
from zoo.utils.errors import ZooError

# Datasets that share the folder of another.
DATASET_FOLDERS = {"dlrsd": "ucm", "dlrsd_objects": "ucm", "world_buildings": "world"}
# CPUs differ in rounding, and where that changes a cut, a click or a word, all that follows changes too.
RELATIVE_TOLERANCES = {"segmentation": 0.002, "objects": 0.01, "clicks": 0.02, "captions": 0.02}
MAX_PROCESSES = 4


class Verdict(NamedTuple):
    """The outcome of verifying one record. `status` is "ok", "off" or "skipped"."""

    model: str
    benchmark: str
    status: str
    remark: str


def check(records: Sequence[Record], root: Path, skipped: Collection[str] = ()) -> Iterator[Verdict]:
    """Score each shipped model again on the datasets under `root`, and compare with its records.

    Args:
        skipped: Records to leave out, each as `name:tag` or `name:tag@dataset`.
    """
    shipped = sorted((record for record in records if record.shipped), key=lambda record: record.shipped)
    unrecorded = set(list_models(pretrained=True)) - {record.shipped for record in shipped}
    for model in sorted(unrecorded):
        yield Verdict(model, "", "off", "it has no record")

    remaining = []
    skipped_names: set[str] = set()
    for record in shipped:
        matches = {record.shipped, f"{record.shipped}@{record.benchmark.dataset}"}.intersection(skipped)
        skipped_names |= matches
        if not matches:
            remaining.append(record)
    for name in sorted(skipped_names):
        yield Verdict(name, "", "skipped", "as asked")
    for record, (status, remark) in zip(remaining, _verify_in_parallel(remaining, root), strict=True):
        yield Verdict(record.shipped, f"{record.benchmark.protocol} on {record.benchmark.dataset}", status, remark)


def data_folder(root: Path, dataset: str) -> Path:
    """Return the folder under `root` that holds a shipped dataset."""
    if (root / dataset).is_dir():
        return root / dataset
    return root / DATASET_FOLDERS.get(dataset, dataset)


def _verify_in_parallel(records: Sequence[Record], root: Path) -> Iterator[tuple[str, str]]:
    """Yield each record's status and remark. Use several processes, since one small tile keeps few cores busy."""
    verify = partial(_verify_record, root=root)
    threads = torch.get_num_threads()
    processes = min(threads, len(records), MAX_PROCESSES)
    if processes < 2:
        yield from map(verify, records)
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, initializer=_init_worker, initargs=(threads // processes,)) as pool:
        try:
            yield from pool.map(verify, records)
        except KeyboardInterrupt:  # or the workers would go on to the next record
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise


def _init_worker(threads: int) -> None:
    torch.set_num_threads(threads)
    sys.stderr = io.StringIO()  # several progress bars would overwrite each other


def _verify_record(record: Record, root: Path) -> tuple[str, str]:
    benchmark = record.benchmark
    folder = data_folder(root, benchmark.dataset)
    if not folder.is_dir():
        return "skipped", f"there is no {folder}"
    try:
        if read_config(Path(resolve(record.shipped))).sha256 != record.sha256:
            return "off", "the record is of other weights"
        evaluation = run_evaluation(
            record.shipped,
            folder,
            benchmark.dataset,
            benchmark.split,
            captions=benchmark.protocol == "captions",
            objects=benchmark.protocol == "objects",
            options=dict(record.options),
        )
    except ZooError as error:
        return "off", str(error)
    if fingerprint_labels([evaluation]) != benchmark.fingerprint:
        return "off", f"{folder} has other ids or masks than the record's data"

    scores = evaluation.record_scores(evaluation.total)
    matching, differing = [], []
    for name, recorded in record.headline().items():
        measured = scores.get(name, math.nan)
        remark = f"{name} {measured:.3f}, recorded {recorded:.3f}"
        if abs(measured - recorded) <= RELATIVE_TOLERANCES[benchmark.protocol] * abs(recorded) + 1e-4:
            matching.append(remark)
        else:
            differing.append(remark)
    if differing:
        return "off", "; ".join(differing)
    return "ok", matching[0]
