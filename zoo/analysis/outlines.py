"""Polygon extraction: splitting a class's mask into instances, and outlining each so that none overlap."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window
from scipy import ndimage

from zoo.analysis.class_raster import CellGrid, ClassRaster, FeatureBatch
from zoo.analysis.presets import Preset
from zoo.analysis.regularization import fit_rectangle, smooth_polygon, square_polygon
from zoo.geo.gdal import open_dataset
from zoo.geo.geometry import largest_part
from zoo.geo.polygonize import Regions, polygonize
from zoo.geo.rasters import pad_window, window_slices
from zoo.ops.jit import kernel
from zoo.utils.info import NODATA
from zoo.utils.progress import progress

SPLIT_CONTEXT = 40  # metres around a window that decide where to split
MAX_NECK_RADIUS = 8.0  # metres: a blob has no neck where it is thicker than twice this
MAX_OUTLINE_SHIFT = 30  # cells by which an outline may leave its region
OUTLINE_GAP = 0.01  # cells between outlines, so that rounding cannot make them overlap

# In metres:
PARKING_WIDTH, PARKING_LENGTH = 2.6, 5.0
KERBSIDE_PARKING_LENGTH = 5.5
MAX_VEHICLE_WIDTH, MAX_VEHICLE_LENGTH = 3.3, 14.0
MIN_PARKING_COVERAGE = 0.35  # the fraction of a space that a vehicle covers


def extract_outlines(raster: ClassRaster, preset: Preset, folder: Path) -> Iterator[FeatureBatch]:
    """Yield batches of valid polygons that do not overlap, from top to bottom. `folder` takes a temporary file."""
    grid = raster.grid
    path = folder / "instances.tif"
    _write_instances(raster, preset, path)
    with open_dataset(path.absolute()) as instances, progress(desc="Outlining", total=grid.shape[0], unit="row") as bar:

        def read(strip: Window) -> tuple[np.ndarray, np.ndarray]:
            bar.update(strip.height)
            levels = instances.read(1, window=strip)
            return np.where(levels, np.uint8(1), np.uint8(NODATA)), levels

        recent = np.empty(0, object)  # the earlier outlines that a later one may still overlap
        for regions in polygonize(grid.shape, read):
            outlines, confidences = _outline_regions(regions, grid, preset)
            if preset.shape != "pixels":
                outlines = _remove_overlaps(outlines, recent, grid)
            keep = shapely.area(outlines) >= max(preset.min_area, 1e-9)
            yield FeatureBatch(outlines[keep], confidences[keep])

            recent = np.concatenate([recent, outlines[keep]])
            bottoms = shapely.bounds(grid.ground_to_pixels(recent))[:, 3] / grid.step
            recent = recent[bottoms > regions.top - MAX_OUTLINE_SHIFT]


def _write_instances(raster: ClassRaster, preset: Preset, path: Path) -> None:
    """Write the class's probability in 1..255 on its instances, and 0 between them."""
    grid = raster.grid
    margin = grid.margin(SPLIT_CONTEXT) if preset.split else 0
    with grid.create_raster(path, bands=1) as instances:
        for window in grid.blocks("Splitting instances"):
            padded = pad_window(window, margin, grid.shape)
            mask, levels = raster.read(padded)
            if preset.split:
                mask = split_at_necks(mask, levels / np.float32(255), grid.spacing, preset.neck_ratio, preset.min_area)
            levels = levels.clip(min=1) * mask
            instances.write(levels[window_slices(window, padded)], 1, window=window)


def _outline_regions(regions: Regions, grid: CellGrid, preset: Preset) -> tuple[np.ndarray, np.ndarray]:
    """Return the outlines of the regions that are confident enough, and the confidence of each outline."""
    mean_probabilities = regions.weights / shapely.area(regions.polygons) / 255
    outlines, confidences = [], []
    for polygon, confidence in zip(regions.polygons, mean_probabilities, strict=True):
        if confidence >= preset.min_confidence:
            parts = _outline_region(polygon, grid, preset)
            outlines += parts
            confidences += [confidence] * len(parts)
    return np.array(outlines, object), np.array(confidences)


def _outline_region(region: shapely.Polygon, grid: CellGrid, preset: Preset) -> list[shapely.Polygon]:
    """Convert a region in cells to the outlines of its instances, in ground coordinates."""
    if region.area * grid.cell_size**2 < preset.min_area / 2:
        return []
    polygon = grid.cells_to_ground(region)
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area >= preset.min_area]
    polygon = shapely.Polygon(polygon.exterior, holes)
    if polygon.area < preset.min_area:
        return []
    parts = split_parking_row(polygon) if preset.is_parked and preset.split else [polygon]
    if preset.shape == "squared" and preset.is_parked:
        return [fit_rectangle(part) for part in parts]
    if preset.shape == "squared":
        return [square_polygon(part, grid.cell_size) for part in parts]
    if preset.shape == "smooth":
        return [smooth_polygon(part, grid.cell_size) for part in parts]
    return parts


def _remove_overlaps(outlines: np.ndarray, earlier: np.ndarray, grid: CellGrid) -> np.ndarray:
    """Clip each outline to the scene, and subtract from it the `earlier` ones and those before it."""
    gap = OUTLINE_GAP * grid.cell_size
    extent = grid.extent
    shapes = np.concatenate([earlier, outlines])
    for index in np.flatnonzero(~shapely.covers(extent, outlines)) + len(earlier):
        shapes[index] = largest_part(shapes[index].intersection(extent))

    search_areas = shapely.buffer(shapely.envelope(outlines), gap, quad_segs=1)
    pairs = shapely.STRtree(shapes).query(search_areas)
    pairs[0] += len(earlier)
    pairs = pairs[:, pairs[1] < pairs[0]]
    targets, neighbours = pairs[:, _are_within(shapes, pairs, gap / 2)]
    # A canopy has thousands of neighbours. So it is trimmed only once, and only its nearby part trims another.
    for target in np.unique(targets):
        bounds = shapes[target].envelope.buffer(grid.cell_size).bounds
        nearby = shapely.clip_by_rect(shapes[neighbours[targets == target]], *bounds)
        occupied = shapely.union_all(shapely.buffer(nearby, gap, join_style="mitre"))
        shapes[target] = largest_part(shapes[target].difference(occupied))
    return shapes[len(earlier) :]


