"""Self-contained HTML pages from the Jinja2 templates in `templates/`, and the charts that they show."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from zoo.metrics.clicks import TARGET_IOU
from zoo.viz.pictures import PLAIN_TEXT, encode_figure

ModelPoint = tuple[str, float, tuple[float, float, float]]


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


def plot_training(curves: Mapping[str, Sequence[tuple[int, float]]]) -> Figure:
    """Plot curves of (step, value) pairs side by side, under their titles. Empty ones are left out."""
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    shown = {title: points for title, points in curves.items() if points}
    for position, (title, points) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(1, len(shown), position)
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
    axes.axhline(TARGET_IOU, color="0.5", linestyle=":")
    axes.set(xlabel="clicks", ylabel="mean IoU", xticks=[1, 3, 5, 10, 15, 20], ylim=(None, 100))
    axes.grid(alpha=0.3)
    if any(curves):
        axes.legend(frameon=False)
    return figure


@matplotlib.rc_context(PLAIN_TEXT)
def plot_score_by_speed(models: Sequence[ModelPoint], metric: str, reference: str) -> Figure:
    """Return a figure of `draw_score_by_speed`, with its legend."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    draw_score_by_speed(figure.subplots(), models, metric, reference)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def draw_score_by_speed(axes: Axes, models: Sequence[ModelPoint], metric: str, reference: str) -> None:
    """Plot each model from its name, its speed as a ratio to `reference`, and its score as (value, low, high)."""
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
