"""The objects protocol: the buildings, vehicles and roads that `zoo extract` finds in the `world` collection."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely
from skimage.morphology import skeletonize

from zoo.analysis.extractor import ExtractOptions, Extractor
from zoo.analysis.roads import skeleton_lines
from zoo.data.labels.formats import read_annotations
from zoo.evaluation.segmentation import build_predictor
from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import RASTER_SUFFIXES, full_window, open_raster
from zoo.inference.predictor import Predictor
from zoo.inference.runtime import Model
from zoo.metrics.objects import length_within, match_objects
from zoo.utils.errors import ZooError
from zoo.utils.progress import progress

# What models call each kind of object. The first name that a model has is extracted.
CLASS_NAMES = {"building": ("building", "buildings"), "vehicle": ("vehicle", "cars"), "road": ("road", "pavement")}
ROAD_TOLERANCE = 3.0  # metres
COUNTS_PER_SITE = 5
RAW_REGIONS = ExtractOptions(shape="pixels", min_area=0, min_confidence=0, split=False)


class Site(NamedTuple):
    """A folder of `images`, with `masks` in which the objects are 1, or for vehicles with `boxes/vehicles.json`.

    Its `repr` is hashed into the benchmark's fingerprint, so renaming the class or a field invalidates all records.
    """

    folder: str
    resolution: float
    thing: Literal["building", "vehicle", "road"]

    @property
    def name(self) -> str:
        return self.folder.partition("/")[0]

    def images(self, root: Path) -> list[Path]:
        """List the site's images in the collection at `root`."""
        folder = root / self.folder / "images"
        images = sorted(path for path in folder.glob("*") if path.suffix.lower() in RASTER_SUFFIXES)
        if not images:
            raise ZooError(f"{folder}: holds no images. The objects benchmark needs the `world` collection as --data.")
        return images

    def truth(self, image: Path) -> np.ndarray:
        """Read an image's true shapes in pixels: its mask's 4-connected regions, its skeleton's lines, or its boxes."""
        folder = image.parent.parent
        if self.thing == "vehicle":
            entries = read_annotations(folder / "boxes" / "vehicles.json", image).entries
            return np.array([shapely.multipoints(entry.points).envelope for entry in entries], object)
        with open_raster(folder / "masks" / f"{image.stem}.png") as dataset:
            mask = dataset.read(1) == 1
        window = full_window(mask.shape)
        if self.thing == "road":
            lines = skeleton_lines(skeletonize(mask), window)
            return shapely.simplify(lines, 1)  # or the pixels' staircase would count as length
        return np.array([polygon for polygon, _ in trace_regions(mask.astype(np.uint8), mask, window)], object)


SITES = {
    "test": [
        Site("catanduanes/test", 0.145, "building"),
        Site("geneva/test", 0.25, "building"),
        Site("christchurch/val", 0.3, "building"),
        Site("estonia/test", 0.2, "vehicle"),
        Site("chicago/test", 0.3, "road"),
    ],
    "val": [
        Site("zanzibar/val", 0.15, "building"),
        Site("nairobi/val", 0.15, "building"),
        Site("barnarp/val", 0.16, "building"),
        Site("us_cities/val", 0.5, "road"),
    ],
}


@dataclass(frozen=True)
class ObjectScores:
    """Object-level scores in percent, with None for a kind of object that the split lacks.

    Attributes:
        building_f1: F1 at an IoU of 0.5, as the mean of the `places`.
        regions_f1: The same for the map's connected regions, with no post-processing.
        vehicle_f1: A vehicle is found if its box contains the centroid of one feature.
        vehicle_count: The number found, as a share of the true number.
        road_completeness: The share of the true lines' length within 3 m of the predicted ones.
        road_correctness: The share of the predicted lines' length within 3 m of the true ones.
        places: The F1 of buildings at each site.

    Examples:
        >>> scores = zoo.evaluate("world", "data/world", objects=True)
        >>> print(scores.building_f1, scores.places["geneva"])
    """

    building_f1: float
    regions_f1: float
    vehicle_f1: float | None
    vehicle_count: float | None
    road_completeness: float | None
    road_correctness: float | None
    places: dict[str, float]

    def headline(self) -> dict[str, float]:
        """Return the scores that the split has, rounded."""
        return {name: round(value, 2) for name, value in vars(self).items() if isinstance(value, float)}


