"""The public interface for selecting an object."""

from collections.abc import Sequence

import numpy as np
import shapely

from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Mark, Stroke, click_pixels, scribble_pixels


class Session:
    """An image, the marks on it so far, and the object that they select. Get one from `model.session(image)`.

    Positions are (x, y): the column and the row, from 0 at the top left. Masks are bool H×W. Only a window around
    the marks is encoded, and it grows or shrinks with the object. As a context manager, it closes the image's file.
    """

    def __init__(self, selection: Selection) -> None:
        self._selection, self._scene = selection, selection.scene

    def click(self, x: float, y: float, positive: bool = True) -> np.ndarray:
        """Mark a pixel as part of the object, or as background, and return the mask."""
        self._selection.add(Stroke.of(click_pixels(x, y, self._scene.shape, self._scene.name), positive))
        return self.mask()

    def scribble(self, points: Sequence[tuple[float, float]] | np.ndarray, positive: bool = True) -> np.ndarray:
        """Mark a line, three pixels wide, through N×2 (x, y) points, and return the mask."""
        self._selection.add(Stroke.of(scribble_pixels(points, self._scene.shape, self._scene.name), positive))
        return self.mask()

    def box(self, x0: float, y0: float, x1: float, y1: float) -> np.ndarray:
        """Select the object that fills a box, whose ends are exclusive, and return the mask. Clicks can correct it."""
        self._selection.add(Mark([(x0, y0), (x1, y1)], True, is_box=True).stroke(self._scene.shape, self._scene.name))
        return self.mask()

    def undo(self) -> np.ndarray:
        """Take back the last click, scribble or box, if there is one, and return the mask."""
        self._selection.undo()
        return self.mask()

    def reset(self) -> None:
        """Take back all marks, to select another object."""
        self._selection.reset()

    def mask(self, crf: bool = False) -> np.ndarray:
        """The object's mask. With `crf`, a dense CRF refines it."""
        return self._selection.mask(crf)

    def outline(self, crf: bool = False) -> shapely.MultiPolygon:
        """The boundary of `mask`, along the pixels' edges: pixel (x, y) is the square from there to (x + 1, y + 1)."""
        return self._selection.outline(crf)

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self._scene.close()
