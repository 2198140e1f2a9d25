"""The leaderboard: ranking records into tables, rendering those as Markdown and HTML, and verifying the records."""

import io
import math
import multiprocessing
import sys
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

from zoo.data.download import data_access
from zoo.evaluation.protocols import run_evaluation
from zoo.evaluation.records import REFERENCE_MODEL, Benchmark, Record, fingerprint_labels
from zoo.hub.catalog import resolve, shipped_names
from zoo.hub.config import read_config
from zoo.utils.errors import ZooError
from zoo.utils.text import escape_markdown
from zoo.viz.reports import plot_score_by_speed, render_page


class Column(NamedTuple):
    """How a score is shown. `sign` is -1 where lower is better."""

    title: str
    decimals: int = 1
    sign: int = 1


# Each protocol's table is ranked by its first score.
SCORE_COLUMNS = {
    "segmentation": {
        "miou": Column("mIoU"),
        "boundary_miou": Column("Boundary mIoU"),
        "overall_accuracy": Column("Accuracy"),
    },
    "objects": {
        "building_f1": Column("Building F1"),
        "regions_f1": Column("As plain regions"),
        "vehicle_f1": Column("Vehicle F1"),
        "vehicle_count": Column("Vehicles counted, %"),
        "road_completeness": Column("Roads complete"),
        "road_correctness": Column("Roads correct"),
    },
    "counts": {
        "f1": Column("F1"),
        "precision": Column("Precision"),
        "recall": Column("Recall"),
        "count": Column("Counted, %"),
    },
    "clicks": {"noc85": Column("NoC@85", decimals=2, sign=-1), "marks_iou": Column("IoU with all marks")},
    "captions": {
        "cider": Column("CIDEr", decimals=2),
        "bleu4": Column("BLEU-4", decimals=2),
        "grounded": Column("Grounded"),
        "nouns_named": Column("Nouns named"),
    },
}
SECTIONS = ["Segmentation", "Objects", "Counts", "Boxes", "Clicks", "Captions"]
# Benchmarks as (protocol, dataset). The first has its own section, and the second a column for each place.
BOXES_BENCHMARK = ("segmentation", "dlrsd_objects")
PLACES_BENCHMARK = ("segmentation", "world")
INTRODUCTION = (
    f"In brackets is a 95% bootstrap interval. Speed is tiles a second on a CPU, as a ratio to {REFERENCE_MODEL}. "
    "Scores in different tables do not compare."
)
REMARKS = {
    PLACES_BENCHMARK: (
        " No weights trained on these places, or were chosen by them. But our recipes follow advice from pilots that "
        "were scored on them. Weights with no class of roads have their pavement counted as road."
    ),
    ("segmentation", "tokyo"): (
        " Weights whose card lists tokyo saw other tiles of this city in training, so their score is not that of a "
        "new place. Pixels that a model calls vehicle are left out."
    ),
}


class Cell(NamedTuple):
    """Plain text, and the number by which it sorts, if any."""

    text: str
    number: float | None = None


class Table(NamedTuple):
    """A titled table. A ranking also has one record per row, and the key and title of the score that ranks them."""

    title: str
    remark: str
    header: list[str]
    rows: list[list[Cell]]
    records: Sequence[Record] = ()
    metric: str = ""
    metric_title: str = ""


def rankings(records: Sequence[Record]) -> list[Table]:
    """Group the records by benchmark, and return a ranked table for each."""
    groups: dict[Benchmark, list[Record]] = defaultdict(list)
    for record in records:
        groups[record.benchmark].append(record)

    def table_order(benchmark: Benchmark) -> tuple[int, str, str, str]:
        return SECTIONS.index(_section_title(benchmark)), benchmark.dataset, benchmark.split, benchmark.fingerprint

    return [_rank(benchmark, groups[benchmark]) for benchmark in sorted(groups, key=table_order)]


def _section_title(benchmark: Benchmark) -> str:
    if (benchmark.protocol, benchmark.dataset) == BOXES_BENCHMARK:
        return "Boxes"
    return benchmark.protocol.capitalize()


