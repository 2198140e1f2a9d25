"""A picture of a map, and of where it differs from a reference."""

import math

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from rasterio.windows import Window

from zoo.core.info import NODATA
from zoo.plots.pictures import STYLE, label_palette, thinned

_SIDE = 640
_RIGHT, _WRONG, _UNCOMPARED = "#9ECAE1", "#D7301F", "#F0F0F0"


class AgreementPicture:
    """Every n-th pixel of a map and of its reference, gathered window by window."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._step = math.ceil(max(shape) / _SIDE)
        small = [math.ceil(side / self._step) for side in shape]
        self._mapped, self._true = np.full((2, *small), NODATA, np.uint8)
        self._points, self._is_right = np.empty((0, 2)), np.empty(0, bool)

    def add(self, window: Window, mapped: np.ndarray, true: np.ndarray | None) -> None:
        """Take in a window's h×w classes."""
        source, target = thinned(window, self._step)
        self._mapped[target] = mapped[source]
        self._true[target] = NODATA if true is None else true[source]

    def add_points(self, points: np.ndarray, is_right: np.ndarray) -> None:
        """Take in N×2 (column, row) points."""
        self._points, self._is_right = points / self._step - 0.5, is_right

    @matplotlib.rc_context(STYLE)
    def figure(self, colors: list[str]) -> Figure:
        verdicts = np.where(self._true == NODATA, 2, self._true != self._mapped)
        verdicts[self._mapped == NODATA] = NODATA
        height, width = self._mapped.shape
        figure = Figure(figsize=(8, float(np.clip(4 * height / width, 1, 4)) + 0.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.imshow(label_palette(colors)[self._mapped], interpolation="nearest")
        right.imshow(label_palette([_RIGHT, _WRONG, _UNCOMPARED])[verdicts], interpolation="nearest")
        right.scatter(*self._points.T, s=12, c=[_RIGHT if is_right else _WRONG for is_right in self._is_right])
        left.set_axis_off()
        right.set_axis_off()
        words = {_RIGHT: "agrees", _WRONG: "differs", _UNCOMPARED: "not compared"}
        handles = [Line2D([], [], color=color, marker="s", linestyle="") for color in words]
        figure.legend(handles, words.values(), loc="outside lower right", ncols=3, frameon=False)
        return figure
