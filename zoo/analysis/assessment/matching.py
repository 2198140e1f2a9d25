"""Matching a reference's labels to a map's classes."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from zoo.analysis.class_map import ClassMap
from zoo.analysis.names import index_of
from zoo.core.errors import ZooError, some, suggest, warn
from zoo.core.info import NODATA

_NUMBER = re.compile(r"-?\d{1,9}")


class Matching:
    """One list of classes for a map and a reference.

    Args:
        labels: The reference's, as text. "" is no label.
        rename: New names for some of them. "" leaves one out.
        outside: The class of what polygons leave out. If the map has none of that name, it stands for all of the
            map's that the reference does not name.

    Attributes:
        classes: The map's, and then those that only the reference has.
        from_map: For each of the map's indices, and for 255, the index in `classes`.
        outside: The index of that class, or 255.
    """

    def __init__(
        self, class_map: ClassMap, labels: Iterable[str], rename: Mapping[str, str], outside: str | None, source: object
    ) -> None:
        self.classes = list(class_map.classes)
        self._indices = {"": NODATA}
        names = _names([label for label in dict.fromkeys(labels) if label], rename, class_map, source)
        for label, name in names.items():
            self._indices[label] = self._add(name, source) if name else NODATA
        named = set(self._indices.values()) - {NODATA}
        if not named:
            raise ZooError(f"{source}: has no labels. Fill in the class of each shape, or choose another --field.")
        self.outside = self._add(outside, source) if outside else NODATA
        count = len(class_map.classes)
        unknown = [self.classes[index] for index in sorted(named - {self.outside}) if index >= count]
        if min(named) >= count:
            first = self.classes[min(named)]
            raise ZooError(
                f"{source}: none of its classes ({some(unknown or [first])}) is one of {class_map.name}. "
                f"{suggest(first, class_map.classes)} Match them with --rename, as in {first}={class_map.classes[0]}."
            )
        if unknown:
            warn(
                f"{source}: {class_map.name} has no class {some(unknown)}, so all of that counts as wrong. "
                f"{suggest(unknown[0], class_map.classes)} --rename matches or drops a class."
            )
        self.from_map = np.arange(NODATA + 1, dtype=np.uint8)
        if outside and self.outside >= count:
            self.from_map[[index for index in range(count) if index not in named]] = self.outside

    def indices(self, labels: Iterable[str]) -> np.ndarray:
        """Uint8 indices into `classes`, with 255 for what is left out."""
        return np.array([self._indices[label] for label in labels], np.uint8)

    def _add(self, name: str, source: object) -> int:
        if (index := index_of(name, self.classes)) is not None:
            return index
        if len(self.classes) == NODATA:
            raise ZooError(f"{source}: has over {NODATA} different labels. Choose the --field that holds the class.")
        self.classes.append(name)
        return len(self.classes) - 1


def _names(labels: list[str], rename: Mapping[str, str], class_map: ClassMap, source: object) -> dict[str, str]:
    """The class that each label names. A number that is not renamed is the map's class of that value."""
    names = {label: label for label in labels}
    numbers = [label for label in labels if _NUMBER.fullmatch(label) and index_of(label, class_map.classes) is None]
    names |= {label: class_map.names.get(int(label), f"class_{label}") for label in numbers}
    for old, new in rename.items():
        if (index := index_of(str(old), labels)) is None:
            raise ZooError(f"{source}: has no class {old!r} to rename. {suggest(old, labels)}")
        names[labels[index]] = new
    guessed = [f"{label} is {names[label]}" for label in numbers if label not in map(str, rename)]
    if guessed and not class_map.is_nameless:
        warn(
            f"{source}: has numbers for classes, taken as the map's: {some(guessed)}. If not, name them with --rename."
        )
    return names
