"""Regularization of polygons that follow pixel edges: squared for buildings, and else smoothed. Units are metres.

To square a ring, dynamic programming cuts it into straight walls. Each wall costs its squared distances from the
ring's points, plus a fixed penalty. The penalty is lower for a wall along or across the building's main direction, so
a wall is oblique only where the ring clearly is.
"""

import math

import numpy as np
import shapely
from scipy import ndimage

from zoo.geo.geometry import largest_part
from zoo.ops.jit import kernel

SMOOTHING_SIGMA = 2.5  # pixels along the ring
SIMPLIFY_TOLERANCE = 0.25  # pixels

ALONG, ACROSS, OBLIQUE = range(3)
# A wall's penalty is the cost of lying this far off the ring, for as far: in metres or in pixels, whichever is more.
WALL_SCALE, WALL_SCALE_PIXELS = 1.0, 2.0
OBLIQUE_PENALTY_FACTOR = 3.0
MAX_RING_POINTS = 400
MIN_SQUARED_IOU = 0.7
MAX_ELLIPSE_ERROR_RATIO = 0.35  # a ring is round if an ellipse's error is under this fraction of the best walls'


def square_polygon(polygon: shapely.Polygon, pixel_size: float) -> shapely.Polygon:
    """Fit straight walls to a polygon, mostly at right angles. If they fit badly, it is only simplified."""
    squared = _polygon_from_rings([_square_ring(ring, pixel_size) for ring in shapely.get_rings(polygon)])
    overlap = squared.intersection(polygon).area
    union = squared.area + polygon.area - overlap
    if overlap >= MIN_SQUARED_IOU * union:
        return squared
    simplified = shapely.simplify(polygon, 1.5 * pixel_size)
    return _polygon_from_rings(list(shapely.get_rings(simplified)))


def smooth_polygon(polygon: shapely.Polygon, pixel_size: float) -> shapely.Polygon:
    """Round off the pixels' steps. The polygon keeps its holes, and nearly its area."""
    smoothed = _polygon_from_rings([_smooth_ring(ring, pixel_size) for ring in shapely.get_rings(polygon)])
    return polygon if smoothed.is_empty else smoothed


def fit_rectangle(polygon: shapely.Polygon) -> shapely.Polygon:
    """Return the smallest rotated rectangle around a polygon, shrunk to the polygon's area."""
    rectangle = shapely.oriented_envelope(polygon)
    centre = shapely.get_coordinates(rectangle.centroid)
    scale = np.sqrt(polygon.area / rectangle.area)
    return shapely.transform(rectangle, lambda points: centre + (points - centre) * scale)


def distances_along(points: np.ndarray) -> np.ndarray:
    """Return the distance along a line from its start to each of its N×2 points."""
    return np.concatenate([[0], np.hypot(*np.diff(points, axis=0).T).cumsum()])


def _resample_ring(ring: shapely.LinearRing, spacing: float) -> np.ndarray:
    """Return N×2 evenly spaced points on a ring. At the spacing of its pixels, they are the middles of their edges."""
    vertices = shapely.get_coordinates(ring)
    distances = distances_along(vertices)
    count = max(round(distances[-1] / spacing), 4)
    positions = (np.arange(count) + 0.5) * distances[-1] / count
    return np.column_stack([np.interp(positions, distances, coordinates) for coordinates in vertices.T])


def _polygon_from_rings(rings: list[shapely.LinearRing]) -> shapely.Polygon:
    """Return the largest valid polygon from a shell and its holes, which may cross."""
    polygon = shapely.Polygon(rings[0], rings[1:])
    if polygon.is_valid:
        return polygon
    return largest_part(shapely.make_valid(polygon, method="structure", keep_collapsed=False))


def _smooth_ring(ring: shapely.LinearRing, pixel_size: float) -> shapely.LinearRing:
    points = _resample_ring(ring, pixel_size)
    if len(points) < 8:
        return ring
    sigma = min(SMOOTHING_SIGMA, len(points) / 16)
    blurred = ndimage.gaussian_filter1d(points, sigma, axis=0, mode="wrap")
    # A blur shrinks every bend. Adding back a blur of the residual undoes that (Tukey's twicing).
    points = blurred + ndimage.gaussian_filter1d(points - blurred, sigma, axis=0, mode="wrap")
    return shapely.simplify(shapely.linearrings(points), SIMPLIFY_TOLERANCE * pixel_size)


def _square_ring(ring: shapely.LinearRing, pixel_size: float) -> shapely.LinearRing:
    points = _resample_ring(ring, pixel_size)
    if len(points) < 12:
        return shapely.oriented_envelope(ring).exterior
    angle = _dominant_angle(points)
    points = points[:: math.ceil(len(points) / MAX_RING_POINTS)]
    centre = points.mean(axis=0)
    points = points - centre
    # The ring is opened at its farthest point, which is surely a corner.
    farthest = np.hypot(*points.T).argmax()
    points = np.roll(points, -farthest, axis=0)

    point_spacing = ring.length / len(points)
    penalty = max(WALL_SCALE, WALL_SCALE_PIXELS * pixel_size) ** 3 / point_spacing
    for _ in range(2):  # the first walls refine the angle for the second
        starts, kinds, wall_error = _fit_walls(points @ _rotation(angle), penalty, OBLIQUE_PENALTY_FACTOR * penalty)
        walls = np.split(points, starts[1:])
        angle = _refine_angle(walls, kinds, angle)
    if _ellipse_error(points) < MAX_ELLIPSE_ERROR_RATIO * wall_error:
        return _smooth_ring(ring, pixel_size)
    corners = _intersect_walls(walls, kinds, angle)
    if len(corners) < 3:
        return shapely.oriented_envelope(ring).exterior
    return shapely.linearrings(corners + centre)


