"""The counts protocol: the objects that `zoo extract` finds, against any dataset of polygons, boxes or points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from zoo.analysis.extractor import ExtractOptions, Extractor
from zoo.data.config import DatasetConfig
from zoo.data.labels.objects import Objects
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.data.sources import class_set_terms
from zoo.evaluation.segmentation import build_predictor
from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import full_window, limit_gdal_cache, window_box
from zoo.inference.predictor import Predictor
from zoo.inference.runtime import Model
from zoo.metrics.objects import ObjectCounts, match_objects
from zoo.utils.info import NODATA
from zoo.utils.progress import progress


class Comparison(NamedTuple):
    """The objects of one of the model's classes in one sample, as polygons in its pixels.

    Attributes:
        labels: The dataset's class index of each true object. Several may stand for the model's one class.
        pairs: M×2 indices into (`predicted`, `truth`).
    """

    name: str
    predicted: np.ndarray
    truth: np.ndarray
    labels: np.ndarray
    pairs: np.ndarray

    @property
    def counts(self) -> ObjectCounts:
        return ObjectCounts(len(self.truth), len(self.predicted), len(self.pairs))

    def labels_found_once(self) -> np.ndarray:
        """Return the labels of the true objects that were matched, and hold no false object as well."""
        false = np.delete(self.predicted, self.pairs[:, 0])
        _, with_false = shapely.STRtree(self.truth).query(shapely.centroid(false), "intersects")
        return self.labels[np.setdiff1d(self.pairs[:, 1], with_false)]


@dataclass(frozen=True)
class CountScores:
    """The scores of a dataset's objects.

    Attributes:
        total: The numbers of `.true`, `.predicted` and `.matched` objects, with `.precision`, `.recall`, `.f1` and
            `.count_error` in percent.
        found_once: For each of the dataset's classes, the percentage of its objects that came out as exactly one.
    """

    total: ObjectCounts
    found_once: dict[str, float | None]

    def headline(self) -> dict[str, float]:
        """Return the scores, rounded. `count` is the number found, as a percentage of the true number."""
        total = self.total
        scores = {"f1": total.f1, "precision": total.precision, "recall": total.recall}
        scores["count"] = 100 + (total.count_error or 0)
        return {name: round(value or 0, 2) for name, value in scores.items()}


class ObjectComparer:
    """Extracts a dataset's kinds of object from its samples, and matches them to the labels."""

    def __init__(self, predictor: Predictor, config: DatasetConfig) -> None:
        self._predictor = predictor
        self._config = config
        terms = class_set_terms(config)
        self._labels: dict[str, list[int]] = {}
        for name in config.object_names:
            self._labels.setdefault(terms[name][0], []).append(config.class_names.index(name))
        options = ExtractOptions(split=True)
        self._extractors = {name: Extractor(predictor, name, options) for name in self._labels}

    def compare(self, reader: SampleReader) -> Iterator[Comparison]:
        """Yield a comparison for each of the model's classes that the dataset has objects of."""
        scene = reader.scene
        objects = self._read_truth(reader)
        blocks = list(self._predictor.blocks(scene))
        for name, extractor in self._extractors.items():
            predicted = extractor.trace(scene, blocks)
            is_kind = np.isin(objects.labels, self._labels[name])
            truth = objects.shapes[is_kind]
            pairs = _match(predicted, truth, objects.kind)

            # What was found where the labels say nothing is neither right nor false.
            is_false = np.ones(len(predicted), bool)
            is_false[pairs[:, 0]] = False
            ignored = shapely.union_all(objects.shapes[objects.labels == NODATA])
            is_kept = ~(is_false & shapely.intersects(ignored, shapely.centroid(predicted)))
            pairs[:, 0] = (np.cumsum(is_kept) - 1)[pairs[:, 0]]
            yield Comparison(name, predicted[is_kept], truth, objects.labels[is_kind], pairs)

    def _read_truth(self, reader: SampleReader) -> Objects:
        """Return the objects whose middles lie in the sample, in its pixels. Those of a mask are its regions."""
        if reader.objects is None:
            mask = reader.labels()
            regions = list(trace_regions(mask, np.ones(mask.shape, bool), full_window(mask.shape)))
            shapes, labels = zip(*regions, strict=True)
            return Objects(np.array(shapes, object), np.array(labels), "outlines")
        shapes, labels, kind = reader.objects
        window = reader.scene.file_window(None)
        is_inside = shapely.intersects(window_box(window), shapely.centroid(shapes))
        shifted = shapely.transform(shapes[is_inside], lambda points: points - (window.col_off, window.row_off))
        return Objects(shifted, labels[is_inside], kind)


def _match(predicted: np.ndarray, truth: np.ndarray, kind: str) -> np.ndarray:
    if kind != "points" or not len(truth):
        return match_objects(predicted, truth, "iou" if kind == "outlines" else "inside")
    left, _, right, _ = shapely.bounds(truth).T
    return match_objects(predicted, truth, "distance", max_distance=float(np.median(right - left)))


def count_samples(
    model: Model, samples: Sequence[Sample], config: DatasetConfig, options: dict[str, Any]
) -> np.ndarray:
    """Return a row for each sample: the true, predicted and matched objects, then K true and K found once by class."""
    comparer = ObjectComparer(build_predictor(model, config.resolution, options), config)
    num_classes = len(config.classes)
    rows = np.zeros((len(samples), 3 + 2 * num_classes), np.int64)
    for row, sample in zip(rows, progress(samples, desc="Counting", unit="image"), strict=True):
        with limit_gdal_cache(), SampleReader(sample, config) as reader:
            for comparison in comparer.compare(reader):
                counts = comparison.counts
                true = np.bincount(comparison.labels, minlength=num_classes)
                found_once = np.bincount(comparison.labels_found_once(), minlength=num_classes)
                row += np.array([counts.true, counts.predicted, counts.matched, *true, *found_once])
    return rows


def score_counts(counts: np.ndarray, config: DatasetConfig) -> CountScores:
    """Compute the scores from any sum of the rows of `count_samples`."""
    true, found_once = counts[3:].reshape(2, -1).tolist()
    shares = {}
    for name in config.object_names:
        index = config.class_names.index(name)
        shares[name] = 100 * found_once[index] / true[index] if true[index] else None
    return CountScores(ObjectCounts(*counts[:3].tolist()), shares)
