"""Matching a scene's pixel size to the model's: the zoom for the network, and the sizes that are refused."""

import logging
import math
from typing import Protocol

from zoo.geo.scene import Imagery
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import ModelInfo

log = logging.getLogger(__name__)

MAX_ZOOM = 4.0
MIN_ZOOM_STEP = 1.2  # a smaller change of scale is not worth the blur of resampling
# A model with a `resolution_range` has also trained past its ends, so it takes pixels up to this many times as large.
MAX_RATIO_WITH_RANGE = 20 / 3
MIN_PIXEL_SIZE = 0.001  # finer pixels come from wrong georeferencing, such as degrees that are tagged as metres
MIN_WORKING_SIDE = 16
SLACK = 1.01  # for sizes that a CRS's scale puts just past a limit


class ResolutionOptions(Protocol):
    """The flags `--resolution` and `--any-resolution`."""

    @property
    def resolution(self) -> float | None: ...

    @property
    def any_resolution(self) -> bool: ...


def pixel_size(scene: Imagery, options: ResolutionOptions) -> tuple[float, float] | None:
    """Return the height and width in metres of the scene's central pixel, or None if they are unknown."""
    if options.resolution:
        return options.resolution, options.resolution
    height, width = scene.shape
    return scene.georeference.pixel_size(width / 2, height / 2)


def max_pixel_size(info: ModelInfo) -> float:
    """Return the coarsest pixel size, in metres, that the model can use after upsampling."""
    if not info.pixel_sizes:
        return math.inf
    ratio = MAX_RATIO_WITH_RANGE if info.resolution_range else MAX_ZOOM
    return ratio * info.pixel_sizes[1]


def check_resolution(scene: Imagery, info: ModelInfo, options: ResolutionOptions) -> None:
    """Refuse a scene whose pixels cannot be brought to the model's size."""
    if options.any_resolution or not info.pixel_sizes:
        return
    sides = pixel_size(scene, options)
    if sides is None:
        if scene.georeference.crs:
            raise ZooError(
                f"{scene.name}: its CRS has no tie to the Earth, so the size of its pixels is unknown. Give "
                "--resolution, or set the true CRS with gdal_edit -a_srs. To map the pixels as they are, give "
                "--any-resolution."
            )
        return
    size, limit = mean_side(sides), max_pixel_size(info)
    if not MIN_PIXEL_SIZE <= size <= limit * SLACK:
        raise ZooError(
            f"{scene.name}: has {size:.3g} m pixels, and the model suits {MIN_PIXEL_SIZE} to {limit:.3g} m. Fine-tune "
            "on such imagery with `zoo fit finetune --data DIR -o RUN`, or correct the size with --resolution. For a "
            "poor map all the same, give --any-resolution."
        )


def choose_zoom(sides: tuple[float, float] | None, info: ModelInfo, name: str) -> tuple[float, float]:
    """Return the vertical and horizontal zoom that brings pixels with these `sides` in metres to the model's size."""
    if sides is None or info.pixel_sizes is None:
        return 1.0, 1.0
    size, limit = mean_side(sides), max_pixel_size(info)
    if size > limit * SLACK:
        warn(f"{name}: has {size:.3g} m pixels, and the model suits up to {limit:.3g} m. Expect a poor map.")
        # Upsampling cannot bring back the detail that the model looks for, and would take very long.
        return 1.0, 1.0
    finest, coarsest = info.pixel_sizes
    target = min(max(size, finest), coarsest)
    if size / target > MAX_ZOOM * SLACK:
        target = size / MAX_ZOOM
    zooms = sides[0] / target, sides[1] / target
    if all(1 / MIN_ZOOM_STEP <= zoom <= MIN_ZOOM_STEP for zoom in zooms):
        return 1.0, 1.0
    return zooms


def scene_zoom(scene: Imagery, info: ModelInfo, options: ResolutionOptions) -> tuple[float, float]:
    """Return `choose_zoom` for a scene, and report any resampling."""
    sides = pixel_size(scene, options)
    zooms = choose_zoom(sides, info, scene.name)
    if sides is None or zooms == (1, 1):
        return zooms
    size = mean_side(sides)
    working_size = size / mean_side(zooms)
    log.info("%s: %.3g m pixels, resampled to %.3g m for the network", scene.name, size, working_size)
    working_side = max(side * zoom for side, zoom in zip(scene.shape, zooms, strict=True))
    if working_side < MIN_WORKING_SIDE <= max(scene.shape):
        warn(
            f"{scene.name}: is {working_side * working_size:.3g} m across, which is too little for the model to go "
            "by. Map a larger area, or correct the size of its pixels with --resolution."
        )
    return zooms


def mean_side(sides: tuple[float, float]) -> float:
    """Return the side of a square of the same area."""
    return math.sqrt(sides[0] * sides[1])
