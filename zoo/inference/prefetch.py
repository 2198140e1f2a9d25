"""Reading tiles and submitting them in batches ahead of their use, so that the network never waits."""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from zoo.geo.rasters import limit_gdal_cache
from zoo.inference.runtime import Runtime
from zoo.inference.tiling import Corner, TiledScene
from zoo.utils.errors import ZooError

Key = TypeVar("Key", bound=Hashable)
MAX_TILES_OF_SMALL_IMAGE = 16
MAX_IMAGES_PER_GROUP = 16


class PendingTile(NamedTuple):
    """A tile's position in a batch that has been submitted."""

    batch: Future[np.ndarray]
    position: int

    def logits(self) -> np.ndarray:
        """Wait for the tile's K×h×w logits."""
        return self.batch.result()[self.position]


SubmittedTiles = dict[Corner, PendingTile | None]
"""The tiles of a scene, with None for those that have no data."""


class PrefetchedImage(NamedTuple):
    """An open image. If it is small, `submitted` has all its tiles, and otherwise none."""

    path: Path
    tiled: TiledScene
    submitted: SubmittedTiles


def prefetch_tiles(
    tiled: TiledScene, corners: Sequence[Corner], runtime: Runtime, batch_size: int
) -> Iterator[tuple[Corner, PendingTile | None]]:
    """Read, submit and yield a scene's tiles, keeping the network a few batches ahead. None means no data."""
    running: deque[tuple[Corner, PendingTile]] = deque()
    batch: dict[Corner, np.ndarray] = {}
    for corner in corners:
        pixels = tiled.read_tile(corner)
        if pixels is None:
            yield corner, None
        else:
            batch[corner] = pixels
        if len(batch) == batch_size:
            running.extend(_submit(batch, runtime, batch_size).items())
            batch = {}
        while len(running) > _queue_length(runtime, batch_size):
            yield running.popleft()
    running.extend(_submit(batch, runtime, batch_size).items())
    yield from running


def prefetch_images(
    paths: Iterable[Path], open_image: Callable[[Path, ExitStack], TiledScene], runtime: Runtime, batch_size: int
) -> Iterator[PrefetchedImage | None]:
    """Yield each image, or None if it cannot be read. Small images share batches.

    The images are opened in groups, and the network works on the next group while this one is yielded.

    Args:
        open_image: Opens an image on the stack that it is given, which is closed once the image has been used.
    """
    remaining = iter(paths)
    group: list[PrefetchedImage | None] = []
    with limit_gdal_cache(), ExitStack() as files:
        while True:
            with files.pop_all():  # the files of `group`
                next_group = _submit_group(remaining, lambda path: open_image(path, files), runtime, batch_size)
                yield from group
            if not next_group:
                return
            group = next_group


def _submit_group(
    paths: Iterator[Path], open_image: Callable[[Path], TiledScene], runtime: Runtime, batch_size: int
) -> list[PrefetchedImage | None]:
    """Open images until their tiles fill the queue or one is large, and submit the tiles of the small ones."""
    group: list[PrefetchedImage | None] = []
    tiles: dict[tuple[int, Corner], np.ndarray] = {}  # by the image's index in the group
    for index, path in enumerate(paths):
        try:
            tiled = open_image(path)
            is_small = len(tiled.corners) <= MAX_TILES_OF_SMALL_IMAGE
            read = {corner: tiled.read_tile(corner) for corner in tiled.corners} if is_small else {}
        except ZooError:  # it is reported when its turn comes
            group.append(None)
            break
        group.append(PrefetchedImage(path, tiled, dict.fromkeys(read)))
        tiles |= {(index, corner): pixels for corner, pixels in read.items() if pixels is not None}
        if not is_small or len(tiles) >= _queue_length(runtime, batch_size) or len(group) == MAX_IMAGES_PER_GROUP:
            break
    for (index, corner), pending in _submit(tiles, runtime, batch_size).items():
        image = group[index]
        assert image is not None
        image.submitted[corner] = pending
    return group


def _submit(tiles: Mapping[Key, np.ndarray], runtime: Runtime, batch_size: int) -> dict[Key, PendingTile]:
    """Submit C×H×W tiles, in batches of one shape each."""
    keys_by_shape = defaultdict(list)
    for key, pixels in tiles.items():
        keys_by_shape[pixels.shape].append(key)
    pending = {}
    for keys in keys_by_shape.values():
        for start in range(0, len(keys), batch_size):
            batch = keys[start : start + batch_size]
            future = runtime.submit(np.stack([tiles[key] for key in batch]))
            for position, key in enumerate(batch):
                pending[key] = PendingTile(future, position)
    return pending


def _queue_length(runtime: Runtime, batch_size: int) -> int:
    """Return the number of tiles that keep each worker busy, with one batch waiting."""
    return 2 * runtime.workers * batch_size
