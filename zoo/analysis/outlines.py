"""Polygon extraction: splitting a class's mask into instances, and outlining each so that none overlap."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.analysis.class_raster import CellGrid, ClassRaster, FeatureBatch
from zoo.analysis.presets import Preset
from zoo.analysis.regularization import fit_rectangle, smooth_polygon, square_polygon
from zoo.geo.gdal import open_dataset
from zoo.geo.geometry import largest_part
from zoo.geo.polygonize import Regions, polygonize
from zoo.geo.rasters import pad_window, window_slices
from zoo.ops.instances import split_at_necks, split_by_heat
from zoo.utils.info import NODATA
from zoo.utils.progress import progress

SPLIT_CONTEXT = 40  # metres around a window that decide where to split
MAX_OUTLINE_SHIFT = 30  # cells by which an outline may leave its region
OUTLINE_GAP = 0.01  # cells between outlines, so that rounding cannot make them overlap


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
    """Write a confidence in 1..255 on the instances, and 0 between them."""
    grid = raster.grid
    margin = grid.margin(SPLIT_CONTEXT) if preset.split else 0
    with grid.create_raster(path, bands=1) as instances:
        for window in grid.blocks("Splitting instances"):
            padded = pad_window(window, margin, grid.shape)
            mask, levels = raster.read(padded)
            probability = levels / np.float32(255)
            if raster.has_heat:
                confidences = split_by_heat(mask, probability, raster.read_heat(padded), preset.min_confidence)
                mask = confidences > 0
                levels = np.ceil(255 * confidences).astype(np.uint8)
            elif preset.split:
                mask = split_at_necks(mask, probability, grid.spacing, preset.neck_ratio, preset.min_area)
            levels = levels.clip(min=1) * mask
            instances.write(levels[window_slices(window, padded)], 1, window=window)


def _outline_regions(regions: Regions, grid: CellGrid, preset: Preset) -> tuple[np.ndarray, np.ndarray]:
    """Return the outlines of the regions that are confident enough, and the confidence of each outline."""
    mean_probabilities = regions.weights / shapely.area(regions.polygons) / 255
    is_kept = mean_probabilities >= preset.min_confidence
    outlines = np.array([_outline_region(region, grid, preset) for region in regions.polygons[is_kept]], object)
    has_outline = ~shapely.is_missing(outlines)
    return outlines[has_outline], mean_probabilities[is_kept][has_outline]


def _outline_region(region: shapely.Polygon, grid: CellGrid, preset: Preset) -> shapely.Polygon | None:
    """Convert a region in cells to its outline in ground coordinates, or to None if it is too small."""
    if region.area * grid.cell_size**2 < preset.min_area / 2:
        return None
    polygon = grid.cells_to_ground(region)
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area >= preset.min_area]
    polygon = shapely.Polygon(polygon.exterior, holes)
    if polygon.area < preset.min_area:
        return None
    if preset.shape == "squared":
        return fit_rectangle(polygon) if preset.is_rectangle else square_polygon(polygon, grid.cell_size)
    if preset.shape == "smooth":
        return smooth_polygon(polygon, grid.cell_size)
    return polygon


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
