"""Handing tiles to the network in batches, ahead of their use."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import NamedTuple, TypeVar

import numpy as np

from zoo.data.imagery.base import Imagery
from zoo.inference.runtime import Runtime
from zoo.inference.tiling import Axis, read_tile

K = TypeVar("K", bound=Hashable)
TileCorner = tuple[int, int]


class Pending(NamedTuple):
    """A tile's place in a batch that the network has been given."""

    batch: Future[np.ndarray]
    place: int

    def logits(self) -> np.ndarray:
        """Wait for the tile's K×h×w logits."""
        return self.batch.result()[self.place]


Submitted = tuple[TileCorner, Pending | None]
"""A tile's first cell, and its logits to come, or None if it has no data."""


def submit(runtime: Runtime, tiles: Mapping[K, np.ndarray], batch_size: int) -> dict[K, Pending]:
    """Submit C×H×W tiles, in batches of one shape each."""
    by_shape = defaultdict(list)
    for key, pixels in tiles.items():
        by_shape[pixels.shape].append(key)
    pending: dict[K, Pending] = {}
    for keys in by_shape.values():
        for first in range(0, len(keys), batch_size):
            batch = keys[first : first + batch_size]
            future = runtime.submit(np.stack([tiles[key] for key in batch]))
            pending |= {key: Pending(future, place) for place, key in enumerate(batch)}
    return pending


def submit_ahead(
    scene: Imagery, runtime: Runtime, rows: Axis, columns: Axis, corners: Sequence[TileCorner], batch_size: int
) -> Iterator[Submitted]:
    """Read and submit a scene's tiles. The network is kept a few batches ahead, so it runs on while they are used."""
    running: deque[Submitted] = deque()
    batch: dict[TileCorner, np.ndarray] = {}
    for corner in corners:
        if (pixels := read_tile(scene, rows, columns, *corner)) is None:
            yield corner, None
        else:
            batch[corner] = pixels
        if len(batch) == batch_size:
            running.extend(submit(runtime, batch, batch_size).items())
            batch = {}
        while len(running) > 2 * runtime.workers * batch_size:
            yield running.popleft()
    yield from [*running, *submit(runtime, batch, batch_size).items()]
