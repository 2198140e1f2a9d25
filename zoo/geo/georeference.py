"""Georeferencing by an affine transform, ground control points (GCPs) or rational polynomial coefficients (RPCs).

Points are N×2 arrays: (column, row) in pixels, and (x, y) on the map.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.env import ensure_env
from rasterio.errors import CRSError, TransformWarning
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer, from_gcps
from rasterio.warp import transform as transform_points
from rasterio.windows import Window

from zoo.geo.gdal import Dataset

EQUATORIAL_RADIUS = 6_378_137.0
ECCENTRICITY_SQUARED = 0.00669438
MAX_WARPED_EDGE = 16  # pixels: under a warp, a straight edge this long bends by far less than one
NEWTON_TOLERANCE = 1e-5  # pixels
MAX_NEWTON_STEPS = 20
MAX_CHECKED_VERTICES = 10_000


@dataclass(frozen=True)
class Georeference:
    """The mapping between a raster's pixels and map coordinates.

    Attributes:
        crs: The coordinate reference system, if there is one.
        transform: From (column, row) to (x, y). For GCPs and RPCs, their best affine fit.
        profile: The arguments of `rasterio.open` that give another raster the same georeferencing.
        warp: The exact mapping, if `transform` only approximates it.
    """

    crs: CRS | None
    transform: Affine
    profile: dict[str, Any]
    warp: "Warp | None" = None

    @classmethod
    def from_dataset(cls, dataset: Dataset) -> "Georeference":
        """Read a dataset's georeferencing. A transform takes precedence over GCPs, and GCPs over RPCs."""
        gcps, gcp_crs = dataset.gcps
        return cls._from_tags(dataset.crs, dataset.transform, gcps, gcp_crs, dataset.rpcs)

    @classmethod
    def identity(cls) -> "Georeference":
        """Return the georeferencing of a plain picture, whose map coordinates are its pixel coordinates."""
        return cls(None, Affine.identity(), {})

    @classmethod
    def _from_tags(
        cls, crs: CRS | None, transform: Affine, gcps: list[GroundControlPoint], gcp_crs: CRS | None, rpcs: RPC | None
    ) -> "Georeference":
        profile = {"rpcs": rpcs} if rpcs else {}
        if not transform.is_identity:
            return cls(crs, transform, profile | {"crs": crs, "transform": transform})
        if gcps:
            gcp_warp = Warp.from_control_points(gcps, gcp_crs)
            profile |= {"gcps": gcps, "crs": gcp_crs or CRS()}
            return cls(gcp_crs, gcp_warp.affine, profile, None if gcp_warp.is_affine() else gcp_warp)
        profile["crs"] = crs
        rpc_warp = Warp.from_rpcs(rpcs) if rpcs else None
        if rpc_warp:
            return cls(CRS.from_epsg(4326), rpc_warp.affine, profile, rpc_warp)
        return cls(None, transform, profile)

    def for_window(self, window: Window) -> "Georeference":
        """Return the georeferencing of a window that is cropped from this raster."""
        left, top = window.col_off, window.row_off
        gcps = [
            GroundControlPoint(point.row - top, point.col - left, point.x, point.y, point.z)
            for point in self.profile.get("gcps", [])
        ]
        rpcs = self.profile.get("rpcs")
        if rpcs:
            offsets = {"line_off": rpcs.line_off - top, "samp_off": rpcs.samp_off - left}
            rpcs = RPC(**rpcs.to_dict() | offsets)
        if gcps or self.warp:
            return self._from_tags(self.profile["crs"], Affine.identity(), gcps, self.crs, rpcs)
        return self._from_tags(self.crs, self.window_transform(window), [], None, rpcs)

    @property
    def uses_rpcs(self) -> bool:
        return self.warp is not None and isinstance(self.warp.model, RPC)

    def to_map(self, points: np.ndarray) -> np.ndarray:
        """Convert N×2 (column, row) to (x, y)."""
        matrix = affine_matrix(self.transform)
        affine_points = points @ matrix[:2, :2].T + matrix[:2, 2]
        return self.warp.to_map(points, affine_points) if self.warp else affine_points

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """Convert N×2 (x, y) to (column, row)."""
        if self.warp:
            return self.warp.to_pixels(points)
        matrix = affine_matrix(self.transform)
        return (points - matrix[:2, 2]) @ np.linalg.inv(matrix[:2, :2]).T

    def to_pixels_of(self, other: "Georeference", points: np.ndarray) -> np.ndarray:
        """Convert N×2 (column, row) of this raster to those of another."""
        return other.to_pixels(reproject_points(self.to_map(points), self.crs, other.crs))

    def shapes_to_map(self, shapes: Any) -> Any:
        """Convert a shapely geometry, or an array of them, from pixels to `crs`. Under a warp, long edges bend."""
        if self.warp:
            shapes = shapely.segmentize(shapes, MAX_WARPED_EDGE)
        return shapely.transform(shapes, self.to_map)

    def for_shapes(self, shapes: np.ndarray, crs: CRS | str | None) -> "Georeference":
        """Return the georeferencing under which these shapes, which are in `crs`, were drawn on the raster.

        That is this one, except in two cases where programs disagree. On a plain picture, y may count upwards, as in
        QGIS. With GCPs or RPCs, shapes may be in pixels, or placed by the affine fit, or by the RPCs at height 0.
        """
        if not (self.warp or self.transform.is_identity):
            return self
        points = shapely.get_coordinates(shapes)
        if not len(points):
            return self
        if self.warp is None:
            return replace(self, transform=Affine.scale(1, -1)) if _counts_y_upwards(points) else self

        if not self.uses_rpcs:
            alternatives = [replace(self, warp=None)]
        elif not crs or (CRS.from_user_input(crs).is_geographic and (np.abs(points) > [360, 90]).any()):
            return self.identity()
        else:
            alternatives = [self.identity(), replace(self, warp=replace(self.warp, height=0))]
        for candidate in (self, *alternatives):
            if candidate._follows_pixel_corners(points[:MAX_CHECKED_VERTICES], crs):
                return candidate
        return self

    def _follows_pixel_corners(self, points: np.ndarray, crs: CRS | str | None) -> bool:
        """Return whether most points lie on the corners of pixels, as the vertices of a traced mask do."""
        pixels = self.to_pixels(reproject_points(points, crs, self.crs))
        tolerance = 0 if self.transform.is_identity else 0.01
        is_on_corner = (np.abs(pixels - pixels.round()) <= tolerance).all(axis=1)
        return bool(is_on_corner.mean() > 0.5)

    def window_transform(self, window: Window) -> Affine:
        """Return the transform from a window's own (column, row) to (x, y). Under a warp, it is a local fit."""
        if self.warp is None:
            shift = [[1, 0, window.col_off], [0, 1, window.row_off], [0, 0, 1]]
            return matrix_affine(affine_matrix(self.transform) @ shift)
        pixels = np.mgrid[0:1:5j, 0:1:5j].reshape(2, -1).T * [window.width, window.height]
        points = self.to_map(pixels + np.array([window.col_off, window.row_off]))
        homogeneous = np.column_stack([pixels, np.ones(len(pixels))])
        solution = np.linalg.lstsq(homogeneous, points, rcond=None)[0]
        return matrix_affine(solution.T)

    def outline(self, window: Window, crs: CRS | str | None = None) -> np.ndarray:
        """Return 32×2 (x, y) points around a window, in `crs` or else the raster's own."""
        return reproject_points(self.to_map(window_outline(window)), self.crs, crs)

    def pixel_size(self, column: float, row: float) -> tuple[float, float] | None:
        """Return the height and width of the pixel at this position in metres on the ground, or None if unknown.

        Map units will not do: a Web Mercator metre is half a metre of ground at 60° north.
        """
        axes = self.ground_axes(column, row)
        if axes is None:
            return None
        width, height = np.hypot(*axes)
        return float(height), float(width)

    def ground_axes(self, column: float, row: float) -> np.ndarray | None:
        """Return the 2×2 matrix from a step in (column, row) at this position to metres (east, north), or None."""
        if not self.crs:
            return None
        xs, ys = self.to_map(np.array([[column, row], [column + 1, row], [column, row + 1]], float)).T
        try:
            longitudes, latitudes = transform_points(self.crs, "EPSG:4326", xs, ys)
        except (CRSError, CPLE_BaseError):
            return None  # with no tie to the Earth, a "metre" may be Web Mercator's
        if not np.isfinite(latitudes).all():
            return None
        axes = _local_metres(longitudes, latitudes)[:, 1:]
        return axes if 0 < np.hypot(*axes).prod() < math.inf else None


