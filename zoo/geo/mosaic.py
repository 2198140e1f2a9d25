"""Mosaics: adjacent or overlapping files, read as one scene."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio import warp
from rasterio.enums import Resampling
from rasterio.windows import Window

from zoo.geo.gdal import display_name
from zoo.geo.georeference import Georeference, affine_matrix, matrix_affine, window_outline
from zoo.geo.rasters import (
    MAX_PIXELS,
    MAX_SIDE,
    bounding_window,
    full_window,
    open_raster,
    relative_window,
    window_box,
    window_slices,
)
from zoo.geo.scaling import MAX_UNIT_RATIO, format_ranges, width_ratio
from zoo.geo.scene import Imagery, Scene
from zoo.utils.errors import ZooError
from zoo.utils.progress import progress

ALIGNMENT_TOLERANCE = 0.02  # pixels: files whose pixel corners are this close lie on one grid
# Gaps take time too, so the files of a mosaic that is larger than this must cover a fraction of it.
MAX_SPARSE_PIXELS = 50_000**2
MIN_COVERAGE = 0.01
MAX_OPEN_FILES = 128
WARP_MARGIN = 2  # pixels
MAX_UNIT_RATIO_ACROSS_DTYPES = 4


class MosaicFiles(NamedTuple):
    """The scenes of a mosaic. Like the path of one scene, it has a `stem` that names its outputs."""

    paths: tuple[Path, ...]
    stem: str = "mosaic"

    def __str__(self) -> str:
        return f"The mosaic of {len(self.paths):,} file(s)"


class RasterHeader(NamedTuple):
    """A raster's path, height and width, and georeferencing."""

    path: Path
    shape: tuple[int, int]
    georeference: Georeference

    @classmethod
    def from_path(cls, path: Path) -> "RasterHeader":
        with open_raster(path) as dataset:
            return cls(path, dataset.shape, Georeference.from_dataset(dataset))

    def footprint(self, grid: Georeference) -> shapely.Polygon:
        """Return the raster's outline in the pixels of another grid."""
        points = grid.to_pixels(self.georeference.outline(full_window(self.shape), grid.crs))
        if not np.isfinite(points).all():
            raise ZooError(f"{display_name(self.path)}: has no place in the other files' CRS. Map it by itself.")
        return shapely.Polygon(points)


class MosaicPart(NamedTuple):
    """One file's part in a mosaic.

    Attributes:
        region: The window of the file that is used.
        window: Where that region lies in the mosaic, if the file is on the same grid. None if it must be warped.
        footprint: The file's outline in the mosaic's pixels.
    """

    path: Path
    region: Window
    window: Window | None
    footprint: shapely.Polygon


def read_headers(paths: Sequence[Path]) -> list[RasterHeader]:
    """Read each file's header, and refuse a file that cannot be placed beside the others."""
    headers = [RasterHeader.from_path(path) for path in progress(paths, desc="Placing the files", unit="file")]
    needs_crs = any(header.georeference.crs for header in headers)
    for path, _, georeference in headers:
        transform = georeference.transform
        if transform.is_identity or transform.is_degenerate or (needs_crs and not georeference.crs):
            raise ZooError(
                f"{display_name(path)}: has no georeferencing or no CRS, so it has no place in a mosaic. Georeference "
                "it, or map it without --mosaic."
            )
        if georeference.warp:
            raise ZooError(
                f"{display_name(path)}: is placed by control points or RPCs, which a mosaic does not take. Rectify it "
                "with gdalwarp, or map it without --mosaic."
            )
    return headers


def common_grid(headers: Sequence[RasterHeader]) -> tuple[Georeference, tuple[int, int]]:
    """Return the georeferencing and shape of a mosaic that holds all the files.

    It has the CRS, pixel size and rotation that most files have. Of equally common ones, the finest wins.
    """
    groups = defaultdict(list)
    for header in headers:
        georeference = header.georeference
        pixel_axes = affine_matrix(georeference.transform)[:2, :2].ravel()
        key = (str(georeference.crs), *(f"{number:.5g}" for number in pixel_axes))
        groups[key].append(header)
    best = min(groups.values(), key=lambda group: (-len(group), _pixel_area(group[0])))
    grid = best[0].georeference

    bounds = shapely.total_bounds([header.footprint(grid) for header in headers])
    left, top = np.floor(bounds[:2] + ALIGNMENT_TOLERANCE).astype(int).tolist()
    right, bottom = np.ceil(bounds[2:] - ALIGNMENT_TOLERANCE).astype(int).tolist()
    transform = grid.window_transform(Window(left, top, 1, 1))
    profile = {"crs": grid.crs, "transform": transform}
    return Georeference(grid.crs, transform, profile), (bottom - top, right - left)


