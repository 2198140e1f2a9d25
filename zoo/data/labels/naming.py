"""From the class names of polygons and boxes to class indices."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from zoo.core.errors import ZooError, suggest
from zoo.core.info import NODATA
from zoo.core.text import normal_name
from zoo.data.datasets.description import UNLABELLED, Description


def outside_label(description: Description) -> int:
    if description.outside in UNLABELLED:
        return NODATA
    if description.outside not in description.class_names:
        raise ZooError(
            f"{description.name}: has no class {description.outside!r} for what lies outside the polygons or boxes. "
            "Set `outside` to one of its classes, or to unlabelled."
        )
    return description.class_names.index(description.outside)


def only_class(path: Path, description: Description, fields: Iterable[str]) -> int:
    """The class index for shapes with no class field. The dataset must have just one foreground class."""
    inside = inside_labels(description)
    if len(inside) != 1:
        raise ZooError(f"{path}: which field holds the class? Set `field`. {suggest('class', fields)}")
    return inside[0]


def class_indices(path: Path, texts: Sequence[str], description: Description, shapes: str, field: str) -> np.ndarray:
    """Map class names or values to indices, and "" to 255. `shapes` and `field` only word the error."""
    known = {name: index for index, name in enumerate(description.class_names)}
    values = {str(label.value): index for index, label in enumerate(description.classes) if label.value is not None}
    if values:
        known |= values
    elif path.suffix.lower() == ".txt":  # YOLO numbers its classes, and has none for the background
        known = {str(number): index for number, index in enumerate(inside_labels(description))} | known
    known |= dict.fromkeys(["", *map(str, description.ignore)], NODATA)
    counts = Counter(texts)
    respelt = {normal_name(text): index for text, index in known.items()}
    known = {text: respelt[name] for text in counts if (name := normal_name(text)) in respelt} | known
    if (stray := [text for text in counts if text not in known]) and description.stray not in ("ignore", "outside"):
        raise ZooError(
            f"{path}: {counts[stray[0]]} {shapes} have the {field} {stray[0]!r}, which is no class of "
            f"{description.name!r}. Add it to the description, or give --stray ignore."
        )
    other = stray_label(description)
    return np.array([known.get(text, other) for text in texts], np.uint8)


def stray_label(description: Description) -> int:
    return outside_label(description) if description.stray == "outside" else NODATA


def inside_labels(description: Description) -> list[int]:
    """The indices of all classes but the one for what lies outside the shapes."""
    return [index for index in range(len(description.classes)) if index != outside_label(description)]