def _rotation(angle: float) -> np.ndarray:
    """Return the 2×2 matrix whose columns are the direction at this angle, and its normal."""
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def _dominant_angle(points: np.ndarray) -> float:
    """Return a ring's most common direction in radians, modulo a right angle."""
    tangents = ndimage.gaussian_filter1d(points, min(3, len(points) / 20), axis=0, order=1, mode="wrap")
    degrees = np.degrees(np.arctan2(tangents[:, 1], tangents[:, 0])).round().astype(int) % 90
    histogram = np.bincount(degrees, weights=np.hypot(*tangents.T), minlength=90)
    return math.radians(ndimage.gaussian_filter1d(histogram, 5, mode="wrap").argmax())


def _scatter_matrix(points: np.ndarray) -> np.ndarray:
    centred = points - points.mean(axis=0)
    return centred.T @ centred


def _principal_angle(scatter: np.ndarray) -> float:
    return 0.5 * math.atan2(2 * scatter[0, 1], scatter[0, 0] - scatter[1, 1])


def _refine_angle(walls: list[np.ndarray], kinds: np.ndarray, angle: float) -> float:
    """Return the main direction that best fits the walls along and across it."""
    signs = {ALONG: 1, ACROSS: -1, OBLIQUE: 0}
    scatter = np.sum([signs[kind] * _scatter_matrix(wall) for wall, kind in zip(walls, kinds, strict=True)], axis=0)
    return _principal_angle(scatter) if scatter.any() else angle


@kernel
def _fit_walls(points: np.ndarray, penalty: float, oblique_penalty: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Cut N×2 points whose main direction is x into the walls of least cost.

    Returns:
        The index of each wall's first point, each wall's kind, and the sum of the squared distances.
    """
    count = len(points)
    costs = np.full((count + 1, 3), np.inf)  # of the first n points, by the kind of their last wall
    costs[0] = 0
    best_starts = np.zeros((count + 1, 3), np.int64)
    previous_kinds = np.zeros((count + 1, 3), np.int64)
    for stop in range(2, count + 1):
        sum_x = sum_y = sum_xx = sum_yy = sum_xy = 0.0
        for start in range(stop - 1, -1, -1):
            x, y = points[start, 0], points[start, 1]
            sum_x += x
            sum_y += y
            sum_xx += x * x
            sum_yy += y * y
            sum_xy += x * y
            size = stop - start
            if size < 2:
                continue
            # The squared distances from the best line of each kind. The oblique one is the smaller eigenvalue.
            along = sum_yy - sum_y * sum_y / size
            across = sum_xx - sum_x * sum_x / size
            covariance = sum_xy - sum_x * sum_y / size
            oblique = (across + along) / 2 - math.sqrt((across - along) ** 2 / 4 + covariance**2)
            wall_costs = (along + penalty, across + penalty, oblique + oblique_penalty)
            for kind in range(3):
                for previous in range(3):
                    cost = costs[start, previous] + wall_costs[kind]
                    if (kind != previous or kind == OBLIQUE) and cost < costs[stop, kind]:
                        costs[stop, kind] = cost
                        best_starts[stop, kind] = start
                        previous_kinds[stop, kind] = previous

    starts, kinds = [], []
    stop = count
    kind = costs[count].argmin()
    error = costs[count, kind]
    while stop:
        starts.append(best_starts[stop, kind])
        kinds.append(kind)
        error -= oblique_penalty if kind == OBLIQUE else penalty
        stop, kind = best_starts[stop, kind], previous_kinds[stop, kind]
    return np.array(starts[::-1]), np.array(kinds[::-1]), error


def _ellipse_error(points: np.ndarray) -> float:
    """Return the sum of the squared distances of N×2 points around the origin from the ellipse that fits them best."""
    x, y = points.T
    a, b, c, d, e = np.linalg.lstsq(np.column_stack([x * x, x * y, y * y, x, y]), np.ones(len(x)), rcond=None)[0]
    if b * b >= 4 * a * c:  # the conic is no ellipse
        return math.inf
    residuals = a * x * x + b * x * y + c * y * y + d * x + e * y - 1
    gradients = np.hypot(2 * a * x + b * y + d, b * x + 2 * c * y + e)
    return float(np.square(residuals / gradients.clip(min=1e-9)).sum())


def _intersect_walls(walls: list[np.ndarray], kinds: np.ndarray, angle: float) -> np.ndarray:
    """Return the N×2 corners where each wall meets the next."""
    # A wall's line is the points p with normal @ p == offset.
    normals = np.empty((len(walls), 2))
    offsets = np.empty(len(walls))
    for index, (wall, kind) in enumerate(zip(walls, kinds, strict=True)):
        wall_angle = _principal_angle(_scatter_matrix(wall)) if kind == OBLIQUE else angle + kind * math.pi / 2
        normals[index] = _rotation(wall_angle)[:, 1]
        offsets[index] = wall.mean(axis=0) @ normals[index]

    corners = []
    for index, wall in enumerate(walls):
        pair = [index - 1, index]
        joint = (walls[index - 1][-1] + wall[0]) / 2
        projections = joint + normals[pair] * (offsets[pair] - normals[pair] @ joint)[:, None]
        if abs(np.linalg.det(normals[pair])) > 1e-3:
            crossing = np.linalg.solve(normals[pair], offsets[pair])
            max_distance = 3 * max(math.dist(point, joint) for point in projections) + WALL_SCALE
            if math.dist(crossing, joint) < max_distance:
                corners.append(crossing)
                continue
        # Walls that are nearly parallel cross far away, and are joined by a step.
        corners.extend(projections)
    return np.array(corners)
