"""Reading a sample: an image and its labels on the same grid."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from rasterio.windows import Window

from zoo.data.config import DatasetConfig
from zoo.data.labels.classes import outside_index
from zoo.data.labels.masks import AlignedMask, MaskReader, PerClassMasks
from zoo.data.labels.objects import ObjectRasterizer, Objects, read_objects
from zoo.data.labels.shapes import boxes_from_mask, crop_boxes, open_shapes, read_boxes
from zoo.data.samples import Sample
from zoo.geo.rasters import block_shape, open_raster, resample
from zoo.geo.scene import Scene
from zoo.ops.boxes import Boxes
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, ValueRanges

LabelReader = Callable[[Window], np.ndarray]
"""Takes a window of the image's file, and returns uint8 h×w class indices, with 255 where there is none."""


class SampleReader(ExitStack):
    """Reads windows of a sample's image and labels, whatever their format. Use it as a context manager.

    Args:
        value_range: The scene's scaling, if an earlier reader has already estimated it.

    Attributes:
        scene: The image, restricted to the sample's region.
        reading_unit: Height and width of the smallest block that can be decoded from both files.
        file_shape: Height and width of the whole image.
        boxes: If the sample is boxed, its boxes in the scene's pixels. The labels are then the filled boxes.
        objects: If its shapes are read as objects, those, in the pixels of the whole image.
        repairs: How many boxes were "clipped" and "dropped".
    """

    def __init__(self, sample: Sample, description: DatasetConfig, value_range: ValueRanges | None = None) -> None:
        super().__init__()
        self.boxes: Boxes | None = None
        self.objects: Objects | None = None
        self.repairs = Counter[str]()
        try:
            self._open(sample, description, value_range)
        except BaseException:
            self.close()
            raise

    def labels(self, window: Window | None = None) -> np.ndarray:
        """Return uint8 h×w class indices, with 255 where there is none."""
        return self._read_labels(self.scene.file_window(window))

    def read(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return float32 C×h×w pixels in 0..1, and `labels` with 255 also where the image has no data."""
        pixels, valid = self.scene.read(window)
        return pixels, np.where(valid, self.labels(window), np.uint8(NODATA))

    def _open(self, sample: Sample, description: DatasetConfig, value_range: ValueRanges | None) -> None:
        scene = Scene(
            sample.image,
            description.bands,
            description.band_numbers,
            value_range or description.value_range,
            range_tags=None if value_range else description.scale_offset,
            nodata=description.nodata,
        )
        self.scene = self.enter_context(scene)
        self.value_range = self.scene.value_range
        self.block_shape = self.scene.block_shape

        self._read_labels: LabelReader
        if not sample.labelled:
            self._read_labels = _no_labels
        elif sample.has_mask:
            self._read_labels = self._open_masks(sample, description)
        elif description.objects:
            self.objects = read_objects(sample, self.scene, description)
            self._read_labels = ObjectRasterizer(self.objects, outside_index(description))
        elif not sample.boxed:
            self._read_labels = open_shapes(sample, self.scene, description)
        if sample.boxed and not description.objects:
            self._read_labels = self._open_boxes(sample, description)

        self.file_shape = self.scene.shape
        if sample.region:
            self.scene.restrict(sample.region)
            if self.boxes is not None:
                self.boxes = crop_boxes(self.boxes, sample.region)

    def _open_masks(self, sample: Sample, description: DatasetConfig) -> LabelReader:
        masks = [self.enter_context(open_raster(path)) for path in sample.label_files]
        units = [self.block_shape, *map(block_shape, masks)]
        self.block_shape = np.max(units, axis=0).tolist()
        if description.resize_images and self.scene.shape != masks[0].shape:
            self.scene = self.enter_context(_resize(self.scene, masks[0].shape))
        if sample.class_files:
            return PerClassMasks(masks, sample, self.scene, description)
        read = MaskReader(masks[0], sample.labels, description)
        return AlignedMask(masks[0], sample.labels, read, self.scene, sample.shared)

    def _open_boxes(self, sample: Sample, description: DatasetConfig) -> LabelReader:
        background = outside_index(description)
        if background == NODATA:
            raise ZooError(f"{description.name}: boxes need a class for what lies outside them. Set `outside` to one.")
        is_unlabelled = None
        if sample.has_mask:
            mask = self.labels()
            boxes = boxes_from_mask(mask, background)
            is_unlabelled = mask == NODATA
        else:
            boxes, self.repairs = read_boxes(sample, self.scene, description)
        self.boxes = boxes.select(boxes.labels != NODATA)

        def fill_boxes(window: Window) -> np.ndarray:
            labels = crop_boxes(boxes, window).filled((window.height, window.width), background).astype(np.uint8)
            if is_unlabelled is not None:
                labels[is_unlabelled[window.toslices()]] = NODATA
            return labels

        return fill_boxes


def _no_labels(window: Window) -> np.ndarray:
    return np.full((window.height, window.width), NODATA, np.uint8)


def _resize(scene: Scene, shape: tuple[int, int]) -> Scene:
    """Return the whole scene, resampled in memory to this height and width."""
    pixels, valid = scene.read()
    pixels[:, ~valid] = np.nan
    resized = resample(pixels, shape).transpose(1, 2, 0)
    return Scene(resized, scene.band_names, range(1, len(pixels) + 1), (0, 1))
