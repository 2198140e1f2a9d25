"""A teacher's labels for the training images. Each image is labelled once, and its mask is kept for later runs."""

import hashlib
import math
import random
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import torch
from pydantic import Field

from zoo.data.datasets.description import DatasetConfig, StandsFor, as_model_reads
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.geo.rasters import open_dataset, small_gdal_cache
from zoo.geo.scene import Scene
from zoo.geo.sources import source_files
from zoo.hub.catalog import resolve
from zoo.hub.config import read_config
from zoo.hub.loading import load
from zoo.inference.outputs import class_map
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.inference.scenes import choose_zoom
from zoo.utils.errors import ZooError, some, suggest, warn
from zoo.utils.files import staged
from zoo.utils.info import NODATA
from zoo.utils.progress import progress
from zoo.utils.settings import OneOrMore, Settings

_TILE_SLACK = 1.2


class SecondTeacher(Settings):
    """A model that overrules the teacher on some classes, for imagery in which the teacher misses them.

    Attributes:
        classes: Its classes that count → the teacher's names for them.
        images: Patterns of the ids of the images that it labels.
    """

    model: str
    classes: dict[str, str]
    images: OneOrMore[str] = Field(default=["*"])


class PseudoLabels(Settings):
    """The `pseudo_labels` section of a recipe.

    Attributes:
        model: The teacher: anything that `zoo.load` takes.
        confidence: The least probability at which its answer counts.
        stands_for: For each of its classes that the student lacks, the set of the student's classes that it means.
        stands_for_in: A pattern of image ids → exceptions to `stands_for`, where the kind of scene is known.
        second_teacher: Overrules it on some classes.
        folder: Where its masks are kept. None for `nadir-zoo-labels` in torch's hub folder.
    """

    model: str
    confidence: float = Field(default=0.7, ge=0, le=1)
    stands_for: StandsFor = Field(default_factory=dict)
    stands_for_in: dict[str, StandsFor] = Field(default_factory=dict)
    second_teacher: SecondTeacher | None = None
    folder: str | None = None


def warn_of_idle_patterns(settings: PseudoLabels, ids: Sequence[str]) -> None:
    """A pattern that matches none of the training images' `ids` would otherwise do nothing, in silence."""
    patterns = [*settings.stands_for_in, *(settings.second_teacher.images if settings.second_teacher else ())]
    for pattern in patterns:
        if not any(fnmatchcase(image_id, pattern) for image_id in ids):
            warn(f"pseudo_labels: {pattern!r} matches no image. Their ids are like {some(ids[:: len(ids) // 3 + 1])}.")


