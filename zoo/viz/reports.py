"""Self-contained HTML pages from the Jinja2 templates in `templates/`, and the charts that they show."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from zoo.metrics.clicks import GOOD_IOU
from zoo.viz.pictures import PLAIN_TEXT, encode_figure


def render_page(template: str, **context: Any) -> str:
    """Render a template. All values are HTML-escaped, and the filter `data_url` embeds a matplotlib figure."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("zoo.viz"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["data_url"] = _data_url
    environment.globals["zip"] = zip
    return environment.get_template(template).render(context)


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(encode_figure(figure, "png")).decode()


def plot_training(loss: Sequence[tuple[int, float]], val_miou: Sequence[tuple[int, float]]) -> Figure:
    """Plot the two curves side by side, each from (step, value) pairs."""
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    curves = {"Training loss": loss, "Validation mIoU": val_miou}
    for axes, (title, points) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        steps, values = np.reshape(points, (-1, 2)).T
        axes.plot(steps, values, marker="o" if len(points) < 20 else "")
        axes.set(title=title, xlabel="step", xlim=(0, None))
        axes.grid(alpha=0.3)
    return figure


def plot_clicks(curves: Mapping[str, Sequence[float]]) -> Figure:
    """Plot the mean IoU after each click. The curves' names make a legend, unless they are empty."""
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker=".", label=name)
    axes.axhline(GOOD_IOU, color="0.5", linestyle=":")
    axes.set(xlabel="clicks", ylabel="mean IoU", xticks=[1, 3, 5, 10, 15, 20], ylim=(None, 100))
    axes.grid(alpha=0.3)
    if any(curves):
        axes.legend(frameon=False)
    return figure


@matplotlib.rc_context(PLAIN_TEXT)
def plot_score_by_speed(
    models: Sequence[tuple[str, float, tuple[float, float, float]]], metric: str, reference: str
) -> Figure:
    """Plot each model from its name, its speed as a ratio to `reference`, and its score as (value, low, high)."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for index, (name, speed, (value, low, high)) in enumerate(models):
        errors = [[max(value - low, 0)], [max(high - value, 0)]]
        style: dict[str, Any] = {"marker": "osD^v"[index % 5], "capsize": 3, "elinewidth": 0.8, "linestyle": ""}
        axes.errorbar(speed, value, errors, label=f"{index + 1}. {name:.50}", **style)
    axes.set(xscale="log", xlabel=f"speed beside {reference}", ylabel=metric)
    slowest, fastest = axes.get_xlim()
    axes.set_xlim(slowest / 1.3, fastest * 1.3)  # or the noise between equal networks would fill the width
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 64rem; margin: 2rem auto;
       padding: 0 1rem }
img { max-width: 100% } section, pre { overflow-x: auto } pre { background: #f5f5f5; padding: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4 } th:first-child { text-align: left }
i { display: inline-block; width: .8em; height: .8em; margin-right: .5em; border: 1px solid #777 }
@media print { body { font-size: 11px; margin: 0 } h2 { margin: .6em 0 .2em } img { max-height: 6.5cm }
               * { print-color-adjust: exact } }
"""


def page(title: str, lead: str, sections: Mapping[str, str]) -> str:
    """A whole page. The `title` is plain text. The `lead` paragraph and the body of each section are HTML."""
    lines = [
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{escape(title)}</h1>',
        f"<p>{lead}</p>",
        *(f"<section><h2>{heading}</h2>{body}</section>" for heading, body in sections.items()),
        "</html>\n",
    ]
    return "\n".join(lines)


def class_table(headings: Sequence[str], rows: Sequence[str], classes: Sequence[str], colors: Sequence[str]) -> str:
    """A table with one row of cells, already in HTML, for each class."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in ("", *headings))
    body = "".join(
        f'<tr><th><i style="background:{color}"></i>{escape(name)}</th>{row}</tr>'
        for name, color, row in zip(classes, colors, rows, strict=True)
    )
    return f"<table><tr>{head}</tr>{body}</table>"


def cells(texts: Iterable[str]) -> str:
    return "".join(f"<td>{escape(text)}</td>" for text in texts)


def shaded_cell(text: str, share: float) -> str:
    """A cell that is the bluer, the nearer `share` is to 1."""
    return f'<td style="background:rgba(60,141,219,{0.8 * share:.2f})">{escape(text)}</td>'
