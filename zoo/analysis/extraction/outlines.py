"""From a mapped class to one outline for each thing."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.analysis.extraction.grid import WINDOW, Grid
from zoo.analysis.extraction.kinds import Kind
from zoo.analysis.extraction.mapped import Found, MappedClass
from zoo.analysis.extraction.parking import cut_row
from zoo.analysis.extraction.smoothing import largest_part, smooth
from zoo.analysis.extraction.splitting import split
from zoo.analysis.extraction.squaring import square
from zoo.core.info import NODATA
from zoo.core.progress import progress
from zoo.data.imagery.rasters import inside, open_dataset, widen, windows
from zoo.data.vectors.regions import Region, regions_by_strip

_CONTEXT = 40  # metres around a window that decide where to split
_SLACK = 30  # cells by which an outline may leave its pixels
_GAP = 0.01  # cells between outlines, so that rounding cannot make them overlap


def find_outlines(mapped: MappedClass, kind: Kind, folder: Path) -> Iterator[Found]:
    """Yield batches of valid polygons that do not overlap, from top to bottom. `folder` takes a temporary file."""
    grid = mapped.grid
    _write_things(mapped, kind, folder / "things.tif")
    with (
        open_dataset((folder / "things.tif").absolute()) as things,
        progress(desc="Outlining", total=grid.shape[0], unit="row") as bar,
    ):

        def read(strip: Window) -> tuple[np.ndarray, np.ndarray]:
            bar.update(strip.height)
            levels = things.read(1, window=strip)
            return np.where(levels, np.uint8(1), np.uint8(NODATA)), levels

        nearby = np.empty(0, object)
        for regions, top in regions_by_strip(grid.shape, read):
            drawn = [pair for region in regions for pair in _draw(region, grid, kind)]
            outlines = np.array([outline for outline, _ in drawn], object)
            if kind.shape != "pixels":
                outlines = _without_overlaps(outlines, nearby, grid)
            is_kept = shapely.area(outlines) >= max(kind.min_area, 1e-9)
            yield Found(outlines[is_kept], np.array([confidence for _, confidence in drawn])[is_kept])
            nearby = np.concatenate([nearby, outlines[is_kept]])
            nearby = nearby[shapely.bounds(grid.to_pixels(nearby))[:, 3] / grid.step > top - _SLACK]


def _write_things(mapped: MappedClass, kind: Kind, path: Path) -> None:
    """Write the class's probability in 1..255 on its things, and 0 between them."""
    grid = mapped.grid
    margin = grid.margin(_CONTEXT) if kind.split else 0
    with grid.create(path, bands=1) as things:
        for window in progress(list(windows(*grid.shape, WINDOW)), desc="Telling things apart", unit="window"):
            wider = widen(window, margin, grid.shape)
            mask, levels = mapped.read(wider)
            if kind.split:
                mask = split(mask, levels / np.float32(255), grid.sides, kind.neck, kind.min_area)
            things.write((levels.clip(min=1) * mask)[inside(window, wider)], 1, window=window)


def _draw(region: Region, grid: Grid, kind: Kind) -> list[tuple[shapely.Polygon, float]]:
    """The flat outlines of a region's things, each with its confidence."""
    cells = sum(piece.area for piece in region.pieces)
    confidence = region.weight / cells / 255
    if confidence < kind.min_confidence or cells * grid.side**2 < kind.min_area / 2:
        return []
    polygon = grid.flatten(region.polygon())
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area >= kind.min_area]
    polygon = shapely.Polygon(polygon.exterior, holes)
    if polygon.area < kind.min_area:
        return []
    parts = cut_row(polygon) if kind.parks and kind.split else [polygon]
    if kind.shape == "squared":
        parts = [_rectangle(part) if kind.parks else square(part, grid.side) for part in parts]
    elif kind.shape == "smooth":
        parts = [smooth(part, grid.side) for part in parts]
    return [(part, confidence) for part in parts]


def _rectangle(polygon: shapely.Polygon) -> shapely.Polygon:
    """The least rectangle around a polygon, shrunk to its area."""
    rectangle = shapely.oriented_envelope(polygon)
    centre, scale = shapely.get_coordinates(rectangle.centroid), np.sqrt(polygon.area / rectangle.area)
    return shapely.transform(rectangle, lambda points: centre + (points - centre) * scale)


def _without_overlaps(outlines: np.ndarray, earlier: np.ndarray, grid: Grid) -> np.ndarray:
    """Trim each outline to the scene, and by those before it."""
    shapes, gap, scene = np.concatenate([earlier, outlines]), _GAP * grid.side, grid.outline
    for index in np.flatnonzero(~shapely.covers(scene, outlines)) + len(earlier):
        shapes[index] = largest_part(shapes[index].intersection(scene))
    laters, others = shapely.STRtree(shapes).query(shapes[len(earlier) :], "dwithin", gap / 2)
    for later, other in zip(laters + len(earlier), others, strict=True):
        if other < later:
            shapes[later] = largest_part(shapes[later].difference(shapes[other].buffer(gap, join_style="mitre")))
    return shapes[len(earlier) :]
