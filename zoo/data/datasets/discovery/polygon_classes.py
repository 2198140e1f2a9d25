"""Which field of a dataset's polygons holds their class, and which classes there are."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from zoo.core.errors import ZooError, some, suggest
from zoo.core.info import MAX_CLASSES
from zoo.core.progress import progress
from zoo.data.datasets.description import Description
from zoo.data.datasets.discovery.named_classes import classes_named
from zoo.data.datasets.samples import Sample
from zoo.data.labels.polygons import read_layer

_USUAL_FIELDS = ("class", "classname", "label", "category", "landcover", "classid", "classvalue", "type")
_MOSTLY = 0.5


def find_polygon_classes(samples: Sequence[Sample], description: Description, notes: list[str]) -> dict[str, Any]:
    """Infer `field`, `outside` and `classes`, as far as the description lacks them."""
    inferred: dict[str, Any] = {"outside": description.outside, "field": description.field}
    names = description.class_names
    if not (names and description.says("field")):
        values, total = _census(samples, description)
        if not description.says("field"):
            inferred["field"] = _choose_field(values, total, names, notes)
        elif description.field and description.field not in values:
            raise ZooError(
                f"{samples[0].labels}: has no field {description.field!r}. {suggest(description.field, values)}"
            )
    texts: set[str] = set()
    if not names:
        texts = set(values[inferred["field"]]) if inferred["field"] else {"foreground"}
    inferred["classes"] = classes_named(texts, description)
    if not (description.says("outside") or samples[0].boxed):
        notes.append("What lies outside the polygons is background. If it is not labelled, give --outside unlabelled.")
    return inferred


def _census(samples: Sequence[Sample], description: Description) -> tuple[dict[str, Counter[str]], int]:
    """How often each field has each value, and the number of polygons."""
    values, total = defaultdict[str, Counter[str]](Counter), 0
    for path in progress(sorted({sample.labels for sample in samples}), desc="Finding classes", unit="file"):
        layer = read_layer(path, description.layer)
        total += len(layer.polygons)
        for field, texts in layer.fields.items():
            if len(values[field]) <= MAX_CLASSES:
                values[field].update(filter(None, texts))
    if not total:
        raise ZooError(f"{samples[0].labels}: holds no polygons. Give lines and points an area with a buffer.")
    return values, total


def _choose_field(values: dict[str, Counter[str]], total: int, classes: list[str], notes: list[str]) -> str | None:
    filled = [
        field for field, counts in values.items() if counts.total() > _MOSTLY * total and len(counts) < MAX_CLASSES
    ]
    usual = [field for name in _USUAL_FIELDS for field in filled if re.sub(r"[\W_]", "", field.lower()) == name]
    if fitting := [field for field in filled if values[field].keys() <= set(classes)] + usual:
        return fitting[0]
    if others := [field for field in filled if 1 < len(values[field]) <= total / 2]:
        notes.append(f"All polygons are taken as one class. To tell them apart, give --field: {some(others)}.")
    return None
