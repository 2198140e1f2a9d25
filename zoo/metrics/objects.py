"""Matching predicted polygons, points and lines to true ones. All inputs are arrays of shapely geometries."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import shapely
from scipy import sparse

MatchRule = Literal["iou", "inside", "distance"]
MIN_IOU = 0.5
MAX_DISTANCE = 6.0  # metres, as for single trees in Ventura et al. 2024
COST_STEPS = 1000


@dataclass
class ObjectCounts:
    """The numbers of true, predicted and matched objects, and the scores in percent that follow. Counts add with `+`.

    A score is None where it would divide by zero. `count_error` is positive if too many were predicted.
    """

    true: int = 0
    predicted: int = 0
    matched: int = 0
    precision: float | None = field(init=False)
    recall: float | None = field(init=False)
    f1: float | None = field(init=False)
    count_error: float | None = field(init=False)

    def __post_init__(self) -> None:
        self.precision = percent(self.matched, self.predicted)
        self.recall = percent(self.matched, self.true)
        self.f1 = percent(2 * self.matched, self.true + self.predicted)
        self.count_error = percent(self.predicted - self.true, self.true)

    def __add__(self, other: "ObjectCounts") -> "ObjectCounts":
        return ObjectCounts(self.true + other.true, self.predicted + other.predicted, self.matched + other.matched)


def percent(part: float, whole: float) -> float | None:
    """Return a share in percent, or None of nothing."""
    return float(100 * part / whole) if whole else None


def match_objects(
    predicted: np.ndarray, truth: np.ndarray, rule: MatchRule = "iou", *, max_distance: float = MAX_DISTANCE
) -> np.ndarray:
    """Pair valid shapes one to one, and return M×2 indices into (`predicted`, `truth`).

    There are as many pairs as the rule allows. Where that leaves a choice, the closest shapes are paired.

    Args:
        rule: "iou" pairs polygons whose IoU is at least 0.5. "inside" pairs a predicted shape with a true box or
            polygon that holds its centroid. "distance" pairs centroids at most `max_distance` apart.
        max_distance: In the unit of the coordinates, so divide metres by the resolution for shapes in pixels.
    """
    if rule == "iou":
        rows, columns = shapely.STRtree(truth).query(predicted, "intersects")
        intersection = shapely.area(shapely.intersection(predicted[rows], truth[columns]))
        union = shapely.area(predicted[rows]) + shapely.area(truth[columns]) - intersection
        is_match = (intersection >= MIN_IOU * union) & (union > 0)
        return _assign(rows[is_match], columns[is_match], 1 - intersection[is_match] / union[is_match])

    centroids, true_centroids = shapely.centroid(predicted), shapely.centroid(truth)
    if rule == "inside":
        rows, columns = shapely.STRtree(truth).query(centroids, "intersects")
    else:
        rows, columns = shapely.STRtree(true_centroids).query(centroids, "dwithin", max_distance)
    return _assign(rows, columns, shapely.distance(centroids[rows], true_centroids[columns]))


def _assign(rows: np.ndarray, columns: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the M×2 edges of the cheapest maximum matching in a bipartite graph."""
    edges = np.column_stack([rows, columns])
    is_alone = (np.bincount(rows)[rows] == 1) & (np.bincount(columns)[columns] == 1)
    if is_alone.all():
        return edges

    # The solver's time is quadratic, so it gets only the shapes that compete, numbered from 0.
    row_ids, rows = np.unique(rows[~is_alone], return_inverse=True)
    column_ids, columns = np.unique(columns[~is_alone], return_inverse=True)
    weights = 1 + np.round(COST_STEPS * costs[~is_alone] / (costs.max() or 1))  # whole numbers have no rounding errors
    graph = sparse.csr_matrix((weights, (rows, columns)))
    # It must match every row, so each gets a spare column that costs more than all real pairs together.
    spares = sparse.identity(len(row_ids)) * (weights.sum() + 1)
    rows, columns = sparse.csgraph.min_weight_full_bipartite_matching(sparse.hstack([graph, spares], "csr"))
    is_real = columns < len(column_ids)
    return np.vstack([edges[is_alone], np.column_stack([row_ids[rows[is_real]], column_ids[columns[is_real]]])])


def length_within(lines: np.ndarray, others: np.ndarray, distance: float) -> float:
    """Return the length of `lines` that lies within `distance` of any of the `others`."""
    corridor = shapely.union_all(shapely.buffer(others, distance))
    return float(shapely.length(shapely.intersection(lines, corridor)).sum())
