"""Where a raster lies, and how large its pixels are on the ground."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.transform import from_gcps
from rasterio.windows import Window

from zoo.data.imagery.rasters import Dataset

_EQUATORIAL_RADIUS = 6_378_137.0
_ECCENTRICITY_SQUARED = 0.00669438


@dataclass(frozen=True)
class Georeference:
    """A raster's place on the Earth.

    Attributes:
        crs: Its coordinate system, if it has one.
        transform: From (column, row) to (x, y). For control points, their best affine fit.
        profile: The arguments of `rasterio.open` that give another raster the same georeferencing.
    """

    crs: CRS | None
    transform: Affine
    profile: dict[str, Any]

    @classmethod
    def of(cls, dataset: Dataset) -> "Georeference":
        points, points_crs = dataset.gcps
        profile = {"rpcs": dataset.rpcs} if dataset.rpcs else {}
        if dataset.transform.is_identity:
            if points:
                return cls(points_crs, from_gcps(points), profile | {"gcps": points, "crs": points_crs or CRS()})
            return cls(None, dataset.transform, profile | {"crs": dataset.crs})
        return cls(dataset.crs, dataset.transform, profile | {"crs": dataset.crs, "transform": dataset.transform})

    @classmethod
    def of_pixels(cls) -> "Georeference":
        return cls(None, Affine.identity(), {})

    @property
    def matrix(self) -> np.ndarray:
        """`transform` as a 3×3 matrix."""
        return np.reshape(tuple(self.transform), (3, 3))

    def to_map(self, points: np.ndarray) -> np.ndarray:
        """N×2 (column, row) → (x, y)."""
        return points @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """N×2 (x, y) → (column, row)."""
        return (points - self.matrix[:2, 2]) @ np.linalg.inv(self.matrix[:2, :2]).T

    def window_transform(self, window: Window) -> Affine:
        shifted = self.matrix @ [[1, 0, window.col_off], [0, 1, window.row_off], [0, 0, 1]]
        return Affine(*shifted[:2].ravel())

    def outline(self, window: Window, crs: CRS | str | None = None) -> np.ndarray:
        """N×2 (x, y) points around a window, in `crs` or else the raster's own."""
        steps = np.linspace(0, 1, 8, endpoint=False)
        across = np.concatenate([steps, np.ones(8), 1 - steps, np.zeros(8)])
        pixels = [window.col_off + across * window.width, window.row_off + np.roll(across, 8) * window.height]
        return reproject_points((self.matrix @ [*pixels, np.ones(32)])[:2].T, self.crs, crs)

    def pixel_size(self, column: float, row: float) -> tuple[float, float] | None:
        """Height and width of the pixel at this place, in metres on the ground; None if there is no telling.

        Map units will not do: a Web Mercator metre is half a metre of ground at 60° north.
        """
        if not self.crs:
            return None
        xs, ys, _ = self.matrix @ [[column, column, column + 1], [row, row + 1, row], [1, 1, 1]]
        try:
            east, north = _to_ground(*warp.transform(self.crs, "EPSG:4326", xs, ys))
        except (CRSError, CPLE_BaseError):
            unit, metres = self.crs.units_factor  # a site grid, with no tie to the Earth
            if self.crs.is_geographic or unit == "unknown":
                return None
            east, north = (xs - xs[0]) * metres, (ys - ys[0]) * metres
        _, height, width = np.hypot(east, north)
        return (float(height), float(width)) if 0 < height * width < math.inf else None


def reproject_points(points: np.ndarray, source: CRS | str | None, target: CRS | str | None) -> np.ndarray:
    """N×2 (x, y) points in another system. NaN if they have no place there; unchanged if either is unknown."""
    if not (source and target and len(points)) or source == target:
        return points
    try:
        return np.column_stack(warp.transform(source, target, *points.T))
    except (CRSError, CPLE_BaseError):
        return np.full_like(points, np.nan)


def _to_ground(longitudes: list[float], latitudes: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Metres east and north of the first of some points that lie close together, on WGS 84."""
    if not np.isfinite(latitudes).all():
        raise CRSError("outside the projection")
    latitude = math.radians(latitudes[0])
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    parallel_radius = _EQUATORIAL_RADIUS / math.sqrt(flattening) * math.cos(latitude)
    meridian_radius = _EQUATORIAL_RADIUS * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    east = (np.subtract(longitudes, longitudes[0]) + 180) % 360 - 180
    return np.radians(east) * parallel_radius, np.radians(np.subtract(latitudes, latitudes[0])) * meridian_radius
