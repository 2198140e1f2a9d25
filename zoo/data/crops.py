"""Random training crops, and the samplers and loaders that hand crops and chips to each process."""

import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from rasterio.windows import Window
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset, DistributedSampler, default_collate

from zoo.data.augmentation import Augmentation, warp_crop
from zoo.data.chips import Chips
from zoo.utils.info import NODATA


class _Group(NamedTuple):
    """N chips that are sampled together.

    Attributes:
        class_probabilities: The probability of each of K classes.
        chip_probabilities: N×K: the probability of each chip, given the class.
    """

    numbers: np.ndarray
    class_probabilities: np.ndarray
    chip_probabilities: np.ndarray


class RandomCrops(Dataset[dict[str, Tensor]]):
    """Random crops, indexed by any number n. A crop depends only on the seed and n, not on workers or processes.

    Each crop is placed around one labelled pixel. With `balance` 0 all such pixels are equally likely; with 1 all
    classes are, and within a class all chips that hold it. Datasets that have weights are chosen by those first. In a
    dataset with no labels, all pixels are equally likely.

    Args:
        sizes: The crops' side in each epoch. The last applies to all later epochs.

    Attributes:
        unlabelled: Crops of images with no labels. If set, one of them is added to each item.
    """

    unlabelled: "UnlabelledCrops | None" = None

    def __init__(
        self, chips: Chips, epoch_size: int, sizes: Sequence[int], balance: float, augment: Augmentation, seed: int
    ) -> None:
        self._chips = chips
        self._epoch_size = epoch_size
        self._sizes = sizes
        self._augment = augment
        self._seed = seed
        self._groups = []
        weights = []
        for numbers, weight in chips.sampling_groups():
            counts = chips.counts[numbers]
            self._groups.append(_Group(numbers, _balance(counts.sum(axis=0), balance), _balance(counts, balance)))
            weights.append(weight)
        self._group_probabilities = np.array(weights) / np.sum(weights)
        self._caption_only = [index for index in chips.captions if not chips.samples[index].labelled]

    def __len__(self) -> int:
        return self._epoch_size

    def __getitem__(self, number: int) -> dict[str, Tensor]:
        item = self._crop(number)
        if self.unlabelled is not None:
            item |= self.unlabelled[number]
        return item

    def _crop(self, number: int) -> dict[str, Tensor]:
        rng = np.random.default_rng([self._seed, number])
        epoch = number // self._epoch_size
        size = self._sizes[min(epoch, len(self._sizes) - 1)]
        half = (size - 1) / 2
        index, anchor = self._sample_pixel(rng)
        zoom = self._chips.zoom_range(index, self._augment.zoom)
        to_image = self._augment.sample_matrix(rng, zoom)
        centre = anchor + to_image @ rng.uniform(-half, half, 2)
        half_extent = np.abs(to_image).sum(axis=1) * half
        centre, window = _fit_into_image(centre, half_extent, self._chips.shapes[index])

        # The image's matrix maps pixel centres within the window; the boxes' maps pixel edges within the sample.
        to_crop = np.linalg.inv(to_image)
        centre_in_window = centre - (window.col_off, window.row_off)
        matrix = np.column_stack([to_crop, half - to_crop @ centre_in_window])
        pixels, labels = self._read(index, window)
        image, mask = warp_crop(pixels, labels, matrix, size, antialias=zoom is not None)
        boxes = None
        if self._chips.boxes:
            box_matrix = np.column_stack([to_crop, size / 2 - to_crop @ (centre + 0.5)])
            boxes = self._chips.boxes[index].transform(box_matrix).in_window((size, size))
        source_area = min(window.height * window.width, size**2 * abs(np.linalg.det(to_image)))
        return self._chips.make_item(index, image, mask, boxes, source_area)

    def _read(self, index: int, window: Window) -> tuple[Tensor, Tensor]:
        return self._chips.read(index, window)

    def _sample_pixel(self, rng: np.random.Generator) -> tuple[int, np.ndarray]:
        """Return a sample's index, and the (x, y) of a labelled pixel in it, or its centre if it has only captions."""
        if self._caption_only:
            choice = rng.integers(len(self._chips.shapes))
            if choice < len(self._caption_only):
                index = self._caption_only[choice]
                height, width = self._chips.shapes[index]
                return index, np.array([width // 2, height // 2])
        group = self._groups[0]
        if len(self._groups) > 1:
            group = self._groups[rng.choice(len(self._groups), p=self._group_probabilities)]
        if not group.class_probabilities.any():
            return self._sample_any_pixel(rng, group.numbers)
        label = rng.choice(len(group.class_probabilities), p=group.class_probabilities)
        number = rng.choice(group.numbers, p=group.chip_probabilities[:, label])
        index, window = self._chips.chips[number]
        positions = np.flatnonzero(self._chips.read_labels(index, window) == label)
        position = rng.choice(positions) if positions.size else 0  # the image may have no data under its labels
        row, column = divmod(position, window.width)
        return index, np.array([window.col_off + column, window.row_off + row])

    def _sample_any_pixel(self, rng: np.random.Generator, numbers: np.ndarray) -> tuple[int, np.ndarray]:
        """Like `_sample_pixel`, for chips with no labels."""
        areas = self._chip_areas[numbers]
        index, window = self._chips.chips[rng.choice(numbers, p=areas / areas.sum())]
        return index, np.array([window.col_off, window.row_off]) + rng.integers((window.width, window.height))

    @cached_property
    def _chip_areas(self) -> np.ndarray:
        return np.array([window.height * window.width for _, window in self._chips.chips])


def _balance(counts: np.ndarray, balance: float) -> np.ndarray:
    """Turn pixel counts into probabilities along the first axis: proportional at 0, and uniform at 1."""
    weights = np.where(counts > 0, counts ** (1.0 - balance), 0)
    return weights / np.maximum(weights.sum(axis=0), 1)


def _fit_into_image(centre: np.ndarray, half_extent: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, Window]:
    """Move a crop inside its image as far as it fits, and return its (x, y) centre and the window that it needs."""
    last_pixel = np.array(shape[::-1]) - 1
    low, high = half_extent, last_pixel - half_extent
    centre = centre.clip(np.minimum(low, high), np.maximum(low, high))
    centre = np.round(centre - half_extent) + half_extent  # on whole pixels, a crop that is only flipped stays sharp
    left, top = np.maximum(np.floor(centre - half_extent), 0).astype(int).tolist()
    right, bottom = np.minimum(np.ceil(centre + half_extent), last_pixel).astype(int).tolist()
    return centre, Window(left, top, right - left + 1, bottom - top + 1)


class UnlabelledCrops(RandomCrops):
    """Random crops of images with no labels, in which all pixels are equally likely."""

    def __getitem__(self, number: int) -> dict[str, Tensor]:
        item = self._crop(number)
        return {"unlabelled": item["image"], "unlabelled_valid": item["mask"] != NODATA}

    def _read(self, index: int, window: Window) -> tuple[Tensor, Tensor]:
        pixels, labels = self._chips.read(index, window)
        return pixels, labels.masked_fill(pixels.any(dim=0), 0)  # nodata is black, and stays ignored like padding

    def _sample_pixel(self, rng: np.random.Generator) -> tuple[int, np.ndarray]:
        return self._sample_any_pixel(rng, np.arange(len(self._chips)))


# Samplers and loaders. The samplers are DistributedSamplers so that Lightning does not replace them.


class CropSampler(DistributedSampler[int]):
    """Yields this process's share of the current epoch's crop numbers, which go on counting from epoch to epoch."""

    def __init__(self, crops: RandomCrops, world_size: int, rank: int) -> None:
        super().__init__(crops, num_replicas=world_size, rank=rank, shuffle=False)
        self._epoch_size = len(crops)

    def __iter__(self) -> Iterator[int]:
        return (self.epoch * self._epoch_size + number for number in super().__iter__())


class ChipSampler(DistributedSampler[int | None]):
    """Yields this process's share of some chip numbers. Shares are padded with None, so that no chip scores twice."""

    def __init__(self, numbers: Sequence[int], world_size: int, rank: int) -> None:
        padding = [None] * (-len(numbers) % world_size)
        self._numbers = [*numbers, *padding][rank::world_size]

    def __iter__(self) -> Iterator[int | None]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


class PrefetchLoader(DataLoader[dict[str, Tensor]]):
    """A loader that, without workers, prefetches in a thread, which needs no start-up and no second copy of torch."""

    def __iter__(self) -> Any:
        batches = super().__iter__()
        return batches if self.num_workers else _prefetch(batches)


def _prefetch(batches: Iterator[Any]) -> Iterator[Any]:
    with ThreadPoolExecutor(1) as executor:
        pending = executor.submit(next, batches, None)
        while True:
            batch = pending.result()
            if batch is None:
                return
            pending = executor.submit(next, batches, None)
            yield batch


def loader_options(workers: int, for_gpu: bool) -> dict[str, Any]:
    """Return the keyword arguments that every `DataLoader` of ours takes."""
    return {
        "num_workers": workers,
        "pin_memory": for_gpu,
        "persistent_workers": workers > 0,
        "worker_init_fn": _ignore_ctrl_c,
        "collate_fn": _collate,
    }


def _collate(items: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Collate a batch. Boxes are padded to one count with the label -1, and captions stay lists."""
    batch: dict[str, Any] = {}
    for key in items[0]:
        values = [item[key] for item in items]
        if key in ("boxes", "labels"):
            batch[key] = pad_sequence(values, batch_first=True, padding_value=-1)
        elif key == "captions":
            batch[key] = values
        else:
            batch[key] = default_collate(values)
    return batch


def _ignore_ctrl_c(worker_id: int) -> None:
    # The training process needs its workers in order to finish its step and save.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