class PseudoLabeller:
    """Maps images with the teacher, unless it has mapped them in the same way before."""

    def __init__(self, settings: PseudoLabels, device: str) -> None:
        self._settings, self._device = settings, device
        self._config = read_config(Path(resolve(settings.model)))
        self._folder = Path(settings.folder or Path(torch.hub.get_dir(), "nadir-zoo-labels"))
        self._predictor: Predictor | None = None
        self._options: PredictOptions | None = None
        self.classes = self._config.info.classes
        self.stands_for, self.stands_for_in = settings.stands_for, settings.stands_for_in
        self._overruling = _Overruling(settings, self.classes, device) if settings.second_teacher else None

    def label(self, samples: Sequence[Sample], description: DatasetConfig) -> list[Path]:
        masks = self._teachers_masks(samples, description)
        return self._overruling.apply(masks, samples, description) if self._overruling else masks

    def _teachers_masks(self, samples: Sequence[Sample], description: DatasetConfig) -> list[Path]:
        description = as_model_reads(description, self._config.info)
        paths = [self._path(sample, description) for sample in samples]
        # In a random order, processes that share the folder share the work.
        jobs = random.SystemRandom().sample(list(zip(samples, paths, strict=True)), len(paths))
        with torch.random.fork_rng(devices=[]):  # so that a run draws the same, whether or not it loads the teacher
            for sample, path in progress(jobs, desc=f"Labelling {description.name}", unit="image"):
                if not path.is_file():
                    self._write(sample, description, path)
        self._predictor = self._options = None
        return paths

    def _path(self, sample: Sample, description: DatasetConfig) -> Path:
        """The mask's file, named by a hash of all that decides the mask, so that it is never stale."""
        info = self._config.info
        keys = {"band_numbers", "value_range", "scale_offset", "nodata", "resolution", "resize_images"}
        files = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in source_files(sample.image)]
        teacher = (self._config.sha256, info.resolution, info.resolution_range, info.tile, self._settings.confidence)
        return self._folder / _file_name((teacher, description.model_dump(include=keys), sample.image.name, files))

    def _write(self, sample: Sample, description: DatasetConfig, path: Path) -> None:
        with (
            small_gdal_cache(),
            Pair(replace(sample, region=None), description) as pair,
            staged(path) as temporary,
            class_map(temporary, pair.scene, self._config.info) as write,
        ):
            for block in self._predictor_for(pair.scene, description.resolution).blocks(pair.scene):
                is_sure = block.probabilities().max(axis=0) >= self._settings.confidence
                write(np.where(is_sure, block.labels, np.uint8(NODATA))[None], block.window)

    def _predictor_for(self, scene: Scene, resolution: float | None) -> Predictor:
        """A predictor whose tiles divide the image evenly, with no overlap, which would double a small image's work."""
        info = self._config.info
        zoom = choose_zoom((resolution, resolution) if resolution else None, info, scene.name)[0]
        side = max(scene.shape) * zoom
        tile = math.ceil(side / math.ceil(side / (_TILE_SLACK * info.tile)))
        options = PredictOptions(
            tile=max(tile, 32), overlap=0, resolution=resolution, runtime="torch", device=self._device
        )
        if self._predictor is None or options != self._options:
            self._predictor, self._options = Predictor(load(self._settings.model), options), options
        return self._predictor


class _Overruling:
    """Lays a second teacher's classes over the first one's masks."""

    def __init__(self, settings: PseudoLabels, first_classes: list[str], device: str) -> None:
        second = settings.second_teacher
        assert second is not None
        self._patterns = second.images
        self._labeller = PseudoLabeller(
            PseudoLabels(model=second.model, confidence=settings.confidence, folder=settings.folder), device
        )
        self._values = {
            _value_of(name, self._labeller.classes, second.model): _value_of(first_name, first_classes, settings.model)
            for name, first_name in second.classes.items()
        }

    def apply(self, masks: list[Path], samples: Sequence[Sample], description: DatasetConfig) -> list[Path]:
        chosen = [sample for sample in samples if any(fnmatchcase(sample.id, glob) for glob in self._patterns)]
        labelled = zip(chosen, self._labeller.label(chosen, description), strict=True)
        second_masks = {sample.id: mask for sample, mask in labelled}
        return [
            self._merged(mask, second_masks[sample.id]) if sample.id in second_masks else mask
            for mask, sample in zip(masks, samples, strict=True)
        ]

    def _merged(self, first: Path, second: Path) -> Path:
        path = first.with_name(_file_name((first.name, second.name, sorted(self._values.items()))))
        if path.is_file():
            return path
        with (
            staged(path) as temporary,
            open_dataset(first) as below,
            open_dataset(second) as above,
            open_dataset(temporary, "w", **below.profile) as merged,
        ):
            for _, window in below.block_windows(1):
                labels, overruling = below.read(window=window), above.read(window=window)
                for value, first_value in self._values.items():
                    labels[overruling == value] = first_value
                merged.write(labels, window=window)
        return path


def _value_of(name: str, classes: list[str], model: str) -> int:
    if name not in classes:
        raise ZooError(f"second_teacher.classes names {name!r}, which is no class of {model}. {suggest(name, classes)}")
    return classes.index(name)


def _file_name(facts: object) -> str:
    return f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}.tif"
