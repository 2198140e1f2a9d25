"""Completing a dataset description: inferring from the files each key that it leaves unset.

Each `infer_*` function returns the keys that it has inferred, and appends a note for the user on each guess. A file
that cannot be read is skipped here, and reported with all others like it when the chips are read.
"""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zoo.data.config import DatasetConfig
from zoo.data.labels.formats import is_annotation_file
from zoo.data.layouts import has_box_folder, infer_layout
from zoo.data.mask_classes import infer_mask_classes, infer_mask_form
from zoo.data.samples import Sample, SamplesBySplit, find_samples, split_samples
from zoo.data.shape_classes import has_outlines, infer_annotation_classes, infer_layer_classes
from zoo.data.splits import choose_validation, infer_listed_splits
from zoo.geo.rasters import limit_gdal_cache
from zoo.geo.scaling import convert_ranges, estimate_ranges, in_same_units
from zoo.geo.scene import Scene
from zoo.utils.errors import ZooError
from zoo.utils.info import default_bands

MAX_SAMPLED_IMAGES = 64
MAX_VALUES_PER_IMAGE = 2**15
MAX_RESOLUTION_RATIO = 1.2
MIN_SHARE_IN_SAME_UNITS = 0.9


class Discovery(NamedTuple):
    """A complete description, its samples by split, and a note for the user on each guess."""

    description: DatasetConfig
    samples: SamplesBySplit
    notes: list[str]


def discover(root: Path, description: DatasetConfig, hold_out: bool = True, warn_unpaired: bool = True) -> Discovery:
    """Complete a description from the files. With `hold_out`, data that has no validation split gets one."""
    has_split = description.is_set("splits", "regions")
    notes: list[str] = []
    description = infer_layout(root, description)
    samples = find_samples(root, description, warn_unpaired)
    description = description.updated(**_infer_label_form(root, samples, description, notes))
    if description.outlines and samples[0].boxed:
        samples = find_samples(root, description, warn_unpaired=False)
    description = description.updated(**infer_imagery(samples, description, notes))
    description = description.updated(**_infer_classes(root, samples, description, notes))
    if description.split_lists and not has_split:
        description = description.updated(**infer_listed_splits(root, samples, description, notes))
    splits = split_samples(samples, description)
    if hold_out and not has_split and splits["train"] and not splits["val"]:
        description = description.updated(**choose_validation(splits["train"], description, notes))
        splits = split_samples(samples, description)
    return Discovery(description, splits, notes)


