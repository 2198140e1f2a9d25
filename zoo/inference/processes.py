"""The group of processes that `torchrun` started, or a single process, which needs no torch."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

from zoo.core.errors import ZooError

T = TypeVar("T")
_TIMEOUT = timedelta(days=30)  # one process may wait for another's whole share


@dataclass(frozen=True)
class ProcessGroup:
    """All processes must make the same calls in the same order. The one of rank 0 leads."""

    rank: int = 0
    size: int = 1

    def from_leader(self, work: Callable[[], T]) -> T:
        """Run `work` in the leader. Every process returns its result, or raises its error."""
        outcome = [attempt(work) if self.rank == 0 else None]
        if self.size > 1:
            from torch import distributed

            distributed.broadcast_object_list(outcome)
        if isinstance(outcome[0], ZooError):
            raise outcome[0]
        return outcome[0]  # type: ignore[return-value]

    def to_leader(self, value: T) -> list[T]:
        """Gather a value from each process. The leader gets them by rank, and the others an empty list."""
        if self.size == 1:
            return [value]
        from torch import distributed

        values: list[Any] = [None] * self.size if self.rank == 0 else []
        distributed.gather_object(value, values or None)
        return values


def attempt(work: Callable[[], T]) -> T | ZooError:
    try:
        return work()
    except ZooError as error:
        return type(error)(str(error))  # with no traceback, which would keep all its arrays alive


@contextmanager
def joined() -> Iterator[ProcessGroup]:
    """Join torchrun's process group, if there is one. Each process takes its own GPU, if there are any."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        yield ProcessGroup()
        return
    import torch
    from torch import distributed

    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    distributed.init_process_group("gloo", timeout=_TIMEOUT)
    try:
        yield ProcessGroup(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
