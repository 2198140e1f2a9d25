"""Working out whatever a dataset's description leaves unsaid."""

from pathlib import Path
from typing import NamedTuple

from zoo.data.datasets.description import Description
from zoo.data.datasets.discovery.imagery import find_imagery
from zoo.data.datasets.discovery.mask_classes import find_mask_classes
from zoo.data.datasets.discovery.named_classes import find_box_classes
from zoo.data.datasets.discovery.split import find_split
from zoo.data.datasets.samples import Samples, find_samples, split_samples
from zoo.data.labels.boxes.formats import is_listing


class Discovery(NamedTuple):
    """A whole description, its samples by split, and notes for the user on each guess."""

    description: Description
    samples: Samples
    notes: list[str]


def discover(root: Path, description: Description, hold_out: bool = True, warn_unpaired: bool = True) -> Discovery:
    """Complete a description from the files. With `hold_out`, data that has no split gets one for validation."""
    samples = find_samples(root, description, warn_unpaired)
    notes: list[str] = []
    description = description.updated(**find_imagery(samples, description, notes))
    if is_listing(samples[0].labels):
        description = description.updated(**find_box_classes(samples, description))
    elif not samples[0].has_mask:
        from zoo.data.datasets.discovery.polygon_classes import find_polygon_classes  # pyogrio loads a second GDAL

        description = description.updated(**find_polygon_classes(samples, description, notes))
    elif not description.classes:
        description = description.updated(**find_mask_classes(samples, description, notes))
    splits = split_samples(samples, description)
    if hold_out and not (splits["val"] or description.says("splits") or description.says("regions")):
        description = description.updated(**find_split(splits["train"], description, notes))
        splits = split_samples(samples, description)
    return Discovery(description, splits, notes)
