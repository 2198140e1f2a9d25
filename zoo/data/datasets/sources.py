"""One of the datasets that train together, and a teacher's labels for it."""

import fnmatch
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, model_validator

from zoo.data.datasets.description import SPLITS, DatasetConfig, StandsFor, read_description
from zoo.data.datasets.discovery import discover
from zoo.data.datasets.discovery.imagery import find_imagery
from zoo.data.datasets.samples import Sample, Samples, has_labels, unlabelled_images
from zoo.data.labels.captions import with_captions
from zoo.data.labels.classes import parse_set
from zoo.utils.info import NODATA
from zoo.utils.settings import Settings


class SourceSettings(Settings):
    """An entry of a recipe's `data.folders`. It may be written as its `dataset` alone.

    Attributes:
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
        weight: How often it is drawn, relative to the others. If no dataset has one, all labelled pixels count alike.
        resolution: Like `stands_for` and `stands_for_in`, it overrides the description's key of that name.
        seen_at: The least and greatest metres per pixel to resample its crops to, in place of `augment.zoom`.
        pseudo_labels: Whether the recipe's teacher, if it has one, labels its training images.
        edge_margin: For loosely drawn labels, how many pixels on each side of a boundary count as unlabelled.
        held_out: Whether its training images validate instead, to measure how the model does in a new place.
    """

    dataset: str | None = None
    weight: PositiveFloat | None = None
    resolution: PositiveFloat | None = None
    stands_for: StandsFor | None = None
    stands_for_in: dict[str, StandsFor] | None = None
    seen_at: tuple[PositiveFloat, PositiveFloat] | None = None
    pseudo_labels: bool = True
    edge_margin: NonNegativeInt = 0
    held_out: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_bare_name(cls, content: object) -> object:
        return {"dataset": content} if content is None or isinstance(content, str) else content


class Labeller(Protocol):
    """A teacher, whose `classes` may stand for sets of the student's."""

    classes: list[str]
    stands_for: StandsFor
    stands_for_in: dict[str, StandsFor]

    def label(self, samples: Sequence[Sample], description: DatasetConfig) -> list[Path]:
        """For each sample, a mask of its whole image, with 255 where the teacher is not sure."""


class Source:
    """A dataset's folder, with its whole description and its samples.

    Attributes:
        samples: The samples that have labels, by split.
        unlabelled: The training images without labels, if a `labeller` or a mean teacher can use them.
        notes: Messages for the user on what was guessed.
    """

    def __init__(
        self,
        root: Path,
        settings: SourceSettings,
        overrides: Mapping[str, object],
        captions: bool,
        labeller: Labeller | None,
        keeps_unlabelled: bool = False,
    ) -> None:
        self.settings = settings
        self.labeller = labeller if settings.pseudo_labels and not settings.held_out else None
        source_overrides = settings.model_dump(include={"resolution", "stands_for", "stands_for_in"}, exclude_none=True)
        description = read_description(root, settings.dataset).updated(**{**overrides, **source_overrides})
        self.samples: Samples = {split: [] for split in SPLITS}
        self.notes: list[str] = []
        self._keeps_unlabelled = (keeps_unlabelled or self.labeller is not None) and not settings.held_out
        if self._keeps_unlabelled and not has_labels(root, description):
            self.unlabelled = unlabelled_images(root, description)
            self.description = description.updated(**find_imagery(self.unlabelled, description, self.notes))
            return
        self.description, self.samples, self.notes = discover(
            root, description, warn_unpaired=not self._keeps_unlabelled
        )
        self.unlabelled = unlabelled_images(root, self.description) if self._keeps_unlabelled else []
        if settings.held_out:
            self.samples |= {"train": [], "val": self.samples["train"] + self.samples["val"]}
        if captions:
            self.samples = with_captions(root, self.description, self.samples)

    def keep_labels(self, fraction: float, seed: int) -> None:
        """Keep the labels of this share of the training images. With one seed, a larger share holds a smaller one."""
        train = self.samples["train"]
        ids = sorted({sample.id for sample in train})
        order = np.random.default_rng(seed).permutation(len(ids))
        kept = {ids[index] for index in order[: max(round(fraction * len(ids)), 1)]}
        self.samples = self.samples | {"train": [sample for sample in train if sample.id in kept]}
        self.notes.append(f"label_fraction keeps the labels of {len(kept)} of {len(ids)} training images.")
        if self._keeps_unlabelled:
            self.unlabelled += [
                Sample(sample.id, sample.image, sample.image, region=sample.region, labelled=False)
                for sample in train
                if sample.id not in kept
            ]

    def pseudo_labelled(self, samples: Sequence[Sample]) -> tuple[list[Sample], DatasetConfig]:
        """The samples with the teacher's masks for their labels, and a description that reads those."""
        assert self.labeller is not None
        masks = self.labeller.label(samples, self.description)
        taught = [
            replace(sample, labels=mask, labelled=True, shared=False, boxed=False, class_files=())
            for sample, mask in zip(samples, masks, strict=True)
        ]
        keys = {"name", "bands", "band_numbers", "value_range", "scale_offset", "nodata", "resize_images"}
        imagery = self.description.model_dump(include=keys)
        labels = {"classes": self.labeller.classes, "ignore": [NODATA]}
        sets = {"stands_for": self.labeller.stands_for, "stands_for_in": self.labeller.stands_for_in}
        return taught, DatasetConfig.parse(imagery | labels | sets, "pseudo_labels")


def set_words(description: DatasetConfig, image_id: str | None = None) -> dict[str, list[str]]:
    """What each class of a dataset stands for in one of its images. By default that is the class of its own name."""
    words = {name: [name] for name in description.class_names} | description.stands_for
    for pattern, exceptions in description.stands_for_in.items():
        if image_id is not None and fnmatch.fnmatchcase(image_id, pattern):
            words |= exceptions
    return words


def label_sets(description: DatasetConfig, classes: Sequence[str], image_id: str | None) -> tuple[frozenset[int], ...]:
    """For each class of a dataset, the indices of the model's `classes` that it stands for in one of its images."""
    words = set_words(description, image_id)
    return tuple(parse_set(words[name], classes, f"{description.name}: {name!r}") for name in description.class_names)
