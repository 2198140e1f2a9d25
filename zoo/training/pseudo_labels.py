"""Pseudo-labels: a teacher model maps each training image once, and its masks are cached on disk for later runs."""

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

from zoo.data.config import DatasetConfig, StandsFor, adapt_to_model
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.geo.gdal import open_dataset
from zoo.geo.rasters import limit_gdal_cache
from zoo.geo.scene import Scene
from zoo.geo.sources import source_files
from zoo.hub.catalog import resolve
from zoo.hub.config import read_config
from zoo.hub.loading import load
from zoo.inference.outputs import class_map
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.inference.resolution import choose_zoom
from zoo.utils.errors import format_list, warn
from zoo.utils.files import stage_file
from zoo.utils.info import NODATA
from zoo.utils.names import find_class
from zoo.utils.progress import progress
from zoo.utils.settings import OneOrMore, Settings

# A tile may exceed the teacher's own size by this factor, if that saves a row of tiles.
MAX_TILE_FACTOR = 1.2
# The keys of a dataset description that change what the teacher sees.
IMAGERY_KEYS = {"band_numbers", "value_range", "scale_offset", "nodata", "resolution", "resize_images"}


class SecondTeacher(Settings):
    """A model that overrides the teacher on some classes, for imagery in which the teacher misses them.

    Attributes:
        classes: Maps each of its classes that counts to the teacher's name for it.
        images: Glob patterns of the ids of the images that it labels.
    """

    model: str
    classes: dict[str, str]
    images: OneOrMore[str] = Field(default=["*"])


class PseudoLabels(Settings):
    """The `pseudo_labels` section of a recipe.

    Attributes:
        model: The teacher: anything that `zoo.load` takes.
        confidence: The minimum probability of a pseudo-label. Pixels below it stay unlabelled.
        stands_for: For each of its classes that the student lacks, the set of the student's classes that it means.
        stands_for_in: Exceptions to `stands_for` by glob pattern of image ids, where the kind of scene is known.
        second_teacher: Overrides it on some classes.
        folder: The cache of masks. None for `nadir-zoo-labels` in torch's hub folder.
    """

    model: str
    confidence: float = Field(default=0.7, ge=0, le=1)
    stands_for: StandsFor = Field(default_factory=dict)
    stands_for_in: dict[str, StandsFor] = Field(default_factory=dict)
    second_teacher: SecondTeacher | None = None
    folder: str | None = None


