"""Handing crops and chips to one or more training processes."""

import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, DistributedSampler, default_collate

from zoo.data.loading.crops import Crops


class CropNumbers(DistributedSampler[int]):
    """This process's share of the current epoch's crop numbers."""

    def __init__(self, crops: Crops, processes: int, rank: int) -> None:
        super().__init__(crops, num_replicas=processes, rank=rank, shuffle=False)
        self._epoch_size = len(crops)

    def __iter__(self) -> Iterator[int]:
        return (self.epoch * self._epoch_size + number for number in super().__iter__())


class ChipNumbers(DistributedSampler[int | None]):
    """This process's share of the chips. Shares are padded to equal length with None, and not with repeats."""

    def __init__(self, numbers: Sequence[int], processes: int, rank: int) -> None:
        self._numbers = [*numbers, *[None] * (-len(numbers) % processes)][rank::processes]

    def __iter__(self) -> Iterator[int | None]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


class ReadAhead(DataLoader[dict[str, Tensor]]):
    """A loader that, without workers, prefetches in a thread, which needs no start-up and no second copy of torch."""

    def __iter__(self) -> Any:
        return super().__iter__() if self.num_workers else _one_ahead(super().__iter__())


def _one_ahead(batches: Iterator[Any]) -> Iterator[Any]:
    with ThreadPoolExecutor(1) as reader:
        pending = reader.submit(next, batches, None)
        while (batch := pending.result()) is not None:
            pending = reader.submit(next, batches, None)
            yield batch


def worker_options(workers: int) -> dict[str, Any]:
    processes = {"num_workers": workers, "persistent_workers": workers > 0, "worker_init_fn": _outlive_ctrl_c}
    return processes | {"collate_fn": _collate}


def _collate(items: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Collate a batch. Boxes are padded to one count with the label -1, and captions stay lists."""
    padded = partial(pad_sequence, batch_first=True, padding_value=-1)
    collators: dict[str, Any] = {"boxes": padded, "labels": padded, "captions": list}
    return {key: collators.get(key, default_collate)([item[key] for item in items]) for key in items[0]}


def _outlive_ctrl_c(worker: int) -> None:
    """Ignore Ctrl-C in a worker: the training process needs it to finish its step and save."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
