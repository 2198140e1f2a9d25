"""A described dataset as a LightningDataModule."""

from pathlib import Path
from typing import Annotated, Any

import lightning
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt
from torch import Tensor
from torch.utils.data import DataLoader

from zoo.core.errors import ZooError
from zoo.core.files import PathLike
from zoo.core.settings import OneOrMore, Settings
from zoo.data.augmentation import Augmentation, cut_mix
from zoo.data.chips import Chips
from zoo.data.crops import ChipNumbers, CropNumbers, Crops
from zoo.data.description import Split, find_description
from zoo.data.samples import find_samples, require_split


class DataSettings(Settings):
    """The `data` section of a recipe.

    Attributes:
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
        batch_size: Crops per step, in each process.
        crop_size: Their side in pixels, or a list with one side per epoch, whose last holds from then on.
        epoch_size: Crops per epoch. None for as many as cover the labelled pixels once.
        balance: From 0, which draws each class as often as it occurs, to 1, which draws all equally often.
        workers: Loader processes.
        cache_mb: Memory for decoded images, per split. What does not fit is read by window.
    """

    dataset: str | None = None
    batch_size: PositiveInt = 16
    crop_size: OneOrMore[Annotated[int, Field(ge=32)]] = Field(default=[256], min_length=1)
    epoch_size: PositiveInt | None = None
    balance: float = Field(default=0.0, ge=0, le=1)
    augment: Augmentation = Augmentation()
    workers: NonNegativeInt = 0
    cache_mb: NonNegativeFloat = 1024


class DataModule(lightning.LightningDataModule):
    """Batches of {"image": float B×C×H×W in 0..1, "mask": int64 B×H×W, with 255 to ignore}.

    Training batches are random crops. Validation and test batches are single chips of up to 256² pixels that
    cover their split once.

    Args:
        root: The dataset's folder.
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
        seed: Decides the crops.
        **settings: The other keys of a recipe's `data` section, such as `batch_size` and `crop_size`.

    Attributes:
        classes: The class names, in the order of the masks' values.
    """

    def __init__(self, root: PathLike, dataset: PathLike | None = None, seed: int = 0, **settings: Any) -> None:
        super().__init__()
        self.root, self.seed = Path(root), seed
        self.settings = DataSettings.parse(settings, "DataModule")
        self.description = find_description(self.root, dataset)
        self.classes = self.description.class_names
        self.samples = find_samples(self.root, self.description)
        self._appearance = self.settings.augment.appearance()
        self._chips: dict[Split, Chips] = {}

    def chips(self, split: Split) -> Chips:
        """The chips of a split. The first call reads and checks every mask."""
        if split not in self._chips:
            samples = require_split(self.root, self.samples, split)
            chips = Chips(samples, self.description, self.settings.cache_mb, split)
            if not chips.counts.any():
                raise ZooError(f"{self.root}: every pixel of the {split} masks is ignored. Check the description.")
            self._chips[split] = chips
        return self._chips[split]

    def train_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        settings, chips = self.settings, self.chips("train")
        covering_batches = -(-int(chips.counts.sum()) // (settings.crop_size[0] ** 2 * settings.batch_size))
        epoch_size = settings.epoch_size or covering_batches * settings.batch_size
        crops = Crops(chips, epoch_size, settings.crop_size, settings.balance, settings.augment, self.seed)
        sampler = CropNumbers(crops, *self._processes())
        return DataLoader(crops, settings.batch_size, sampler=sampler, num_workers=settings.workers)

    def val_dataloader(self) -> Any:
        return self._chip_loader("val") if self.samples["val"] else []

    def test_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        return self._chip_loader("test")

    def _chip_loader(self, split: Split) -> DataLoader[dict[str, Tensor]]:
        chips: Any = self.chips(split)
        return DataLoader(chips, sampler=ChipNumbers(len(chips), *self._processes()), num_workers=self.settings.workers)

    def _processes(self) -> tuple[int, int]:
        return (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)

    def on_after_batch_transfer(self, batch: dict[str, Tensor], dataloader_idx: int) -> dict[str, Tensor]:
        images, masks = batch["image"], batch["mask"]
        if self.trainer and self.trainer.training:
            if self.settings.augment.mix:
                images, masks = cut_mix(images, masks, self.settings.augment.mix)
            images = self._appearance(images)
        return batch | {"image": images.contiguous(memory_format=torch.channels_last), "mask": masks}
