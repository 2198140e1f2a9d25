"""Counts by which outlines, points and lines are scored against the truth. Shapes are arrays of shapely's."""

import numpy as np
import shapely
from scipy import sparse


def matched_outlines(found: np.ndarray, true: np.ndarray, least_iou: float = 0.5) -> int:
    """The most pairs of a found and a true polygon, each used once, whose IoU is at least this."""
    ours, theirs = shapely.STRtree(true).query(found, "intersects")
    shared = shapely.area(shapely.intersection(found[ours], true[theirs]))
    is_pair = shared >= least_iou * (shapely.area(found[ours]) + shapely.area(true[theirs]) - shared)
    return _most_pairs(ours[is_pair], theirs[is_pair], (len(found), len(true)))


def matched_centres(found: np.ndarray, boxes: np.ndarray) -> int:
    """The most pairs of a found shape and a box that holds its centre, each used once."""
    ours, theirs = shapely.STRtree(boxes).query(shapely.centroid(found), "intersects")
    return _most_pairs(ours, theirs, (len(found), len(boxes)))


def length_within(lines: np.ndarray, others: np.ndarray, distance: float) -> float:
    """How much of the lines' length lies within a distance of any of the others."""
    return float(shapely.length(shapely.intersection(lines, shapely.union_all(shapely.buffer(others, distance)))).sum())


def _most_pairs(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> int:
    if not len(rows):
        return 0
    links = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)
    return int((sparse.csgraph.maximum_bipartite_matching(links) >= 0).sum())
