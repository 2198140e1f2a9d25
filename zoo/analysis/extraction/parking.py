"""Cutting a row of parked cars, which a network sees as one blob, into its cars."""

from itertools import product

import numpy as np
import shapely

from zoo.analysis.extraction.smoothing import largest_part

# Metres: the width and the length of a parking space.
_WIDTH, _LENGTH = 2.6, 5.0
_ALONG_A_KERB = 5.5
_WIDEST_VEHICLE, _LONGEST_VEHICLE = 3.3, 14.0
_LEAST_COVER = 0.35


def cut_row(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    """The parts of a blob that lie in each parking space. One that could be a bus stays whole."""
    origin, along, across = _frame(polygon)
    length, width = np.hypot(*along), np.hypot(*across)
    if width > _WIDEST_VEHICLE and polygon.area >= 1.2 * _WIDTH * _LENGTH:
        rows, columns = max(round(width / _LENGTH), 1), max(round(length / _WIDTH), 1)
    elif length > _LONGEST_VEHICLE:
        rows, columns = 1, round(length / _ALONG_A_KERB)
    else:
        return [polygon]
    unit = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    axes = np.array([along / columns, across / rows])
    spaces = shapely.polygons([origin + (unit + cell) @ axes for cell in product(range(columns), range(rows))])
    parts = map(largest_part, shapely.intersection(spaces, polygon))
    return [part for part in parts if part.area >= _LEAST_COVER * spaces[0].area] or [polygon]


def _frame(polygon: shapely.Polygon) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A corner of the least rectangle around a polygon, and its longer and shorter sides as vectors."""
    corners = shapely.get_coordinates(shapely.oriented_envelope(polygon))
    across, along = sorted(corners[[1, 3]] - corners[0], key=np.linalg.norm)
    return corners[0], along, across
