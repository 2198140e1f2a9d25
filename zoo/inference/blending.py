"""Blending overlapping tiles into finished blocks of a map, in memory that does not grow with the scene."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from rasterio.windows import Window

from zoo.geo.rasters import window_slices
from zoo.geo.scene import Imagery
from zoo.inference.prefetch import PendingTile
from zoo.inference.tiling import Axis, Corner, TiledScene
from zoo.ops.upsampling import upsample, upsample_labels
from zoo.utils.info import NODATA

if TYPE_CHECKING:
    from zoo.inference.crf import CRFRefiner

BLOCK_SIZE = 256
# Tiles wait in memory until the blocks below them are done, so a wide scene is mapped in vertical stripes.
STRIPE_WORKING_PIXELS = 8192

TileSource = Callable[[Sequence[Corner]], Iterator[tuple[Corner, PendingTile | None]]]
"""Yields the tiles at the given corners, in about that order, with None for those that have no data."""


class CoarseLogits(NamedTuple):
    """Float32 h×w×K logits, and the fractional positions among those `cells` of a window's `rows` and `columns`."""

    cells: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class Block:
    """A finished window of the map, on the scene's own grid. Its `labels` are uint8 h×w, with 255 for no data.

    `heat` holds the logits of the model's object head, if that ran.
    """

    window: Window
    labels: np.ndarray
    coarse: CoarseLogits | None
    heat: CoarseLogits | None = None

    def logits(self) -> np.ndarray:
        """Return float32 h×w×K logits, upsampled to the window's pixels."""
        assert self.coarse is not None
        return upsample(*self.coarse)

    def probabilities(self) -> np.ndarray:
        """Return float32 K×h×w probabilities, with NaN for no data."""
        logits = self.logits().transpose(2, 0, 1).copy()
        probabilities = np.exp(logits - logits.max(axis=0), out=logits)
        probabilities /= probabilities.sum(axis=0)
        probabilities[:, self.labels == NODATA] = np.nan
        return probabilities


class Span(NamedTuple):
    """A block's extent along one axis: its pixels, those with a margin around them, and the tiles over the latter."""

    pixels: slice
    padded: slice
    tile_starts: list[int]


