"""The objects of labelled tiles, each with a selection to evaluate."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from zoo.geo.scene import Scene
from zoo.metrics.clicks import scored_objects
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Selection

LabelledTile = tuple[np.ndarray, np.ndarray]
"""C×H×W pixels of the model's bands in 0..1, and H×W labels."""


class SelectionTarget(NamedTuple):
    """An object to select: its tile's pixels, a selection without marks, and its true bool H×W mask."""

    pixels: np.ndarray
    selection: Selection
    truth: np.ndarray


def trials(model: InteractiveSegmenter, tiles: Iterable[LabelledTile]) -> Iterator[SelectionTarget]:
    """Yield each object that the click protocol scores. The objects of a tile share one selection, which is reset."""
    for pixels, labels in tiles:
        objects = scored_objects(labels)
        if not objects:
            continue
        band_numbers = range(1, len(pixels) + 1)
        with Scene(pixels.transpose(1, 2, 0), model.info.bands, band_numbers, (0, 1)) as scene:
            selection = Selection(model, scene)
            for truth in objects:
                selection.reset()
                yield SelectionTarget(pixels, selection, truth)
