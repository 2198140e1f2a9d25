"""Reading an image together with its labels."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from rasterio.windows import Window

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.samples import Sample
from zoo.data.labels.boxes import boxes_in, boxes_of_mask, read_boxes
from zoo.data.labels.classes import outside_label
from zoo.data.labels.formats import is_listing
from zoo.data.labels.masks import AlignedMask, ClassMasks, MaskReader
from zoo.data.labels.polygons import burn_layers, burn_outlines
from zoo.geo.rasters import open_raster, reading_unit, resample
from zoo.geo.scene import Scene
from zoo.ops.boxes import Boxes
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, ValueRanges


class Pair(ExitStack):
    """An open sample: its `scene`, and labels on the same grid. Use it as a context manager.

    Args:
        value_range: The scene's scaling, if an earlier opening has already worked it out.

    Attributes:
        reading_unit: Height and width of the smallest block that can be decoded from both files.
        file_shape: Height and width of the scene, before it was cut to the sample's region.
        boxes: If the sample is boxed, its boxes in the scene's pixels; the labels are then the filled boxes.
        repairs: How many boxes were "clipped" and "dropped".
    """

    def __init__(self, sample: Sample, description: DatasetConfig, value_range: ValueRanges | None = None) -> None:
        super().__init__()
        self._labels: Callable[[Window], np.ndarray]
        self.boxes: Boxes | None = None
        self.repairs = Counter[str]()
        with ExitStack() as opened:
            scene = Scene(
                sample.image,
                description.bands,
                description.band_numbers,
                value_range or description.value_range,
                range_tags=None if value_range else description.scale_offset,
                nodata=description.nodata,
            )
            self.scene = opened.enter_context(scene)
            self.value_range, self.reading_unit = self.scene.value_range, self.scene.reading_unit
            if not sample.labelled:
                self._labels = lambda window: np.full((window.height, window.width), NODATA, np.uint8)
            elif sample.has_mask:
                masks = [opened.enter_context(open_raster(path)) for path in sample.label_files]
                self.reading_unit = np.max([self.reading_unit, *map(reading_unit, masks)], axis=0).tolist()
                if self.scene.shape != masks[0].shape and description.resize_images:
                    self.scene = opened.enter_context(_resized(self.scene, masks[0].shape))
                if sample.class_files:
                    self._labels = ClassMasks(masks, sample, self.scene, description)
                else:
                    read = MaskReader(masks[0], sample.labels, description)
                    self._labels = AlignedMask(masks[0], sample.labels, read, self.scene, sample.shared)
            elif not sample.boxed:
                burn = burn_outlines if is_listing(sample.labels) else burn_layers
                self._labels = burn(sample, self.scene, description)
            if sample.boxed:
                self._take_boxes(sample, description)
            self.file_shape = self.scene.shape
            if sample.region:
                self.scene.restrict(sample.region)
                self.boxes = self.boxes and boxes_in(self.boxes, sample.region)
            self.push(opened.pop_all())

    def _take_boxes(self, sample: Sample, description: DatasetConfig) -> None:
        background, unlabelled = outside_label(description), None
        if background == NODATA:
            raise ZooError(f"{description.name}: boxes need a class for what lies outside them. Set `outside` to one.")
        if sample.has_mask:
            mask = self.labels()
            boxes, unlabelled = boxes_of_mask(mask, background), mask == NODATA
        else:
            boxes, self.repairs = read_boxes(sample, self.scene, description)

        def filled(window: Window) -> np.ndarray:
            labels = boxes_in(boxes, window).filled((window.height, window.width), background).astype(np.uint8)
            return labels if unlabelled is None else np.where(unlabelled[window.toslices()], np.uint8(NODATA), labels)

        self._labels, self.boxes = filled, boxes.only(boxes.labels != NODATA)

    def labels(self, window: Window | None = None) -> np.ndarray:
        """Uint8 h×w class indices, with 255 where there is none."""
        return self._labels(self.scene.in_file(window))

    def read(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Float32 C×h×w pixels in 0..1, and `labels` with 255 also where the image has no data."""
        pixels, valid = self.scene.read(window)
        return pixels, np.where(valid, self.labels(window), np.uint8(NODATA))


def _resized(scene: Scene, shape: tuple[int, int]) -> Scene:
    pixels, valid = scene.read()
    pixels[:, ~valid] = np.nan
    return Scene(resample(pixels, shape).transpose(1, 2, 0), scene.band_names, range(1, len(pixels) + 1), (0, 1))