def _pixel_area(header: RasterHeader) -> float:
    """Return the area of a file's pixels in m², or else in map units."""
    height, width = header.shape
    size = header.georeference.pixel_size(width / 2, height / 2)
    if size is None:
        return abs(header.georeference.transform.determinant)
    return round(math.prod(size), 4)


def place_parts(headers: Sequence[RasterHeader], grid: Georeference, shape: tuple[int, int]) -> list[MosaicPart]:
    """Return the parts of those files that overlap a mosaic with this georeferencing and shape."""
    extent = window_box(full_window(shape))
    overlapping, footprints = [], []
    for header in headers:
        footprint = header.footprint(grid)
        if footprint.intersects(extent):
            overlapping.append(header)
            footprints.append(footprint)
    if overlapping:
        _check_extent(overlapping, footprints, shape)

    parts = []
    for header, footprint in zip(overlapping, footprints, strict=True):
        file_window = _aligned_window(header, footprint)
        if file_window:
            window = bounding_window(shapely.get_coordinates(window_box(file_window)), 0, shape)
            if window:
                parts.append(MosaicPart(header.path, relative_window(window, file_window), window, footprint))
        else:
            needed = shapely.get_coordinates(footprint.intersection(extent))
            region = bounding_window(grid.to_pixels_of(header.georeference, needed), WARP_MARGIN, header.shape)
            if region:
                parts.append(MosaicPart(header.path, region, None, footprint))
    return parts


def _aligned_window(header: RasterHeader, footprint: shapely.Polygon) -> Window | None:
    """Return a whole file's window in the mosaic, or None if their pixels are not aligned."""
    outline = window_outline(full_window(header.shape))
    shifts = shapely.get_coordinates(footprint)[: len(outline)] - outline
    left, top = shifts[0].round().astype(int).tolist()
    if np.abs(shifts - [left, top]).max() >= ALIGNMENT_TOLERANCE:
        return None
    height, width = header.shape
    return Window(left, top, width, height)


def _check_extent(
    headers: Sequence[RasterHeader], footprints: Sequence[shapely.Polygon], shape: tuple[int, int]
) -> None:
    """Refuse a mosaic that is too large or nearly all gaps, and name the file that lies furthest out."""
    pixels = math.prod(shape)
    is_sparse = pixels > MAX_SPARSE_PIXELS and shapely.area(footprints).sum() < MIN_COVERAGE * pixels
    if is_sparse or pixels > MAX_PIXELS or max(shape) > MAX_SIDE:
        centres = shapely.get_coordinates(shapely.centroid(footprints))
        distances = np.linalg.norm(centres - np.median(centres, axis=0), axis=1)
        raise ZooError(
            f"{display_name(headers[distances.argmax()].path)}: lies so far from the other files that their mosaic "
            f"would be {shape[1]:,}×{shape[0]:,} pixels. Check its georeferencing, or map each place by itself."
        )


