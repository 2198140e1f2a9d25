"""From overlapping tiles to finished blocks of a map, in memory that does not grow with the scene."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
import torch
from rasterio.windows import Window
from torch import Tensor

from zoo.core.info import NODATA
from zoo.data.rasters import inside, widen
from zoo.data.scene import Scene
from zoo.inference.refining import Refiner
from zoo.inference.runtime import Runtime
from zoo.inference.tiling import Axis, read_tile

BLOCK = 256
# Tiles wait in memory until the blocks below them are done, so a wide scene is mapped in stripes.
_STRIPE_WORKING_PIXELS = 8192

Tile = tuple[int, int]


@dataclass(frozen=True)
class Block:
    """A finished window of the map, on the scene's own grid.

    Attributes:
        pixels: The image, float32 C×h×w in 0..1.
        logits: Float32 h×w×K.
        labels: Uint8 h×w, with 255 for no data.
    """

    window: Window
    pixels: np.ndarray
    logits: Tensor
    labels: np.ndarray

    def probabilities(self) -> np.ndarray:
        """Float32 K×h×w, with NaN for no data."""
        return np.where(self.labels == NODATA, np.nan, self.logits.softmax(dim=2).permute(2, 0, 1).numpy())


def blocks(
    scene: Scene, runtime: Runtime, rows: Axis, columns: Axis, batch_size: int, refiner: Refiner | None = None
) -> Iterator[Block]:
    """Map a scene. The blocks cover it once."""
    side, margin = (refiner.side, refiner.margin) if refiner else (BLOCK, 0)
    stripe = max(round(_STRIPE_WORKING_PIXELS / columns.zoom / side), 1) * side
    for left in range(0, columns.size, stripe):
        spans = list(product(_spans(0, rows.size, side), _spans(left, min(left + stripe, columns.size), side)))
        wider = [widen(Window.from_slices(*span), margin, scene.shape).toslices() for span in spans]
        needs = [
            list(product(rows.tiles_over(rows.cells_under(down)), columns.tiles_over(columns.cells_under(across))))
            for down, across in wider
        ]
        uses = Counter(tile for tiles in needs for tile in tiles)
        coming = _run_tiles(scene, runtime, rows, columns, list(uses), batch_size)
        ready: dict[Tile, Tensor | None] = {}
        for span, (down, across), tiles in zip(spans, wider, needs, strict=True):
            while not all(tile in ready for tile in tiles):
                ready.update(next(coming))
            logits = _blend({tile: ready[tile] for tile in tiles}, rows, columns, down, across, runtime)
            yield _finish(scene, Window.from_slices(*span), Window.from_slices(down, across), logits, refiner)
            uses.subtract(tiles)
            for tile in tiles:
                if not uses[tile]:
                    del ready[tile]


def _spans(start: int, stop: int, side: int) -> list[slice]:
    return [slice(first, min(first + side, stop)) for first in range(start, stop, side)]


def _run_tiles(
    scene: Scene, runtime: Runtime, rows: Axis, columns: Axis, tiles: Sequence[Tile], batch_size: int
) -> Iterator[dict[Tile, Tensor | None]]:
    """Batch by batch, each tile's weighted h×w×K logits, or None if it has no data."""
    waiting = iter(tiles)
    while batch := list(islice(waiting, batch_size)):
        found = {tile: pixels for tile in batch if (pixels := read_tile(scene, rows, columns, *tile)) is not None}
        done: dict[Tile, Tensor | None] = dict.fromkeys(batch)
        if found:
            for (top, left), logits in zip(found, runtime(torch.from_numpy(np.stack([*found.values()]))), strict=True):
                weights = torch.from_numpy(np.outer(rows.weights(top), columns.weights(left)))
                done[top, left] = logits.permute(1, 2, 0) * weights[..., None]
        yield done


def _blend(
    tiles: dict[Tile, Tensor | None], rows: Axis, columns: Axis, down: slice, across: slice, runtime: Runtime
) -> Tensor:
    """Sum the tiles on the grid of cells, and only then upsample to the block's h×w×K."""
    row_cells, column_cells = rows.cells_under(down), columns.cells_under(across)
    total = torch.zeros(len(row_cells), len(column_cells), len(runtime.info.classes))
    for (top, left), logits in tiles.items():
        if logits is not None:
            to_rows, from_rows = _shared(row_cells, top, rows.length)
            to_columns, from_columns = _shared(column_cells, left, columns.length)
            total[to_rows, to_columns] += logits[from_rows, from_columns]
    total = _interpolate(total, columns.positions(across) - column_cells.start, dim=1)
    return _interpolate(total, rows.positions(down) - row_cells.start, dim=0)


def _shared(cells: range, start: int, length: int) -> tuple[slice, slice]:
    """What `cells` and a tile have in common, counted from the start of each."""
    first, stop = max(cells.start, start), min(cells.stop, start + length)
    return slice(first - cells.start, stop - cells.start), slice(first - start, stop - start)


def _interpolate(values: Tensor, positions: np.ndarray, dim: int) -> Tensor:
    places = torch.from_numpy(positions)
    before, after = (values.index_select(dim, index.long()) for index in (places.floor(), places.ceil()))
    return before.lerp_(after, places.frac().float().view(-1, *[1] * (values.ndim - 1 - dim)))


def _finish(scene: Scene, window: Window, wider: Window, logits: Tensor, refiner: Refiner | None) -> Block:
    """The block in `window`, from the logits of a `wider` one."""
    pixels, valid = scene.read(wider)
    if refiner:
        logits = refiner(logits, pixels, valid, wider)
    rows, columns = inside(window, wider)
    labels = logits[rows, columns].numpy().argmax(axis=2).astype(np.uint8)
    labels[~valid[rows, columns]] = NODATA
    return Block(window, pixels[:, rows, columns], logits[rows, columns], labels)
