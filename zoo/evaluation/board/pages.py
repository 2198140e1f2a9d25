"""The leaderboard: ranking records into tables, rendering those as Markdown and HTML, and verifying the records."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from zoo.evaluation.board.recording import REFERENCE_MODEL
from zoo.evaluation.board.records import Benchmark, Record
from zoo.utils.text import as_markdown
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
    "clicks": {"noc85": Column("NoC@85", decimals=2, sign=-1), "marks_iou": Column("IoU with all marks")},
    "captions": {
        "cider": Column("CIDEr", decimals=2),
        "bleu4": Column("BLEU-4", decimals=2),
        "grounded": Column("Grounded"),
        "nouns_named": Column("Nouns named"),
    },
}
SECTIONS = ["Segmentation", "Objects", "Boxes", "Clicks", "Captions"]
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


def as_page(tables: Sequence[Table]) -> str:
    """Render the tables as Markdown."""
    lines = [
        "# Leaderboard",
        "",
        "`zoo leaderboard` writes this page, and [a sortable one](leaderboard.html), from the records.",
        "[Benchmarks](benchmarks.md) has the protocols, and says how to join.",
        "",
        as_markdown(INTRODUCTION),
    ]
    for table in tables:
        lines += ["", f"## {as_markdown(table.title)}", "", as_markdown(table.remark), ""]
        body = [[cell.text for cell in row] for row in table.rows]
        for row in [table.header, ["---"] * len(table.header), *body]:
            lines.append(f"| {' | '.join(map(as_markdown, row))} |")
    return "\n".join(lines) + "\n"


def as_html(tables: Sequence[Table]) -> str:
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
