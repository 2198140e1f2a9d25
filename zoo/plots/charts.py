"""Charts of scores: over the steps of a run, by the number of clicks, and against speed."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from zoo.metrics.clicks import GOOD_IOU
from zoo.plots.pictures import STYLE


def plot_training(loss: Sequence[tuple[int, float]], val_miou: Sequence[tuple[int, float]]) -> Figure:
    """Plot the two curves side by side, each from pairs of step and value."""
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    curves = {"Training loss": loss, "Validation mIoU": val_miou}
    for axes, (title, points) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(*np.reshape(points, (-1, 2)).T, marker="o" if len(points) < 20 else "")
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


@matplotlib.rc_context(STYLE)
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