def warn_of_unmatched_patterns(settings: PseudoLabels, image_ids: Sequence[str]) -> None:
    """Warn of each pattern that matches no training image, as it would silently do nothing."""
    patterns = list(settings.stands_for_in)
    if settings.second_teacher:
        patterns += settings.second_teacher.images
    examples = image_ids[:: len(image_ids) // 3 + 1]
    for pattern in patterns:
        if not any(fnmatchcase(image_id, pattern) for image_id in image_ids):
            warn(f"pseudo_labels: {pattern!r} matches no image. Their ids are like {format_list(examples)}.")


class PseudoLabeller:
    """Gives a DataModule the teacher's masks, with the second teacher's classes laid over them."""

    def __init__(self, settings: PseudoLabels, device: str) -> None:
        self._teacher = CachedTeacher(settings.model, settings, device)
        self.classes = self._teacher.info.classes
        self.stands_for = settings.stands_for
        self.stands_for_in = settings.stands_for_in

        self._second_teacher: CachedTeacher | None = None
        self._patterns: list[str] = []
        self._overrides: dict[int, int] = {}  # from the second teacher's class indices to the first's
        second = settings.second_teacher
        if second:
            self._second_teacher = CachedTeacher(second.model, settings, device)
            self._patterns = second.images
            for name, target in second.classes.items():
                index = find_class(name, self._second_teacher.info.classes, f"second_teacher.classes: {second.model}")
                self._overrides[index] = find_class(target, self.classes, f"second_teacher.classes: {settings.model}")

    def label(self, samples: Sequence[Sample], config: DatasetConfig) -> list[Path]:
        """Return the path of each sample's mask, and compute those that are not cached."""
        masks = self._teacher.label(samples, config)
        if self._second_teacher is None:
            return masks
        matching = [
            index
            for index, sample in enumerate(samples)
            if any(fnmatchcase(sample.id, pattern) for pattern in self._patterns)
        ]
        second_masks = self._second_teacher.label([samples[index] for index in matching], config)
        for index, second_mask in zip(matching, second_masks, strict=True):
            masks[index] = self._merge_masks(masks[index], second_mask)
        return masks

    def _merge_masks(self, first: Path, second: Path) -> Path:
        path = first.with_name(_cache_file_name((first.name, second.name, sorted(self._overrides.items()))))
        if path.is_file():
            return path
        with (
            stage_file(path) as temporary,
            open_dataset(first) as first_mask,
            open_dataset(second) as second_mask,
            open_dataset(temporary, "w", **first_mask.profile) as merged,
        ):
            for _, window in first_mask.block_windows(1):
                labels = first_mask.read(window=window)
                second_labels = second_mask.read(window=window)
                for second_value, value in self._overrides.items():
                    labels[second_labels == second_value] = value
                merged.write(labels, window=window)
        return path


class CachedTeacher:
    """Maps images with one model into the cache. The model is loaded only if a mask is missing."""

    def __init__(self, model: str, settings: PseudoLabels, device: str) -> None:
        saved = read_config(Path(resolve(model)))
        self.info = saved.info
        self._sha256 = saved.sha256
        self._model = model
        self._device = device
        self._confidence = settings.confidence
        self._folder = Path(settings.folder or Path(torch.hub.get_dir(), "nadir-zoo-labels"))
        self._predictor: Predictor | None = None
        self._options: PredictOptions | None = None

    def label(self, samples: Sequence[Sample], config: DatasetConfig) -> list[Path]:
        config = adapt_to_model(config, self.info)
        paths = [self._mask_path(sample, config) for sample in samples]
        # In a random order, processes that share the folder share the work.
        jobs = list(zip(samples, paths, strict=True))
        random.SystemRandom().shuffle(jobs)
        with torch.random.fork_rng(devices=[]):  # so that a run draws the same, whether or not it loads the teacher
            for sample, path in progress(jobs, desc=f"Labelling {config.name}", unit="image"):
                if not path.is_file():
                    self._write_mask(sample, config, path)
        self._predictor = self._options = None  # free the memory for training
        return paths

    def _mask_path(self, sample: Sample, config: DatasetConfig) -> Path:
        """Name the mask by a hash of all that determines it. Any change to this key empties users' caches."""
        teacher = (self._sha256, self.info.resolution, self.info.resolution_range, self.info.tile, self._confidence)
        files = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in source_files(sample.image)]
        key = (teacher, config.model_dump(include=IMAGERY_KEYS), sample.image.name, files)
        return self._folder / _cache_file_name(key)

    def _write_mask(self, sample: Sample, config: DatasetConfig, path: Path) -> None:
        with (
            limit_gdal_cache(),
            SampleReader(replace(sample, region=None), config) as pair,
            stage_file(path) as temporary,
            class_map(temporary, pair.scene, self.info) as write,
        ):
            for block in self._get_predictor(pair.scene, config.resolution).blocks(pair.scene):
                is_confident = block.probabilities().max(axis=0) >= self._confidence
                labels = np.where(is_confident, block.labels, np.uint8(NODATA))
                write(labels[None], block.window)

    def _get_predictor(self, scene: Scene, resolution: float | None) -> Predictor:
        """Return a predictor whose tiles divide the image evenly. Overlap would double the work on a small image."""
        pixel_size = (resolution, resolution) if resolution else None
        zoom, _ = choose_zoom(pixel_size, self.info, scene.name)
        side = max(scene.shape) * zoom
        tiles_per_side = math.ceil(side / (MAX_TILE_FACTOR * self.info.tile))
        tile = max(math.ceil(side / tiles_per_side), 32)
        options = PredictOptions(tile=tile, overlap=0, resolution=resolution, device=self._device)
        if self._predictor is None or options != self._options:
            self._predictor = Predictor(load(self._model), options)
            self._options = options
        return self._predictor


def _cache_file_name(key: object) -> str:
    return f"{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.tif"
