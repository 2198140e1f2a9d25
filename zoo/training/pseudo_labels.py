"""A teacher's labels for the training images. Each image is labelled once, and its mask is kept for later runs."""

import hashlib
import math
import random
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from pydantic import Field

from zoo.core.files import staged
from zoo.core.info import NODATA
from zoo.core.progress import progress
from zoo.core.settings import Settings
from zoo.data.datasets.description import Description, StandsFor, as_model_reads
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.rasters import small_gdal_cache
from zoo.data.imagery.scene import Scene
from zoo.hub.catalog import resolve
from zoo.hub.config import read_config
from zoo.hub.loading import load
from zoo.inference.geotiff import class_map
from zoo.inference.predictor import Options, Predictor
from zoo.inference.resolution import choose_zoom

_TILE_SLACK = 1.2


class PseudoLabels(Settings):
    """The `pseudo_labels` section of a recipe.

    Attributes:
        model: The teacher: anything that `zoo.load` takes.
        confidence: The least probability at which its answer counts.
        stands_for: For each of its classes that the student lacks, the set of the student's classes that it means.
        stands_for_in: A pattern of image ids → exceptions to `stands_for`, where the kind of scene is known.
        folder: Where its masks are kept. None for `nadir-zoo-labels` in torch's hub folder.
    """

    model: str
    confidence: float = Field(default=0.7, ge=0, le=1)
    stands_for: StandsFor = Field(default_factory=dict)
    stands_for_in: dict[str, StandsFor] = Field(default_factory=dict)
    folder: str | None = None


class PseudoLabeller:
    """Maps images with the teacher, unless it has mapped them in the same way before."""

    def __init__(self, settings: PseudoLabels, device: str) -> None:
        self._settings, self._device = settings, device
        self._config = read_config(Path(resolve(settings.model)))
        self._folder = Path(settings.folder or Path(torch.hub.get_dir(), "nadir-zoo-labels"))
        self._predictor: Predictor | None = None
        self._options: Options | None = None
        self.classes = self._config.info.classes
        self.stands_for, self.stands_for_in = settings.stands_for, settings.stands_for_in

    def label(self, samples: Sequence[Sample], description: Description) -> list[Path]:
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

    def _path(self, sample: Sample, description: Description) -> Path:
        """The mask's file, named by a hash of all that decides the mask, so that it is never stale."""
        info, image = self._config.info, sample.image.stat()
        reading = description.model_dump(include={"band_numbers", "value_range", "resolution", "resize_images"})
        teacher = (self._config.sha256, info.resolution, info.resolution_range, info.tile, self._settings.confidence)
        facts = (teacher, reading, str(sample.image.resolve()), image.st_size, image.st_mtime_ns)
        return self._folder / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}.tif"

    def _write(self, sample: Sample, description: Description, path: Path) -> None:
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
        options = Options(tile=max(tile, 32), overlap=0, resolution=resolution, runtime="torch", device=self._device)
        if self._predictor is None or options != self._options:
            self._predictor, self._options = Predictor(load(self._settings.model), options), options
        return self._predictor
