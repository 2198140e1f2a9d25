"""A dataset's bands, scaling and resolution."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.samples import Sample
from zoo.geo.rasters import small_gdal_cache
from zoo.geo.scaling import convert_ranges, estimate_ranges, in_same_units
from zoo.geo.scene import Scene
from zoo.utils.errors import ZooError
from zoo.utils.info import default_bands

_MOST_IMAGES = 64
_VALUES_PER_IMAGE = 2**15
_SAME_RESOLUTION = 1.2


class _Survey(NamedTuple):
    """What one image shows. `values` are a C×N sample, which is empty if no range has to be found from it."""

    name: str
    pixel_size: tuple[float, float] | None
    dtypes: tuple[str, ...]
    tags: tuple[tuple[float, float], ...]
    values: np.ndarray
    fill: list[str]

    @property
    def is_8_bit(self) -> bool:
        return set(self.dtypes) == {"uint8"}


def find_imagery(samples: Sequence[Sample], description: DatasetConfig, notes: list[str]) -> dict[str, Any]:
    """Infer the imagery keys that the description lacks, from images spread over the dataset."""
    chosen = samples[:: math.ceil(len(samples) / _MOST_IMAGES)]
    inferred: dict[str, Any] = {}
    if not (description.says("bands") or description.says("band_numbers")):
        inferred["bands"] = _bands(chosen, notes)
    elif not description.says("bands") and description.band_numbers:
        inferred["bands"] = default_bands(len(description.band_numbers))
    bands = inferred.get("bands", description.bands)

    surveys = [survey for sample in chosen if (survey := _survey(sample, bands, description))]
    inferred |= _scaling(surveys, bands, description, notes)
    if fills := [survey for survey in surveys if survey.fill]:
        notes.append(
            f"{fills[0].name} has {fills[0].fill[0]} with no nodata tag, which is taken as no data in any image that "
            "has it. Else set `nodata: none`."
        )
    sizes = [survey.pixel_size for survey in surveys]
    if not description.says("resolution") and sizes and None not in sizes:
        usual = float(f"{np.median(np.array(sizes)):.3g}")
        spread = np.abs(np.log(np.array(sizes) / usual)).max()
        inferred["resolution"] = usual if spread < np.log(_SAME_RESOLUTION) else None
        if not inferred["resolution"]:
            notes.append("Pixels differ in size or are not square, so the model will take any image as it is.")
    return inferred


def _survey(sample: Sample, bands: list[str], description: DatasetConfig) -> _Survey | None:
    # A file that fails here is reported, with all others like it, when the chips are read.
    with (
        suppress(ZooError),
        small_gdal_cache(),
        Scene(sample.image, bands, description.band_numbers, (0, 1), nodata=description.nodata) as scene,
    ):
        needs_range = scene.dtype != "uint8" and not description.says("value_range")
        values = scene.sample() if needs_range else np.empty((len(bands), 0))
        values = values[:, :: max(math.ceil(values.shape[1] / _VALUES_PER_IMAGE), 1)].copy()
        size = scene.georeference.pixel_size(scene.shape[1] / 2, scene.shape[0] / 2)
        return _Survey(
            sample.image.name, size, tuple(scene.dtypes), tuple(scene.scale_offset), values, scene.nodata.found
        )
    return None


def _scaling(
    surveys: Sequence[_Survey], bands: list[str], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    """The `value_range`, and the `scale_offset` of the files that it is for."""
    if description.says("value_range"):
        all_tags = {survey.tags for survey in surveys if not survey.is_8_bit}
        is_known = description.value_range and len(all_tags) == 1 and not description.says("scale_offset")
        return {"scale_offset": list(all_tags.pop())} if is_known else {}
    sampled = [survey for survey in surveys if survey.values.size]
    if not sampled:
        return {}
    # Files with other tags, as Sentinel-2's before and after 2022, get this range converted.
    usual_tags = Counter(survey.tags for survey in sampled).most_common(1)[0][0]
    usual, tags = [survey for survey in sampled if survey.tags == usual_tags], list(usual_tags)
    ranges = estimate_ranges(np.concatenate([survey.values for survey in usual], axis=1), bands, tags, usual[0].dtypes)

    def fits(survey: _Survey) -> bool:
        estimate = estimate_ranges(survey.values, bands, list(survey.tags), survey.dtypes)
        return in_same_units(convert_ranges(ranges, tags, list(survey.tags), lambda: estimate), estimate)

    if np.mean(list(map(fits, sampled))) > 0.9 and not any(survey.is_8_bit for survey in surveys):
        return {"value_range": ranges, "scale_offset": tags}
    notes.append("The images differ in their units, so each is scaled by itself.")
    return {"value_range": None}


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
