"""Finding the classes of polygons and boxes, which carry class names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from zoo.core.errors import ZooError
from zoo.core.progress import progress
from zoo.data.datasets.description import UNLABELLED, Description
from zoo.data.datasets.samples import Sample
from zoo.data.labels.boxes.formats import read_listing


def find_box_classes(samples: Sequence[Sample], description: Description) -> dict[str, Any]:
    names = set[str]()
    for sample in progress([] if description.classes else samples, desc="Finding classes", unit="image"):
        with suppress(ZooError):  # it is reported, with all others like it, when the chips are read
            names.update(entry.name for entry in read_listing(sample.labels, sample.image).entries)
    if not (names - {""} or description.classes):
        read_listing(samples[0].labels, samples[0].image)
        raise ZooError(f"{samples[0].labels.parent}: holds no box with a class. Check that these are the right files.")
    return {"classes": classes_named(names - {""}, description)}


def classes_named(texts: set[str], description: Description) -> list[dict[str, Any]]:
    """The description's classes, or else one per text. A missing `outside` class is inserted first."""
    texts = texts - set(map(str, description.ignore))
    if description.classes:
        classes = [label.model_dump(exclude_unset=True) for label in description.classes]
    elif texts and all(re.fullmatch(r"-?\d+", text) for text in texts):
        classes = [{"name": f"class_{value}", "value": value} for value in sorted(map(int, texts))]
    else:
        classes = [{"name": text} for text in sorted(texts)]
    if description.outside not in (*UNLABELLED, *(label["name"] for label in classes)):
        numbers = [label["value"] for label in classes if "value" in label]
        classes.insert(0, {"name": description.outside, **({"value": min(0, min(numbers) - 1)} if numbers else {})})
    return classes
