"""Figures of class maps: previews, heatmaps, contact sheets, and agreement with a reference."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from affine import Affine
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D
from PIL import Image
from rasterio.windows import Window

from zoo.utils.info import NODATA, RGB, ModelInfo, to_rgb

Panel = tuple[str, np.ndarray]
"""A title, and an h×w×3 image in 0..1 or h×w class indices."""

MAX_CLASSES_SHOWN = 24
MAX_TITLE_LENGTH = 28
# Class names are users' text, so a dollar sign in one must not start a formula.
PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}
AGREEMENT_SIZE = 640
AGREEMENT_COLORS = {"agrees": "#9ECAE1", "differs": "#D7301F", "not compared": "#F0F0F0"}


def to_rgb_image(pixels: np.ndarray, bands: Sequence[str]) -> np.ndarray:
    """Convert C×h×w pixels to h×w×3: in true colour if they have those bands, else from their first bands."""
    if set(RGB) <= set(bands):
        channels = [bands.index(band) for band in RGB]
    else:
        channels = [index % len(bands) for index in range(3)]
    return pixels[channels].transpose(1, 2, 0)


def label_palette(colors: Sequence[str]) -> np.ndarray:
    """Return a uint8 256×4 RGBA table for the values of a map. Values that are no class are transparent."""
    palette = np.zeros((NODATA + 1, 4), np.uint8)
    palette[: len(colors)] = [(*to_rgb(color), 255) for color in colors]
    return palette


def subsample_slices(window: Window, step: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return where every `step`-th pixel of a raster lies in a window, and where those go in the subsampled raster."""
    spans = window.toslices()
    source = tuple(slice(-span.start % step, None, step) for span in spans)
    target = tuple(slice(math.ceil(span.start / step), math.ceil(span.stop / step)) for span in spans)
    return source, target


def save_figure(figure: Figure, path: Path, comment: str = "") -> None:
    """Write a PNG or a JPEG. `read_comment` reads the `comment` back."""
    # Given a file, Pillow does not notice that a full disk took only a part of a JPEG.
    path.write_bytes(encode_figure(figure, path.suffix[1:].lower(), comment))


@matplotlib.rc_context(PLAIN_TEXT)
def encode_figure(figure: Figure, file_format: str, comment: str = "") -> bytes:
    """Return the bytes of a figure as "png", "jpg" or "jpeg"."""
    options: dict[str, Any] = {}
    if comment:
        keyword = "metadata" if file_format == "png" else "pil_kwargs"
        options[keyword] = {"comment": comment}
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format=file_format, dpi=110, facecolor="white", **options)
    return buffer.getvalue()


def read_comment(path: Path) -> str:
    """Return the comment in an image file's header, or "" if the file cannot be read."""
    try:
        with Image.open(path) as image:
            comment = image.info.get("comment", "")
    except (OSError, Image.DecompressionBombError):
        return ""
    return comment.decode(errors="replace") if isinstance(comment, bytes) else comment


class Thumbnail:
    """A subsampled copy of a scene and its map, built block by block, of at most `side` pixels a side."""

    def __init__(self, shape: tuple[int, int], info: ModelInfo, side: int, with_logits: bool = False) -> None:
        self._step = math.ceil(max(shape) / side)
        self._bands = info.bands
        height, width = (math.ceil(size / self._step) for size in shape)
        self.image = np.zeros((height, width, 3), np.float32)
        self.labels = np.full((height, width), NODATA, np.uint8)
        self.logits = np.zeros((height, width, len(info.classes) if with_logits else 0), np.float32)

    def add(self, window: Window, pixels: np.ndarray, labels: np.ndarray, logits: Callable[[], np.ndarray]) -> None:
        """Add a window's C×h×w pixels and h×w labels. `logits` returns h×w×K, and is called only if they are kept."""
        source, target = subsample_slices(window, self._step)
        self.image[target] = to_rgb_image(pixels[:, source[0], source[1]], self._bands)
        self.labels[target] = labels[source]
        if self.logits.size:
            self.logits[target] = logits()[source]

    def rgba(self) -> np.ndarray:
        """Return the image as RGBA in 0..1, transparent where there is no data."""
        return np.dstack([self.image, self.labels != NODATA])

    def panel_size(self, inches: float) -> tuple[float, float]:
        """Return the width and height of a panel for the image, whose longer side is `inches`."""
        height, width = (max(side / max(self.labels.shape), 0.3) * inches for side in self.labels.shape)
        return width, height


