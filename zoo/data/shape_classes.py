"""Inferring the classes of a dataset's polygons, outlines and boxes, and the field that holds them."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from zoo.data.config import FOREGROUND, UNLABELLED, DatasetConfig, LabelClass
from zoo.data.labels.classes import outside_index
from zoo.data.labels.formats import read_annotations
from zoo.data.labels.formats.base import Annotation
from zoo.data.labels.formats.kml import NAME_FIELD
from zoo.data.labels.layers import LAYER_FIELD, LabelShapes, read_label_shapes
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.geo.rasters import sample_windows
from zoo.utils.errors import ZooError, format_list, suggest_name
from zoo.utils.info import MAX_CLASSES
from zoo.utils.names import canonical_name, lookup_class, name_key, normalize_name
from zoo.utils.progress import progress

MAX_SAMPLED_IMAGES = 16
MAX_UNCOVERED_SHARE = 0.001
MAX_UNIQUE_PLACEMARK_NAMES = 8
# Best first, in lower case and without separators
_CLASS_FIELDS = ("class", "classname", "label", "category", "landcover", "classid", "classvalue", "type")

ClassEntries = list[dict[str, Any]]
"""The `classes` of a description, as they are written in YAML."""


def classes_from_names(texts: Iterable[str], description: DatasetConfig) -> ClassEntries:
    """Return the description's classes, or else one for each name in its commonest spelling. `outside` is added."""
    if description.classes:
        return add_outside_class([label.model_dump(exclude_unset=True) for label in description.classes], description)
    counts = Counter(map(normalize_name, texts))
    rarest_first = sorted(counts, key=lambda name: (counts[name], name))
    spellings = {name_key(name): name for name in rarest_first}
    ignored = {"", *(name_key(str(code)) for code in description.ignore)}
    names = [name for key, name in spellings.items() if key not in ignored]
    classes: ClassEntries
    if all(re.fullmatch(r"-?\d+", name) for name in names):
        classes = [{"name": f"class_{value}", "value": value} for value in sorted(set(map(int, names)))]
    else:
        classes = [{"name": name} for name in sorted(names)]
    return add_outside_class(classes, description)


def add_outside_class(classes: ClassEntries, description: DatasetConfig) -> ClassEntries:
    """Put the `outside` class first, if `classes` lacks it. If they have values, it gets a free one."""
    names = [label["name"] for label in classes]
    if description.outside in UNLABELLED or lookup_class(description.outside, names) is not None:
        return classes
    outside: dict[str, Any] = {"name": description.outside}
    values = [label["value"] for label in classes if label.get("value") is not None]
    if values:
        ignored = [code for code in description.ignore if isinstance(code, int)]
        outside["value"] = min(0, min(values + ignored) - 1)
    return [outside, *classes]


# Annotation files: COCO, YOLO, Pascal VOC and the like


def has_outlines(samples: Sequence[Sample]) -> bool:
    """Return whether any annotation is more than a box."""
    return any(annotation.traced for annotation in _iter_annotations(samples, "Looking for outlines"))


def infer_annotation_classes(samples: Sequence[Sample], description: DatasetConfig) -> dict[str, Any]:
    """Infer `classes` from the names in annotation files."""
    if description.classes:
        return {"classes": classes_from_names([], description)}
    first = samples[0]
    names = [
        annotation.name
        for annotation in _iter_annotations(samples, "Finding classes")
        if annotation.name and not (annotation.crowd and first.boxed)
    ]
    if not names:
        read_annotations(first.labels, first.image)  # raises the better error, if the file is damaged
        raise ZooError(f"{first.labels.parent}: holds no box with a class. Check that these are the right files.")
    return {"classes": classes_from_names(names, description)}


def _iter_annotations(samples: Sequence[Sample], title: str) -> Iterator[Annotation]:
    for sample in progress(samples, desc=title, unit="image"):
        try:
            annotations = read_annotations(sample.labels, sample.image)
        except ZooError:  # it is reported when the chips are read
            continue
        yield from annotations.entries


# GIS layers


