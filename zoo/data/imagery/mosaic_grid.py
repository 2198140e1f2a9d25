"""Laying several files on one grid, by their headers alone."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.core.progress import progress
from zoo.data.imagery.addresses import name_of
from zoo.data.imagery.georeference import Georeference
from zoo.data.imagery.rasters import MOST_PIXELS, MOST_SIDE, open_raster, whole_window

# Files lie on one grid if their pixels' corners are no further apart than this share of a pixel.
ALIGNED = 0.02
# Empty ground takes time too, so a mosaic that is larger than this must be covered to some share.
_MOST_SPARSE_PIXELS, _LEAST_COVER = 50_000**2, 0.01


class Header(NamedTuple):
    path: Path
    shape: tuple[int, int]
    georeference: Georeference

    @classmethod
    def of(cls, path: Path) -> "Header":
        with open_raster(path) as dataset:
            return cls(path, dataset.shape, Georeference.of(dataset))

    def footprint(self, grid: Georeference) -> shapely.Polygon:
        """The file's outline in the pixels of another grid."""
        points = grid.to_pixels(self.georeference.outline(whole_window(self.shape), grid.crs))
        if not np.isfinite(points).all():
            raise ZooError(f"{name_of(self.path)}: has no place in the other files' CRS. Map it by itself.")
        return shapely.Polygon(points)


def read_headers(paths: Sequence[Path]) -> list[Header]:
    """Read each file's header, and refuse one that cannot be placed beside the others."""
    headers = [Header.of(path) for path in progress(paths, desc="Placing the files", unit="file")]
    has_crs = any(header.georeference.crs for header in headers)
    for path, _, place in headers:
        if place.transform.is_identity or place.transform.is_degenerate or (has_crs and not place.crs):
            raise ZooError(
                f"{name_of(path)}: has no georeferencing or no CRS, so it has no place in a mosaic. Georeference it, "
                "or map it without --mosaic."
            )
        if place.warp:
            raise ZooError(
                f"{name_of(path)}: is placed by control points or RPCs, which a mosaic does not take. Rectify it with "
                "gdalwarp, or map it without --mosaic."
            )
    return headers


def common_grid(headers: Sequence[Header]) -> tuple[Georeference, tuple[int, int]]:
    """The grid that most of the files have, or of those the finest, and its height and width to hold them all."""

    def kind(header: Header) -> tuple[str, ...]:
        place = header.georeference
        return str(place.crs), *(f"{number:.5g}" for number in place.matrix[:2, :2].ravel())

    def coarseness(header: Header) -> float:
        size = header.georeference.pixel_size(header.shape[1] / 2, header.shape[0] / 2)
        return round(math.prod(size), 4) if size else abs(header.georeference.transform.determinant)

    counts, examples = Counter(map(kind, headers)), {kind(header): header for header in reversed(headers)}
    chosen = min(counts, key=lambda kind: (-counts[kind], coarseness(examples[kind])))
    grid = examples[chosen].georeference
    bounds = shapely.total_bounds([header.footprint(grid) for header in headers])
    left, top = np.floor(bounds[:2] + ALIGNED).astype(int).tolist()
    right, bottom = np.ceil(bounds[2:] - ALIGNED).astype(int).tolist()
    transform = grid.window_transform(Window(left, top, 1, 1))
    return Georeference(grid.crs, transform, {"crs": grid.crs, "transform": transform}), (bottom - top, right - left)


def check_extent(headers: Sequence[Header], footprints: Sequence[shapely.Polygon], shape: tuple[int, int]) -> None:
    """Refuse a mosaic that is nearly all gaps, and name the file that lies furthest out."""
    pixels = math.prod(shape)
    is_sparse = pixels > _MOST_SPARSE_PIXELS and shapely.area(footprints).sum() < _LEAST_COVER * pixels
    if is_sparse or pixels > MOST_PIXELS or max(shape) > MOST_SIDE:
        centres = shapely.get_coordinates(shapely.centroid(footprints))
        furthest = headers[np.hypot(*(centres - np.median(centres, axis=0)).T).argmax()]
        raise ZooError(
            f"{name_of(furthest.path)}: lies so far from the other files that their mosaic would be "
            f"{shape[1]:,}×{shape[0]:,} pixels. Check its georeferencing, or map each place by itself."
        )
