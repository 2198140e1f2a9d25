"""The limit on results that are held in memory."""

import math
from collections.abc import Sequence

from zoo.core.errors import ZooError

_MOST_BYTES = 4 * 2**30


def check_fits(shape: Sequence[int], item_size: int, name: str, advice: str) -> None:
    """Refuse an array of this shape, with items of this many bytes, if it is past the limit."""
    if (needed := math.prod(shape) * item_size) > _MOST_BYTES:
        raise ZooError(f"{name} would take {needed / 2**30:.0f} GiB of memory. {advice}")
