"""A figure of captioned tiles, in which each noun has the colour of its mask."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, HPacker, TextArea, VPacker
from rasterio.windows import Window

from zoo.geo.scene import Scene
from zoo.viz.pictures import PLAIN_TEXT, to_rgb_image

MAX_TILES = 6
MAX_IMAGE_SIZE = 512
MAX_MASK_SIZE = 1024
MAX_LINE_LENGTH = 62
MASK_OPACITY = 0.55
COLORS = ["#E6194B", "#1F6FE0", "#F58200", "#911EB4", "#00A58F", "#E632C8", "#5C9E00", "#9A6324", "#00A0D8", "#B39B00"]


class GroundedNoun(Protocol):
    """A noun's position among the words of its caption, and its bool mask in the tile, if it was found there."""

    @property
    def words(self) -> slice: ...

    @property
    def found(self) -> bool: ...

    def tile_mask(self) -> np.ndarray: ...


class TileCaption(Protocol):
    """The caption of one window of a scene. The class that implements this is in `zoo.tasks`, a higher layer."""

    @property
    def window(self) -> Window: ...

    @property
    def caption(self) -> str: ...

    @property
    def objects(self) -> Sequence[GroundedNoun]: ...


def sample_tiles(scene: Scene, tiles: Sequence[TileCaption]) -> list[tuple[np.ndarray, TileCaption]]:
    """Pick up to `MAX_TILES` evenly spaced tiles, and return each one's h×w×3 image and caption."""
    stride = max(math.ceil(len(tiles) / MAX_TILES), 1)
    sampled = []
    for tile in tiles[::stride]:
        step = math.ceil(max(tile.window.height, tile.window.width) / MAX_IMAGE_SIZE)
        pixels, _ = scene.read(tile.window, step)
        sampled.append((to_rgb_image(pixels, scene.band_names), tile))
    return sampled


@matplotlib.rc_context(PLAIN_TEXT)
def plot_captions(tiles: Sequence[tuple[np.ndarray, TileCaption]]) -> Figure:
    """Plot each tile beside its objects' masks, with its caption below."""
    columns = 2 if len(tiles) > 2 else 1
    rows = max(math.ceil(len(tiles) / columns), 1)
    num_lines = max((len(_wrap_caption(tile, {})) for _, tile in tiles), default=1)
    heights = 3.2, 0.3 + 0.24 * num_lines  # of the images and of the caption
    figure = Figure(figsize=(6.6 * columns, rows * sum(heights)))
    grid = figure.add_gridspec(2 * rows, 2 * columns, height_ratios=heights * rows, wspace=0.03, hspace=0)
    grid.update(left=0.01, right=0.99, top=1 - 0.02 / rows, bottom=0)
    for index, (image, tile) in enumerate(tiles):
        row, column = 2 * (index // columns), 2 * (index % columns)
        masks, word_colors = _color_masks(tile)
        extent = (0, masks.shape[1], masks.shape[0], 0)

        image_axes = figure.add_subplot(grid[row, column])
        image_axes.imshow(image, extent=extent)
        mask_axes = figure.add_subplot(grid[row, column + 1])
        mask_axes.imshow(image, extent=extent)
        mask_axes.imshow(masks, extent=extent, interpolation="nearest")

        lines: Any = [HPacker(children=line, sep=4, align="baseline") for line in _wrap_caption(tile, word_colors)]
        text = VPacker(children=lines, sep=4, align="center")
        caption = AnnotationBbox(text, (0.5, 0.92), xycoords="axes fraction", box_alignment=(0.5, 1), frameon=False)
        figure.add_subplot(grid[row + 1, column : column + 2]).add_artist(caption)
    for axes in figure.axes:
        axes.set_axis_off()
    return figure


def _color_masks(tile: TileCaption) -> tuple[np.ndarray, dict[int, str]]:
    """Return the masks as RGBA, and the colour of each grounded word by position. Nouns for one object share one."""
    height, width = tile.window.height, tile.window.width
    step = math.ceil(max(height, width) / MAX_MASK_SIZE)
    object_ids = np.zeros((math.ceil(height / step), math.ceil(width / step)), np.uint8)
    word_colors = {}
    for noun in tile.objects:
        mask = noun.tile_mask()[::step, ::step]
        if not mask.any():
            continue
        object_id = object_ids[mask][0]
        if object_id == 0:  # no earlier noun named this object
            object_id = object_ids.max() + 1
        object_ids[mask] = object_id
        for position in range(noun.words.start, noun.words.stop):
            word_colors[position] = COLORS[(object_id - 1) % len(COLORS)]
    colors = [matplotlib.colors.to_rgba(COLORS[index % len(COLORS)], MASK_OPACITY) for index in range(object_ids.max())]
    palette = np.array([(0, 0, 0, 0), *colors], np.float32)
    return palette[object_ids], word_colors


def _wrap_caption(tile: TileCaption, word_colors: dict[int, str]) -> list[list[Any]]:
    """Break a caption into lines of styled words."""
    ungrounded = {noun.words.stop - 1 for noun in tile.objects if not noun.found}
    lines: list[list[Any]] = [[]]
    length = 0
    for position, word in enumerate(tile.caption.split()):
        text = f"{word:.40}"
        if position in ungrounded:
            text += " (not found)"
        if length + len(text) > MAX_LINE_LENGTH:
            lines.append([])
            length = 0
        if position in word_colors:
            style = {"color": word_colors[position], "weight": "bold"}
        else:
            style = {"color": "0.45" if position in ungrounded else "0.1"}
        lines[-1].append(TextArea(text, textprops={"size": 11, **style}))
        length += len(text) + 1
    return lines
