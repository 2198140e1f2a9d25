"""A described dataset as a LightningDataModule."""

import math
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import lightning
import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor
from torch.utils.data import DataLoader

from zoo.data.datasets.description import SPLITS, DatasetConfig, LabelClass, LineWidth, Split, StandsFor, Stray
from zoo.data.datasets.samples import Sample, Samples, require_split
from zoo.data.datasets.sources import Labeller, Source, SourceSettings
from zoo.data.datasets.summary import missing_background, summarize, summarize_pseudo_labels
from zoo.data.loading.augmentation import Augmentation, cut_mix
from zoo.data.loading.chips import CAPTIONED_SHARE, Chips
from zoo.data.loading.crops import ChipNumbers, CropNumbers, Crops, ReadAhead, UnlabelledCrops, worker_options
from zoo.data.loading.joined import JoinedChips, Part, choose_classes, join_descriptions
from zoo.nn.devices import memory_format
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import MAX_CLASSES
from zoo.utils.settings import OneOrMore, Settings

DESCRIPTION_KEYS = ("ignore", "stray", "field", "outside", "line_width", "as_boxes", "stands_for")


class DataSettings(Settings):
    """The `data` section of a recipe.

    Attributes:
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
        folders: To train on several datasets at once: each one's folder under the root → its `SourceSettings`.
        classes: The model's classes, which those of the datasets stand for. By default the datasets' own.
        resolution: The model's metres per pixel, or the least and greatest. Other datasets are resampled as drawn.
        ignore: Like `stray`, `field`, `outside`, `line_width`, `as_boxes` and `stands_for`, it overrides the
            description's key.
        captions: Whether batches hold the dataset's natural captions, if it has any.
        label_fraction: The share of each dataset's training images that keep their labels. The seed picks them.
        batch_size: Crops per step, in each process.
        crop_size: The crops' side in pixels, or a list of one side per epoch; the last applies to later epochs.
        epoch_size: Crops per epoch. None for as many as cover the labelled pixels once.
        balance: From 0, which draws each class as often as it occurs, to 1, which draws all equally often.
        val_chips: Most chips of 256² pixels to validate on. None for all.
        workers: Loader processes. With none, a thread reads ahead.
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
    """Batches of {"image": float B×C×H×W in 0..1, "mask": int64 B×H×W, with 255 to ignore}.

    Where the labels are boxes, "mask" gives way to "boxes" (B×N×4×2 corners as x, y), their "labels" (B×N, with -1
    for padding), and "valid" (bool B×H×W, False for pixels to ignore). With `captions=True`, "captions" has a
    list of strings for each image. Where labels stand for sets of classes, masks hold S > K values, "class_sets"
    (bool B×S×K) tells which classes each value allows, and "dataset" names each image's dataset.

    Training batches are random crops. Validation and test batches are single chips of up to 256² pixels that
    cover their split once.

    Args:
        root: The dataset's folder.
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
            What no description says is worked out from the files.
        seed: Decides the crops.
        **settings: Like the other keywords, keys of a recipe's `data` section. `docs/training.md` explains each.

    Attributes:
        classes: The class names, in the order of the masks' values. No file is read until this, or `setup`, needs it.
        labeller: A teacher, which labels the training images.
        draws_unlabelled: Whether training batches also hold "unlabelled", B×C×H×W crops of the images with no labels
            and with no change of appearance, and "unlabelled_valid", bool B×H×W, which is False where they are padded.
        starting_classes: The classes of the model that a run starts from, which sets of classes may name.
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
        self.starting_classes: Sequence[LabelClass] = ()
        self._appearance = self.settings.augment.appearance()
        self._chips: dict[Split, Chips] = {}
        self._parts: dict[Split, list[Part]] = {}

    def setup(self, stage: str) -> None:
        """Read the split that this stage needs first, so that a faulty file stops a run before it begins."""
        if stage in ("fit", "test"):
            self.chips("train" if stage == "fit" else "test")

    @cached_property
    def sources(self) -> list[Source]:
        overrides = self.settings.model_dump(include=set(DESCRIPTION_KEYS), exclude_none=True)
        folders = self.settings.folders or {"": SourceSettings(dataset=self.settings.dataset)}
        sources = [
            Source(self.root / folder, entry, overrides, self.settings.captions, self.labeller, self.draws_unlabelled)
            for folder, entry in folders.items()
        ]
        if self.settings.label_fraction < 1:
            for source in sources:
                source.keep_labels(self.settings.label_fraction, self.seed)
        return sources

    @cached_property
    def samples(self) -> Samples:
        return {split: [sample for source in self.sources for sample in source.samples[split]] for split in SPLITS}

    @cached_property
    def description(self) -> DatasetConfig:
        """The data as the model sees it: several datasets are joined into one, in the model's classes."""
        parts = [source.description for source in self.sources]
        if not self.is_joined:
            return parts[0]
        return join_descriptions(parts, self.settings.classes or choose_classes(parts, self.starting_classes))

    @cached_property
    def classes(self) -> list[str]:
        return self.description.class_names

    @property
    def is_joined(self) -> bool:
        settings, first = self.settings, self.sources[0].description
        has_sets = settings.classes or first.stands_for or first.stands_for_in
        return bool(has_sets or settings.folders or settings.resolution or self.labeller)

    @property
    def stored_description(self) -> DatasetConfig:
        """The description to save as `dataset.yaml`. A single dataset's keeps its own classes and file patterns."""
        return self.description if self.settings.folders else self.sources[0].description

    def chips(self, split: Split, problems: list[str] | None = None) -> Chips:
        """The chips of a split. The first call checks every label, and raises or collects the `problems`."""
        if split not in self._chips:
            parts = [part for source in self.sources for part in self._read(source, split, problems)]
            if not parts:
                require_split(self.root, self.samples, split, f"Add a {split}/ folder, or list one under `splits`.")
            chips = parts[0].chips
            if self.is_joined:
                chips = JoinedChips(parts, self.description, self.settings.resolution_range)
            if not chips.counts.any() and not problems:
                raise ZooError(f"{self.root}: no pixel of the {split} split has a label. Check the description.")
            self._chips[split], self._parts[split] = chips, parts
        return self._chips[split]

    @cached_property
    def _unlabelled_chips(self) -> Chips:
        parts = [
            Part(source, Chips(source.unlabelled, source.description, self.settings.cache_mb, "unlabelled images"))
            for source in self.sources
            if source.unlabelled
        ]
        if not parts:
            raise ZooError(
                f"{self.root}: all its training images have labels, so mean_teacher has none to learn from. Add some "
                "with no labels, or give --data.label_fraction."
            )
        return (
            JoinedChips(parts, self.description, self.settings.resolution_range) if self.is_joined else parts[0].chips
        )

    def _read(self, source: Source, split: Split, problems: list[str] | None) -> Iterator[Part]:
        """A source's labelled images, and then those that only the teacher labels."""

        def chips_of(samples: Sequence[Sample], description: DatasetConfig) -> Chips:
            return Chips(samples, description, self.settings.cache_mb, split, problems)

        is_taught = split == "train" and source.labeller is not None
        if samples := source.samples[split]:
            chips = chips_of(samples, source.description)
            yield Part(source, chips, chips_of(*source.pseudo_labelled(samples)) if is_taught else None)
        if is_taught and source.unlabelled:
            yield Part(source, chips_of(*source.pseudo_labelled(source.unlabelled)))

    def summary(self, splits: Sequence[Split] = ("train", "val"), problems: list[str] | None = None) -> str:
        """A text report on those of `splits` that exist. With no list for `problems`, it must be fit to train on."""
        needs_train = problems is None or not any(self.samples[split] for split in splits)
        present = [split for split in splits if self.samples[split] or (split == "train" and needs_train)]
        chips = {split: self.chips(split, problems) for split in present}
        if problems and not any(map(len, chips.values())):
            others = len(set(problems)) - 1
            raise ZooError(problems[0] + (f" The other {others} file(s) cannot be used either." if others else ""))
        missing = missing_background(chips["train"]) if "train" in chips else ""
        if "train" in chips and np.count_nonzero(chips["train"].counts.sum(axis=0)) < 2 and not problems:
            advice = missing or "Check that the labels lie on the images, and what the description ignores."
            raise ZooError(
                f"{self.root}: the training labels hold one class only, so there is nothing to tell apart. {advice}"
            )
        if missing:
            warn(f"{self.root}: {missing}")
        texts = []
        for source in self.sources:
            labelled = {
                split: next(part.chips for part in self._parts[split] if part.source is source)
                for split in chips
                if source.samples[split]
            }
            if labelled:
                texts.append(summarize(source.description, labelled, source.notes))
            if source.labeller:
                texts.append(summarize_pseudo_labels(source))
        if self.draws_unlabelled:
            texts.append(f"The mean teacher learns from {len(self._unlabelled_chips.samples)} images with no labels.")
        return "\n\n".join(texts)

    def train_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        settings, chips = self.settings, self.chips("train")
        covering_batches = math.ceil(int(chips.counts.sum()) / (settings.crop_size[0] ** 2 * settings.batch_size))
        if (chips.boxes or chips.captions) and settings.augment.mix:
            raise ZooError(f"{self.root}: CutMix would make its boxes or captions wrong. Give --data.augment.mix 0.")
        smallest_area = min((math.prod(chips.shapes[index]) for index in chips.captions), default=0)
        if CAPTIONED_SHARE * smallest_area > max(settings.crop_size) ** 2:
            raise ZooError(
                f"{self.root}: a caption tells of a whole image, and no crop shows most of one. "
                f"Give --data.crop_size {math.isqrt(smallest_area)}, or caption smaller tiles."
            )
        epoch_size = settings.epoch_size or covering_batches * settings.batch_size
        drawing = epoch_size, settings.crop_size, settings.balance, settings.augment, self.seed
        crops = Crops(chips, *drawing)
        if self.draws_unlabelled:
            crops.unlabelled = UnlabelledCrops(self._unlabelled_chips, *drawing)
        sampler = CropNumbers(crops, *self._processes())
        return ReadAhead(crops, settings.batch_size, sampler=sampler, **worker_options(settings.workers))

    def val_dataloader(self) -> Any:
        return self._chip_loader("val", self.settings.val_chips) if self.samples["val"] else []

    def test_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        return self._chip_loader("test", None)

    def predict_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        """The chips of the test split, or with none those of the validation split."""
        return self._chip_loader("test" if self.samples["test"] else "val", None)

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
        return batch | {"image": batch["image"].contiguous(memory_format=memory_format(batch["image"].device))}
