"""The classes of a dataset's polygons, outlines and boxes, and the field that holds them."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from zoo.data.datasets.description import FOREGROUND, UNLABELLED, DatasetConfig, LabelClass
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.data.labels.classes import outside_label
from zoo.data.labels.formats import read_annotations
from zoo.data.labels.formats.base import Entry
from zoo.data.labels.formats.kml import NAME_FIELD
from zoo.data.labels.layers import LAYER_FIELD, Features, Selection, read_features
from zoo.geo.rasters import sample_windows
from zoo.utils.errors import ZooError, some, suggest
from zoo.utils.info import MAX_CLASSES
from zoo.utils.names import index_of, name_key, spelt_as
from zoo.utils.progress import progress
from zoo.utils.text import normal_name

_MOST_IMAGES = 16
_MOST_UNCOVERED = 0.001
_USUAL_FIELDS = ("class", "classname", "label", "category", "landcover", "classid", "classvalue", "type")
_MOSTLY = 0.5
_FEW_NAMES = 8


def has_outlines(samples: Sequence[Sample]) -> bool:
    return any(entry.traced for entry in _entries(samples, "Looking for outlines"))


def find_listed_classes(samples: Sequence[Sample], description: DatasetConfig) -> dict[str, Any]:
    entries = _entries([] if description.classes else samples, "Finding classes")
    names = [entry.name for entry in entries if entry.name and not (entry.crowd and samples[0].boxed)]
    if not (names or description.classes):
        read_annotations(samples[0].labels, samples[0].image)
        raise ZooError(f"{samples[0].labels.parent}: holds no box with a class. Check that these are the right files.")
    return {"classes": classes_named(names, description)}


def _entries(samples: Sequence[Sample], title: str) -> Iterator[Entry]:
    for sample in progress(samples, desc=title, unit="image"):
        with suppress(ZooError):  # it is reported, with all others like it, when the chips are read
            yield from read_annotations(sample.labels, sample.image).entries


def classes_named(texts: Iterable[str], description: DatasetConfig) -> list[dict[str, Any]]:
    """The description's classes, or else one for each name, in its commonest spelling, after the `outside` class."""
    counts = Counter(map(normal_name, texts))
    spellings = {name_key(name): name for name in sorted(counts, key=lambda name: (counts[name], name))}
    ignored = {"", *(name_key(str(code)) for code in description.ignore)}
    names = [name for key, name in spellings.items() if key not in ignored]
    if description.classes:
        classes = [label.model_dump(exclude_unset=True) for label in description.classes]
    elif names and all(re.fullmatch(r"-?\d+", name) for name in names):
        classes = [{"name": f"class_{value}", "value": value} for value in sorted(set(map(int, names)))]
    else:
        classes = [{"name": name} for name in sorted(names)]
    return with_outside(classes, description)


def with_outside(classes: list[dict[str, Any]], description: DatasetConfig) -> list[dict[str, Any]]:
    """The classes, after the `outside` class if they lack it."""
    names = [label["name"] for label in classes]
    if description.outside in UNLABELLED or index_of(description.outside, names) is not None:
        return classes
    values = [label["value"] for label in classes if label.get("value") is not None]
    taken = [*values, *(code for code in description.ignore if isinstance(code, int) and code <= 0)]
    return [{"name": description.outside, **({"value": min(0, min(taken) - 1)} if values else {})}, *classes]


class OwnClasses:
    """Collects the legends of some files, and the `value` that their polygons have beside each `class`."""

    def __init__(self) -> None:
        self._legend: dict[str, LabelClass] = {}
        self._pairs = Counter[tuple[str, str]]()

    def add(self, features: Features) -> None:
        with suppress(ZooError):  # another program's legend
            for entry in features.legend if isinstance(features.legend, list) else []:
                label = LabelClass.parse(entry, "legend")
                self._legend.setdefault(spelt_as(normal_name(label.name), list(self._legend)), label)
        names = features.fields.get("class", np.empty(0, object))
        values = features.fields.get("value", [""] * len(names))
        self._pairs.update(zip(map(normal_name, names), values, strict=False))

    def describe(self, samples: Sequence[Sample], description: DatasetConfig) -> dict[str, Any]:
        """`classes`, and `outside` if the polygons leave nothing out. Nothing for polygons that are not ours."""
        if not (values := self._values()):
            return {}
        ignored = {name_key(str(code)) for code in description.ignore}
        kept = {name: value for name, value in values.items() if ignored.isdisjoint({name_key(name), str(value)})}
        classes = [
            {"name": name, "value": value, "display": self._legend[name].display if name in self._legend else None}
            for name, value in sorted(kept.items(), key=lambda item: item[1])
        ]
        ignore = [*description.ignore, *(name for name in values if name not in kept and name_key(name) not in ignored)]
        if spelt_as(description.outside, list(values)) in (*values, *UNLABELLED):
            return {"classes": classes, "ignore": ignore}
        # It takes a free value, so that the others keep theirs.
        value = max(values.values()) + 1 if 0 in values.values() else 0
        outside = {"name": description.outside, "value": value}
        inferred = {"classes": [*classes, outside] if value else [outside, *classes], "ignore": ignore}
        if description.says("outside") or samples[0].boxed or _has_gaps(samples, description.updated(**inferred)):
            return inferred
        return inferred | {"classes": classes, "outside": UNLABELLED[0]}

    def _values(self) -> dict[str, int]:
        """The value of each name. Whoever edits a polygon's class often leaves its value, so the name decides."""
        pairs = [(name, value) for (name, value), _ in self._pairs.most_common() if name]
        spellings = {name_key(name): name for name, _ in reversed(pairs)}  # the commonest, unless a legend has one
        pairs = [(spelt_as(spellings[name_key(name)], list(self._legend)), value) for name, value in pairs]
        stated = [(name, int(value)) for name, value in pairs if value.isdecimal() and int(value) < MAX_CLASSES]
        if not self._legend:  # another program's `value` may be a price, or 1 throughout
            names, numbers = len(dict(pairs)), len({value for _, value in stated})
            if len(stated) < sum(bool(value) for _, value in pairs) or not names / 2 < numbers <= names + 1:
                return {}
        values: dict[str, int] = {}
        for name, value in [*((name, label.value) for name, label in self._legend.items()), *stated]:
            if name not in values and value is not None and value not in values.values():
                values[name] = value
        for name in [*self._legend, *sorted(dict(pairs))]:
            values.setdefault(name, max(values.values(), default=-1) + 1)
        return values


