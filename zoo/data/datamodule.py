"""The LightningDataModule, and the `data` section of a recipe that configures it."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import lightning
import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor
from torch.utils.data import DataLoader

from zoo.data.augmentation import Augmentation, cut_mix
from zoo.data.chips import MIN_CAPTIONED_SHARE, Chips, FileChips
from zoo.data.config import SPLITS, DatasetConfig, LabelClass, LineWidth, Split, StandsFor, Stray
from zoo.data.crops import ChipSampler, CropSampler, PrefetchLoader, RandomCrops, UnlabelledCrops, loader_options
from zoo.data.samples import Sample, SamplesBySplit, require_split
from zoo.data.sources import (
    JoinedChips,
    Labeller,
    Source,
    SourceChips,
    SourceSettings,
    choose_classes,
    join_descriptions,
)
from zoo.data.summary import background_warning, summarize, summarize_pseudo_labels
from zoo.nn.devices import memory_format
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import MAX_CLASSES
from zoo.utils.settings import OneOrMore, Settings

DESCRIPTION_KEYS = ("ignore", "stray", "field", "outside", "line_width", "as_boxes", "objects", "stands_for")
"""The keys of `DataSettings` that override those of a dataset's description."""


class DataSettings(Settings):
    """The `data` section of a recipe.

    Attributes:
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
        folders: To train on several datasets at once: each one's folder under the root → its `SourceSettings`.
        classes: The model's classes, which those of the datasets stand for. By default the datasets' own.
        resolution: The model's metres per pixel, or their minimum and maximum. Other imagery is resampled.
        ignore: Like `stray`, `field`, `outside`, `line_width`, `as_boxes`, `objects` and `stands_for`, it overrides
            the description's key.
        captions: Whether batches hold the dataset's captions, if it has any.
        label_fraction: The share of each dataset's training images that keep their labels. The seed picks them.
        batch_size: Crops per step, in each process.
        crop_size: The crops' side in pixels, or a list of one side per epoch; the last applies to later epochs.
        epoch_size: Crops per epoch. None for as many as cover the labelled pixels once.
        balance: From 0, which samples each class as often as it occurs, to 1, which samples all equally often.
        val_chips: The maximum number of chips of 256² pixels to validate on. None for all.
        workers: Loader processes. With none, a thread prefetches.
        cache_mb: Temporary disk space for decoded imagery, for each split in each process.
    """

    dataset: str | None = None
    folders: dict[str, SourceSettings] | None = None
    classes: list[LabelClass] | None = Field(default=None, min_length=1, max_length=MAX_CLASSES)
    resolution: Annotated[OneOrMore[PositiveFloat], Field(min_length=1, max_length=2)] | None = None
    stands_for: StandsFor | None = None
    ignore: OneOrMore[int | str] | None = None
    stray: Stray | None = None
    field: str | None = None
    outside: str | None = None
    line_width: LineWidth | None = None
    as_boxes: bool | None = None
    objects: bool | list[str] | None = None
    captions: bool = False
    label_fraction: float = Field(default=1.0, gt=0, le=1)
    batch_size: PositiveInt = 16
    crop_size: OneOrMore[Annotated[int, Field(ge=32)]] = Field(default=[256], min_length=1)
    epoch_size: PositiveInt | None = None
    balance: float = Field(default=0.0, ge=0, le=1)
    augment: Augmentation = Augmentation()
    val_chips: PositiveInt | None = None
    workers: NonNegativeInt = 0
    cache_mb: NonNegativeFloat = 4096

    @property
    def resolution_range(self) -> tuple[float, float] | None:
        return (min(self.resolution), max(self.resolution)) if self.resolution else None


