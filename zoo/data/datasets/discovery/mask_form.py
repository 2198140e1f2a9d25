"""Whether a dataset's masks are one-hot, or objects on transparency."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from rasterio.enums import ColorInterp

from zoo.core.errors import ZooError
from zoo.data.datasets.description import UNLABELLED, Description, MaskForm
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.rasters import Dataset, open_raster, reading, sample_windows
from zoo.data.labels.masks import has_alpha

_MOST_FILES = 32


def find_mask_form(samples: Sequence[Sample], description: Description) -> MaskForm:
    """Tell the form from masks spread over the dataset."""
    has_colors = any(label.color for label in description.classes)
    may_be_one_hot = not (has_colors or samples[0].class_files)
    has_outside = not description.classes or description.outside in (*description.class_names, *UNLABELLED)
    paths = sorted({path for sample in samples for path in sample.label_files})
    forms: set[str] = set()
    for path in paths[:: math.ceil(len(paths) / _MOST_FILES)]:
        # A file that fails here is reported when it is read.
        with suppress(ZooError), open_raster(path) as dataset:
            if dataset.count > 1 and (may_be_one_hot or has_alpha(dataset)):
                forms |= _signs(dataset, path)
    if may_be_one_hot and "one_hot" in forms and "picture" not in forms:
        return "one_hot"
    return "transparent" if has_outside and forms >= {"clear", "opaque"} else "plain"


def _signs(dataset: Dataset, path: Path) -> set[str]:
    """What a file shows: "one_hot" or "picture", unless it could be either; and "clear" and "opaque" pixels."""
    with reading(path):
        parts = [dataset.read(window=window) for window in sample_windows(dataset.height, dataset.width, 64)]
    bands = np.nan_to_num(np.concatenate([part.reshape(dataset.count, -1) for part in parts], axis=1))
    if dataset.nodata not in (None, 0, 1):
        bands = bands[:, (bands != dataset.nodata).any(axis=0)]
    signs = set()
    if has_alpha(dataset):
        signs = {sign for sign, shown in (("clear", bands[-1] == 0), ("opaque", bands[-1] > 0)) if shown.any()}

    is_on, level = bands > 0, bands.max(initial=0)
    if not level:
        return signs | ({"one_hot"} if dataset.count > 4 else set())
    is_binary = (bands[is_on] == level).all()
    if not is_binary or (dataset.count <= 4 and (is_on.sum(axis=0) > 1).sum() > is_on.any(axis=0).sum() / 2):
        return signs | {"picture"}
    if level == 1 or dataset.count > 4:
        return signs | {"one_hot"}
    if has_alpha(dataset):  # as GDAL tags any fourth band of bytes; but no picture has colours only where it is clear
        return signs | (
            {"one_hot"} if dataset.count == 4 and is_on[:3].any() and not is_on[:, is_on[3]][:3].any() else set()
        )
    return signs | {"picture" if dataset.colorinterp[0] == ColorInterp.red else "one_hot"}