def _has_gaps(samples: Sequence[Sample], description: DatasetConfig) -> bool:
    """Whether some ground lies outside the polygons, as it does once a user has deleted some."""
    outside = outside_label(description)
    for sample in samples[:: math.ceil(len(samples) / _MOST_IMAGES)]:
        with suppress(ZooError), Pair(sample, description) as pair:  # it is reported when the chips are read
            shares = [np.mean(pair.read(window)[1] == outside) for window in sample_windows(*pair.scene.shape)]
            if np.mean(shares) > _MOST_UNCOVERED:
                return True
    return False


class _Census:
    """What the shapes of all files hold.

    Attributes:
        values: How often each field has each value.
        layers: The layers whose shapes fill each field, among the files that have several layers.
    """

    def __init__(self, samples: Sequence[Sample], description: DatasetConfig) -> None:
        self.total = 0
        self.values = defaultdict[str, Counter[str]](Counter)
        self.layers = defaultdict[str, set[str]](set)
        self.own = OwnClasses()
        files = sorted({sample.named_files for sample in samples})
        for named in progress(files, desc="Finding classes", unit="file"):
            self._add(read_features(Selection.of(named, description)), is_by_class=bool(named[0][0]))
        if not self.total:
            raise ZooError(f"{samples[0].labels}: holds no polygons, lines or points. Check that it is the right file.")

    def _add(self, features: Features, is_by_class: bool) -> None:
        self.total += len(features.parts.shapes)
        self.own.add(features)
        for field, texts in features.fields.items():
            if len(self.values[field]) <= MAX_CLASSES:
                self.values[field].update(filter(None, map(normal_name, texts)))
            if is_by_class or len(features.layers) > 1:
                self.layers[field].update(features.fields[LAYER_FIELD][texts != ""])


def find_polygon_classes(samples: Sequence[Sample], description: DatasetConfig, notes: list[str]) -> dict[str, Any]:
    """Infer `field`, `outside` and `classes`, as far as the description lacks them."""
    field, inferred = description.field, dict[str, Any]()
    if description.classes and description.says("field"):
        inferred["classes"] = classes_named([], description)
    else:
        census = _Census(samples, description)
        if not description.says("field"):
            field = _choose_field(census, description, samples[0], notes)
        elif field and field not in census.values:
            raise ZooError(f"{samples[0].labels}: has no field {field!r}. {suggest(field, census.values)}")
        if field == "class" and not description.classes:
            inferred = census.own.describe(samples, description.updated(field=field))
        names = census.values[field].elements() if field else [FOREGROUND]
        inferred = inferred or {"classes": classes_named(names, description)}
    if not (description.says("outside") or "outside" in inferred or samples[0].boxed):
        notes.append("What lies outside the polygons is background. If it is not labelled, give --outside unlabelled.")
    return {"outside": description.outside, "field": field} | inferred


def _choose_field(census: _Census, description: DatasetConfig, sample: Sample, notes: list[str]) -> str | None:
    values, total, layers = census.values, census.total, census.layers[LAYER_FIELD]
    filled = [
        field for field, counts in values.items() if counts.total() > _MOSTLY * total and len(counts) < MAX_CLASSES
    ]
    classes = set(map(name_key, description.class_names))
    fitting = [field for field in filled if set(map(name_key, values[field])) <= classes]
    candidates = values if len(layers) > 1 else filled
    usual = [field for name in _USUAL_FIELDS for field in candidates if re.sub(r"[\W_]", "", field.lower()) == name]
    if len(layers) > 1:  # there a "type" tells kinds of one class apart, as in OpenStreetMap's extracts
        usual = [field for field in usual if field.lower() != "type" and values[field]]
    if field := next(iter(fitting + usual), None):
        if lacking := sorted(layers - census.layers[field]):
            raise ZooError(
                f"{sample.labels}: has several layers, and {lacking[0]!r} has no {field}. Set `layer` in the "
                f"description to read one, or give --field {LAYER_FIELD} to make each a class."
            )
        return field

    # Google Earth has no fields: people name each placemark for its class, or sort them into folders.
    names = values[NAME_FIELD] if NAME_FIELD in filled else Counter[str]()
    are_words = bool(names) and not any(re.search(r"\d|^Untitled", name) for name in names)
    if are_words and (len(names) <= total / 2 or (len(layers) < 2 and len(names) <= _FEW_NAMES)):
        notes.append("Each placemark's name is taken as its class.")
        return NAME_FIELD
    if len(layers) > 1:
        notes.append("Each layer or file is taken as a class. To take a field instead, give --field.")
        return LAYER_FIELD
    if others := [field for field in filled if 1 < len(values[field]) <= total / 2 and field != LAYER_FIELD]:
        notes.append(f"All polygons are taken as one class. To tell them apart, give --field: {some(others)}.")
    return None
