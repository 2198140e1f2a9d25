"""Building a saved model's network without trusting the sizes in its arguments."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from zoo.core.errors import ZooError
from zoo.tasks.base import ZooModel

_FACTORIES = {torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn}
# Beyond twice what is stored, a network may have this many values.
_SPARE_VALUES = 2**23
# Its constructor may make this many more that are not stored, such as the classifier of a VGG encoder.
_UNSTORED_VALUES = 2**30
_SPARE_TENSORS = 10_000


class _OverBudgetError(Exception):
    """Of no type that a constructor's own handlers would catch."""


class _Budget(TorchFunctionMode):
    """Counts the tensors that this thread asks for and their values, and stops it before it gets too many."""

    def __init__(self, values: int, tensors: int) -> None:
        super().__init__()
        self._values, self._tensors = values, tensors

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            shape = args[0] if args and isinstance(args[0], Sequence) else kwargs.get("size", args)
            self._values -= math.prod(side for side in shape if isinstance(side, int))
            self._tensors -= 1
            if min(self._values, self._tensors) < 0:
                raise _OverBudgetError
        return func(*args, **kwargs)


def build_within(build: Callable[[], ZooModel], stored: Mapping[str, Any], source: object) -> ZooModel:
    """Call `build`, and refuse a network that is far larger than the `stored` tensors before it takes the memory."""
    most_values = 2 * sum(tensor.numel() for tensor in stored.values() if isinstance(tensor, Tensor)) + _SPARE_VALUES
    most_tensors = 2 * len(stored) + _SPARE_TENSORS
    with suppress(_OverBudgetError), _Budget(most_values, most_tensors):
        return build()

    # It may only be that the constructor makes layers that are not stored. On the meta device they take no memory.
    with suppress(_OverBudgetError):
        with torch.device("meta"), _Budget(most_values + _UNSTORED_VALUES, most_tensors):
            outline = build()
        saved = (tensor for name, tensor in outline.state_dict().items() if not name.startswith(outline.training_only))
        if sum(map(Tensor.numel, saved)) <= most_values:
            return build()
    raise ZooError(
        f"{source}: does not fit the weights, as its arguments describe a far larger network. Restore the original."
    )
