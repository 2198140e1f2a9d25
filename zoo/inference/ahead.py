"""Reading small images ahead of their turn, so that they share batches and the network never waits for a file."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from zoo.core.errors import ZooError
from zoo.data.imagery.base import Imagery
from zoo.data.imagery.rasters import small_gdal_cache
from zoo.inference.batching import Pending, TileCorner, submit
from zoo.inference.runtime import Runtime
from zoo.inference.tiling import Axis, read_tile

_MOST_TILES = 16  # of an image that counts as small


@dataclass(eq=False)
class Prepared:
    """An open scene with its layout and runtime. If it is small, `submitted` has each of its tiles."""

    scene: Imagery
    rows: Axis
    columns: Axis
    runtime: Runtime
    submitted: dict[TileCorner, Pending | None] = field(default_factory=dict)


def read_ahead(
    images: Iterable[Path], prepare: Callable[[Path, ExitStack], Prepared], batch_size: int
) -> Iterator[Prepared | None]:
    """Yield each image prepared, or None if that failed. It is open until the next is asked for.

    Args:
        prepare: Opens an image on the stack that it is given.
    """
    remaining = iter(images)
    with small_gdal_cache(), ExitStack() as at_the_end:
        current: list[Prepared | None] = []
        files = at_the_end.enter_context(ExitStack())
        while True:
            earlier_files = files.pop_all()
            with earlier_files:
                following = _start_group(remaining, prepare, batch_size, files)
                yield from current
            if not (current := following):
                return


def _start_group(
    images: Iterator[Path], prepare: Callable[[Path, ExitStack], Prepared], batch_size: int, files: ExitStack
) -> list[Prepared | None]:
    """Prepare images until their tiles fill a few batches, or one is large, and submit the tiles of the small ones."""
    group: list[Prepared | None] = []
    tiles: dict[tuple[Prepared, TileCorner], np.ndarray] = {}
    for image in images:
        try:
            prepared = prepare(image, files)
            corners = list(product(prepared.rows.starts, prepared.columns.starts))
            if len(corners) > _MOST_TILES:
                group.append(prepared)
                break
            read = {corner: read_tile(prepared.scene, prepared.rows, prepared.columns, *corner) for corner in corners}
        except ZooError:  # it is reported when its turn comes
            group.append(None)
            break
        group.append(prepared)
        prepared.submitted = dict.fromkeys(corners)
        tiles |= {(prepared, corner): pixels for corner, pixels in read.items() if pixels is not None}
        if max(len(tiles), len(group)) >= 2 * prepared.runtime.workers * batch_size or len(group) == _MOST_TILES:
            break
    for runtime in {prepared.runtime for prepared, _ in tiles}:
        its_tiles = {key: pixels for key, pixels in tiles.items() if key[0].runtime is runtime}
        for (prepared, corner), pending in submit(runtime, its_tiles, batch_size).items():
            prepared.submitted[corner] = pending
    return group
