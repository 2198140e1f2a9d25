"""The segmentation protocol: every labelled pixel of whole images, mapped as `zoo predict` maps them.

Predictions come from a model, or from a folder of masks that another program wrote. A dataset with `places` is scored
on one binary target per place.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rasterio.windows import Window
from scipy import ndimage

from zoo.data.config import DatasetConfig, LabelClass
from zoo.data.labels.classes import find_legend
from zoo.data.labels.masks import MaskReader, is_color, read_codes
from zoo.data.labels.shapes import crop_boxes
from zoo.data.layouts import is_raster
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.evaluation.dataset import ClassMatch, has_placeholder_names
from zoo.geo.gdal import Dataset
from zoo.geo.rasters import iter_windows, limit_gdal_cache, open_raster, pad_window, window_slices
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.inference.runtime import Model
from zoo.metrics.confusion import Scores, fill_box_extents, mean_of_defined, score
from zoo.utils.errors import ZooError, format_list, warn
from zoo.utils.info import NODATA
from zoo.utils.names import lookup_class
from zoo.utils.progress import progress

Predict = Callable[[Sample, SampleReader], Iterator[tuple[Window, np.ndarray]]]
"""Yields windows that cover an open sample once, each with its predictions as the dataset's class indices."""
Scorer = Callable[[np.ndarray], Scores]
MaskLegend = tuple[LabelClass, ...]

BOUNDARY_RADIUS = 3
# With fewer images than this, the bootstrap resamples blocks of the images.
MIN_BOOTSTRAP_IMAGES = 8
BOOTSTRAP_BLOCK = 128
MASK_WINDOW = 1024


def evaluate_model(
    model: Model, samples: Sequence[Sample], config: DatasetConfig, options: dict[str, Any]
) -> tuple[np.ndarray, Scorer]:
    """Map the samples. Return N×D counts by image or block, and the function that scores any sum of those rows."""
    if config.places:
        return _count_places(_predict_place_targets(model, config, options), samples, config)
    match = ClassMatch(config, model.info.classes)
    predictor = build_predictor(model, config.resolution, options)

    def predict(sample: Sample, pair: SampleReader) -> Iterator[tuple[Window, np.ndarray]]:
        table = match.lookup(sample.id)
        for block in predictor.blocks(pair.scene):
            yield block.window, table[pair.labels(block.window), block.labels]

    counts = _count_pixels(predict, samples, config, len(match.classes))
    return counts, partial(_score_pixels, classes=match.classes, unscored=match.unscored)


def evaluate_masks(folder: Path, samples: Sequence[Sample], config: DatasetConfig) -> tuple[np.ndarray, Scorer]:
    """As `evaluate_model`, for a folder of predicted masks."""
    masks = PredictedMasks(folder, samples, config)
    if config.places:
        return _count_places(masks.read, samples, config)
    counts = _count_pixels(masks.read, samples, config, len(masks.classes))
    return counts, partial(_score_pixels, classes=masks.classes, unscored=masks.unscored)


def build_predictor(model: Model, resolution: float | None, options: dict[str, Any]) -> Predictor:
    """Build a predictor for scoring. It defaults to fp32, so that a score does not depend on the machine."""
    options = {"precision": "fp32", "resolution": resolution, **options}
    return Predictor(model, PredictOptions.parse(options, "evaluate"))


