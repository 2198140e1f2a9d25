"""Progress bars."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def refresh_seconds() -> float:
    """The time between updates of a bar: short on a terminal, long in a log file."""
    return 0.2 if sys.stderr.isatty() else 30.0


def progress(items: Iterable[Any] | None = None, **options: Any) -> Any:
    """A tqdm bar on stderr that appears only if the work takes a while, and is cleared afterwards."""
    seconds = refresh_seconds()
    return tqdm(items, delay=min(5 * seconds, 10), mininterval=seconds, leave=False, dynamic_ncols=True, **options)
