"""Comparing class names and file names, and looking a class up by name."""

import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from zoo.utils.errors import ZooError, suggest_name

_INVISIBLE = dict.fromkeys(map(ord, "\0\u00ad\u200b\u2060\ufeff"))


def normalize_name(name: str) -> str:
    """Compose accents (NFC), collapse white space and drop invisible characters. The case is kept."""
    composed = unicodedata.normalize("NFC", name.translate(_INVISIBLE))
    return " ".join(composed.split())


@lru_cache(maxsize=4096)  # labels repeat a few names many times
def name_key(name: str) -> str:
    """Return the key by which class names are compared. It ignores case, the Unicode form of accents, and spacing."""
    return normalize_name(unicodedata.normalize("NFD", name).casefold())


def lookup_class(name: str, classes: Sequence[str]) -> int | None:
    """Return the index of the named class, or None. An exact spelling wins, as a model may have `roof` and `ROOF`."""
    if name in classes:
        return classes.index(name)
    keys = [name_key(other) for other in classes]
    key = name_key(name)
    return keys.index(key) if key in keys else None


def find_class(name: str, classes: Sequence[str], owner: object) -> int:
    """Return the index of the named class, or raise an error that names `owner` and its closest class."""
    index = lookup_class(str(name), classes)
    if index is None:
        raise ZooError(f"{owner} has no class {name!r}. {suggest_name(name, classes)}")
    return index


def canonical_name(name: str, classes: Sequence[str]) -> str:
    """Return the spelling that `name` has in `classes`, or `name` itself if it is not among them."""
    index = lookup_class(name, classes)
    return name if index is None else classes[index]
