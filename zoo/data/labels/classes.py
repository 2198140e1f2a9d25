"""From the class names of labels to a class index, or to a set of the model's classes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from zoo.data.datasets.description import UNLABELLED, DatasetConfig
from zoo.utils.errors import ZooError, suggest
from zoo.utils.info import NODATA
from zoo.utils.names import index_of, name_key, spelt_as

_NOT = "not "


def outside_label(description: DatasetConfig) -> int:
    if description.outside in UNLABELLED:
        return NODATA
    if description.outside not in description.class_names:
        raise ZooError(
            f"{description.name}: has no class {description.outside!r} for what lies outside the polygons or boxes. "
            "Set `outside` to one of its classes, or to unlabelled."
        )
    return description.class_names.index(description.outside)


def only_class(path: Path, description: DatasetConfig, fields: Iterable[str]) -> int:
    """The class index for shapes with no class field. The dataset must have just one foreground class."""
    inside = inside_labels(description)
    if len(inside) != 1:
        raise ZooError(f"{path}: which field holds the class? Set `field`. {suggest('class', fields)}")
    return inside[0]


def class_indices(path: Path, texts: Sequence[str], description: DatasetConfig, shapes: str, field: str) -> np.ndarray:
    """Map class names or values to indices, and "" to 255. `shapes` and `field` only word the error."""
    known = {name: index for index, name in enumerate(description.class_names)}
    values = {str(label.value): index for index, label in enumerate(description.classes) if label.value is not None}
    if values:
        known |= values
    elif path.suffix.lower() == ".txt":  # YOLO numbers its classes, and has none for the background
        known = {str(number): index for number, index in enumerate(inside_labels(description))} | known
    known |= {spelt_as(str(code), list(known)): NODATA for code in ("", *description.ignore)}
    counts, names = Counter(texts), list(known)
    indices = {text: known.get(spelt_as(text, names)) for text in counts}
    stray = [text for text in counts if indices[text] is None]
    if stray and description.stray not in ("ignore", "outside"):
        raise ZooError(
            f"{path}: {counts[stray[0]]} {shapes} have the {field} {stray[0]!r}, which is no class of "
            f"{description.name!r}. Add it to the description, or give --stray ignore."
        )
    indices |= dict.fromkeys(stray, stray_label(description))
    return np.array([indices[text] for text in texts], np.uint8)


def stray_label(description: DatasetConfig) -> int:
    return outside_label(description) if description.stray == "outside" else NODATA


def inside_labels(description: DatasetConfig) -> list[int]:
    """The indices of all classes but the one for what lies outside the shapes."""
    return [index for index in range(len(description.classes)) if index != outside_label(description)]


def _named_class(word: str, classes: Sequence[str]) -> tuple[str, bool]:
    """The class that a word of a set names, and whether it does so with "not"."""
    is_negated = index_of(word, classes) is None and name_key(word).startswith(_NOT)
    return spelt_as(word.split(maxsplit=1)[-1] if is_negated else word, classes), is_negated


def unknown_words(words: Iterable[str], classes: Sequence[str]) -> list[str]:
    return [word for word in words if _named_class(word, classes)[0] not in (*classes, *UNLABELLED)]


def parse_set(words: Sequence[str], classes: Sequence[str], source: str) -> frozenset[int]:
    """The indices of the named classes, or of all if none is named, less those named with "not"."""
    if unknown := unknown_words(words, classes):
        name = _named_class(unknown[0], classes)[0]
        raise ZooError(
            f"{source} stands for {name!r}, which is none of the model's classes. {suggest(name, classes)} "
            "Correct `stands_for`, or list the model's classes in `data.classes`."
        )
    named = {_named_class(word, classes) for word in words}
    included = {index for index, name in enumerate(classes) if (name, False) in named}
    excluded = {index for index, name in enumerate(classes) if (name, True) in named}
    members = (included or set(range(len(classes)))) - excluded
    if not members:
        raise ZooError(f"{source} stands for no class at all. Correct `stands_for`, or write unlabelled.")
    return frozenset(members)


class ClassSets:
    """What the values of training masks mean: 0..K-1 are the model's classes, and higher values are sets of them."""

    def __init__(self, classes: Sequence[str]) -> None:
        self.classes = list(classes)
        self._sets = [frozenset([index]) for index in range(len(classes))]

    def __len__(self) -> int:
        return len(self._sets)

    def value_of(self, members: frozenset[int]) -> int:
        """The mask value of a set; a new set is assigned one. The set of all classes tells nothing, and gets 255."""
        if members not in self._sets:
            if len(members) == len(self.classes):
                return NODATA
            if len(self._sets) == NODATA:
                raise ZooError(f"The datasets have over {NODATA} classes and sets of classes. Join some of them.")
            self._sets.append(members)
        return self._sets.index(members)

    def lookup(self, sets: Sequence[frozenset[int]]) -> np.ndarray:
        """A table of 256 that takes a label, which is an index into `sets`, to its mask value."""
        table = np.full(NODATA + 1, NODATA, np.uint8)
        table[: len(sets)] = [self.value_of(members) for members in sets]
        return table

    def narrowing(self, labels: Sequence[frozenset[int]], guesses: Sequence[frozenset[int]]) -> np.ndarray:
        """A 256×256 table from a label and a teacher's guess to the value of the classes that both allow.

        Where they have no class in common, the label is used. Where there is no label, the guess is used.
        """
        table = np.repeat(self.lookup(labels)[:, None], NODATA + 1, axis=1)
        table[NODATA] = self.lookup(guesses)
        for row, label in enumerate(labels):
            table[row, : len(guesses)] = [self.value_of(label & guess or label) for guess in guesses]
        return table

    def members(self) -> np.ndarray:
        """Bool S×K: which classes each mask value allows."""
        return np.array([[index in members for index in range(len(self.classes))] for members in self._sets])
