"""A dataset's bands, scaling and resolution."""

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
    """The description's missing keys, from images all over the dataset."""
    chosen = samples[:: -(-len(samples) // _MOST_IMAGES)]
    found: dict[str, Any] = {}
    if not (description.says("bands") or description.says("band_numbers")):
        found["bands"] = _bands(chosen, notes)
    elif not description.says("bands") and description.band_numbers:
        found["bands"] = default_bands(len(description.band_numbers))
    bands = found.get("bands", description.bands)

    values, sizes, kinds = [], [], set()
    for sample in chosen:
        # A file that fails here is reported, with all others like it, when the chips are read.
        with (
            suppress(ZooError),
            small_gdal_cache(),
            Scene(sample.image, bands, description.band_numbers, (0, 1)) as scene,
        ):
            sizes.append(scene.georeference.pixel_size(scene.shape[1] / 2, scene.shape[0] / 2))
            kinds.add(scene.dtype == "uint8")
            if scene.dtype != "uint8" and not description.says("value_range") and (own := scene.sample()).size:
                values.append(own[:, :: -(-own.shape[1] // _VALUES_PER_IMAGE)].copy())
    if values:
        ranges = estimate_ranges(np.concatenate(values, axis=1), bands)
        alike = np.mean([in_same_units(estimate_ranges(own, bands), ranges) for own in values]) > 0.9
        found["value_range"] = ranges if alike and len(kinds) == 1 else None
        if not found["value_range"]:
            notes.append("The images differ in their units, so each is scaled by itself.")
    if not description.says("resolution") and sizes and None not in sizes:
        usual = float(f"{np.median(np.array(sizes)):.3g}")
        spread = np.abs(np.log(np.array(sizes) / usual)).max()
        found["resolution"] = usual if spread < np.log(_SAME_RESOLUTION) else None
        if not found["resolution"]:
            notes.append("Pixels differ in size or are not square, so the model will take any image as it is.")
    return found


def _bands(samples: Sequence[Sample], notes: list[str]) -> list[str]:
    layouts, refusal = Counter[tuple[tuple[str, ...], bool]](), None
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