def blend_tiles(
    tiled: TiledScene,
    source: TileSource,
    num_classes: int,
    refiner: "CRFRefiner | None" = None,
    part: tuple[int, int] = (0, 1),
    num_heatmaps: int = 0,
) -> Iterator[Block]:
    """Yield a scene's map in blocks that do not overlap. With `part` = (i, n), only the i-th of n horizontal strips.

    A tile has the logits of `num_classes` classes, followed by those of `num_heatmaps` heatmaps.
    """
    size, margin = (refiner.block_size, refiner.margin) if refiner else (BLOCK_SIZE, 0)
    index, parts = part
    row_spans = _spans(tiled.rows, size, margin)
    row_spans = row_spans[len(row_spans) * index // parts : len(row_spans) * (index + 1) // parts]
    column_spans = _spans(tiled.columns, size, margin)
    blocks_per_stripe = max(round(STRIPE_WORKING_PIXELS / tiled.columns.zoom / size), 1)
    for first in range(0, len(column_spans), blocks_per_stripe):
        stripe = list(product(row_spans, column_spans[first : first + blocks_per_stripe]))
        for (rows, columns), tiles in zip(stripe, _tiles_per_block(tiled, stripe, source), strict=True):
            outputs = _sum_tiles(tiled, tiles, rows.padded, columns.padded, num_classes + num_heatmaps)
            yield _make_block(tiled.scene, rows, columns, outputs, num_classes, refiner)


def _spans(axis: Axis, size: int, margin: int) -> list[Span]:
    spans = []
    for start in range(0, axis.size, size):
        pixels = slice(start, min(start + size, axis.size))
        padded = slice(max(start - margin, 0), min(pixels.stop + margin, axis.size))
        spans.append(Span(pixels, padded, axis.tiles_over(axis.cells_under(padded))))
    return spans


def _tiles_per_block(
    tiled: TiledScene, blocks: list[tuple[Span, Span]], source: TileSource
) -> Iterator[dict[Corner, np.ndarray | None]]:
    """Yield the weighted logits of the tiles over each block. A tile is dropped after the last block that needs it."""
    corners_per_block = [list(product(rows.tile_starts, columns.tile_starts)) for rows, columns in blocks]
    uses_left = Counter(corner for corners in corners_per_block for corner in corners)
    stream = source(list(uses_left))
    ready: dict[Corner, np.ndarray | None] = {}
    for corners in corners_per_block:
        while not all(corner in ready for corner in corners):
            corner, pending = next(stream)
            ready[corner] = None if pending is None else _weighted_logits(tiled, corner, pending)
        yield {corner: ready[corner] for corner in corners}
        uses_left.subtract(corners)
        for corner in corners:
            if not uses_left[corner]:
                del ready[corner]


def _weighted_logits(tiled: TiledScene, corner: Corner, pending: PendingTile) -> np.ndarray:
    """Return a tile's h×w×K logits times its blending weights."""
    top, left = corner
    weights = np.outer(tiled.rows.weights(top), tiled.columns.weights(left))
    return np.multiply(pending.logits().transpose(1, 2, 0), weights[..., None], order="C")


def _sum_tiles(
    tiled: TiledScene, tiles: dict[Corner, np.ndarray | None], rows: slice, columns: slice, channels: int
) -> CoarseLogits:
    """Sum the tiles' weighted logits over the cells under these `rows` and `columns` of pixels."""
    row_cells = tiled.rows.cells_under(rows)
    column_cells = tiled.columns.cells_under(columns)
    total = np.zeros((len(row_cells), len(column_cells), channels), np.float32)
    for (top, left), logits in tiles.items():
        if logits is not None:
            to_rows, from_rows = _overlap(row_cells, top, tiled.rows.length)
            to_columns, from_columns = _overlap(column_cells, left, tiled.columns.length)
            total[to_rows, to_columns] += logits[from_rows, from_columns]
    row_positions = tiled.rows.positions(rows) - row_cells.start
    column_positions = tiled.columns.positions(columns) - column_cells.start
    return CoarseLogits(total, row_positions, column_positions)


def _overlap(cells: range, start: int, length: int) -> tuple[slice, slice]:
    """Return the overlap of `cells` and a tile, as a slice into each of the two."""
    first, stop = max(cells.start, start), min(cells.stop, start + length)
    return slice(first - cells.start, stop - cells.start), slice(first - start, stop - start)


def _make_block(
    scene: Imagery, rows: Span, columns: Span, outputs: CoarseLogits, num_classes: int, refiner: "CRFRefiner | None"
) -> Block:
    """Make a block from the network's outputs in its padded window."""
    window = Window.from_slices(rows.pixels, columns.pixels)
    padded = Window.from_slices(rows.padded, columns.padded)
    row_crop, column_crop = window_slices(window, padded)
    heat = None
    if outputs.cells.shape[2] > num_classes:
        heat = CoarseLogits(outputs.cells[..., num_classes:], outputs.rows[row_crop], outputs.columns[column_crop])

    logits = outputs._replace(cells=np.ascontiguousarray(outputs.cells[..., :num_classes]))
    valid = scene.valid(padded)
    if refiner and valid.any():
        refined = refiner(upsample(*logits), scene.read(padded)[0], valid, padded)
        height, width = valid.shape
        logits = CoarseLogits(refined, np.arange(height, dtype=float), np.arange(width, dtype=float))

    logits = CoarseLogits(logits.cells, logits.rows[row_crop], logits.columns[column_crop])
    valid = valid[row_crop, column_crop]
    labels = upsample_labels(*logits) if valid.any() else np.empty(valid.shape, np.uint8)
    labels[~valid] = NODATA
    return Block(window, labels, logits, heat)
