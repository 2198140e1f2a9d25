"""Scoring an interactive model, with a simulated user."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from zoo.core.errors import ZooError
from zoo.core.progress import progress
from zoo.data.chips import Chips
from zoo.metrics.clicks import MOST_CLICKS, ClickScores, clicks_needed, corrective_clicks, iou, scored_objects
from zoo.models.agmsseg.simulation import paper_marks
from zoo.models.agmsseg.strokes import Stroke


def objects_in(model: Any, chips: Chips, numbers: Iterable[int]) -> Iterator[tuple[int, Any, np.ndarray]]:
    """For each scored object of these chips: its chip's number, a session there with no marks, and its mask."""
    for number in numbers:
        pixels, labels = chips.read(*chips.chips[number])
        if objects := scored_objects(labels.numpy()):
            with model.session_on(pixels) as session:
                for truth in objects:
                    session.reset()
                    yield number, session, truth


def score_clicks(model: Any, chips: Chips, crf: bool = False, most_chips: int | None = None) -> ClickScores:
    """With `crf`, each answer is refined before it is scored. Clicks go by the unrefined one, which a user sees."""
    curves, with_marks, random = [], [], np.random.default_rng(0)
    for _, session, truth in objects_in(model, chips, progress(chips.spread(most_chips), desc="Clicking", unit="tile")):
        masks = corrective_clicks(session, truth, MOST_CLICKS)
        curves.append([iou(truth, session.mask(crf=True) if crf else mask) for mask in masks])
        marks = paper_marks(truth, random)
        session.reset()
        session._add(Stroke(np.argwhere(marks), marks[marks != 0]))
        with_marks.append(iou(truth, session.mask(crf)))
    if not curves:
        raise ZooError(f"{chips.samples[0].image.parent}: no region covers 1% to 60% of its tile. Score other data.")
    by_clicks = np.mean(curves, axis=0).tolist()
    return ClickScores(len(curves), clicks_needed(np.array(curves)), by_clicks, float(np.mean(with_marks)))
