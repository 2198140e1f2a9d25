"""Running a network on batches of tiles."""

from abc import ABC, abstractmethod
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from zoo.core.info import ModelInfo
from zoo.inference.interfaces import Mappable


class Runtime(ABC):
    """Maps float32 B×C×H×W tiles in 0..1 to float32 B×K×⌈H/stride⌉×⌈W/stride⌉ logits.

    Args:
        tta: Average the logits over the eight flips and turns of each tile.
        workers: How many batches may run at once.
    """

    def __init__(self, model: Mappable, tta: bool, workers: int = 1) -> None:
        self.info: ModelInfo = model.info
        self.stride: int = model.stride
        self.workers, self._tta = workers, tta
        self._threads = ThreadPoolExecutor(workers, "zoo-network")

    def submit(self, tiles: np.ndarray) -> Future[np.ndarray]:
        """Run the network on the tiles in another thread."""
        return self._threads.submit(self, tiles)

    def __call__(self, tiles: np.ndarray) -> np.ndarray:
        if not self._tta:
            return self._logits(np.ascontiguousarray(tiles))
        # Whole cells, or those of a flipped tile would shift.
        tiles = np.pad(tiles, [(0, 0), (0, 0), *((0, -side % self.stride) for side in tiles.shape[2:])], "symmetric")
        views = []
        for turns in range(4):
            turned = np.rot90(tiles, turns, (2, 3))
            for step in (1, -1):
                logits = self._logits(turned[..., ::step].copy())[..., ::step]
                views.append(np.rot90(logits, -turns, (2, 3)))
        return np.mean(views, axis=0)

    @abstractmethod
    def _logits(self, tiles: np.ndarray) -> np.ndarray: ...