@dataclass(frozen=True)
class Warp:
    """A mapping that is not affine: GDAL's polynomial through GCPs, or RPCs.

    Attributes:
        affine: The best affine fit, from (column, row) to (x, y).
        longitude: A longitude within the scene if x is a longitude, and else None.
        height: For RPCs, the height of the ground in metres above the ellipsoid.
    """

    model: Sequence[GroundControlPoint] | RPC
    affine: Affine
    longitude: float | None
    height: float = 0

    @classmethod
    def from_control_points(cls, gcps: Sequence[GroundControlPoint], crs: CRS | None) -> "Warp":
        if not (crs and crs.is_geographic):
            return cls(gcps, from_gcps(gcps), None)
        xs = np.array([point.x for point in gcps])
        crosses_antimeridian = (np.abs(xs) > 90).all() and np.ptp(xs) > 180
        if crosses_antimeridian:
            xs %= 360
            gcps = [GroundControlPoint(point.row, point.col, x, point.y) for point, x in zip(gcps, xs, strict=True)]
        return cls(gcps, from_gcps(gcps), float(xs.min() + xs.max()) / 2)

    @classmethod
    def from_rpcs(cls, rpcs: RPC) -> "Warp | None":
        """Return the warp at the scene's mean height, or None if the coefficients are degenerate."""
        warp = cls(rpcs, Affine.identity(), rpcs.long_off, rpcs.height_off)
        mesh = np.mgrid[-1:1:5j, -1:1:5j].reshape(2, -1).T
        points = mesh * [rpcs.long_scale, rpcs.lat_scale] + [rpcs.long_off, rpcs.lat_off]
        try:
            pixels = warp.to_pixels(points)
        except (CPLE_BaseError, ValueError):
            return None
        if not np.isfinite(pixels).all() or np.linalg.matrix_rank(pixels - pixels[0]) < 2:
            return None
        gcps = [GroundControlPoint(row, column, x, y) for (column, row), (x, y) in zip(pixels, points, strict=True)]
        return replace(warp, affine=from_gcps(gcps))

    def is_affine(self) -> bool:
        """Return whether `affine` meets all the GCPs, or they are too few for a polynomial."""
        pixels = np.array([[point.col, point.row, 1] for point in self.model])
        if self.affine.is_degenerate or self.affine.is_identity or np.linalg.matrix_rank(pixels) < 3:
            return True
        points = np.array([[point.x, point.y, 1] for point in self.model])
        residuals = points @ affine_matrix(~self.affine).T - pixels
        if np.abs(residuals).max() < 1e-3:
            return True
        try:
            return not np.isfinite(self.to_pixels(points[:, :2])).all()
        except (CPLE_BaseError, ValueError):  # as when they lie on two lines
            return True

    @ensure_env
    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """Convert N×2 (x, y) to (column, row)."""
        if not len(points):
            return points
        xs, ys = np.array(points, float).T
        if self.longitude is not None:
            xs -= 360 * np.round((xs - self.longitude) / 360)
        transformer_class = RPCTransformer if isinstance(self.model, RPC) else GCPTransformer
        with warnings.catch_warnings(), transformer_class(self.model) as transformer:
            warnings.simplefilter("ignore", TransformWarning)
            rows, columns = transformer.rowcol(xs, ys, np.full_like(xs, self.height), op=np.positive)
        return np.column_stack([columns, rows])

    def to_map(self, pixels: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """Convert N×2 (column, row) to (x, y) by Newton's method, starting from the `initial` estimates.

        GDAL warps a raster by `to_pixels` alone, and its own mapping the other way only approximates the inverse.
        """
        points = initial.copy()
        basis = np.array([[self.affine.a, self.affine.d], [self.affine.b, self.affine.e]])  # a pixel across, and down
        for _ in range(MAX_NEWTON_STEPS):
            current = self.to_pixels(points)
            errors = pixels - current
            if not (np.abs(errors) > NEWTON_TOLERANCE).any():
                break
            # The Jacobian is [[a, b], [c, d]]. Cramer's rule, unlike np.linalg.solve, survives a singular one.
            a, c = (self.to_pixels(points + basis[0]) - current).T
            b, d = (self.to_pixels(points + basis[1]) - current).T
            with np.errstate(all="ignore"):
                steps = np.column_stack([d * errors[:, 0] - b * errors[:, 1], a * errors[:, 1] - c * errors[:, 0]])
                steps /= (a * d - b * c)[:, None]
                points += np.nan_to_num(steps, posinf=0, neginf=0) @ basis
        # Far outside the GCPs the polynomial folds over, and has no inverse.
        has_converged = (np.abs(errors) < 0.01).all(axis=1, keepdims=True)
        return np.where(has_converged, points, initial)


def affine_matrix(transform: Affine) -> np.ndarray:
    """Return a transform as a 3×3 matrix."""
    return np.reshape(tuple(transform), (3, 3))


def matrix_affine(matrix: np.ndarray) -> Affine:
    """Return the transform of a 2×3 or 3×3 matrix."""
    return Affine(*matrix[:2].ravel())


def window_outline(window: Window) -> np.ndarray:
    """Return 32×2 (column, row) points around a window, clockwise from its top left corner."""
    steps = np.linspace(0, 1, 8, endpoint=False)
    across = np.concatenate([steps, np.ones(8), 1 - steps, np.zeros(8)])
    down = np.roll(across, 8)
    return np.column_stack([window.col_off + across * window.width, window.row_off + down * window.height])


def reproject_points(points: np.ndarray, source: CRS | str | None, target: CRS | str | None) -> np.ndarray:
    """Reproject N×2 (x, y) points. They become NaN if that fails, and stay as they are if either CRS is None."""
    if not (source and target and len(points)) or source == target:
        return points
    try:
        return np.column_stack(transform_points(source, target, *points.T))
    except (CRSError, CPLE_BaseError):
        return np.full_like(points, np.nan)


def _counts_y_upwards(points: np.ndarray) -> bool:
    x, y = points.T
    return bool(np.mean((x >= 0) & (y < -1)) > 0.4 and y.max() <= 1)


def _local_metres(longitudes: list[float], latitudes: list[float]) -> np.ndarray:
    """Return 2×N metres east and north of the first of some nearby points on WGS 84, without importing pyproj."""
    latitude = math.radians(latitudes[0])
    factor = 1 - ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    parallel_radius = EQUATORIAL_RADIUS / math.sqrt(factor) * math.cos(latitude)
    meridian_radius = EQUATORIAL_RADIUS * (1 - ECCENTRICITY_SQUARED) / factor**1.5
    east = (np.subtract(longitudes, longitudes[0]) + 180) % 360 - 180
    north = np.subtract(latitudes, latitudes[0])
    return np.array([np.radians(east) * parallel_radius, np.radians(north) * meridian_radius])
