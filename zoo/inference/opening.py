"""Opening a scene as a model needs it: its bands, its scaling, and its resolution."""

import logging
import math
import os
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from zoo.core.errors import warn
from zoo.core.files import PathLike
from zoo.core.info import ModelInfo
from zoo.core.settings import Settings
from zoo.data.imagery.scaling import describe_ranges, in_same_units
from zoo.data.imagery.scene import Scene
from zoo.inference.resolution import choose_zoom

log = logging.getLogger(__name__)


class ReadOptions(Settings):
    """Overrides for reading a file: band numbers from 1, the values of black and white, and metres per pixel."""

    bands: list[int] | None = None
    value_range: tuple[float, float] | None = None
    resolution: float | None = Field(default=None, gt=0, allow_inf_nan=False)


def open_for_model(
    image: PathLike | np.ndarray, info: ModelInfo, bands: Sequence[int] | None, value_range: tuple[float, float] | None
) -> Scene:
    """Open a file or an array with the model's bands. Unless a range is given, scale it as in training if that fits."""
    scene = Scene(
        image if isinstance(image, str | os.PathLike) else np.asanyarray(image), info.bands, bands, value_range
    )
    if not value_range:
        use_trained_range(scene, info)
    return scene


def use_trained_range(scene: Scene, info: ModelInfo) -> None:
    """Give a scene the scaling of the model's training imagery, if its values are in those units."""
    if scene.dtype != "uint8" and info.value_range and in_same_units(info.value_range, scene.value_range):
        scene.value_range = info.value_range


def open_scene(image: PathLike | np.ndarray, info: ModelInfo, options: ReadOptions, quiet: bool = False) -> Scene:
    """Call `open_for_model`, and warn if the scaling is a guess. Unless `quiet`, log the bands and the scaling."""
    scene = open_for_model(image, info, options.bands, options.value_range)
    trained_range = info.value_range
    is_guess = not options.value_range and scene.dtype != "uint8" and scene.value_range != trained_range
    if is_guess and (trained_range or not log.isEnabledFor(logging.INFO)):
        unlike = f", as they are unlike the model's {describe_ranges(trained_range)}" if trained_range else ""
        warn(
            f"{scene.name}: its {scene.dtype} values {describe_ranges(scene.value_range)} are taken as "
            f"0..1{unlike}. If that is wrong, give --value-range."
        )
    if not quiet:
        bands = ", ".join(f"{number} as {band}" for number, band in zip(scene.bands, info.bands, strict=True))
        log.info("%s: band %s; values %s as 0..1", scene.name, bands, describe_ranges(scene.value_range))
        if info.resolution and not pixel_size(scene, options):
            log.info("%s: pixel size unknown, taken as %g m; else give --resolution", scene.name, info.resolution)
    return scene


def pixel_size(scene: Scene, options: ReadOptions) -> tuple[float, float] | None:
    if options.resolution:
        return options.resolution, options.resolution
    return scene.georeference.pixel_size(scene.shape[1] / 2, scene.shape[0] / 2)


def zoom_for(scene: Scene, info: ModelInfo, options: ReadOptions) -> tuple[float, float]:
    """The vertical and horizontal zoom: how many pixels the network sees per pixel of the scene."""
    sides = pixel_size(scene, options)
    zoom = choose_zoom(sides, info, scene.name)
    if sides and zoom != (1, 1):
        size = math.sqrt(math.prod(sides))
        resampled_size = size / math.sqrt(math.prod(zoom))
        log.info("%s: %.3g m pixels, resampled to %.3g m for the network", scene.name, size, resampled_size)
    return zoom
