"""The leaderboard as Markdown, and as one HTML page that needs no other file."""

from collections.abc import Sequence
from html import escape

from zoo.core.text import as_markdown
from zoo.evaluation.board.recording import REFERENCE
from zoo.evaluation.board.tables import METRICS, Cell, Table
from zoo.plots.charts import plot_score_by_speed
from zoo.plots.pictures import image_tag

_INTRODUCTION = (
    f"In brackets is a 95% bootstrap interval. Speed is tiles a second on a CPU, as a ratio to {REFERENCE}. "
    "Scores in different tables do not compare."
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem }
section { overflow-x: auto; margin-top: 2.5rem } img { max-width: 100%; margin-top: 1rem } p { color: #555 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #e4e4e4 }
td[data-number] { white-space: nowrap } tbody tr:hover { background: #f5f7fa }
th button { font: inherit; color: inherit; border: 0; padding: 0; background: none; cursor: pointer; text-align: left }
th[aria-sort=ascending] button::after { content: " ▲" } th[aria-sort=descending] button::after { content: " ▼" }
"""
_SCRIPT = """
for (const heading of document.querySelectorAll("th")) heading.onclick = () => {
  const sign = heading.ariaSort === "descending" ? 1 : -1, body = heading.closest("table").tBodies[0];
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  body.append(...[...body.rows].sort((...rows) => {
    const [a, b] = rows.map(row => row.cells[heading.cellIndex]);
    return !a.textContent - !b.textContent
      || sign * (a.dataset.number - b.dataset.number || a.textContent.localeCompare(b.textContent));
  }));
};
"""


def as_page(tables: Sequence[Table]) -> str:
    lines = [
        "# Leaderboard",
        "",
        "`zoo leaderboard` writes this page, and [a sortable one](leaderboard.html), from the records.",
        "[Benchmarks](benchmarks.md) has the protocols, and says how to join.",
        "",
        as_markdown(_INTRODUCTION),
    ]
    for table in tables:
        rows = [table.header, ["---"] * len(table.header), *([cell.text for cell in row] for row in table.rows)]
        lines += ["", f"## {as_markdown(table.title)}", "", as_markdown(table.remark), ""]
        lines += [f"| {' | '.join(map(as_markdown, row))} |" for row in rows]
    return "\n".join(lines) + "\n"


def as_html(tables: Sequence[Table]) -> str:
    page = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>nadir-zoo leaderboard</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>Leaderboard</h1>',
        f"<p>{escape(_INTRODUCTION)} Click a heading to sort.</p>",
    ]
    for table in tables:
        header = "".join(f"<th><button>{escape(title)}</button></th>" for title in table.header)
        page += [f"<section><h2>{escape(table.title)}</h2><p>{escape(table.remark)}</p>"]
        page += [f"<table><thead><tr>{header}</tr></thead><tbody>"]
        page += [f"<tr>{''.join(map(_cell, row))}</tr>" for row in table.rows]
        page += [f"</tbody></table>{_plot(table)}</section>"]
    return "\n".join([*page, f"<script>{_SCRIPT}</script></html>\n"])


def _cell(cell: Cell) -> str:
    number = "" if cell.number is None else f' data-number="{cell.number}"'
    return f"<td{number}>{escape(cell.text)}</td>"


def _plot(table: Table) -> str:
    timed = [record for record in table.records if record.throughput and table.ranked_by in record.scores]
    if len(timed) < 2:
        return ""
    title = METRICS[timed[0].benchmark.protocol][table.ranked_by].title
    models = [(record.name, record.throughput or 0, record.scores[table.ranked_by]) for record in timed]
    figure = plot_score_by_speed(models, title, REFERENCE)
    return image_tag(figure, f"{title} against speed")
