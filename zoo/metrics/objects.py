"""Matching predicted polygons, points and lines to true ones. All inputs are arrays of shapely geometries."""

import numpy as np
import shapely
from scipy import sparse


def count_polygon_matches(predicted: np.ndarray, truth: np.ndarray, min_iou: float = 0.5) -> int:
    """Count the one-to-one matches of a predicted and a true polygon whose IoU is at least `min_iou`."""
    rows, columns = shapely.STRtree(truth).query(predicted, "intersects")
    intersection = shapely.area(shapely.intersection(predicted[rows], truth[columns]))
    union = shapely.area(predicted[rows]) + shapely.area(truth[columns]) - intersection
    is_match = intersection >= min_iou * union
    return _maximum_matching(rows[is_match], columns[is_match], (len(predicted), len(truth)))


def count_centroid_matches(predicted: np.ndarray, boxes: np.ndarray) -> int:
    """Count the one-to-one matches of a predicted shape and a box that contains its centroid."""
    rows, columns = shapely.STRtree(boxes).query(shapely.centroid(predicted), "intersects")
    return _maximum_matching(rows, columns, (len(predicted), len(boxes)))


def length_within(lines: np.ndarray, others: np.ndarray, distance: float) -> float:
    """Return the length of `lines` that lies within `distance` of any of the `others`."""
    corridor = shapely.union_all(shapely.buffer(others, distance))
    return float(shapely.length(shapely.intersection(lines, corridor)).sum())


def _maximum_matching(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> int:
    """Return the size of a maximum matching in the bipartite graph with these edges."""
    if not len(rows):
        return 0
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)
    return int((sparse.csgraph.maximum_bipartite_matching(graph) >= 0).sum())
