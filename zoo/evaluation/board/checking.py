"""Scoring the shipped models again, to check their records."""

import io
import multiprocessing
import sys
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from zoo.evaluation.board.recording import fingerprint
from zoo.evaluation.board.records import Record
from zoo.evaluation.protocols import run_evaluation
from zoo.hub.catalog import list_models, resolve
from zoo.hub.config import read_config
from zoo.utils.errors import ZooError

_FOLDERS = {"dlrsd": "ucm", "dlrsd_objects": "ucm", "world_buildings": "world"}
# Relative tolerances. CPUs differ in rounding, and where that changes a cut, a click or a word, more changes too.
_TOLERANCES = {"segmentation": 0.002, "objects": 0.01, "clicks": 0.02, "captions": 0.02}
_MOST_PROCESSES = 4


class Verdict(NamedTuple):
    """`status` is "ok", "off" or "skipped"."""

    model: str
    benchmark: str
    status: str
    remark: str


def data_folder(root: Path, dataset: str) -> Path:
    return root / dataset if (root / dataset).is_dir() else root / _FOLDERS.get(dataset, dataset)


def check(records: Sequence[Record], root: Path, skipped: Collection[str] = ()) -> Iterator[Verdict]:
    shipped = sorted((record for record in records if record.shipped), key=lambda record: record.shipped)
    names = {name for record in shipped for name in _names(record)}
    for model in sorted({*list_models(pretrained=True)} - {record.shipped for record in shipped}):
        yield Verdict(model, "", "off", "it has no record")
    yield from (Verdict(name, "", "skipped", "as asked") for name in sorted(names & {*skipped}))
    shipped = [record for record in shipped if not _names(record) & {*skipped}]
    for record, (status, remark) in zip(shipped, _judge_all(shipped, root), strict=True):
        yield Verdict(record.shipped, f"{record.benchmark.protocol} on {record.benchmark.dataset}", status, remark)


def _names(record: Record) -> set[str]:
    """What --skip may call a record."""
    return {record.shipped, f"{record.shipped}@{record.benchmark.dataset}"}


def _judge_all(records: Sequence[Record], root: Path) -> Iterator[tuple[str, str]]:
    """Yield each record's status and remark. Runs several processes, since one small tile keeps few cores busy."""
    threads, judge = torch.get_num_threads(), partial(_judge, root=root)
    count = min(threads, len(records), _MOST_PROCESSES)
    if count < 2:
        yield from map(judge, records)
        return
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker, (threads // count,)) as pool:
        try:
            yield from pool.map(judge, records)
        except KeyboardInterrupt:  # or the workers would go on to the next record
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise


def _start_worker(threads: int) -> None:
    torch.set_num_threads(threads)
    sys.stderr = io.StringIO()  # several progress bars would overwrite each other


def _judge(record: Record, root: Path) -> tuple[str, str]:
    benchmark = record.benchmark
    folder = data_folder(root, benchmark.dataset)
    if not folder.is_dir():
        return "skipped", f"there is no {folder}"
    try:
        if read_config(Path(resolve(record.shipped))).sha256 != record.sha256:
            return "off", "the record is of other weights"
        captions, objects = benchmark.protocol == "captions", benchmark.protocol == "objects"
        options = dict(record.options)
        trial = run_evaluation(record.shipped, folder, benchmark.dataset, benchmark.split, captions, options, objects)
    except ZooError as error:
        return "off", str(error)
    if fingerprint([trial]) != benchmark.fingerprint:
        return "off", f"{folder} has other ids or masks than the record's data"
    scores = trial.summarise(trial.parts.sum(axis=0))
    tolerance = _TOLERANCES[benchmark.protocol]
    remarks = {
        name: f"{name} {scores.get(name, float('nan')):.3f}, recorded {value:.3f}"
        for name, value in record.headline().items()
    }
    off = [
        remarks[name]
        for name, value in record.headline().items()
        if name not in scores or abs(scores[name] - value) > tolerance * abs(value) + 1e-4
    ]
    return ("off", "; ".join(off)) if off else ("ok", next(iter(remarks.values())))