class DataModule(lightning.LightningDataModule):
    """A LightningDataModule for a folder of images with masks, polygons or boxes.

    A batch has "image", float B×C×H×W in 0..1, and "mask", int64 B×H×W class indices with 255 to ignore. Training
    batches are random crops. Validation and test batches are single chips of up to 256² pixels that cover their split
    once. Some labels change the keys:

    - Boxes replace "mask" with "boxes" (B×N×4×2 corners as x, y), their "labels" (B×N, with -1 for padding), and
      "valid" (bool B×H×W, False for pixels to ignore).
    - With `objects=True`, each polygon, box or point is a region of its own in "mask", and "objects" (bool B×K) marks
      their classes.
    - `captions=True` adds "captions", a list of strings for each image.
    - Where labels stand for sets of classes, masks hold S > K values. "class_sets" (bool B×S×K) tells which classes
      each value allows, and "dataset" names each image's dataset.

    Args:
        root: The dataset's folder.
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
            Whatever the description leaves out is inferred from the files.
        seed: Seeds the random crops.
        **settings: Like the other keywords, keys of a recipe's `data` section. `docs/recipes.md` explains each.

    Attributes:
        classes: The class names, in the order of the masks' values. No file is read until this, or `setup`, needs it.
        labeller: A teacher that makes pseudo-labels for the training images.
        draws_unlabelled: Whether training batches also hold "unlabelled", B×C×H×W crops of the images with no labels
            and with no photometric augmentation, and "unlabelled_valid", bool B×H×W, False where they are padded.
        has_teacher: Whether a teacher sees each batch. Weighted `folders` with no labels then give crops too.
        starting_classes: The classes of the model that a run starts from, which sets of classes may name.

    Examples:
        With `my_dataset/images/*.tif` in RGB, and binary masks of the same names in `my_dataset/masks/`:

        >>> data = zoo.DataModule("my_dataset", batch_size=8, crop_size=128)
        >>> data.classes
        ['background', 'foreground']
        >>> batch = next(iter(data.train_dataloader()))
        >>> batch["image"].shape, batch["mask"].shape
        (torch.Size([8, 3, 128, 128]), torch.Size([8, 128, 128]))
    """

    def __init__(
        self,
        root: str | os.PathLike,
        dataset: str | os.PathLike | None = None,
        seed: int = 0,
        *,
        batch_size: int = 16,
        crop_size: int | list[int] = 256,
        epoch_size: int | None = None,
        balance: float = 0.0,
        augment: dict[str, Any] | None = None,
        val_chips: int | None = None,
        workers: int = 0,
        ignore: int | str | list[int | str] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.root, self.seed = Path(root), seed
        settings |= {
            "dataset": None if dataset is None else os.fspath(dataset),
            "batch_size": batch_size,
            "crop_size": crop_size,
            "epoch_size": epoch_size,
            "balance": balance,
            "augment": augment or {},
            "val_chips": val_chips,
            "workers": workers,
            "ignore": ignore,
        }
        self.settings = DataSettings.parse(settings, "DataModule")
        self.labeller: Labeller | None = None
        self.draws_unlabelled = False
        self.has_teacher = False
        self.starting_classes: Sequence[LabelClass] = ()
        self._photometric = self.settings.augment.appearance()
        self._chips: dict[Split, Chips] = {}
        self._parts: dict[Split, list[SourceChips]] = {}

    # Lightning's hooks

    def setup(self, stage: str) -> None:
        """Read the labels of the stage's main split, so that a bad file stops a run before it begins."""
        if stage == "fit":
            self.chips("train")
        elif stage == "test":
            self.chips("test")

    def train_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        settings, chips = self.settings, self.chips("train")
        self._check_crop_settings(chips)
        epoch_size = settings.epoch_size
        if epoch_size is None:
            pixels_per_batch = settings.crop_size[0] ** 2 * settings.batch_size
            epoch_size = math.ceil(int(chips.counts.sum()) / pixels_per_batch) * settings.batch_size
        options = epoch_size, settings.crop_size, settings.balance, settings.augment, self.seed
        crops = RandomCrops(chips, *options)
        if self.draws_unlabelled:
            crops.unlabelled = UnlabelledCrops(self._unlabelled_chips, *options)
        sampler = CropSampler(crops, *self._world_size_and_rank())
        return PrefetchLoader(crops, settings.batch_size, sampler=sampler, **self._loader_options())

    def val_dataloader(self) -> Any:
        return self._chip_loader("val", self.settings.val_chips) if self.samples["val"] else []

    def test_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        return self._chip_loader("test")

    def predict_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        """Return the chips of the test split, or those of the validation split if there is no test split."""
        return self._chip_loader("test" if self.samples["test"] else "val")

    def on_after_batch_transfer(self, batch: dict[str, Tensor], dataloader_idx: int) -> dict[str, Tensor]:
        """Apply CutMix and the photometric augmentation to a training batch, on its device."""
        batch = dict(batch)
        if self.trainer and self.trainer.training:
            if self.settings.augment.mix:
                batch["image"], batch["mask"] = cut_mix(batch["image"], batch["mask"], self.settings.augment.mix)
            batch["image"] = self._photometric(batch["image"])
        batch["image"] = batch["image"].contiguous(memory_format=memory_format(batch["image"].device))
        return batch

    def _check_crop_settings(self, chips: Chips) -> None:
        if (chips.boxes or chips.captions) and self.settings.augment.mix:
            raise ZooError(f"{self.root}: CutMix would make its boxes or captions wrong. Give --data.augment.mix 0.")
        smallest_area = min((math.prod(chips.shapes[index]) for index in chips.captions), default=0)
        if MIN_CAPTIONED_SHARE * smallest_area > max(self.settings.crop_size) ** 2:
            raise ZooError(
                f"{self.root}: a caption tells of a whole image, and no crop shows most of one. "
                f"Give --data.crop_size {math.isqrt(smallest_area)}, or caption smaller tiles."
            )

    def _chip_loader(self, split: Split, limit: int | None = None) -> DataLoader[dict[str, Tensor]]:
        chips: Any = self.chips(split)
        sampler = ChipSampler(chips.select_chips(limit), *self._world_size_and_rank())
        return DataLoader(chips, sampler=sampler, **self._loader_options())

    def _loader_options(self) -> dict[str, Any]:
        for_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return loader_options(self.settings.workers, for_gpu)

    def _world_size_and_rank(self) -> tuple[int, int]:
        return (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)

    # The datasets

    @cached_property
    def sources(self) -> list[Source]:
        """One source for each of `folders`, or one for the root."""
        settings = self.settings
        overrides = settings.model_dump(include=set(DESCRIPTION_KEYS), exclude_none=True)
        folders = settings.folders or {"": SourceSettings(dataset=settings.dataset)}
        sources = []
        for folder, entry in folders.items():
            keep_unlabelled = self.draws_unlabelled or self._teacher_draws_from(entry)
            sources.append(
                Source(self.root / folder, entry, overrides, settings.captions, self.labeller, keep_unlabelled)
            )
        if settings.label_fraction < 1:
            for source in sources:
                source.keep_label_fraction(settings.label_fraction, self.seed)
        return sources

    def _teacher_draws_from(self, entry: SourceSettings) -> bool:
        return self.has_teacher and entry.weight is not None

    @cached_property
    def samples(self) -> SamplesBySplit:
        """The labelled samples of all sources, by split."""
        return {split: [sample for source in self.sources for sample in source.samples[split]] for split in SPLITS}

    @cached_property
    def description(self) -> DatasetConfig:
        """The data as the model sees it: several datasets are joined into one, in the model's classes."""
        descriptions = [source.description for source in self.sources]
        if not self.is_joined:
            return descriptions[0]
        classes = self.settings.classes or choose_classes(descriptions, self.starting_classes)
        return join_descriptions(descriptions, classes)

    @property
    def stored_description(self) -> DatasetConfig:
        """The description to save as `dataset.yaml`. A single dataset's keeps its own classes and file patterns."""
        return self.description if self.settings.folders else self.sources[0].description

    @cached_property
    def classes(self) -> list[str]:
        return self.description.class_names

    @property
    def object_classes(self) -> list[str]:
        """The classes whose instances are labelled one by one."""
        return self.description.object_names

    @property
    def is_joined(self) -> bool:
        """Whether labels are mapped to the model's classes or imagery is resampled, and not used as they are."""
        settings, first = self.settings, self.sources[0].description
        has_sets = settings.classes or first.stands_for or first.stands_for_in
        return bool(has_sets or settings.folders or settings.resolution or self.labeller)

    def chips(self, split: Split, problems: list[str] | None = None) -> Chips:
        """Return the chips of a split. The first call checks every label, and raises or appends to `problems`."""
        if split not in self._chips:
            parts = [part for source in self.sources for part in self._read_source(source, split, problems)]
            if not parts:
                require_split(self.root, self.samples, split, f"Add a {split}/ folder, or list one under `splits`.")
            chips = self._join(parts)
            if not chips.counts.any() and not problems:
                raise ZooError(f"{self.root}: no pixel of the {split} split has a label. Check the description.")
            self._chips[split], self._parts[split] = chips, parts
        return self._chips[split]

    def _read_source(self, source: Source, split: Split, problems: list[str] | None) -> Iterator[SourceChips]:
        """Yield the chips of a source's labelled images, and then of those that only a teacher labels."""

        def read(samples: Sequence[Sample], description: DatasetConfig) -> FileChips:
            return FileChips(samples, description, self.settings.cache_mb, split, problems)

        has_labeller = split == "train" and source.labeller is not None
        samples = source.samples[split]
        if samples:
            chips = read(samples, source.description)
            pseudo_labels = read(*source.pseudo_label(samples)) if has_labeller else None
            yield SourceChips(source, chips, pseudo_labels)
        if has_labeller and source.unlabelled:
            yield SourceChips(source, read(*source.pseudo_label(source.unlabelled)))
        elif split == "train" and source.unlabelled and not samples and self._teacher_draws_from(source.settings):
            yield SourceChips(source, read(source.unlabelled, source.description))

    @cached_property
    def _unlabelled_chips(self) -> Chips:
        parts = []
        for source in self.sources:
            if source.unlabelled:
                chips = FileChips(source.unlabelled, source.description, self.settings.cache_mb, "unlabelled images")
                parts.append(SourceChips(source, chips))
        if not parts:
            raise ZooError(
                f"{self.root}: all its training images have labels, so mean_teacher has none to learn from. Add some "
                "with no labels, or give --data.label_fraction."
            )
        return self._join(parts)

    def _join(self, parts: list[SourceChips]) -> Chips:
        if self.is_joined:
            return JoinedChips(parts, self.description, self.settings.resolution_range)
        return parts[0].chips

    # The summary

    def summary(self, splits: Sequence[Split] = ("train", "val"), problems: list[str] | None = None) -> str:
        """Return a text summary of those of `splits` that exist.

        Args:
            problems: A list that collects the errors of unreadable files. Without it, the data must be fit to train on.
        """
        needs_train = problems is None or not any(self.samples[split] for split in splits)
        present = [split for split in splits if self.samples[split] or (split == "train" and needs_train)]
        self._check_labels({split: self.chips(split, problems) for split in present}, problems)
        texts = []
        for source in self.sources:
            labelled = {split: self._labelled_chips(source, split) for split in present if source.samples[split]}
            if labelled:
                texts.append(summarize(source, labelled))
            if source.labeller:
                texts.append(summarize_pseudo_labels(source))
        if self.draws_unlabelled:
            texts.append(f"The mean teacher learns from {len(self._unlabelled_chips.samples)} images with no labels.")
        return "\n\n".join(texts)

    def _labelled_chips(self, source: Source, split: Split) -> FileChips:
        return next(part.chips for part in self._parts[split] if part.source is source)

    def _check_labels(self, chips: Mapping[Split, Chips], problems: list[str] | None) -> None:
        """Raise if no file is readable or the training labels have one class. Warn if they have no background."""
        if problems and not any(map(len, chips.values())):
            others = len(set(problems)) - 1
            more = f" The other {others} file(s) cannot be used either." if others else ""
            raise ZooError(problems[0] + more)
        if "train" not in chips:
            return
        warning = background_warning(chips["train"])
        num_classes = np.count_nonzero(chips["train"].counts.sum(axis=0))
        if num_classes < 2 and not problems:
            advice = warning or "Check that the labels lie on the images, and what the description ignores."
            raise ZooError(
                f"{self.root}: the training labels hold one class only, so there is nothing to tell apart. {advice}"
            )
        if warning:
            warn(f"{self.root}: {warning}")
