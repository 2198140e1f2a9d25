"""Road extraction: from a class's mask, through its skeleton, to centre lines that meet at shared nodes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window
from scipy import ndimage
from scipy.spatial import KDTree
from shapely.ops import substring
from skimage.morphology import skeletonize

from zoo.analysis.class_raster import ClassRaster, FeatureBatch
from zoo.analysis.presets import Preset, blocks_roads
from zoo.analysis.regularization import distances_along
from zoo.geo.geometry import connected_components
from zoo.geo.rasters import bounding_window, pad_window, relative_window
from zoo.utils.info import NODATA

# In metres:
SKELETON_CONTEXT = 50  # around a window
BLUR_SIGMA = 0.7
MAX_SPUR_LENGTH = 5.0  # a dead end that reaches no further than this beyond the road's width is a bump in its edge
MAX_GAP_LENGTH = 20.0
HEADING_LENGTH = 10.0  # the stretch that gives a dead end's direction
SIMPLIFY_TOLERANCE = 0.8

MIN_PROBABILITY = 0.15  # a line runs on where a lane narrowly loses to paved ground or a crown
MAX_HOLE_AREA = 40  # m²: a few cars
MAX_BRIDGE_ANGLE = math.radians(35)
MAX_BLOCKED_FRACTION = 1 / 3  # of a bridge, which may cross buildings, water or grass for that much of its length


def extract_centre_lines(raster: ClassRaster, preset: Preset) -> FeatureBatch:
    """Return the centre lines of the whole scene, with their confidences and widths."""
    skeleton = find_skeleton(raster)
    if not len(skeleton.lines):
        return FeatureBatch(skeleton.lines, np.empty(0), np.empty(0))
    cleaner = NetworkCleaner(skeleton, raster)
    lines = cleaner.prune_spurs(skeleton.lines)
    lines = cleaner.prune_spurs(lines)  # a forked spur takes two passes
    lines = cleaner.merge_junctions(lines)
    lines = cleaner.trim_dead_ends(lines)
    lines = cleaner.bridge_gaps(lines)
    lines = cleaner.extend_dead_ends(lines)
    lines = cleaner.drop_fragments(lines, preset.min_area)

    widths, confidences = cleaner.widths_and_confidences(lines)
    keep = confidences >= preset.min_confidence
    lines = shapely.simplify(lines[keep], max(SIMPLIFY_TOLERANCE, raster.grid.cell_size))
    return FeatureBatch(lines, confidences[keep], widths[keep])


class Skeleton(NamedTuple):
    """`lines` that end at junctions, and the road's `widths` in metres and `probabilities` at N×2 `points` on them."""

    lines: np.ndarray
    points: np.ndarray
    widths: np.ndarray
    probabilities: np.ndarray


def find_skeleton(raster: ClassRaster) -> Skeleton:
    """Return the skeleton of the class's mask, in ground coordinates."""
    grid = raster.grid
    parts = [_skeletonize_window(raster, window) for window in grid.blocks("Thinning")]
    lines, points, widths, probabilities = map(np.concatenate, zip(*parts, strict=True))
    return Skeleton(grid.cells_to_ground(_merge_lines(lines)), points @ grid.axes.T, widths, probabilities)


def _skeletonize_window(raster: ClassRaster, window: Window) -> Skeleton:
    """Return a window's part of the skeleton, in the grid's (column, row)."""
    grid = raster.grid
    padded = pad_window(window, grid.margin(SKELETON_CONTEXT), grid.shape)
    wins, levels = raster.read(padded)
    mask = wins | (levels > 255 * MIN_PROBABILITY)
    if not mask.any():
        return Skeleton(np.empty(0, object), np.empty((0, 2)), np.empty(0), np.empty(0))
    mask = _clean_mask(mask, grid.spacing)
    skeleton = skeletonize(mask)

    core = relative_window(window, padded)
    rows, columns = np.nonzero(skeleton[core.toslices()])
    rows, columns = rows + core.row_off, columns + core.col_off
    # The width is that of the mapped road, where there is one, as its faint margin would add to it.
    mapped, faint = (
        ndimage.distance_transform_edt(area, grid.spacing)[rows, columns]
        for area in (_clean_mask(wins, grid.spacing), mask)
    )
    widths = 2 * np.where(mapped > 0, mapped, faint) - grid.cell_size / 2
    offset = np.array([padded.col_off, padded.row_off])
    lines = shapely.transform(skeleton_lines(skeleton, core), lambda points: points + offset)
    return Skeleton(lines, np.column_stack([columns, rows]) + offset + 0.5, widths, levels[rows, columns] / 255)


