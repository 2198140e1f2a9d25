"""A described dataset as a LightningDataModule."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import lightning
import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt
from torch import Tensor
from torch.utils.data import DataLoader

from zoo.core.errors import ZooError
from zoo.core.files import PathLike
from zoo.core.settings import OneOrMore, Settings
from zoo.data.augmentation import Augmentation, cut_mix
from zoo.data.captions import with_captions
from zoo.data.chips import CAPTIONED_SHARE, Chips
from zoo.data.crops import Crops
from zoo.data.description import SPLITS, Description, Split, Stray, read_description
from zoo.data.discovery import discover
from zoo.data.joined import JoinedChips, join_descriptions
from zoo.data.loaders import ChipNumbers, CropNumbers, ReadAhead, worker_options
from zoo.data.samples import Samples, require_split
from zoo.data.summary import summarize

DESCRIPTION_KEYS = ("ignore", "stray", "field", "outside", "as_boxes")


class DataSettings(Settings):
    """The `data` section of a recipe.

    Attributes:
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
        folders: To train on several datasets at once: each one's folder under the root → its `dataset`.
        ignore: Like `stray`, `field`, `outside` and `as_boxes`, it overrides the description's key of that name.
        captions: Whether batches hold the dataset's natural captions, if it has any.
        batch_size: Crops per step, in each process.
        crop_size: Their side in pixels, or a list with one side per epoch, whose last holds from then on.
        epoch_size: Crops per epoch. None for as many as cover the labelled pixels once.
        balance: From 0, which draws each class as often as it occurs, to 1, which draws all equally often.
        val_chips: Most chips of 256² pixels to validate on. None for all.
        workers: Loader processes. With none, a thread reads ahead.
        cache_mb: Temporary disk space for decoded imagery, for each split in each process.
    """

    dataset: str | None = None
    folders: dict[str, str | None] | None = None
    ignore: OneOrMore[int | str] | None = None
    stray: Stray | None = None
    field: str | None = None
    outside: str | None = None
    as_boxes: bool | None = None
    captions: bool = False
    batch_size: PositiveInt = 16
    crop_size: OneOrMore[Annotated[int, Field(ge=32)]] = Field(default=[256], min_length=1)
    epoch_size: PositiveInt | None = None
    balance: float = Field(default=0.0, ge=0, le=1)
    augment: Augmentation = Augmentation()
    val_chips: PositiveInt | None = None
    workers: NonNegativeInt = 0
    cache_mb: NonNegativeFloat = 4096


class DataModule(lightning.LightningDataModule):
    """Batches of {"image": float B×C×H×W in 0..1, "mask": int64 B×H×W, with 255 to ignore}.

    Where the labels are boxes, "mask" gives way to "boxes" (B×N×4×2 corners as x, y), their "labels" (B×N, with -1
    for padding), and "valid" (bool B×H×W, False for pixels to ignore). With `captions=True`, "captions" has a
    list of strings for each image.

    Training batches are random crops. Validation and test batches are single chips of up to 256² pixels that
    cover their split once.

    Args:
        root: The dataset's folder.
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
            What no description says is worked out from the files.
        seed: Decides the crops.
        **settings: The other keys of a recipe's `data` section, such as `batch_size` and `crop_size`.

    Attributes:
        classes: The class names, in the order of the masks' values.
    """

    description: Description
    samples: Samples

    def __init__(self, root: PathLike, dataset: PathLike | None = None, seed: int = 0, **settings: Any) -> None:
        super().__init__()
        self.root, self.seed = Path(root), seed
        self.settings = DataSettings.parse(settings, "DataModule")
        given = self.settings.model_dump(include=set(DESCRIPTION_KEYS), exclude_none=True)
        self._parts = [
            DataModule(
                self.root / folder, name, cache_mb=self.settings.cache_mb, captions=self.settings.captions, **given
            )
            for folder, name in (self.settings.folders or {}).items()
        ]
        if self._parts:
            self.description = join_descriptions([part.description for part in self._parts])
            self.samples = {split: [own for part in self._parts for own in part.samples[split]] for split in SPLITS}
        else:
            description = read_description(self.root, dataset).updated(**given)
            self.description, self.samples, self._notes = discover(self.root, description)
            if self.settings.captions:
                self.samples = with_captions(self.root, self.description, self.samples)
        self.classes = self.description.class_names
        self._appearance = self.settings.augment.appearance()
        self._chips: dict[Split, Chips] = {}

    def chips(self, split: Split, problems: list[str] | None = None) -> Chips:
        """The chips of a split. The first call checks every label, and raises or collects the `problems`."""
        if split not in self._chips:
            samples = require_split(self.root, self.samples, split)
            if parts := [part.chips(split, problems) for part in self._parts if part.samples[split]]:
                chips: Chips = JoinedChips(parts, self.description)
            else:
                chips = Chips(samples, self.description, self.settings.cache_mb, split, problems)
            if not chips.counts.any() and not problems:
                raise ZooError(f"{self.root}: no pixel of the {split} split has a label. Check the description.")
            self._chips[split] = chips
        return self._chips[split]

    def summary(self, splits: Sequence[Split] = ("train", "val"), problems: list[str] | None = None) -> str:
        """What was found in those of these splits that exist, as text."""
        if self._parts:
            return "\n\n".join(part.summary(splits, problems) for part in self._parts)
        chips = {split: self.chips(split, problems) for split in splits if split == "train" or self.samples[split]}
        if np.count_nonzero(chips["train"].counts.sum(axis=0)) < 2 and not problems:
            raise ZooError(
                f"{self.root}: the training labels hold one class only, so there is nothing to tell apart. "
                "Check that the labels lie on the images, and what the description ignores."
            )
        return summarize(self.description, chips, self._notes)

    def train_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        settings, chips = self.settings, self.chips("train")
        covering_batches = -(-int(chips.counts.sum()) // (settings.crop_size[0] ** 2 * settings.batch_size))
        if (chips.boxes or chips.captions) and settings.augment.mix:
            raise ZooError(f"{self.root}: CutMix would make its boxes or captions wrong. Give --data.augment.mix 0.")
        least = min((math.prod(chips.shapes[index]) for index in chips.captions), default=0)
        if CAPTIONED_SHARE * least > max(settings.crop_size) ** 2:
            raise ZooError(
                f"{self.root}: a caption tells of a whole image, and no crop shows most of one. "
                f"Give --data.crop_size {math.isqrt(least)}, or caption smaller tiles."
            )
        epoch_size = settings.epoch_size or covering_batches * settings.batch_size
        crops = Crops(chips, epoch_size, settings.crop_size, settings.balance, settings.augment, self.seed)
        sampler = CropNumbers(crops, *self._processes())
        return ReadAhead(crops, settings.batch_size, sampler=sampler, **worker_options(settings.workers))

    def val_dataloader(self) -> Any:
        return self._chip_loader("val", self.settings.val_chips) if self.samples["val"] else []

    def test_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        return self._chip_loader("test", None)

    def _chip_loader(self, split: Split, most: int | None) -> DataLoader[dict[str, Tensor]]:
        chips: Any = self.chips(split)
        sampler = ChipNumbers(chips.spread(most), *self._processes())
        return DataLoader(chips, sampler=sampler, **worker_options(self.settings.workers))

    def _processes(self) -> tuple[int, int]:
        return (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)

    def on_after_batch_transfer(self, batch: dict[str, Tensor], dataloader_idx: int) -> dict[str, Tensor]:
        batch = dict(batch)
        if self.trainer and self.trainer.training:
            if self.settings.augment.mix:
                batch["image"], batch["mask"] = cut_mix(batch["image"], batch["mask"], self.settings.augment.mix)
            batch["image"] = self._appearance(batch["image"])
        return batch | {"image": batch["image"].contiguous(memory_format=torch.channels_last)}
