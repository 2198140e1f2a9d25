"""Opening all that one map is made from: a scene or a mosaic, whole or within an area."""

import logging
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.core.errors import ZooError, some
from zoo.core.files import PathLike
from zoo.core.info import ModelInfo, ScaleOffsets, ValueRanges
from zoo.data.imagery.addresses import image_path, name_of
from zoo.data.imagery.base import Imagery
from zoo.data.imagery.clipping import Clipped
from zoo.data.imagery.georeference import Georeference
from zoo.data.imagery.mosaic import Mosaic, MosaicFiles, Part, place_parts
from zoo.data.imagery.mosaic_grid import Header, common_grid, read_headers
from zoo.data.imagery.rasters import open_raster, window_around
from zoo.data.imagery.scaling import convert_ranges
from zoo.data.imagery.scene import Scene
from zoo.data.imagery.sources import find_scenes
from zoo.data.inputs import image_files
from zoo.inference.area import area_in_pixels, no_overlap
from zoo.inference.opening import (
    ReadOptions,
    announce_fill,
    open_for_model,
    open_scene,
    report_reading,
    use_trained_range,
    warn_of_guessed_range,
)

log = logging.getLogger(__name__)

Image = PathLike | np.ndarray | MosaicFiles
# The network sees this many of its pixels around an area.
_CONTEXT = 48
_MOST_SAMPLED_FILES = 16


class AreaOptions(ReadOptions):
    """Adds a file of polygons, outside which nothing is mapped, and its layer if it has several."""

    area: Path | None = None
    layer: str | None = None


def open_imagery(image: Image, info: ModelInfo, options: AreaOptions, quiet: bool = False) -> Imagery:
    """Open a scene as `open_scene` does, or a mosaic. With an area, the grid is cut down to a margin around it."""
    if isinstance(image, MosaicFiles):
        return _open_mosaic(image, info, options, quiet)
    if options.area is None:
        return open_scene(image, info, options, quiet)
    if isinstance(image, str | os.PathLike):
        path, shape, place = Header.of(image_path(image))
        window, area = _find_area(name_of(path), place, shape, info, options)
    else:
        window, area = _find_area("the array", Georeference.of_pixels(), np.shape(image)[:2], info, options)
    return Clipped(open_scene(image, info, options, quiet, window), area)


def one_image(image: Any, mosaic: bool, caller: str) -> Image:
    """What a Python call is to map: its image or, as a `mosaic`, its folder or list of them."""
    if mosaic:
        return MosaicFiles(tuple(find_scenes(_as_paths(image))))
    if isinstance(image, list | tuple) and all(isinstance(item, str | os.PathLike) for item in image):
        raise ZooError(f"{caller}: got several images. Add mosaic=True to map them as one, or map them one by one.")
    return image


def _as_paths(images: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """One path or several, as a list."""
    paths = [images] if isinstance(images, str | os.PathLike) else list(images)
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ZooError("Got no files to map. Give the path of an image or of a folder, or a list of paths.")
    return paths


def files_of(images: Iterable[Image], options: AreaOptions) -> Iterator[Path]:
    """Yield every local file that mapping these images reads."""
    yield from [options.area] if options.area else []
    for image in images:
        if isinstance(image, MosaicFiles):
            yield from image_files(image.paths)
        elif isinstance(image, str | os.PathLike):
            yield from image_files([image])


def touches_area(image: Path, options: AreaOptions) -> bool:
    """Whether an image has anything to map. One that cannot be read counts, and is reported when its turn comes."""
    if options.area is None:
        return True
    try:
        _, shape, place = Header.of(image)
    except ZooError:
        return True
    return not area_in_pixels(options.area, options.layer, place, shape).is_empty


def _find_area(
    name: str, place: Georeference, shape: tuple[int, int], info: ModelInfo, options: AreaOptions
) -> tuple[Window, shapely.Geometry]:
    """The window around the area, and the area in that window's pixels."""
    assert options.area is not None
    area = area_in_pixels(options.area, options.layer, place, shape)
    if area.is_empty:
        raise no_overlap(options.area, name)
    size = options.resolution or min(place.pixel_size(shape[1] / 2, shape[0] / 2) or [math.inf])
    shrinking = max(info.pixel_sizes[0] / size, 1) if info.pixel_sizes else 1
    window = window_around(np.reshape(area.bounds, (2, 2)), round(_CONTEXT * shrinking), shape)
    assert window is not None
    return window, shapely.transform(area, lambda points: points - [window.col_off, window.row_off])


def _open_mosaic(files: MosaicFiles, info: ModelInfo, options: AreaOptions, quiet: bool) -> Imagery:
    headers = read_headers(files.paths)
    grid, shape = common_grid(headers)
    area = None
    if options.area:
        window, area = _find_area("the mosaic's files", grid, shape, info, options)
        grid, shape = grid.of_window(window), (window.height, window.width)
    parts = place_parts(headers, grid, shape)
    if options.area and not (parts := [part for part in parts if part.footprint.intersects(area)]):
        raise no_overlap(options.area, "the mosaic's files")
    if (warped := [name_of(part.path) for part in parts if not part.window]) and not quiet:
        log.info("Warping onto the other files' grid: %s", some(warped, 3))
    ranges, tags = _shared_range(parts, info, options)

    def open_part(part: Part) -> Scene:
        value_range, range_tags = (ranges, tags) if ranges and _is_deep(part) else (options.value_range, None)
        scene = Scene(
            part.path,
            info.bands,
            options.bands,
            value_range,
            range_tags=range_tags,
            nodata=options.nodata,
            region=part.region,
        )
        announce_fill(scene)
        return scene

    with open_part(parts[0]) as first:
        if not quiet:
            report_reading(first, info, options)
        if ranges and first.dtype != "uint8" and not use_trained_range(first, info):
            warn_of_guessed_range(first, info)
    mosaic = Mosaic(str(files), parts, grid, shape, info.bands, open_part)
    return mosaic if area is None else Clipped(mosaic, area)


def _is_deep(part: Part) -> bool:
    with open_raster(part.path) as dataset:
        return set(dataset.dtypes) != {"uint8"}


def _shared_range(
    parts: list[Part], info: ModelInfo, options: AreaOptions
) -> tuple[ValueRanges | None, ScaleOffsets | None]:
    """One scaling for all files of more than 8 bits, and the tags that it is meant for. Their own would leave seams.

    It spans the ranges that some files from all over the mosaic would get by themselves.
    """
    deep = [] if options.value_range else list(filter(_is_deep, parts))
    found: list[tuple[ValueRanges, ScaleOffsets]] = []
    for part in deep[:: math.ceil(len(deep) / _MOST_SAMPLED_FILES) or 1]:
        with open_for_model(part.path, info, options.bands, None, options.nodata, part.region) as scene:
            if scene.sample().size:
                found.append((scene.value_range, scene.scale_offset))
    if not found:
        return None, None
    first, tags = found[0]
    lows, highs = np.transpose([convert_ranges(*scaling, tags, lambda: first) for scaling in found], (2, 0, 1))
    return list(zip(lows.min(axis=0).tolist(), highs.max(axis=0).tolist(), strict=True)), tags
