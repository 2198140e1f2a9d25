"""The one error and the one warning that users are meant to read."""

import difflib
import warnings
from collections.abc import Iterable, Sequence

_MOST_CHOICES = 20


class ZooError(ValueError):
    """Bad input. The message names the file, the cause and the way out."""


class ZooWarning(UserWarning):
    """A guess or a doubt that did not stop the work."""


def warn(message: str) -> None:
    warnings.warn(message, ZooWarning, stacklevel=2)


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to `word`, or else lists them."""
    choices = sorted(known)
    if nearest := difflib.get_close_matches(str(word), choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    more = " and more" if len(choices) > _MOST_CHOICES else ""
    return f"Choose from: {', '.join(choices[:_MOST_CHOICES])}{more}."


def some(names: Sequence[object], most: int = 5) -> str:
    """The first few of a list, for a message."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def first_line(error: BaseException) -> str:
    """A library's reason, short enough to quote in one of our messages."""
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