def infer_layer_classes(samples: Sequence[Sample], description: DatasetConfig, notes: list[str]) -> dict[str, Any]:
    """Infer `field`, `outside` and `classes` from the attributes of GIS layers."""
    field = description.field
    inferred: dict[str, Any] = {}
    if description.classes and description.is_set("field"):
        inferred["classes"] = classes_from_names([], description)
    else:
        stats = _FieldStats(samples, description)
        if not description.is_set("field"):
            field = _choose_field(stats, description, samples[0], notes)
        elif field and field not in stats.values:
            raise ZooError(f"{samples[0].labels}: has no field {field!r}. {suggest_name(field, stats.values)}")
        if field == "class" and not description.classes:
            inferred = _infer_predicted_classes(stats, samples, description.updated(field=field))
        if not inferred:
            names = stats.values[field].elements() if field else [FOREGROUND]
            inferred["classes"] = classes_from_names(names, description)
    if not (description.is_set("outside") or "outside" in inferred or samples[0].boxed):
        notes.append("What lies outside the polygons is background. If it is not labelled, give --outside unlabelled.")
    return {"outside": description.outside, "field": field} | inferred


class _FieldStats:
    """Counts of the attributes in all of a dataset's layers.

    Attributes:
        total: The number of shapes.
        values: For each field, how often it has each value.
        layers: For each field, the layers in which it is filled. Only samples with several layers count.
        legend: The classes that `zoo predict` stored in the files, by name.
        class_values: How often each pair of `class` and `value` occurs.
    """

    def __init__(self, samples: Sequence[Sample], description: DatasetConfig) -> None:
        self.total = 0
        self.values = defaultdict[str, Counter[str]](Counter)
        self.layers = defaultdict[str, set[str]](set)
        self.legend: dict[str, LabelClass] = {}
        self.class_values = Counter[tuple[str, str]]()
        file_sets = sorted({sample.named_files for sample in samples})
        for files in progress(file_sets, desc="Finding classes", unit="file"):
            class_name, _ = files[0]
            self._add(read_label_shapes(files, description), are_class_files=bool(class_name))
        if not self.total:
            raise ZooError(f"{samples[0].labels}: holds no polygons, lines or points. Check that it is the right file.")

    def _add(self, shapes: LabelShapes, are_class_files: bool) -> None:
        self.total += len(shapes.parts.shapes)
        self._add_legend(shapes.legend)
        if "class" in shapes.fields:
            names = [normalize_name(name) for name in shapes.fields["class"]]
            values = shapes.fields.get("value", [""] * len(names))
            self.class_values.update(zip(names, values, strict=True))
        for field, texts in shapes.fields.items():
            if len(self.values[field]) <= MAX_CLASSES:  # with more values, it is no class field
                self.values[field].update(filter(None, map(normalize_name, texts)))
            if are_class_files or len(shapes.layers) > 1:
                self.layers[field].update(shapes.fields[LAYER_FIELD][texts != ""])

    def _add_legend(self, legend: Any) -> None:
        if not isinstance(legend, list):
            return
        for entry in legend:
            try:
                label = LabelClass.parse(entry, "legend")
            except ZooError:  # another program's legend
                return
            name = canonical_name(normalize_name(label.name), list(self.legend))
            self.legend.setdefault(name, label)


def _choose_field(stats: _FieldStats, description: DatasetConfig, sample: Sample, notes: list[str]) -> str | None:
    """Return the field that holds the class, or None if all shapes are of one class."""
    values, half = stats.values, stats.total / 2
    layers = stats.layers[LAYER_FIELD]
    filled = [field for field, counts in values.items() if counts.total() > half and len(counts) < MAX_CLASSES]

    class_keys = set(map(name_key, description.class_names))
    by_contents = [field for field in filled if set(map(name_key, values[field])) <= class_keys]
    candidates = filled
    if len(layers) > 1:  # there a "type" tells kinds of one class apart, as in OpenStreetMap's extracts
        candidates = [field for field in values if values[field] and field.lower() != "type"]
    by_title = [field for title in _CLASS_FIELDS for field in candidates if _simplify(field) == title]
    if by_contents or by_title:
        field = (by_contents + by_title)[0]
        lacking = sorted(layers - stats.layers[field])
        if lacking:
            raise ZooError(
                f"{sample.labels}: has several layers, and {lacking[0]!r} has no {field}. Set `layer` in the "
                f"description to read one, or give --field {LAYER_FIELD} to make each a class."
            )
        return field

    # Google Earth has no fields: people name each placemark for its class, or sort placemarks into folders.
    if NAME_FIELD in filled:
        names = values[NAME_FIELD]
        are_words = not any(re.search(r"\d|^Untitled", name) for name in names)
        are_few = len(layers) < 2 and len(names) <= MAX_UNIQUE_PLACEMARK_NAMES
        if are_words and (len(names) <= half or are_few):
            notes.append("Each placemark's name is taken as its class.")
            return NAME_FIELD
    if len(layers) > 1:
        notes.append("Each layer or file is taken as a class. To take a field instead, give --field.")
        return LAYER_FIELD
    others = [field for field in filled if 1 < len(values[field]) <= half and field != LAYER_FIELD]
    if others:
        notes.append(f"All polygons are taken as one class. To tell them apart, give --field: {format_list(others)}.")
    return None