def _count_pixels(predict: Predict, samples: Sequence[Sample], config: DatasetConfig, num_classes: int) -> np.ndarray:
    """Return N×2K² counts by image or block: a confusion matrix of all pixels, then one of those near boundaries."""
    if samples[0].boxed:
        warn(f"{config.name}: has boxes and no masks, so the scores are those of the objects' extents.")
    by_block = len(samples) < MIN_BOOTSTRAP_IMAGES
    matrices: dict[object, np.ndarray] = defaultdict(lambda: np.zeros((2, num_classes**2), np.int64))
    for index, sample in enumerate(progress(samples, desc="Scoring", unit="image")):
        with limit_gdal_cache(), SampleReader(sample, config) as pair:
            # A large scene gets larger blocks, so that their matrices stay few.
            scene_side = math.isqrt(math.prod(pair.scene.shape))
            block_side = BOOTSTRAP_BLOCK * max(scene_side // (16 * BOOTSTRAP_BLOCK), 1)
            for window, predicted in predict(sample, pair):
                if pair.boxes:
                    predicted = fill_box_extents(predicted, crop_boxes(pair.boxes, window))
                truth, near_boundary = _read_truth(pair, window)
                cells = truth.astype(int) * num_classes + predicted
                valid = (truth != NODATA) & (predicted != NODATA)
                boundary = valid & near_boundary & (not sample.boxed)
                for part in iter_windows(window.height, window.width, BOOTSTRAP_BLOCK):
                    row, column = window.row_off + part.row_off, window.col_off + part.col_off
                    unit = (index, row // block_side, column // block_side) if by_block else index
                    span = part.toslices()
                    matrices[unit][0] += np.bincount(cells[span][valid[span]], minlength=num_classes**2)
                    matrices[unit][1] += np.bincount(cells[span][boundary[span]], minlength=num_classes**2)
    rows = [matrix.ravel() for matrix in matrices.values() if matrix.any()]
    if not rows:
        raise ZooError(f"{config.name}: every pixel of the split's masks is ignored. Check the description.")
    return np.stack(rows)


def _read_truth(pair: SampleReader, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return a window's labels, and which pixels have another value, 255 included, within `BOUNDARY_RADIUS`."""
    padded = pad_window(window, BOUNDARY_RADIUS, pair.scene.shape)
    labels = pair.labels(padded)
    size = 2 * BOUNDARY_RADIUS + 1
    near_boundary = ndimage.maximum_filter(labels, size) != ndimage.minimum_filter(labels, size)
    inner = window_slices(window, padded)
    return labels[inner], near_boundary[inner]


def _score_pixels(counts: np.ndarray, classes: Sequence[str], unscored: Sequence[str]) -> Scores:
    all_pixels, boundary = torch.from_numpy(counts).view(2, len(classes), -1)
    return score(all_pixels, classes, unscored, boundary)


def _place_name(sample: Sample) -> str:
    return sample.id.partition("/")[0]


def _predict_place_targets(model: Model, config: DatasetConfig, options: dict[str, Any]) -> Predict:
    """Map each image at its place's pixel size, to 1 where the model finds that place's target and 0 elsewhere."""
    predictors, tables = {}, {}
    for name, place in config.places.items():
        is_target = [class_name in place.target for class_name in model.info.classes]
        if not any(is_target):
            raise ZooError(
                f"{config.name}: {name} is scored on {' or '.join(place.target)}, and the model has no such "
                "class. Score a model that has one, or a folder of predicted masks."
            )
        predictors[name] = build_predictor(model, place.resolution, options)
        tables[name] = np.arange(NODATA + 1, dtype=np.uint8)
        tables[name][: len(is_target)] = is_target

    def predict(sample: Sample, pair: SampleReader) -> Iterator[tuple[Window, np.ndarray]]:
        name = _place_name(sample)
        for block in predictors[name].blocks(pair.scene):
            yield block.window, tables[name][block.labels]

    return predict


def _count_places(predict: Predict, samples: Sequence[Sample], config: DatasetConfig) -> tuple[np.ndarray, Scorer]:
    """Return N×4P counts for P places, with each 2×2 confusion matrix in the columns of its place, and their scorer."""
    for sample in samples:
        if _place_name(sample) not in config.places:
            raise ZooError(f"{sample.image}: is in none of the places of {config.name}. Add its place, or skip it.")
    rows = []
    for index, name in enumerate(config.places):
        place_samples = [sample for sample in samples if _place_name(sample) == name]
        if not place_samples:
            raise ZooError(f"{config.name}: the split has no image of {name}. Give a folder with every place.")
        matrices = _count_pixels(predict, place_samples, config, num_classes=2)[:, :4]
        counts = np.zeros((len(matrices), len(config.places), 4), np.int64)
        counts[:, index] = matrices
        rows.append(counts.reshape(len(matrices), -1))
    return np.concatenate(rows), partial(_score_places, config=config)


def _score_places(counts: np.ndarray, config: DatasetConfig) -> Scores:
    """Return the means over the places. `classes` holds the scores of each place's target, by the place's name."""
    matrices = torch.from_numpy(counts).view(-1, 2, 2)
    names = config.class_names
    targets = {
        place: score(matrix, names).classes[names[1]] for place, matrix in zip(config.places, matrices, strict=True)
    }
    pooled = score(matrices.sum(dim=0), names)
    return Scores(
        miou=mean_of_defined([target.iou for target in targets.values()]),
        mean_f1=mean_of_defined([target.f1 for target in targets.values()]),
        overall_accuracy=pooled.overall_accuracy,
        classes=targets,
        confusion=pooled.confusion,
    )


class PredictedMasks:
    """A folder of predicted masks, each named for its image's id or stem.

    Masks that name their classes are matched by name. Others hold class indices from 0, or the dataset's colours.

    Attributes:
        classes, unscored: As in `ClassMatch`.
    """

    def __init__(self, folder: Path, samples: Sequence[Sample], config: DatasetConfig) -> None:
        self._config = config
        self._paths = _find_masks(folder, samples)
        self._legends: dict[str, MaskLegend] = {}
        distinct: dict[MaskLegend, MaskLegend] = {}  # so that thousands of masks share one object
        for sample_id, path in progress(self._paths.items(), desc="Reading legends", unit="mask"):
            with open_raster(path) as dataset:
                legend = tuple(find_legend(dataset, path, folder))
            self._legends[sample_id] = distinct.setdefault(legend, legend)

        self._matches = {
            legend: ClassMatch(config, _legend_names(legend, config), f"the masks in {folder} have")
            for legend in distinct
            if legend and not config.places
        }
        widest = max(self._matches.values(), key=lambda match: len(match.classes), default=None)
        self.classes = widest.classes if widest else config.class_names
        self.unscored = widest.unscored if widest else config.unscored

    def read(self, sample: Sample, pair: SampleReader) -> Iterator[tuple[Window, np.ndarray]]:
        """Yield windows that cover the sample, each with the mask's values as the dataset's class indices."""
        path, legend = self._paths[sample.id], self._legends[sample.id]
        names = [label.name for label in legend] if legend else self._config.class_names
        table = self._lookup(sample, legend)
        with open_raster(path) as dataset:
            if dataset.shape != pair.file_shape:
                height, width = pair.file_shape
                raise ZooError(
                    f"{path}: is {dataset.width}×{dataset.height} pixels, and its truth is {width}×{height}. "
                    "Predict at that size."
                )
            read_indices = self._reader(dataset, path, legend)
            for window in iter_windows(*pair.scene.shape, MASK_WINDOW):
                predicted = read_indices(pair.scene.file_window(window))
                truth = pair.labels(window)
                scored = pair.scene.valid(window) & (truth != NODATA)
                # If invalid values were ignored, a mask could raise its score by skipping what is hard.
                invalid = scored & ((predicted < 0) | (predicted >= len(names)))
                if invalid.any():
                    raise ZooError(
                        f"{path}: has the value {predicted[invalid][0]} on labelled ground. Give each pixel a class "
                        f"from 0 to {len(names) - 1}, in this order: {', '.join(names)}."
                    )
                yield window, table[truth, np.where(scored, predicted, NODATA)]

    def _reader(self, dataset: Dataset, path: Path, legend: MaskLegend) -> Callable[[Window], np.ndarray]:
        """Return a function that reads indices into the legend or, if that is empty, into the dataset's classes."""
        if legend:
            return MaskReader(dataset, path, DatasetConfig.parse({"classes": legend, "stray": "ignore"}, path))
        defaults = DatasetConfig()
        if is_color(dataset, defaults):
            return MaskReader(dataset, path, self._config.model_copy(update={"mask_form": "plain"}))
        return lambda window: read_codes(dataset, path, window, defaults).astype(np.int64)

    def _lookup(self, sample: Sample, legend: MaskLegend) -> np.ndarray:
        """Return a 256×256 table from a true label and a mask's index to the label that counts as predicted."""
        if legend in self._matches:
            return self._matches[legend].lookup(sample.id)
        row = np.arange(NODATA + 1, dtype=np.uint8)
        place = self._config.places.get(_place_name(sample))
        if legend and place:
            targets = [*place.target, self._config.class_names[1]]
            is_target = [lookup_class(label.name, targets) is not None for label in legend]
            if any(is_target):
                row[: len(legend)] = is_target
            elif len(legend) != 2:
                raise ZooError(f"{self._paths[sample.id]}: has no class {place.target[0]!r}. Give maps that have one.")
        return np.broadcast_to(row, (NODATA + 1, NODATA + 1))


def _find_masks(folder: Path, samples: Sequence[Sample]) -> dict[str, Path]:
    """Find each sample's mask by its id, or else by its stem if that is unique on both sides."""
    files = [path for path in sorted(folder.rglob("*")) if is_raster(path)]
    mask_stems = Counter(path.stem for path in files)
    image_stems = Counter(sample.image.stem for sample in samples)
    by_id = {path.relative_to(folder).with_suffix("").as_posix(): path for path in files}
    by_stem = {path.stem: path for path in files if mask_stems[path.stem] == image_stems[path.stem] == 1}
    paths = {sample.id: by_id.get(sample.id, by_stem.get(sample.image.stem)) for sample in samples}
    missing = [f"{sample_id}.png" for sample_id, path in paths.items() if path is None]
    if missing:
        raise ZooError(f"{folder}: lacks {len(missing)} of the split's {len(paths)} masks. Add {format_list(missing)}.")
    return {sample_id: path for sample_id, path in paths.items() if path}


def _legend_names(legend: MaskLegend, config: DatasetConfig) -> list[str]:
    """Return the class names to score a legend by.

    If only one side has real names and both have equally many classes, they are paired by value, or else by order.
    """
    names = [label.name for label in legend]
    true_names = config.class_names
    if has_placeholder_names(names) == has_placeholder_names(true_names) or len(names) != len(true_names):
        return names
    values = [label.value or 0 for label in legend]
    if all(value in config.values for value in values):
        matched = [true_names[config.values[value]] for value in values]
    else:
        matched = true_names
    pairs = [f"{name} as {match}" for name, match in zip(names, matched, strict=True) if name != match]
    warn(f"{config.name}: only one of it and the maps names its classes. Scored {format_list(pairs)}.")
    return matched