def plot_preview(thumbnail: Thumbnail, info: ModelInfo, counts: np.ndarray) -> Figure:
    """Plot the image beside its map. The legend gives each class's share of the pixel `counts`."""
    legend_rows = min(int(np.count_nonzero(counts)), MAX_CLASSES_SHOWN)
    width, height = thumbnail.panel_size(5.5)
    figure = Figure(figsize=(2 * width + 2.4, max(height, 0.24 * legend_rows) + 0.2), layout="constrained")
    images = thumbnail.rgba(), label_palette(info.colors)[thumbnail.labels]
    for axes, image in zip(figure.subplots(1, 2), images, strict=True):
        axes.imshow(image)
        axes.set_axis_off()
    draw_legend(axes, info, counts)
    return figure


def draw_raster(axes: Axes, image: np.ndarray, shape: tuple[int, int], transform: Affine, **style: Any) -> None:
    """Draw an h×w×4 image in map coordinates. It is stretched over a raster of this (height, width) and transform."""
    height, width = shape
    to_map = Affine2D(np.array(transform).reshape(3, 3))
    style = {"interpolation": "nearest", "origin": "upper"} | style
    axes.imshow(image, extent=(0, width, height, 0), transform=to_map + axes.transData, **style)
    x, y = to_map.transform([(0, 0), (width, 0), (0, height), (width, height)]).T
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    axes.yaxis.set_inverted(transform.is_identity)  # with no georeferencing, rows count downwards
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=4)


