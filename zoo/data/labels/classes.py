"""Class names: mapping them to indices and to sets of the model's classes, and reading them from legends."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from zoo.data.datasets.description import UNLABELLED, DatasetConfig
from zoo.utils.errors import ZooError, suggest
from zoo.utils.info import NODATA
from zoo.utils.names import index_of, name_key, spelt_as


def class_indices(path: Path, texts: Sequence[str], description: DatasetConfig, noun: str, field: str) -> np.ndarray:
    """Map class names or values to uint8 indices, with 255 for "" and for ignored ones.

    Args:
        noun: What the error message calls the labelled things, such as "polygon(s)".
        field: What the error message calls the texts.
    """
    known = {name: index for index, name in enumerate(description.class_names)}
    by_value = {str(label.value): index for index, label in enumerate(description.classes) if label.value is not None}
    if by_value:
        known |= by_value
    elif path.suffix.lower() == ".txt":  # YOLO numbers its classes, and has none for the background
        known = {str(number): index for number, index in enumerate(inside_indices(description))} | known
    known |= {spelt_as(str(code), list(known)): NODATA for code in ("", *description.ignore)}

    spellings = list(known)
    indices = {}
    for text, count in Counter(texts).items():
        spelling = spelt_as(text, spellings)
        if spelling in known:
            indices[text] = known[spelling]
        elif description.stray in ("ignore", "outside"):
            indices[text] = stray_index(description)
        else:
            raise ZooError(
                f"{path}: {count} {noun} have the {field} {text!r}, which is no class of {description.name!r}. "
                "Add it to the description, or give --stray ignore."
            )
    return np.array([indices[text] for text in texts], np.uint8)


def outside_label(description: DatasetConfig) -> int:
    """Return the class index of what lies outside all shapes, or 255 if that is unlabelled."""
    if description.outside in UNLABELLED:
        return NODATA
    if description.outside not in description.class_names:
        raise ZooError(
            f"{description.name}: has no class {description.outside!r} for what lies outside the polygons or boxes. "
            "Set `outside` to one of its classes, or to unlabelled."
        )
    return description.class_names.index(description.outside)


def inside_indices(description: DatasetConfig) -> list[int]:
    """Return the indices of all classes but the `outside` class."""
    return [index for index in range(len(description.classes)) if index != outside_label(description)]


def stray_index(description: DatasetConfig) -> int:
    """Return the index for a label that is of no class, where such labels are not rejected."""
    return outside_label(description) if description.stray == "outside" else NODATA


def count_classes(labels: np.ndarray, description: DatasetConfig) -> np.ndarray:
    """Return the pixel count of each of the description's K classes."""
    return np.bincount(labels.ravel(), minlength=NODATA)[: len(description.classes)].copy()


# Sets of classes, for partial labels


def parse_class_set(terms: Sequence[str], classes: Sequence[str], source: str) -> frozenset[int]:
    """Return the indices of the classes that an entry of `stands_for` allows.

    A term is a class's name, or "not" and a name. If no term is a plain name, the set starts from all classes.
    """
    unknown = unknown_words(terms, classes)
    if unknown:
        name, _ = _parse_term(unknown[0], classes)
        raise ZooError(
            f"{source} stands for {name!r}, which is none of the model's classes. {suggest(name, classes)} "
            "Correct `stands_for`, or list the model's classes in `data.classes`."
        )
    parsed = {_parse_term(term, classes) for term in terms}
    included = {index for index, name in enumerate(classes) if (name, False) in parsed}
    excluded = {index for index, name in enumerate(classes) if (name, True) in parsed}
    members = (included or set(range(len(classes)))) - excluded
    if not members:
        raise ZooError(f"{source} stands for no class at all. Correct `stands_for`, or write unlabelled.")
    return frozenset(members)


def unknown_words(terms: Iterable[str], classes: Sequence[str]) -> list[str]:
    """Return the terms of `stands_for` that name none of `classes`."""
    return [term for term in terms if _parse_term(term, classes)[0] not in (*classes, *UNLABELLED)]


def _parse_term(term: str, classes: Sequence[str]) -> tuple[str, bool]:
    """Return the class that a term names, and whether it is negated. A class's own name may begin with "not"."""
    is_negated = index_of(term, classes) is None and name_key(term).startswith("not ")
    name = term.split(maxsplit=1)[-1] if is_negated else term
    return spelt_as(name, classes), is_negated


class ClassSets:
    """Numbers sets of classes as mask values: 0..K-1 are the model's classes, and higher values are larger sets."""

    def __init__(self, classes: Sequence[str]) -> None:
        self.classes = list(classes)
        self._sets = [frozenset([index]) for index in range(len(classes))]

    def __len__(self) -> int:
        return len(self._sets)

    def mask_value(self, members: frozenset[int]) -> int:
        """Return the value of a set, and assign one if it is new. The set of all classes is unlabelled, 255."""
        if members not in self._sets:
            if len(members) == len(self.classes):
                return NODATA
            if len(self._sets) == NODATA:
                raise ZooError(f"The datasets have over {NODATA} classes and sets of classes. Join some of them.")
            self._sets.append(members)
        return self._sets.index(members)

    def lookup_table(self, sets: Sequence[frozenset[int]]) -> np.ndarray:
        """Return 256 mask values, to be indexed by a label. Label n stands for `sets[n]`."""
        values = np.full(NODATA + 1, NODATA, np.uint8)
        values[: len(sets)] = [self.mask_value(members) for members in sets]
        return values

    def intersection_table(self, labels: Sequence[frozenset[int]], predictions: Sequence[frozenset[int]]) -> np.ndarray:
        """Return 256×256 mask values, to be indexed by a label and a teacher's prediction: the classes both allow.

        Where they have no class in common, the label wins. Where there is no label, the prediction is used.
        """
        values = np.repeat(self.lookup_table(labels)[:, None], NODATA + 1, axis=1)
        values[NODATA] = self.lookup_table(predictions)
        for row, label in enumerate(labels):
            for column, prediction in enumerate(predictions):
                common = label & prediction
                values[row, column] = self.mask_value(common or label)
        return values

    def members(self) -> np.ndarray:
        """Return bool S×K: which classes each mask value allows."""
        return np.array([[index in members for index in range(len(self.classes))] for members in self._sets])
