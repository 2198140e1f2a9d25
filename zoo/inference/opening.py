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
    """What the user knows better than the file: its bands from 1, black and white, and metres per pixel."""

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


def open_scene(image: PathLike | np.ndarray, info: ModelInfo, given: ReadOptions, quiet: bool = False) -> Scene:
    """As `open_for_model`, with a warning where the scaling is a guess. Unless `quiet`, the choices are logged."""
    scene, trained = open_for_model(image, info, given.bands, given.value_range), info.value_range
    is_guess = not given.value_range and scene.dtype != "uint8" and scene.value_range != trained
    if is_guess and (trained or not log.isEnabledFor(logging.INFO)):
        unlike = f", as they are unlike the model's {describe_ranges(trained)}" if trained else ""
        warn(
            f"{scene.name}: its {scene.dtype} values {describe_ranges(scene.value_range)} are taken as "
            f"0..1{unlike}. If that is wrong, give --value-range."
        )
    if not quiet:
        bands = ", ".join(f"{number} as {band}" for number, band in zip(scene.bands, info.bands, strict=True))
        log.info("%s: band %s; values %s as 0..1", scene.name, bands, describe_ranges(scene.value_range))
        if info.resolution and not pixel_size(scene, given):
            log.info("%s: pixel size unknown, taken as %g m; else give --resolution", scene.name, info.resolution)
    return scene


def pixel_size(scene: Scene, given: ReadOptions) -> tuple[float, float] | None:
    if given.resolution:
        return given.resolution, given.resolution
    return scene.georeference.pixel_size(scene.shape[1] / 2, scene.shape[0] / 2)


def zoom_for(scene: Scene, info: ModelInfo, given: ReadOptions) -> tuple[float, float]:
    """Working pixels per pixel, down and across."""
    sides = pixel_size(scene, given)
    zoom = choose_zoom(sides, info, scene.name)
    if sides and zoom != (1, 1):
        size = math.sqrt(math.prod(sides))
        seen = size / math.sqrt(math.prod(zoom))
        log.info("%s: %.3g m pixels, resampled to %.3g m for the network", scene.name, size, seen)
    return zoom
