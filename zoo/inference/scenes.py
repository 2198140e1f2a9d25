"""Opening a scene or a mosaic as a model needs it: its bands, its scaling and the area to map."""

import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pydantic import Field
from rasterio.windows import Window

from zoo.data.labels.formats import file_version
from zoo.data.labels.formats.base import Table
from zoo.data.labels.layers import AreaLayer, Layer, read_polygons, to_pixels
from zoo.geo.bands import band_order_error
from zoo.geo.gdal import display_name
from zoo.geo.geometry import clip_shapes
from zoo.geo.georeference import Georeference
from zoo.geo.mosaic import Mosaic, MosaicFiles, MosaicPart, RasterHeader, common_grid, place_parts, read_headers
from zoo.geo.nodata import Nodata
from zoo.geo.opened import OpenRaster, Raster, as_raster, raster_name
from zoo.geo.rasters import bounding_window, full_window, open_raster, window_box
from zoo.geo.scaling import convert_ranges, format_ranges, ranges_match_sample, trained_ranges
from zoo.geo.scene import ClippedImagery, Imagery, Scene
from zoo.geo.sources import find_scenes, image_files
from zoo.inference.resolution import mean_side, pixel_size
from zoo.utils.errors import ZooError, format_list, warn
from zoo.utils.info import DEFAULT_SCALE_OFFSET, ModelInfo, ScaleOffsets, ValueRanges
from zoo.utils.settings import Settings

log = logging.getLogger(__name__)

Image = Raster | np.ndarray | MosaicFiles
MIN_VALUE_WITH_OFFSET = 800  # of Sentinel-2. Water and shadow may have a reflectance a little below 0
AREA_MARGIN = 48  # the network sees this many of its pixels around an area
MAX_SAMPLED_FILES = 16


class ReadOptions(Settings):
    """Overrides for reading a file: band numbers from 1, the values of black, white and no data, and pixel size."""

    bands: list[int] | None = None
    value_range: tuple[float, float] | None = None
    nodata: Nodata = "auto"
    resolution: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    any_resolution: bool = False


class AreaOptions(ReadOptions):
    """Adds polygons outside which nothing is mapped, and their layer if their file has several."""

    area: AreaLayer = None
    layer: str | None = None


def open_for_model(
    image: Raster | np.ndarray,
    info: ModelInfo,
    bands: Sequence[int] | None,
    value_range: tuple[float, float] | None,
    nodata: Nodata = "auto",
    region: Window | None = None,
) -> Scene:
    """Open a file or an array with the model's bands. Unless a range is given, scale it as in training if that fits."""
    image = as_raster(image)
    if not isinstance(image, str | os.PathLike | OpenRaster):
        image = np.asanyarray(image)
    nodata = ReadOptions.parse({"nodata": nodata}, "reading").nodata
    scene = Scene(image, info.bands, bands, value_range, nodata=nodata, region=region)
    _warn_of_fill(scene)
    # A model with no `value_range` was trained on 8 bits, and so not on unnamed bands like these.
    is_multispectral = scene.dtype != "uint8" and len(scene.bands) > 3
    if is_multispectral and scene.guessed_names and not (bands or info.value_range):
        raise band_order_error(scene.name, info.bands)
    if not scene.is_range_estimated:
        return scene
    if scene.may_have_offset:
        _check_offset(scene, info)
    if not use_trained_range(scene, info) and info.value_range and not info.scale_offset:
        # A range with no units is recognised by the values alone, and clouds or fill may have been among them.
        with Scene(image, info.bands, scene.bands, (0, 1), region=region) as unfiltered:
            if ranges_match_sample(info.value_range, unfiltered.sample(with_clouds=True)):
                scene.value_range, scene.is_range_estimated = info.value_range, False
    return scene


def _check_offset(scene: Scene, info: ModelInfo) -> None:
    """Ask for Sentinel-2's offset, unless dark pixels rule it out, or the model learned from such values as stored."""
    values = scene.sample()
    if not values.size or np.percentile(values, 1) < MIN_VALUE_WITH_OFFSET:
        return
    is_untagged = all(tags == DEFAULT_SCALE_OFFSET for tags in info.scale_offset or [])
    if is_untagged and info.value_range and np.mean(values > np.array(info.value_range)[:, 1:]) < 0.01:
        return
    raise ZooError(
        f"{scene.name}: may hold Sentinel-2's offset of 1,000, and nothing says whether it does. Put the product's "
        "MTD_MSIL2A.xml or MTD_MSIL1C.xml beside the files, or give --value-range: such as 1000 4000 with the offset, "
        "and 0 3000 without."
    )


def _warn_of_fill(scene: Scene) -> None:
    name = scene.name
    advice = "which is taken as no data. If it is data, give --nodata none."
    scene.nodata.on_untagged_fill(lambda fill: warn(f"{name}: has {fill} with no nodata tag, {advice}"))


