"""Working out whatever a dataset's description leaves unsaid."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.discovery.imagery import find_imagery
from zoo.data.datasets.discovery.masks import find_mask_classes, find_mask_form
from zoo.data.datasets.discovery.shapes import classes_named, find_listed_classes, find_polygon_classes, has_outlines
from zoo.data.datasets.discovery.splits import find_listed_split, find_split
from zoo.data.datasets.layouts import has_box_folder, with_layout
from zoo.data.datasets.samples import Sample, Samples, find_samples, split_samples
from zoo.data.labels.classes import inside_labels, outside_label
from zoo.data.labels.formats import is_listing


def find_reading(root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]) -> dict[str, Any]:
    """Infer `mask_form` or `outlines`."""
    first = samples[0]
    if first.has_mask:
        return {} if description.says("mask_form") else {"mask_form": find_mask_form(samples, description)}
    are_listed = is_listing(first.labels)
    if description.says("outlines") or not (are_listed or (first.boxed and not description.as_boxes)):
        return {}
    are_traced = are_listed and has_outlines(samples)
    are_in_box_folder = has_box_folder(root, description)
    if are_traced and are_in_box_folder and not description.as_boxes:
        notes.append("The labels are read as boxes. To use their outlines, write `outlines: true` in the description.")
    return {"outlines": (are_traced or not are_listed) and not are_in_box_folder}


def find_classes(root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]) -> dict[str, Any]:
    """Infer `classes`, and the keys that go with them for this kind of labels."""
    first = samples[0]
    if is_listing(first.labels):
        return find_listed_classes(samples, description)
    if not first.has_mask:
        return find_polygon_classes(samples, description, notes)
    if first.class_files:
        notes.append("Each mask is taken for one class, which its path names.")
        names = (name for sample in samples for name, _ in sample.class_files)
        return {"classes": classes_named(names, description)}
    if not description.classes:
        return find_mask_classes(root, samples, description, notes)
    has_codes = any(label.value is not None or label.color for label in description.classes)
    if description.mask_form == "transparent" and len(description.classes) == 2 and not has_codes:
        return _one_class_on_transparency(root, samples, description)
    return {}


def _one_class_on_transparency(root: Path, samples: Sequence[Sample], description: DatasetConfig) -> dict[str, Any]:
    """Give the one class that is not `outside` the colour that the objects have, if they have just one."""
    found = find_mask_classes(root, samples, description.updated(classes=[], stands_for={}, stands_for_in={}), [])
    if description.outside not in description.class_names or len(found["classes"]) != 2:
        return {}
    codes = dict(zip([outside_label(description), *inside_labels(description)], found["classes"], strict=True))
    stated = [label.model_dump(exclude_unset=True) for label in description.classes]
    return {"classes": [codes[index] | label for index, label in enumerate(stated)]}


class Discovery(NamedTuple):
    """A whole description, its samples by split, and notes for the user on each guess."""

    description: DatasetConfig
    samples: Samples
    notes: list[str]


def discover(root: Path, description: DatasetConfig, hold_out: bool = True, warn_unpaired: bool = True) -> Discovery:
    """Complete a description from the files. With `hold_out`, data that has no split gets one for validation."""
    has_split = description.says("splits") or description.says("regions")
    description = with_layout(root, description)
    samples = find_samples(root, description, warn_unpaired)
    notes: list[str] = []
    description = description.updated(**find_reading(root, samples, description, notes))
    if description.outlines and samples[0].boxed:
        samples = find_samples(root, description, warn_unpaired=False)
    description = description.updated(**find_imagery(samples, description, notes))
    description = description.updated(**find_classes(root, samples, description, notes))
    if description.split_lists and not has_split:
        description = description.updated(**find_listed_split(root, samples, description, notes))
    splits = split_samples(samples, description)
    if hold_out and splits["train"] and not (splits["val"] or has_split):
        description = description.updated(**find_split(splits["train"], description, notes))
        splits = split_samples(samples, description)
    return Discovery(description, splits, notes)