def _rank(benchmark: Benchmark, records: list[Record]) -> Table:
    all_columns = SCORE_COLUMNS[benchmark.protocol]
    columns = {key: column for key, column in all_columns.items() if any(key in record.scores for record in records)}
    columns = columns or all_columns
    metric = next(iter(columns))
    sign = columns[metric].sign
    records.sort(key=lambda record: -sign * record.scores[metric].value if metric in record.scores else math.inf)

    places: list[str] = []
    if (benchmark.protocol, benchmark.dataset) == PLACES_BENCHMARK:
        places = list(records[0].classes)
    if places:
        columns = {metric: columns[metric]}

    header = ["Model", *(column.title for column in columns.values()), *places]
    header += ["Parameters", "Speed", "Training", "Weights"]
    rows = [
        [
            _name_cell(record),
            *(_score_cell(record, key, column, with_interval=key == metric) for key, column in columns.items()),
            *(_number_cell(record.classes.get(place), "{:.1f}") for place in places),
            _number_cell(None if record.parameters is None else record.parameters / 1e6, "{:.1f} M"),
            _number_cell(record.throughput, "{:.2f}×"),
            _number_cell(record.training_minutes, "{:.0f} min"),
            Cell("shipped" if record.shipped else ""),
        ]
        for record in records
    ]
    title = f"{_section_title(benchmark)}: {benchmark.dataset}"
    remark = f"Split {benchmark.split}, fingerprint {benchmark.fingerprint}, {benchmark.units} images or blocks."
    remark += f" {data_access(benchmark.dataset)}"
    remark += REMARKS.get((benchmark.protocol, benchmark.dataset), "")
    return Table(title, remark, header, rows, records, metric, columns[metric].title)


def _name_cell(record: Record) -> Cell:
    options = [name if value is True else f"{name} {value}" for name, value in record.options.items()]
    return Cell(", ".join([record.name, *options]))


def _score_cell(record: Record, key: str, column: Column, with_interval: bool) -> Cell:
    if key not in record.scores:
        return Cell("")
    value, low, high = record.scores[key]
    spec = f".{column.decimals}f"
    text = f"{value:{spec}}"
    if with_interval:
        if key in record.spread:
            text += f" ± {record.spread[key]:{spec}} over {len(record.seeds)} seeds"
        text += f" ({low:{spec}} to {high:{spec}})"
    return Cell(text, value)


def _number_cell(value: float | None, template: str) -> Cell:
    return Cell("") if value is None else Cell(template.format(value), value)


def render_markdown(tables: Sequence[Table]) -> str:
    """Render the tables as Markdown."""
    lines = [
        "# Leaderboard",
        "",
        "`zoo leaderboard` writes this page, and [a sortable one](leaderboard.html), from the records.",
        "[Benchmarks](benchmarks.md) has the protocols, and says how to join.",
        "",
        escape_markdown(INTRODUCTION),
    ]
    for table in tables:
        lines += ["", f"## {escape_markdown(table.title)}", "", escape_markdown(table.remark), ""]
        body = [[cell.text for cell in row] for row in table.rows]
        for row in [table.header, ["---"] * len(table.header), *body]:
            lines.append(f"| {' | '.join(map(escape_markdown, row))} |")
    return "\n".join(lines) + "\n"


def render_html(tables: Sequence[Table]) -> str:
    """Render the tables as one self-contained page, with sortable columns and charts of score against speed."""
    sections = [(table, _plot_speed(table)) for table in tables]
    return render_page("leaderboard.html", introduction=INTRODUCTION, sections=sections)


def _plot_speed(table: Table) -> Figure | None:
    models = [
        (record.name, record.throughput, record.scores[table.metric])
        for record in table.records
        if record.throughput and table.metric in record.scores
    ]
    if len(models) < 2:
        return None
    return plot_score_by_speed(models, table.metric_title, REFERENCE_MODEL)


# Datasets that share the folder of another.
DATASET_FOLDERS = {"dlrsd": "ucm", "dlrsd_objects": "ucm", "world_buildings": "world"}
# CPUs differ in rounding, and where that changes a cut, a click or a word, all that follows changes too.
RELATIVE_TOLERANCES = {"segmentation": 0.002, "objects": 0.01, "counts": 0.01, "clicks": 0.02, "captions": 0.02}
MAX_PROCESSES = 4


class Verdict(NamedTuple):
    """The outcome of verifying one record. `status` is "ok", "off" or "skipped"."""

    model: str
    benchmark: str
    status: str
    remark: str


def verify_records(records: Sequence[Record], root: Path, skipped: Collection[str] = ()) -> Iterator[Verdict]:
    """Score each shipped model again on the datasets under `root`, and compare with its records.

    Args:
        skipped: Records to leave out, each as `name:tag` or `name:tag@dataset`.
    """
    shipped = sorted((record for record in records if record.shipped), key=lambda record: record.shipped)
    unrecorded = set(shipped_names()) - {record.shipped for record in shipped}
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