def _clean_mask(mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Smooth the edges and fill the small holes, each of which would give a spur or a loop."""
    mask = ndimage.gaussian_filter(mask.astype(np.float32), BLUR_SIGMA / spacing, truncate=2.5) > 0.45
    holes, _ = ndimage.label(~mask)
    is_small = np.bincount(holes.ravel()) * spacing.prod() < MAX_HOLE_AREA
    return mask | is_small[holes]


def skeleton_lines(skeleton: np.ndarray, window: Window) -> np.ndarray:
    """Return lines in (column, row) through the pixel centres of a bool skeleton, for links that start in a window."""
    padded = np.pad(skeleton, 1)
    rows, columns = np.nonzero(skeleton[window.toslices()])
    rows, columns = rows + window.row_off + 1, columns + window.col_off + 1
    centres = np.column_stack([columns, rows]) - 0.5
    links = []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        is_linked = padded[rows + down, columns + right]
        if down and right:  # no diagonal cuts a corner that two straight links go round
            is_linked &= ~padded[rows + down, columns] & ~padded[rows, columns + right]
        starts = centres[is_linked]
        links.append(np.stack([starts, starts + np.array([right, down])], axis=1))
    return _merge_lines(shapely.linestrings(np.concatenate(links)))


def _merge_lines(lines: np.ndarray | list[shapely.LineString]) -> np.ndarray:
    """Join lines wherever exactly two end at one point."""
    if not len(lines):
        return np.empty(0, object)
    return shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines)))


class LineGraph:
    """The graph whose edges are N lines.

    Attributes:
        ends: The N×2×2 first and last point of each line.
        nodes: The N×2 node numbers of those points.
        degrees: How many lines end at each node.
        is_dead_end: N×2, whether no other line ends at each of those points.
    """

    def __init__(self, lines: np.ndarray) -> None:
        firsts = shapely.get_coordinates(shapely.get_point(lines, 0))
        lasts = shapely.get_coordinates(shapely.get_point(lines, -1))
        self.ends = np.stack([firsts, lasts], axis=1)
        _, nodes, self.degrees = np.unique(self.ends.reshape(-1, 2), axis=0, return_inverse=True, return_counts=True)
        self.nodes = nodes.reshape(-1, 2)
        self.is_dead_end = self.degrees[self.nodes] == 1


class DeadEnd(NamedTuple):
    """The free end `point` of the line with this index, and the unit vector that leads on from it."""

    line: int
    point: np.ndarray
    heading: np.ndarray

    def ray(self, length: float | np.ndarray) -> shapely.LineString:
        return shapely.LineString([self.point, self.point + self.heading * length])


def _find_dead_ends(lines: np.ndarray) -> list[DeadEnd]:
    """Return the free ends of the lines that are long enough to have a direction."""
    graph = LineGraph(lines)
    dead_ends = []
    for index, end in np.argwhere(graph.is_dead_end):
        if lines[index].length <= MAX_SPUR_LENGTH:
            continue
        from_end = lines[index].reverse() if end else lines[index]
        stretch = shapely.get_coordinates(substring(from_end, 0, HEADING_LENGTH))
        middle = len(stretch) // 2
        direction = stretch[:middle].mean(axis=0) - stretch[middle:].mean(axis=0)
        dead_ends.append(DeadEnd(index, graph.ends[index, end], direction / np.linalg.norm(direction)))
    return dead_ends


class NetworkCleaner:
    """The steps from a skeleton to a road network. Each takes lines in ground coordinates, and returns new ones."""

    def __init__(self, skeleton: Skeleton, raster: ClassRaster) -> None:
        self._skeleton = skeleton
        self._raster = raster
        self._tree = KDTree(skeleton.points)
        self._border = raster.grid.extent.exterior
        self._is_barrier = np.zeros(NODATA + 1, bool)
        self._is_barrier[: len(raster.classes)] = [blocks_roads(name) for name in raster.classes]
        self._is_barrier[raster.class_index] = False

    def widths_and_confidences(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the median width and the mean probability along each line."""
        nearest = [self._tree.query(shapely.get_coordinates(line))[1] for line in lines]
        widths = [np.median(self._skeleton.widths[indices]) for indices in nearest]
        confidences = [self._skeleton.probabilities[indices].mean() for indices in nearest]
        return np.array(widths), np.array(confidences)

    def prune_spurs(self, lines: np.ndarray) -> np.ndarray:
        """Remove short dead ends. A junction keeps its two longest lines, so a short road does not vanish."""
        graph = LineGraph(lines)
        lengths = shapely.length(lines)
        degrees = graph.degrees.copy()
        keep = np.ones(len(lines), bool)
        branches = np.flatnonzero(graph.is_dead_end.sum(axis=1) == 1)
        for index in sorted(branches, key=lambda index: lengths[index]):
            root = int(graph.is_dead_end[index].argmin())
            junction = graph.nodes[index, root]
            width = self._width_at(graph.ends[index, root])
            leaves_scene = self._is_at_border(graph.ends[index, 1 - root])
            min_length = width / 2 if leaves_scene else width + MAX_SPUR_LENGTH
            if lengths[index] < min_length and degrees[junction] > 2:
                keep[index] = False
                degrees[junction] -= 1
        return _merge_lines(lines[keep])

    def merge_junctions(self, lines: np.ndarray) -> np.ndarray:
        """Merge junctions that lie close together, since thinning turns a crossroads into two forks."""
        graph = LineGraph(lines)
        joins_junctions = (graph.degrees[graph.nodes] > 2).all(axis=1)
        is_short = shapely.length(lines) < 0.7 * self._width_at(graph.ends).mean(axis=1)
        is_collapsed = joins_junctions & is_short

        clusters = connected_components(graph.nodes[is_collapsed], len(graph.degrees))[graph.nodes]
        sums = np.column_stack([np.bincount(clusters.ravel(), graph.ends[..., axis].ravel()) for axis in (0, 1)])
        centres = sums / np.bincount(clusters.ravel())[:, None]
        has_moved = np.isin(clusters, clusters[is_collapsed])
        new_ends = np.where(has_moved[..., None], centres[clusters], graph.ends)
        kept = []
        for index in np.flatnonzero(~is_collapsed):
            points = shapely.get_coordinates(lines[index])
            points[[0, -1]] = new_ends[index]
            kept.append(shapely.LineString(points))
        return _merge_lines(kept)

    def trim_dead_ends(self, lines: np.ndarray) -> np.ndarray:
        """Cut back each dead end, where a skeleton veers into a corner of the road."""
        widths, _ = self.widths_and_confidences(lines)
        trims = np.minimum(0.75 * widths, shapely.length(lines) / 3)[:, None] * LineGraph(lines).is_dead_end
        lines = lines.copy()
        for index in np.flatnonzero(trims.any(axis=1)):
            points = shapely.get_coordinates(lines[index])
            distances = distances_along(points)
            points = points[(distances >= trims[index, 0]) & (distances[-1] - distances >= trims[index, 1])]
            if len(points) > 1:
                lines[index] = shapely.LineString(points)
        return lines

    def bridge_gaps(self, lines: np.ndarray) -> np.ndarray:
        """Join dead ends that face each other across a short gap, and connect others to a road just ahead."""
        dead_ends = [end for end in _find_dead_ends(lines) if self._link_to_border(end) is None]
        if not dead_ends:
            return lines
        points = np.array([end.point for end in dead_ends])
        widths = self._width_at(points)
        reaches = MAX_GAP_LENGTH + 2 * widths  # a line stops about a width short of its road's end
        pairs = KDTree(points).query_pairs(reaches.max())

        bridges = []
        is_free = np.ones(len(dead_ends), bool)
        for first, second in sorted(pairs, key=lambda pair: math.dist(points[pair[0]], points[pair[1]])):
            pair = [first, second]
            gap = points[second] - points[first]
            length = np.linalg.norm(gap)
            cosines = np.array([dead_ends[first].heading @ gap, -dead_ends[second].heading @ gap]) / length
            is_ahead = length <= reaches[pair].mean() and cosines.mean() > math.cos(MAX_BRIDGE_ANGLE)
            if is_ahead and is_free[pair].all() and self._is_passable(points[first], points[second]):
                bridges.append(shapely.LineString(points[pair]))
                is_free[pair] = False
        free_ends = [dead_ends[index] for index in np.flatnonzero(is_free)]
        return self._connect_to_lines(np.array([*lines, *bridges]), free_ends, (reaches - widths / 2)[is_free])

    def _connect_to_lines(self, lines: np.ndarray, dead_ends: Sequence[DeadEnd], reaches: np.ndarray) -> np.ndarray:
        """Extend each dead end to the first line within its reach, which gets a node there."""
        tree = shapely.STRtree(lines)
        bridges = []
        new_nodes = defaultdict(list)
        for end, reach in zip(dead_ends, reaches, strict=True):
            ray = end.ray(reach)
            hits = [
                (index, crossing)
                for index in tree.query(ray, "intersects")
                if index != end.line
                for crossing in shapely.get_coordinates(lines[index].intersection(ray))
            ]
            if not hits:
                continue
            distances = [math.dist(crossing, end.point) for _, crossing in hits]
            index, crossing = hits[np.argmin(distances)]
            points = shapely.get_coordinates(lines[index])
            vertex = int(np.hypot(*(points - crossing).T).argmin())
            if self._is_passable(end.point, points[vertex]):
                bridges.append(shapely.LineString([end.point, points[vertex]]))
                new_nodes[index].append(vertex)
        pieces = [piece for index, line in enumerate(lines) for piece in _split_line(line, new_nodes[index])]
        return _merge_lines(pieces + bridges)

    def extend_dead_ends(self, lines: np.ndarray) -> np.ndarray:
        """Continue each dead end straight on: to the scene's border if that is near, or else towards the road's end."""
        extensions = []
        for end in _find_dead_ends(lines):
            extension = self._link_to_border(end)
            if extension is None:
                extension = end.ray(0.6 * self._width_at(end.point))
            if extension.length:
                extensions.append(extension)
        return _merge_lines([*lines, *extensions])

    def drop_fragments(self, lines: np.ndarray, min_area: float) -> np.ndarray:
        """Remove the connected components that are small, or hardly longer than they are wide."""
        if not len(lines):
            return lines
        graph = LineGraph(lines)
        components = connected_components(graph.nodes, len(graph.degrees))[graph.nodes[:, 0]]
        lengths = shapely.length(lines)
        widths, _ = self.widths_and_confidences(lines)
        total_areas = np.bincount(components, lengths * widths)
        total_lengths = np.bincount(components, lengths)
        keep = (total_areas >= min_area) & (total_lengths**2 > total_areas)
        return lines[keep[components]]

    def _width_at(self, points: np.ndarray) -> np.ndarray:
        return self._skeleton.widths[self._tree.query(points)[1]]

    def _is_at_border(self, point: np.ndarray) -> bool:
        return self._border.distance(shapely.Point(point)) < 0.75 * self._width_at(point)

    def _link_to_border(self, end: DeadEnd) -> shapely.LineString | None:
        """Return the line from a dead end to the scene's border, if that lies just ahead."""
        ray = end.ray(1.5 * self._width_at(end.point) + MAX_SPUR_LENGTH)
        crossings = shapely.get_coordinates(ray.intersection(self._border))
        return shapely.LineString([end.point, crossings[0]]) if len(crossings) else None

    def _is_passable(self, start: np.ndarray, stop: np.ndarray) -> bool:
        """Return whether a hidden road could run between two points: there is data all the way, and few barriers."""
        grid = self._raster.grid
        cells = np.linspace(start, stop, 32) @ np.linalg.inv(grid.axes).T
        window = bounding_window(cells, 1, grid.shape)
        assert window is not None
        columns, rows = (cells - [window.col_off, window.row_off]).astype(int).T
        labels = self._raster.read_labels(window)[rows, columns]
        return NODATA not in labels and self._is_barrier[labels].mean() <= MAX_BLOCKED_FRACTION


def _split_line(line: shapely.LineString, vertices: list[int]) -> list[shapely.LineString]:
    points = shapely.get_coordinates(line)
    stops = sorted({0, len(points) - 1, *vertices})
    return [shapely.LineString(points[start : stop + 1]) for start, stop in pairwise(stops)]