def use_trained_range(scene: Scene, info: ModelInfo) -> bool:
    """Scale a scene as the model's training imagery was, if its values are in those units. Return whether they are."""
    if scene.dtype == "uint8":
        return False
    ranges = trained_ranges(info, scene.value_range, scene.scale_offset, scene.sample)
    if not ranges:
        return False
    if info.scale_offset is None and any(offset for _, offset in scene.scale_offset):
        warn(
            f"{scene.name}: has an offset, and the model does not say whether its own imagery had. Its stored values "
            f"{format_ranges(ranges)} are taken as 0..1. If that is wrong, give --value-range."
        )
    scene.value_range, scene.is_range_estimated = ranges, False
    return True


def open_scene(
    image: Raster | np.ndarray,
    info: ModelInfo,
    options: ReadOptions,
    quiet: bool = False,
    region: Window | None = None,
) -> Scene:
    """Open as `open_for_model` does, and warn if the scaling is a guess. Unless `quiet`, report how it is read."""
    scene = open_for_model(image, info, options.bands, options.value_range, options.nodata, region)
    if scene.is_range_estimated:
        _warn_of_estimated_range(scene, info)
    if not quiet:
        _log_reading(scene, info, options)
    return scene


def _warn_of_estimated_range(scene: Scene, info: ModelInfo) -> None:
    # A command's notes already give the range, which is enough unless the model expects another.
    if info.value_range or not log.isEnabledFor(logging.INFO):
        unlike = f", as they are unlike the model's {format_ranges(info.value_range)}" if info.value_range else ""
        warn(
            f"{scene.name}: its {scene.dtype} values {format_ranges(scene.value_range)} are taken as "
            f"0..1{unlike}. If that is wrong, give --value-range."
        )


def _log_reading(scene: Scene, info: ModelInfo, options: ReadOptions) -> None:
    sides = pixel_size(scene, options)
    bands = ", ".join(f"{number} as {band}" for number, band in zip(scene.bands, info.bands, strict=True))
    tags = dict.fromkeys(
        f"scale {tag[0]:g} and offset {tag[1]:g}" for tag in scene.scale_offset if tag != DEFAULT_SCALE_OFFSET
    )
    tagged = f", with {'; '.join(tags)}" if tags else ""
    log.info("%s: band %s; values %s as 0..1%s", scene.name, bands, format_ranges(scene.value_range), tagged)
    if info.resolution and not sides:
        log.info("%s: pixel size unknown, taken as %g m; else give --resolution", scene.name, info.resolution)
    if info.dataset and not info.pixel_sizes:
        unknown = f"the model's pixel size is unknown. It learned from {info.dataset}: {info.summary}".rstrip(": ")
        if sides:
            warn(f"{scene.name}: its {mean_side(sides):.3g} m pixels are not resampled, as {unknown}")
        else:
            log.info("%s: %s", scene.name, unknown)


def area_in_pixels(
    path: Layer, layer: str | None, georeference: Georeference, shape: tuple[int, int]
) -> shapely.Geometry:
    """Return what a layer's polygons cover of a raster of this (height, width), in (column, row). It may be empty."""
    version = file_version(path) if isinstance(path, Path) and path.is_file() else None
    table = _read_area(path, layer, version)
    placed = to_pixels(table.shapes, table.crs, georeference, shape)
    return shapely.union_all(clip_shapes(placed, window_box(full_window(shape))))


def no_overlap_error(path: Layer, images: object) -> ZooError:
    return ZooError(f"{path}: covers nothing of {images}. Check both files' CRS, and that the image is georeferenced.")


@lru_cache(maxsize=1)  # one area may serve thousands of images; `version` keeps it fresh
def _read_area(path: Layer, layer: str | None, version: object) -> Table:
    return read_polygons(path, layer)


def open_imagery(image: Image, info: ModelInfo, options: AreaOptions, quiet: bool = False) -> Imagery:
    """Open a scene as `open_scene` does, or a mosaic. With an area, the grid is cut down to a margin around it."""
    if isinstance(image, MosaicFiles):
        return _open_mosaic(image, info, options, quiet)
    if options.area is None:
        return open_scene(image, info, options, quiet)
    if isinstance(image, str | os.PathLike | OpenRaster):
        with open_raster(image) as dataset:
            shape, georeference = dataset.shape, Georeference.from_dataset(dataset)
        window, area = _find_area(raster_name(image), georeference, shape, info, options)
    else:
        window, area = _find_area("the array", Georeference.identity(), np.shape(image)[:2], info, options)
    return ClippedImagery(open_scene(image, info, options, quiet, window), area)