def _simplify(field: str) -> str:
    return re.sub(r"[\W_]", "", field.lower())


# The polygons of `zoo predict`, which keep their model's class values and colours


def _infer_predicted_classes(
    stats: _FieldStats, samples: Sequence[Sample], description: DatasetConfig
) -> dict[str, Any]:
    """Infer `classes`, `ignore`, and `outside` if the polygons leave no gaps. Return {} for other programs' layers."""
    values = _assign_class_values(stats)
    if not values:
        return {}
    ignored = {name_key(str(code)) for code in description.ignore}
    ignore = list(description.ignore)
    classes: ClassEntries = []
    for name, value in values.items():
        if name_key(name) in ignored:
            continue
        if str(value) in ignored:
            ignore.append(name)
        else:
            display = stats.legend[name].display if name in stats.legend else None
            classes.append({"name": name, "value": value, "display": display})
    classes.sort(key=lambda label: label["value"])
    if canonical_name(description.outside, list(values)) in (*values, *UNLABELLED):
        return {"classes": classes, "ignore": ignore}

    # The outside class takes a free value, so that the others keep theirs.
    if 0 in values.values():
        with_outside = [*classes, {"name": description.outside, "value": max(values.values()) + 1}]
    else:
        with_outside = [{"name": description.outside, "value": 0}, *classes]
    inferred = {"classes": with_outside, "ignore": ignore}
    if description.is_set("outside") or samples[0].boxed or _has_gaps(samples, description.updated(**inferred)):
        return inferred
    return {"classes": classes, "ignore": ignore, "outside": UNLABELLED[0]}


def _assign_class_values(stats: _FieldStats) -> dict[str, int]:
    """Return class name → value. Whoever edits a polygon's `class` often leaves its `value`, so the name decides."""
    pairs = [(name, value) for (name, value), _ in stats.class_values.most_common() if name]
    commonest_spellings = {name_key(name): name for name, _ in reversed(pairs)}
    legend_names = list(stats.legend)
    pairs = [(canonical_name(commonest_spellings[name_key(name)], legend_names), value) for name, value in pairs]
    names = {name for name, _ in pairs}
    numbered = [(name, int(value)) for name, value in pairs if value.isdecimal() and int(value) < MAX_CLASSES]

    if not stats.legend:  # another program's `value` may be a price, or 1 throughout
        are_all_numbers = len(numbered) == sum(value != "" for _, value in pairs)
        num_values = len({value for _, value in numbered})
        if not (are_all_numbers and len(names) / 2 < num_values <= len(names) + 1):
            return {}

    values: dict[str, int] = {}
    from_legend = [(name, label.value) for name, label in stats.legend.items() if label.value is not None]
    for name, number in from_legend + numbered:
        if name not in values and number not in values.values():
            values[name] = number
    for name in legend_names + sorted(names):
        if name not in values:
            values[name] = max(values.values(), default=-1) + 1
    return values


def _has_gaps(samples: Sequence[Sample], description: DatasetConfig) -> bool:
    """Return whether some ground lies outside all polygons, as it does once a user has deleted some."""
    outside = outside_index(description)
    for sample in samples[:: math.ceil(len(samples) / MAX_SAMPLED_IMAGES)]:
        try:
            with SampleReader(sample, description) as reader:
                shares = [np.mean(reader.read(window)[1] == outside) for window in sample_windows(*reader.scene.shape)]
        except ZooError:  # it is reported when the chips are read
            continue
        if np.mean(shares) > MAX_UNCOVERED_SHARE:
            return True
    return False
