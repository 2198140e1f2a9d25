"""Contact sheets: chips of imagery beside their labels or maps."""

import math
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from zoo.plots.pictures import MOST_CLASSES_SHOWN, STYLE, label_palette

Panel = tuple[str, np.ndarray]
"""A title, and an h×w×3 image in 0..1 or h×w class indices."""


@matplotlib.rc_context(STYLE)
def contact_sheet(
    panels: Sequence[Panel], columns: int, classes: Sequence[str], colors: Sequence[str], with_legend: bool = True
) -> Figure:
    rows = math.ceil(len(panels) / columns)
    shown = sorted({int(value) for _, array in panels if array.ndim == 2 for value in np.unique(array)})
    shown = [index for index in shown if index < len(classes)][:MOST_CLASSES_SHOWN]
    figure = Figure(
        figsize=(1.8 * (columns + with_legend), max(2 * rows, 0.25 * len(shown) + 0.5)), layout="constrained"
    )
    palette = label_palette(colors)
    for place, (title, array) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, place + 1, xticks=[], yticks=[])
        axes.patch.set(hatch="////", edgecolor="0.8")  # shows through where there is no label
        axes.imshow(palette[array] if array.ndim == 2 else array)
        axes.set_title(title if len(title) <= 28 else f"…{title[-27:]}", fontsize=8)
    if not with_legend:
        return figure
    handles = [Patch(facecolor=colors[index], edgecolor="0.3", linewidth=0.5) for index in shown]
    handles.append(Patch(facecolor="white", edgecolor="0.6", hatch="////"))
    labels = [*(f"{index}  {classes[index]:.24}" for index in shown), "no label"]
    figure.legend(handles, labels, loc="outside right center", frameon=False, fontsize=9)
    return figure