def as_image(image: Any, mosaic: bool, caller: str) -> Image:
    """Return what a Python call is to map: one image, or a `mosaic` of a folder or a list of paths."""
    if mosaic:
        paths = [image] if isinstance(image, str | os.PathLike) else list(image)
        if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
            raise ZooError("Got no files to map. Give the path of an image or of a folder, or a list of paths.")
        return MosaicFiles(tuple(find_scenes(paths)))
    if isinstance(image, list | tuple) and all(isinstance(item, str | os.PathLike) for item in image):
        raise ZooError(f"{caller}: got several images. Add mosaic=True to map them as one, or map them one by one.")
    return as_raster(image)


def input_files(images: Iterable[Image], options: AreaOptions) -> Iterator[Path]:
    """Yield every local file that mapping these images reads."""
    if isinstance(options.area, Path):
        yield options.area
    for image in images:
        yield from image_files(image.paths if isinstance(image, MosaicFiles) else [image])


def touches_area(image: Path, options: AreaOptions) -> bool:
    """Return whether an image has anything to map. An unreadable one counts, and is reported when its turn comes."""
    if options.area is None:
        return True
    try:
        _, shape, georeference = RasterHeader.from_path(image)
    except ZooError:
        return True
    return not area_in_pixels(options.area, options.layer, georeference, shape).is_empty


def _find_area(
    name: str, georeference: Georeference, shape: tuple[int, int], info: ModelInfo, options: AreaOptions
) -> tuple[Window, shapely.Geometry]:
    """Return the window around the area, and the area in that window's pixels."""
    assert options.area is not None
    area = area_in_pixels(options.area, options.layer, georeference, shape)
    if area.is_empty:
        raise no_overlap_error(options.area, name)
    sides = georeference.pixel_size(shape[1] / 2, shape[0] / 2)
    size = options.resolution or min(sides or [math.inf])
    downsampling = max(info.pixel_sizes[0] / size, 1) if info.pixel_sizes else 1
    window = bounding_window(np.reshape(area.bounds, (2, 2)), round(AREA_MARGIN * downsampling), shape)
    assert window is not None
    return window, shapely.transform(area, lambda points: points - [window.col_off, window.row_off])


def _open_mosaic(files: MosaicFiles, info: ModelInfo, options: AreaOptions, quiet: bool) -> Imagery:
    headers = read_headers(files.paths)
    grid, shape = common_grid(headers)
    area = None
    if options.area:
        window, area = _find_area("the mosaic's files", grid, shape, info, options)
        grid, shape = grid.for_window(window), (window.height, window.width)
    parts = place_parts(headers, grid, shape)
    if options.area:
        parts = [part for part in parts if part.footprint.intersects(area)]
        if not parts:
            raise no_overlap_error(options.area, "the mosaic's files")
    warped = [display_name(part.path) for part in parts if not part.window]
    if warped and not quiet:
        log.info("Warping onto the other files' grid: %s", format_list(warped, 3))
    ranges, tags = _shared_range(parts, info, options)

    def open_part(part: MosaicPart) -> Scene:
        value_range: Any = options.value_range
        range_tags = None
        if ranges and _has_over_8_bits(part):
            value_range, range_tags = ranges, tags
        scene = Scene(
            part.path,
            info.bands,
            options.bands,
            value_range,
            range_tags=range_tags,
            nodata=options.nodata,
            region=part.region,
        )
        _warn_of_fill(scene)
        return scene

    with open_part(parts[0]) as first:
        if not quiet:
            _log_reading(first, info, options)
        if ranges and first.dtype != "uint8" and not use_trained_range(first, info):
            _warn_of_estimated_range(first, info)
    mosaic = Mosaic(str(files), parts, grid, shape, info.bands, open_part)
    return mosaic if area is None else ClippedImagery(mosaic, area)


def _has_over_8_bits(part: MosaicPart) -> bool:
    with open_raster(part.path) as dataset:
        return set(dataset.dtypes) != {"uint8"}


def _shared_range(
    parts: list[MosaicPart], info: ModelInfo, options: AreaOptions
) -> tuple[ValueRanges | None, ScaleOffsets | None]:
    """Return one scaling for all files of over 8 bits, and the scale and offset that it is meant for.

    Each file's own would leave seams. This one spans those of a few files from all over the mosaic.
    """
    if options.value_range:
        return None, None
    candidates = [part for part in parts if _has_over_8_bits(part)]
    step = max(math.ceil(len(candidates) / MAX_SAMPLED_FILES), 1)
    scalings: list[tuple[ValueRanges, ScaleOffsets]] = []
    for part in candidates[::step]:
        with open_for_model(part.path, info, options.bands, None, options.nodata, part.region) as scene:
            if scene.sample().size:
                scalings.append((scene.value_range, scene.scale_offset))
    if not scalings:
        return None, None
    first_range, tags = scalings[0]
    ranges = np.array([convert_ranges(*scaling, tags, lambda: first_range) for scaling in scalings])  # files×bands×2
    lows, highs = ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)
    return list(zip(lows.tolist(), highs.tolist(), strict=True)), tags
