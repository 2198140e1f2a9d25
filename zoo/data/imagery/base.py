"""What mapping needs of imagery, whether that is one file, a mosaic of many, or an area within either."""

from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
from rasterio.windows import Window

from zoo.data.imagery.georeference import Georeference

_Self = TypeVar("_Self", bound="Imagery")


class Imagery(ABC):
    """Pixels that are read by window. Use it as a context manager."""

    name: str
    shape: tuple[int, int]
    georeference: Georeference
    band_names: list[str]

    @abstractmethod
    def read(self, window: Window, step: int = 1, average: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Float32 C×h×w pixels in 0..1, with 0 where there is no data, and bool h×w for where there is.

        Args:
            step: Shrink the window this many times, rounding its sides up.
            average: Average the pixels however large the step, though picking some would be much faster.
        """

    @abstractmethod
    def valid(self, window: Window) -> np.ndarray:
        """The bool h×w mask of the pixels to map."""

    @abstractmethod
    def close(self) -> None: ...

    def blank(self, window: Window, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """What `read` gives for a window with no data."""
        shape = -(-window.height // step), -(-window.width // step)
        return np.zeros((len(self.band_names), *shape), np.float32), np.zeros(shape, bool)

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
