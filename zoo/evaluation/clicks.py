"""Scoring an interactive model, with a simulated user."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.geo.rasters import windows
from zoo.metrics.clicks import MOST_CLICKS, ClickScores, clicks_needed, corrective_clicks, iou
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Session
from zoo.tasks.interactive.simulation import paper_marks
from zoo.tasks.interactive.strokes import Stroke
from zoo.tasks.interactive.trials import LabelledTile, trials
from zoo.utils.errors import ZooError
from zoo.utils.progress import progress

_LARGEST_TILE = 512


def tiles_of(samples: Sequence[Sample], description: DatasetConfig) -> Iterator[LabelledTile]:
    """Yield each image whole, or in parts if it is large."""
    for sample in progress(samples, desc="Clicking", unit="image"):
        with Pair(sample, description) as pair:
            yield from map(pair.read, windows(*pair.scene.shape, _LARGEST_TILE))


def score_clicks(model: InteractiveSegmenter, tiles: Iterable[LabelledTile], crf: bool = False) -> ClickScores:
    return click_scores(count_clicks(model, tiles, crf).sum(axis=0))


def count_clicks(model: InteractiveSegmenter, tiles: Iterable[LabelledTile], crf: bool) -> np.ndarray:
    """Return a row per tile, summed over its objects: 1, clicks needed, IoU with all marks, and IoU after each click.

    With `crf`, each answer is refined before it is scored. Clicks go by the unrefined one, which a user sees.
    """
    parts = []
    random = np.random.default_rng(0)
    for tile in tiles:
        rows = []
        for _, selection, truth in trials(model, [tile]):
            masks = corrective_clicks(Session(selection), truth, MOST_CLICKS)
            curve = [iou(truth, selection.mask(crf=True) if crf else mask) for mask in masks]
            marks = paper_marks(truth, random)
            selection.reset()
            selection.add(Stroke(np.argwhere(marks), marks[marks != 0]))
            rows.append([1, clicks_needed(np.array([curve])), iou(truth, selection.mask(crf)), *curve])
        if rows:
            parts.append(np.sum(rows, axis=0))
    if not parts:
        raise ZooError("No labelled region covers 1% to 60% of its tile, so there is none to click. Score other data.")
    return np.stack(parts)


def click_scores(counts: np.ndarray) -> ClickScores:
    """Score any sum of the rows of `count_clicks`."""
    clicks, with_marks, *by_clicks = (counts[1:] / counts[0]).tolist()
    return ClickScores(int(counts[0]), clicks, by_clicks, with_marks)
