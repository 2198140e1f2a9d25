"""Scoring an interactive model, with a simulated user."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from zoo.core.errors import ZooError
from zoo.core.progress import progress
from zoo.data.description import Description
from zoo.data.pairs import Pair
from zoo.data.rasters import windows
from zoo.data.samples import Sample
from zoo.metrics.clicks import MOST_CLICKS, ClickScores, clicks_needed, corrective_clicks, iou
from zoo.models.agmsseg.session import Session
from zoo.models.agmsseg.simulation import paper_marks
from zoo.models.agmsseg.strokes import Stroke
from zoo.models.agmsseg.trials import Tile, trials

_LARGEST_TILE = 512


def tiles_of(samples: Sequence[Sample], description: Description) -> Iterator[Tile]:
    """Each image whole, or in parts if it is large."""
    for sample in progress(samples, desc="Clicking", unit="image"):
        with Pair(sample, description) as pair:
            yield from map(pair.read, windows(*pair.scene.shape, _LARGEST_TILE))


def score_clicks(model: Any, tiles: Iterable[Tile], crf: bool = False) -> ClickScores:
    """With `crf`, each answer is refined before it is scored. Clicks go by the unrefined one, which a user sees."""
    curves, with_marks, random = [], [], np.random.default_rng(0)
    for _, selection, truth in trials(model, tiles):
        masks = corrective_clicks(Session(selection), truth, MOST_CLICKS)
        curves.append([iou(truth, selection.mask(crf=True) if crf else mask) for mask in masks])
        marks = paper_marks(truth, random)
        selection.reset()
        selection.add(Stroke(np.argwhere(marks), marks[marks != 0]))
        with_marks.append(iou(truth, selection.mask(crf)))
    if not curves:
        raise ZooError("No labelled region covers 1% to 60% of its tile, so there is none to click. Score other data.")
    by_clicks = np.mean(curves, axis=0).tolist()
    return ClickScores(len(curves), clicks_needed(np.array(curves)), by_clicks, float(np.mean(with_marks)))