def get_sites(split: str) -> list[Site]:
    """Return the sites of the split "test" or "val"."""
    if split not in SITES:
        raise ZooError(f"The objects benchmark has no split {split!r}. Choose test or val.")
    return SITES[split]


def count_objects(model: Model, root: Path, sites: Sequence[Site], options: dict[str, Any]) -> tuple[np.ndarray, str]:
    """Return N×5S counts for S sites, with each image's in the columns of its site, and a fingerprint of the truth."""
    jobs = [(site, _find_class(site, model), site.images(root)) for site in sites]  # fails before any slow work
    rows = []
    hasher = hashlib.sha256()
    for index, (site, class_name, images) in enumerate(jobs):
        predictor = build_predictor(model, site.resolution, options)
        for image in progress(images, desc=site.name, unit="image"):
            truth = site.truth(image)
            bounds = sorted(shapely.bounds(truth).round(1).tolist())
            hasher.update(repr((site, image.stem, bounds)).encode())
            row = np.zeros((len(sites), COUNTS_PER_SITE))
            row[index] = _count_image(predictor, class_name, site, image, truth)
            rows.append(row.ravel())
    return np.array(rows), hasher.hexdigest()[:16]


def score_object_counts(counts: np.ndarray, sites: Sequence[Site]) -> ObjectScores:
    """Compute the scores from any sum of the rows of `count_objects`."""
    places, region_f1s = {}, []
    vehicle_f1 = vehicle_count = completeness = correctness = None
    for site, row in zip(sites, counts.reshape(-1, COUNTS_PER_SITE).tolist(), strict=True):
        if site.thing == "building":
            num_true, num_predicted, matches, num_regions, region_matches = row
            places[site.name] = _percent(2 * matches, num_true + num_predicted)
            region_f1s.append(_percent(2 * region_matches, num_true + num_regions))
        elif site.thing == "vehicle":
            num_true, num_predicted, matches, _, _ = row
            vehicle_f1 = _percent(2 * matches, num_true + num_predicted)
            vehicle_count = _percent(num_predicted, num_true)
        else:
            true_length, predicted_length, true_matched, predicted_matched, _ = row
            completeness = _percent(true_matched, true_length)
            correctness = _percent(predicted_matched, predicted_length)
    return ObjectScores(
        building_f1=float(np.mean(list(places.values()))),
        regions_f1=float(np.mean(region_f1s)),
        vehicle_f1=vehicle_f1,
        vehicle_count=vehicle_count,
        road_completeness=completeness,
        road_correctness=correctness,
        places=places,
    )


def extract_shapes(
    predictor: Predictor, class_name: str, image: Path, variants: Sequence[ExtractOptions]
) -> Iterator[np.ndarray]:
    """Map an image that has no georeferencing once, and yield its features in pixels for each set of options."""
    extractors = [Extractor(predictor, class_name, options) for options in variants]
    with predictor.open(image, quiet=True) as scene:
        blocks = list(predictor.blocks(scene))
        for extractor in extractors:
            yield extractor.trace(scene, blocks)


def _count_image(predictor: Predictor, class_name: str, site: Site, image: Path, truth: np.ndarray) -> list[float]:
    """Return the five counts that `score_object_counts` unpacks for this kind of site."""
    if site.thing == "building":
        predicted, regions = extract_shapes(predictor, class_name, image, [ExtractOptions(), RAW_REGIONS])
        matches, region_matches = len(match_objects(predicted, truth)), len(match_objects(regions, truth))
        return [len(truth), len(predicted), matches, len(regions), region_matches]
    if site.thing == "vehicle":
        (predicted,) = extract_shapes(predictor, class_name, image, [ExtractOptions()])
        return [len(truth), len(predicted), len(match_objects(predicted, truth, "inside")), 0, 0]
    (predicted,) = extract_shapes(predictor, class_name, image, [ExtractOptions(shape="lines")])
    tolerance = ROAD_TOLERANCE / site.resolution
    true_matched = length_within(truth, predicted, tolerance)
    predicted_matched = length_within(predicted, truth, tolerance)
    return [shapely.length(truth).sum(), shapely.length(predicted).sum(), true_matched, predicted_matched, 0]


def _find_class(site: Site, model: Model) -> str:
    for name in CLASS_NAMES[site.thing]:
        if name in model.info.classes:
            return name
    raise ZooError(f"{site.name} is scored on {' or '.join(CLASS_NAMES[site.thing])}. Score a model with such a class.")


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else 0.0
