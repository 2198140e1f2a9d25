"""The package's exceptions and warning, and helpers for wording their messages."""

import difflib
import errno
import re
import warnings
from collections.abc import Iterable, Sequence

MAX_CHOICES = 20
_URL_SECRETS = re.compile(r"(\w\w:/+)[^/?]*@|\?.*[^:]")  # the user and password, and the query
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# torch, OpenVINO, GDAL and the dynamic loader report this only in the text of a generic exception.
_OUT_OF_MEMORY = re.compile(
    r"out of memory|(can't|cannot|failed to) alloc|bad_alloc|can't start new thread|failed to map segment",
    re.IGNORECASE,
)


class ZooError(ValueError):
    """Raised for bad input. The message names the file, the cause and the fix. Credentials in URLs are removed.

    Examples:
        >>> try:
        ...     zoo.DataModule("missing").setup("fit")
        ... except zoo.ZooError as error:
        ...     print(error)
        missing: no such folder. Give the folder that holds the dataset.
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(redact_urls(message))


class BusyError(ZooError):
    """Raised when another command is writing the same output."""


class WriteError(ZooError):
    """Raised when an output cannot be written, as on a full disk."""

    @classmethod
    def of(cls, name: object, error: BaseException) -> "WriteError":
        """Wrap an error of the system or a library in one that names the output."""
        if not isinstance(error, OSError) or not error.strerror:  # GDAL seldom passes on the system's reason
            return cls(f"{name}: cannot be written ({first_line(error)}). Check for free space.")
        if is_out_of_space(error):
            return cls(f"{name}: cannot be written ({error.strerror}). Check for free space.")
        return cls(f"{name}: cannot write here ({error.strerror}). Choose another place, or close what has it open.")


class ZooWarning(UserWarning):
    """Issued when the package makes an assumption or skips an input, and carries on.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", zoo.ZooWarning)  # raise instead of carrying on
    """


def warn(message: str) -> None:
    warnings.warn(redact_urls(message), ZooWarning, stacklevel=2)


def redact_urls(text: str) -> str:
    """Remove the user, password and query from each URL in a text."""
    words = re.split(r"(\s+)", text)
    for index, word in enumerate(words):
        if ":/" in word or "/vsi" in word:
            words[index] = _URL_SECRETS.sub(r"\1", word)
    return "".join(words)


def is_out_of_space(error: OSError) -> bool:
    return error.errno in _OUT_OF_SPACE


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def suggest_name(word: object, known: Iterable[str]) -> str:
    """Return "Did you mean ...?" with the known name closest to `word`, or a list of the names if none is close."""
    choices = sorted(known)
    closest = difflib.get_close_matches(str(word), choices, n=1)
    if closest:
        return f"Did you mean {closest[0]!r}?"
    more = " and more" if len(choices) > MAX_CHOICES else ""
    return f"Choose from: {', '.join(choices[:MAX_CHOICES])}{more}."


def format_list(items: Sequence[object], limit: int = 5) -> str:
    """Join the first `limit` items for a message, as in "a, b and 3 more"."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def first_line(error: BaseException) -> str:
    """Return the first line of an exception's message, to quote in one of ours."""
    message = str(error).strip() or type(error).__name__
    return message.splitlines()[0].rstrip(".")