@matplotlib.rc_context(PLAIN_TEXT)
def draw_legend(axes: Axes, info: ModelInfo, counts: np.ndarray) -> None:
    """List the commonest classes to the right of the axes, with their shares of the pixel `counts`."""
    shown = [index for index in _commonest_classes(counts) if counts[index]]
    handles = [_swatch(info.colors[index]) for index in shown]
    # The share comes first, as matplotlib hides a label that starts with an underscore.
    labels = [f"{counts[index] / counts.sum():.1%}  {info.classes[index]:.40}" for index in shown]
    axes.legend(handles, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


@matplotlib.rc_context(PLAIN_TEXT)
def plot_heatmaps(thumbnail: Thumbnail, info: ModelInfo, counts: np.ndarray) -> Figure:
    """Plot each class's logits over the image, as in Figure 3 of the SCAttNet paper."""
    shown = sorted(_commonest_classes(counts))
    columns = math.ceil(math.sqrt(1.5 * (len(shown) + 1)))
    rows = math.ceil((len(shown) + 1) / columns)
    width, height = thumbnail.panel_size(2.2)
    figure = Figure(figsize=(columns * width + 1, rows * (height + 0.3)), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in panels:
        axes.set_axis_off()
    image = thumbnail.rgba()
    panels[0].imshow(image)
    valid = thumbnail.labels != NODATA
    low, high = np.percentile(thumbnail.logits[valid], [5, 99.9]) if valid.any() else (0, 1)
    for axes, index in zip(panels[1:], shown, strict=False):
        axes.imshow(image)
        logits = np.where(valid, thumbnail.logits[..., index], np.nan)
        heatmap = axes.imshow(logits, cmap="turbo", vmin=low, vmax=high, alpha=0.65)
        axes.set_title(f"{info.classes[index]:.24}", fontsize=10)
    figure.colorbar(heatmap, ax=panels, label="logit", shrink=0.6)
    return figure


@matplotlib.rc_context(PLAIN_TEXT)
def plot_contact_sheet(
    panels: Sequence[Panel], columns: int, classes: Sequence[str], colors: Sequence[str], with_legend: bool = True
) -> Figure:
    """Plot images and masks in a grid. Unlabelled pixels are hatched."""
    masks = [array for _, array in panels if array.ndim == 2]
    values = {int(value) for mask in masks for value in np.unique(mask)}
    shown = sorted(value for value in values if value < len(classes))[:MAX_CLASSES_SHOWN]
    rows = math.ceil(len(panels) / columns)
    width = 1.8 * (columns + with_legend)
    height = max(2 * rows, 0.25 * len(shown) + 0.5)
    figure = Figure(figsize=(width, height), layout="constrained")
    palette = label_palette(colors)
    for position, (title, array) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, position, xticks=[], yticks=[])
        axes.patch.set(hatch="////", edgecolor="0.8")
        axes.imshow(palette[array] if array.ndim == 2 else array)
        if len(title) > MAX_TITLE_LENGTH:
            title = f"…{title[1 - MAX_TITLE_LENGTH :]}"
        axes.set_title(title, fontsize=8)
    if with_legend:
        handles = [_swatch(colors[index]) for index in shown]
        labels = [f"{index}  {classes[index]:.24}" for index in shown]
        hatched = Patch(facecolor="white", edgecolor="0.6", hatch="////")
        figure.legend([*handles, hatched], [*labels, "no label"], loc="outside right center", frameon=False, fontsize=9)
    return figure


class AgreementPlot:
    """A figure of where a map agrees with its reference, built window by window from subsampled pixels."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._step = math.ceil(max(shape) / AGREEMENT_SIZE)
        small_shape = [math.ceil(side / self._step) for side in shape]
        self._mapped = np.full(small_shape, NODATA, np.uint8)
        self._truth = np.full(small_shape, NODATA, np.uint8)
        self._points = np.empty((0, 2))
        self._is_correct = np.empty(0, bool)

    def add(self, window: Window, mapped: np.ndarray, truth: np.ndarray | None) -> None:
        """Add a window's h×w mapped and true classes."""
        source, target = subsample_slices(window, self._step)
        self._mapped[target] = mapped[source]
        self._truth[target] = NODATA if truth is None else truth[source]

    def add_points(self, points: np.ndarray, is_correct: np.ndarray) -> None:
        """Set the N×2 (column, row) reference points, and whether the map is correct at each."""
        self._points = points / self._step - 0.5
        self._is_correct = is_correct

    @matplotlib.rc_context(PLAIN_TEXT)
    def figure(self, colors: list[str]) -> Figure:
        """Plot the map in its class `colors`, beside the agreement."""
        agreement = np.where(self._truth == NODATA, 2, self._truth != self._mapped)  # indices into AGREEMENT_COLORS
        agreement[self._mapped == NODATA] = NODATA
        height, width = self._mapped.shape
        figure = Figure(figsize=(8, float(np.clip(4 * height / width, 1, 4)) + 0.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.imshow(label_palette(colors)[self._mapped], interpolation="nearest")
        right.imshow(label_palette(list(AGREEMENT_COLORS.values()))[agreement], interpolation="nearest")
        point_colors = [AGREEMENT_COLORS["agrees" if is_correct else "differs"] for is_correct in self._is_correct]
        right.scatter(*self._points.T, s=12, c=point_colors)
        left.set_axis_off()
        right.set_axis_off()
        handles = [Line2D([], [], color=color, marker="s", linestyle="") for color in AGREEMENT_COLORS.values()]
        figure.legend(handles, list(AGREEMENT_COLORS), loc="outside lower right", ncols=3, frameon=False)
        return figure


def _commonest_classes(counts: np.ndarray) -> np.ndarray:
    return np.argsort(-counts, kind="stable")[:MAX_CLASSES_SHOWN]


def _swatch(color: str) -> Patch:
    return Patch(facecolor=color, edgecolor="0.3", linewidth=0.5)