class Mosaic(Imagery):
    """Several files as one scene. Each has its own bands and no data. Where several have data, the last is on top.

    Args:
        open_part: Opens a part's region as a scene.
    """

    def __init__(
        self,
        name: str,
        parts: Sequence[MosaicPart],
        georeference: Georeference,
        shape: tuple[int, int],
        band_names: list[str],
        open_part: Callable[[MosaicPart], Scene],
    ) -> None:
        self.name = name
        self.georeference = georeference
        self.shape = shape
        self.band_names = band_names
        self._parts = parts
        self._open_part = open_part
        self._tree = shapely.STRtree([part.footprint for part in parts])
        self._scenes: dict[int, Scene] = {}  # the open ones by part, least recently used first
        self._check_units()

    def _check_units(self) -> None:
        """Refuse files of over 8 bits that cannot share one range, since some would be read as black or white."""
        files = []
        for part in progress(self._parts, desc="Checking the files", unit="file"):
            with self._open_part(part) as scene:
                if scene.dtype == "uint8" or scene.is_range_given or not scene.sample().size:
                    continue
                own_range = scene.estimate_range()
                label = f"{scene.name} ({scene.dtype}, {format_ranges(own_range)})"
                files.append((width_ratio(own_range, scene.value_range), scene.dtype, label))
        if not files:
            return
        files.sort()
        median_exposure, median_dtype, median_label = files[len(files) // 2]
        for exposure, dtype, label in files:
            # A tile of water is much darker than the rest, but it has their type.
            limit = MAX_UNIT_RATIO if dtype == median_dtype else MAX_UNIT_RATIO_ACROSS_DTYPES
            if not 1 / limit < exposure / median_exposure < limit:
                raise ZooError(
                    f"{label} is in other units than {median_label}. Convert it with gdal_translate -scale, or map the "
                    "files without --mosaic. If their units are the same, give --value-range."
                )

    def read(self, window: Window, step: int = 1, average: bool = False) -> tuple[np.ndarray, np.ndarray]:
        pixels, valid = self._empty(window, step)
        for part, scene in self._overlapping(window):
            if part.window and step == 1:
                overlap = window.intersection(part.window)
                rows, columns = window_slices(overlap, window)
                part_pixels, part_valid = scene.read(relative_window(overlap, part.window))
            else:
                rows = columns = slice(None)
                part_pixels, part_valid = self._read_warped(scene, window, valid.shape)
            np.copyto(pixels[:, rows, columns], part_pixels, where=part_valid)
            valid[rows, columns] |= part_valid
        return pixels, valid

    def valid(self, window: Window) -> np.ndarray:
        valid = np.zeros((window.height, window.width), bool)
        for part, scene in self._overlapping(window):
            if part.window:
                overlap = window.intersection(part.window)
                valid[window_slices(overlap, window)] |= scene.valid(relative_window(overlap, part.window))
            else:
                valid |= self._read_warped(scene, window, valid.shape)[1]
        return valid

    def _overlapping(self, window: Window) -> Iterator[tuple[MosaicPart, Scene]]:
        """Yield each part that overlaps a window, from bottom to top, with its open scene."""
        indices = self._tree.query(window_box(window, -0.25), "intersects")
        for index in sorted(indices.tolist()):
            part = self._parts[index]
            scene = self._scenes.pop(index) if index in self._scenes else self._open_part(part)
            self._scenes[index] = scene
            if len(self._scenes) > MAX_OPEN_FILES:
                oldest = next(iter(self._scenes))
                self._scenes.pop(oldest).close()
            yield part, scene

    def _read_warped(self, scene: Scene, window: Window, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Resample a part to a window of the mosaic, at this height and width. Returns what `read` does."""
        outline = self.georeference.to_pixels_of(scene.georeference, window_outline(window))
        downsampling = math.sqrt(shapely.Polygon(outline).area / math.prod(shape))
        source = bounding_window(outline, math.ceil(WARP_MARGIN * max(downsampling, 1)), scene.shape)
        warped = np.zeros((len(self.band_names) + 1, *shape), np.float32)
        if source:
            pixels, valid = scene.read(source, step=max(int(downsampling / 2), 1), average=True)
            crs = self.georeference.crs or "EPSG:3857"  # GDAL needs one, and any serves for files that have none
            # The mask is warped as a band, and tells what fraction of each new pixel came from data.
            warp.reproject(
                np.concatenate([pixels, valid[None]]),
                warped,
                src_transform=_resampled_transform(scene.georeference, source, valid.shape),
                src_crs=scene.georeference.crs or crs,
                dst_transform=_resampled_transform(self.georeference, window, shape),
                dst_crs=crs,
                resampling=Resampling.bilinear,
            )
        weights = warped[-1]
        return warped[:-1] / weights.clip(min=0.5), weights > 0.5

    def close(self) -> None:
        for scene in self._scenes.values():
            scene.close()
        self._scenes.clear()


def _resampled_transform(georeference: Georeference, window: Window, shape: tuple[int, ...]) -> Affine:
    """Return the transform of a window that is read at another height and width."""
    matrix = affine_matrix(georeference.window_transform(window))
    return matrix_affine(matrix * [window.width / shape[1], window.height / shape[0], 1])
