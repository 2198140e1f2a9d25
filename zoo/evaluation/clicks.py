"""The clicks protocol: an interactive model is scored with a simulated user."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from zoo.data.config import DatasetConfig
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.geo.rasters import iter_windows
from zoo.metrics.clicks import MAX_CLICKS, ClickScores, clicks_needed, iou, simulate_clicks
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import LabelledTile, Selection, Session, iter_selection_targets
from zoo.tasks.interactive.simulation import simulate_paper_marks
from zoo.tasks.interactive.strokes import Stroke
from zoo.utils.errors import ZooError
from zoo.utils.progress import progress

MAX_TILE_SIZE = 512


def iter_labelled_tiles(samples: Sequence[Sample], config: DatasetConfig) -> Iterator[LabelledTile]:
    """Yield the pixels and labels of each image: whole, or in tiles if it is large."""
    for sample in progress(samples, desc="Clicking", unit="image"):
        with SampleReader(sample, config) as pair:
            for window in iter_windows(*pair.scene.shape, MAX_TILE_SIZE):
                yield pair.read(window)


def score_clicks(model: InteractiveSegmenter, tiles: Iterable[LabelledTile], crf: bool = False) -> ClickScores:
    """Run the protocol on these tiles, and return the scores."""
    return score_click_counts(count_clicks(model, tiles, crf).sum(axis=0))


def count_clicks(model: InteractiveSegmenter, tiles: Iterable[LabelledTile], crf: bool) -> np.ndarray:
    """Return a row per tile, summed over its objects: 1, clicks needed, IoU with all marks, and IoU after each click.

    With `crf`, each mask is refined before it is scored. Clicks follow the unrefined mask, which is what a user sees.
    """
    rows = []
    rng = np.random.default_rng(0)
    for tile in tiles:
        objects = [
            _count_object(selection, truth, crf, rng) for _, selection, truth in iter_selection_targets(model, [tile])
        ]
        if objects:
            rows.append(np.sum(objects, axis=0))
    if not rows:
        raise ZooError("No labelled region covers 1% to 60% of its tile, so there is none to click. Score other data.")
    return np.stack(rows)


def score_click_counts(counts: np.ndarray) -> ClickScores:
    """Compute the scores from any sum of the rows of `count_clicks`."""
    noc85, marks_iou, *iou_by_clicks = (counts[1:] / counts[0]).tolist()
    return ClickScores(int(counts[0]), noc85, iou_by_clicks, marks_iou)


def _count_object(selection: Selection, truth: np.ndarray, crf: bool, rng: np.random.Generator) -> list[float]:
    curve = []
    for mask in simulate_clicks(Session(selection), truth, MAX_CLICKS):
        curve.append(iou(truth, selection.mask(crf=True) if crf else mask))
    marks = simulate_paper_marks(truth, rng)
    selection.reset()
    selection.add(Stroke(np.argwhere(marks), marks[marks != 0]))
    return [1, clicks_needed(np.array([curve])), iou(truth, selection.mask(crf)), *curve]
