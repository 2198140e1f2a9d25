"""The processes that `torchrun` started, or one alone."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

from zoo.core.errors import ZooError

T = TypeVar("T")
_PATIENCE = timedelta(days=30)  # one process may wait for another's whole share


@dataclass(frozen=True)
class ProcessGroup:
    """All processes must make the same calls in the same order. The one of rank 0 leads."""

    rank: int = 0
    size: int = 1

    def from_leader(self, work: Callable[[], T]) -> T:
        """What the leader's `work` returns, or its error."""
        box = [attempt(work) if self.rank == 0 else None]
        if self.size > 1:
            distributed.broadcast_object_list(box)
        if isinstance(box[0], ZooError):
            raise box[0]
        return box[0]  # type: ignore[return-value]

    def to_leader(self, own: T) -> list[T]:
        """Each one's value, by rank. The others get an empty list."""
        if self.size == 1:
            return [own]
        values: list[Any] = [None] * self.size * (self.rank == 0)
        distributed.gather_object(own, values or None)
        return values


def attempt(work: Callable[[], T]) -> T | ZooError:
    try:
        return work()
    except ZooError as error:
        return ZooError(str(error))  # with no traceback, which would keep all its arrays alive


@contextmanager
def joined() -> Iterator[ProcessGroup]:
    """Each process also takes a GPU of its own, if there are any."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        yield ProcessGroup()
        return
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    distributed.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield ProcessGroup(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