def _are_within(polygons: np.ndarray, pairs: np.ndarray, distance: float) -> np.ndarray:
    """Return `shapely.dwithin` for 2×N indices of polygons, without visiting a canopy's every hole for each pair."""
    boundaries = shapely.boundary(polygons)
    shapely.prepare([polygons, boundaries])
    # Only the first argument's index is used, so the longer boundary goes first.
    order = np.argsort(-shapely.length(boundaries)[pairs], axis=0)
    longer, shorter = np.take_along_axis(pairs, order, axis=0)
    boundaries_are_near = shapely.dwithin(boundaries[longer], boundaries[shorter], distance)

    vertices = shapely.get_point(shapely.get_exterior_ring(polygons), 0)[pairs[::-1]]
    is_nested = shapely.contains_xy(polygons[pairs], shapely.get_x(vertices), shapely.get_y(vertices)).any(axis=0)
    return boundaries_are_near | is_nested


def split_at_necks(
    mask: np.ndarray, probability: np.ndarray, spacing: np.ndarray, neck_ratio: float, min_area: float
) -> np.ndarray:
    """Return a bool h×w mask without the lines of pixels that separate its instances, found by a watershed.

    Args:
        probability: h×w, in 0..1. Where it dips, as between two roofs, a blob counts as narrower.
        spacing: The height and width of a pixel, in metres.
        neck_ratio: A cut is made where the width falls below this fraction of that of the smaller part.
        min_area: No part is cut off that is smaller, in m².
    """
    if mask.all() or not mask.any():
        return mask
    max_distance = max(MAX_NECK_RADIUS, 4 * spacing.max())
    distance = np.minimum(ndimage.distance_transform_edt(mask, spacing), max_distance)
    height = np.pad(distance * probability**2, 1).astype(np.float32)
    pixels = np.flatnonzero(np.pad(mask, 1))
    order = pixels[np.argsort(-height.ravel()[pixels], kind="stable")]
    kept = _watershed(height.ravel(), order, height.shape[1], neck_ratio, min_area / spacing.prod())
    return kept.reshape(height.shape)[1:-1, 1:-1]


@kernel
def _find_root(parents: np.ndarray, pixel: int) -> int:
    while parents[pixel] != pixel:
        parents[pixel] = parents[parents[pixel]]
        pixel = parents[pixel]
    return pixel


@kernel
def _watershed(height: np.ndarray, order: np.ndarray, width: int, neck_ratio: float, min_pixels: float) -> np.ndarray:
    """Grow a basin down from each peak by union-find, and return which pixels of the flattened image are in one.

    A basin's root is its peak. Where two basins meet they merge, unless that pixel is a neck: then it is left out.
    """
    parents = np.full(len(height), -1, np.int32)
    sizes = np.zeros(len(height), np.int32)
    is_instance = np.zeros(len(height), np.bool_)
    for pixel in order:
        basin = -1
        is_boundary = False
        for neighbour in (pixel - width, pixel - 1, pixel + 1, pixel + width):
            if parents[neighbour] < 0:
                continue
            other = _find_root(parents, neighbour)
            if basin < 0 or basin == other:
                basin = other
                continue
            higher, lower = (basin, other) if height[basin] >= height[other] else (other, basin)
            is_neck = height[pixel] < neck_ratio * height[lower] and min(sizes[higher], sizes[lower]) >= min_pixels
            if is_neck or (is_instance[higher] and is_instance[lower]):
                is_boundary = True
                is_instance[higher] = is_instance[lower] = True
            else:
                basin = higher
                parents[lower] = higher
                sizes[higher] += sizes[lower]
                is_instance[higher] |= is_instance[lower]
        if not is_boundary:
            parents[pixel] = pixel if basin < 0 else basin
            sizes[parents[pixel]] += 1
    return parents >= 0


def split_parking_row(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    """Cut a blob of vehicles, in ground coordinates, into parking spaces. One that could be a bus stays whole."""
    corners = shapely.get_coordinates(shapely.oriented_envelope(polygon))
    origin = corners[0]
    across, along = sorted(corners[[1, 3]] - origin, key=np.linalg.norm)
    length, width = np.hypot(*along), np.hypot(*across)
    if width > MAX_VEHICLE_WIDTH and polygon.area >= 1.2 * PARKING_WIDTH * PARKING_LENGTH:
        rows = max(round(width / PARKING_LENGTH), 1)
        columns = max(round(length / PARKING_WIDTH), 1)
    elif length > MAX_VEHICLE_LENGTH:
        rows = 1
        columns = round(length / KERBSIDE_PARKING_LENGTH)
    else:
        return [polygon]
    unit_square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    axes = np.array([along / columns, across / rows])
    spaces = shapely.polygons([origin + (unit_square + cell) @ axes for cell in product(range(columns), range(rows))])
    parts = map(largest_part, shapely.intersection(spaces, polygon))
    vehicles = [part for part in parts if part.area >= MIN_PARKING_COVERAGE * spaces[0].area]
    return vehicles or [polygon]
