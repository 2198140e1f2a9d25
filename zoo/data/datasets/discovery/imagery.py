"""A dataset's bands, scaling and resolution."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from zoo.core.errors import ZooError
from zoo.core.info import default_bands
from zoo.data.datasets.description import Description
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.rasters import small_gdal_cache
from zoo.data.imagery.scaling import estimate_ranges, in_same_units
from zoo.data.imagery.scene import Scene

_MOST_IMAGES = 64
_VALUES_PER_IMAGE = 2**15
_SAME_RESOLUTION = 1.2


def find_imagery(samples: Sequence[Sample], description: Description, notes: list[str]) -> dict[str, Any]:
    """Infer the imagery keys that the description lacks, from images spread over the dataset."""
    chosen = samples[:: math.ceil(len(samples) / _MOST_IMAGES)]
    inferred: dict[str, Any] = {}
    if not (description.says("bands") or description.says("band_numbers")):
        inferred["bands"] = _bands(chosen, notes)
    elif not description.says("bands") and description.band_numbers:
        inferred["bands"] = default_bands(len(description.band_numbers))
    bands = inferred.get("bands", description.bands)

    values, sizes, is_8_bit = [], [], set()
    for sample in chosen:
        # A file that fails here is reported, with all others like it, when the chips are read.
        with (
            suppress(ZooError),
            small_gdal_cache(),
            Scene(sample.image, bands, description.band_numbers, (0, 1)) as scene,
        ):
            sizes.append(scene.georeference.pixel_size(scene.shape[1] / 2, scene.shape[0] / 2))
            is_8_bit.add(scene.dtype == "uint8")
            if scene.dtype != "uint8" and not description.says("value_range") and (pixels := scene.sample()).size:
                values.append(pixels[:, :: math.ceil(pixels.shape[1] / _VALUES_PER_IMAGE)].copy())
    if values:
        ranges = estimate_ranges(np.concatenate(values, axis=1), bands)
        alike = np.mean([in_same_units(estimate_ranges(pixels, bands), ranges) for pixels in values]) > 0.9
        inferred["value_range"] = ranges if alike and len(is_8_bit) == 1 else None
        if not inferred["value_range"]:
            notes.append("The images differ in their units, so each is scaled by itself.")
    if not description.says("resolution") and sizes and None not in sizes:
        usual = float(f"{np.median(np.array(sizes)):.3g}")
        spread = np.abs(np.log(np.array(sizes) / usual)).max()
        inferred["resolution"] = usual if spread < np.log(_SAME_RESOLUTION) else None
        if not inferred["resolution"]:
            notes.append("Pixels differ in size or are not square, so the model will take any image as it is.")
    return inferred


def _bands(samples: Sequence[Sample], notes: list[str]) -> list[str]:
    layouts: Counter[tuple[tuple[str, ...], bool]] = Counter()
    refusal = None
    for sample in samples:
        try:
            with Scene(sample.image, None, None, (0, 1)) as scene:
                layouts[tuple(scene.band_names), scene.guessed_names] += 1
        except ZooError as error:
            refusal = error
    if refusal and not layouts:
        raise refusal
    names, guessed = layouts.most_common(1)[0][0]
    if guessed:
        notes.append(f"The files do not name their colours: guessed {', '.join(names)}. Else set `bands`.")
    return list(names)
