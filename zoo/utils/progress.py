"""Progress bars that suit a terminal, a notebook and a log file."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

from tqdm.auto import tqdm


def progress(items: Iterable[Any] | None = None, immediate: bool = False, **options: Any) -> Any:
    """Return a tqdm bar that is cleared afterwards. It appears after a delay, unless `immediate` is set."""
    interval = min(refresh_seconds(), 1)
    delay = 0 if immediate else min(5 * interval, 3)
    # Without miniters=1, quick steps make tqdm check the clock so seldom that slow steps freeze the bar.
    return _Bar(items, delay=delay, mininterval=interval, miniters=1, leave=False, dynamic_ncols=True, **options)


def refresh_seconds() -> float:
    """Return the time between updates of a bar: short on a terminal or in a notebook, long in a log file."""
    return 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30.0


class _Bar(tqdm):
    """A bar whose update interval doubles up to `refresh_seconds`, so that a log gets its first lines early."""

    def __iter__(self) -> Iterator[Any]:
        # tqdm's own loop keeps a copy of the interval, and miscounts when that changes.
        with self:
            for item in self.iterable:
                yield item
                self.update()

    def display(self, *args: Any, **options: Any) -> None:
        self.mininterval = min(2 * self.mininterval, refresh_seconds())
        super().display(*args, **options)