def _infer_label_form(
    root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    """Infer `mask_form` for masks, and `outlines` for files that may be read either as boxes or as outlines."""
    first = samples[0]
    if first.has_mask:
        return {} if description.is_set("mask_form") else {"mask_form": infer_mask_form(samples, description)}
    if description.is_set("outlines"):
        return {}
    if not is_annotation_file(first.labels):
        is_boxed_by_folder = first.boxed and not description.as_boxes
        return {"outlines": not has_box_folder(root, description)} if is_boxed_by_folder else {}
    if not has_outlines(samples):
        return {"outlines": False}
    in_box_folder = has_box_folder(root, description)
    if in_box_folder and not description.as_boxes:
        notes.append("The labels are read as boxes. To use their outlines, write `outlines: true` in the description.")
    return {"outlines": not in_box_folder}


def _infer_classes(
    root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    if samples[0].has_mask:
        return infer_mask_classes(root, samples, description, notes)
    if is_annotation_file(samples[0].labels):
        return infer_annotation_classes(samples, description)
    return infer_layer_classes(samples, description, notes)


# Imagery


class _ImageStats(NamedTuple):
    """The properties of one image.

    Attributes:
        tags: The scale and offset of each band.
        values: C×N sampled pixel values. N is 0 if no value range has to be estimated.
        untagged_fill: Words for each kind of fill that was detected in place of a nodata tag.
    """

    name: str
    pixel_size: tuple[float, float] | None
    dtypes: tuple[str, ...]
    tags: tuple[tuple[float, float], ...]
    values: np.ndarray
    untagged_fill: list[str]

    @property
    def is_8_bit(self) -> bool:
        return set(self.dtypes) == {"uint8"}


def infer_imagery(samples: Sequence[Sample], description: DatasetConfig, notes: list[str]) -> dict[str, Any]:
    """Infer `bands`, `value_range`, `scale_offset` and `resolution`, from images spread over the dataset."""
    subset = samples[:: math.ceil(len(samples) / MAX_SAMPLED_IMAGES)]
    inferred: dict[str, Any] = {}
    if not description.is_set("bands", "band_numbers"):
        inferred["bands"] = _infer_bands(subset, notes)
    elif not description.is_set("bands") and description.band_numbers:
        inferred["bands"] = default_bands(len(description.band_numbers))
    bands = inferred.get("bands", description.bands)

    images = []
    for sample in subset:
        try:
            images.append(_read_stats(sample, bands, description))
        except ZooError:
            continue
    inferred |= _infer_scaling(images, bands, description, notes)
    with_fill = [image for image in images if image.untagged_fill]
    if with_fill:
        notes.append(
            f"{with_fill[0].name} has {with_fill[0].untagged_fill[0]} with no nodata tag, which is taken as no data in "
            "any image that has it. Else set `nodata: none`."
        )
    if not description.is_set("resolution"):
        inferred |= _infer_resolution(images, notes)
    return inferred


def _infer_bands(samples: Sequence[Sample], notes: list[str]) -> list[str]:
    """Return the band names that most images have."""
    counts: Counter[tuple[tuple[str, ...], bool]] = Counter()
    errors = []
    for sample in samples:
        try:
            with Scene(sample.image, None, None, (0, 1)) as scene:
                counts[tuple(scene.band_names), scene.guessed_names] += 1
        except ZooError as error:
            errors.append(error)
    if not counts:
        raise errors[-1]
    (names, are_guessed), _ = counts.most_common(1)[0]
    if are_guessed:
        notes.append(f"The files do not name their colours: guessed {', '.join(names)}. Else set `bands`.")
    return list(names)


def _read_stats(sample: Sample, bands: list[str], description: DatasetConfig) -> _ImageStats:
    with (
        limit_gdal_cache(),
        Scene(sample.image, bands, description.band_numbers, (0, 1), nodata=description.nodata) as scene,
    ):
        needs_range = scene.dtype != "uint8" and not description.is_set("value_range")
        values = scene.sample() if needs_range else np.empty((len(bands), 0))
        step = max(math.ceil(values.shape[1] / MAX_VALUES_PER_IMAGE), 1)
        height, width = scene.shape
        return _ImageStats(
            name=sample.image.name,
            pixel_size=scene.georeference.pixel_size(width / 2, height / 2),
            dtypes=tuple(scene.dtypes),
            tags=tuple(scene.scale_offset),
            values=values[:, ::step].copy(),
            untagged_fill=scene.nodata.found,
        )


def _infer_scaling(
    images: Sequence[_ImageStats], bands: list[str], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    """Infer `value_range`, and the `scale_offset` of the files that it applies to."""
    if description.is_set("value_range"):
        distinct_tags = {image.tags for image in images if not image.is_8_bit}
        if description.value_range and len(distinct_tags) == 1 and not description.is_set("scale_offset"):
            return {"scale_offset": list(distinct_tags.pop())}
        return {}
    sampled = [image for image in images if image.values.size]
    if not sampled:
        return {}

    # The range is for the commonest tags. It is converted for files with others, as Sentinel-2's after 2022.
    common_tags, _ = Counter(image.tags for image in sampled).most_common(1)[0]
    typical = [image for image in sampled if image.tags == common_tags]
    tags = list(common_tags)
    values = np.concatenate([image.values for image in typical], axis=1)
    ranges = estimate_ranges(values, bands, tags, typical[0].dtypes)

    def has_same_units(image: _ImageStats) -> bool:
        own_ranges = estimate_ranges(image.values, bands, list(image.tags), image.dtypes)
        converted = convert_ranges(ranges, tags, list(image.tags), lambda: own_ranges)
        return in_same_units(converted, own_ranges)

    share = np.mean([has_same_units(image) for image in sampled])
    if share > MIN_SHARE_IN_SAME_UNITS and not any(image.is_8_bit for image in images):
        return {"value_range": ranges, "scale_offset": tags}
    notes.append("The images differ in their units, so each is scaled by itself.")
    return {"value_range": None}


def _infer_resolution(images: Sequence[_ImageStats], notes: list[str]) -> dict[str, Any]:
    if not images or any(image.pixel_size is None for image in images):
        return {}
    sizes = np.array([image.pixel_size for image in images])
    median = float(f"{np.median(sizes):.3g}")
    if np.abs(np.log(sizes / median)).max() < np.log(MAX_RESOLUTION_RATIO):
        return {"resolution": median}
    notes.append("Pixels differ in size or are not square, so the model will take any image as it is.")
    return {"resolution": None}
