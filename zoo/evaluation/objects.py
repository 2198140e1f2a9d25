"""The objects benchmark: what `zoo extract` finds at some places of the `world` collection."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely
from skimage.morphology import skeletonize

from zoo.analysis.extraction.extractor import ExtractOptions, Extractor, FeatureOutputs
from zoo.analysis.extraction.roads import skeleton_lines
from zoo.data.labels.formats import read_annotations
from zoo.evaluation.segmentation import predictor_for
from zoo.geo.rasters import SUFFIXES, open_raster, whole_window
from zoo.geo.vectors.geometry import trace
from zoo.inference.predictor import Predictor
from zoo.inference.runtime import Mappable
from zoo.metrics.objects import length_within, matched_centres, matched_outlines
from zoo.utils.errors import ZooError
from zoo.utils.progress import progress

Thing = Literal["building", "vehicle", "road"]
# What models call each thing. The first name that a model has is extracted.
_NAMES = {"building": ("building", "buildings"), "vehicle": ("vehicle", "cars"), "road": ("road", "pavement")}
_ROAD_DISTANCE = 3.0  # metres
_COUNTS = 5  # for each site
PLAIN = ExtractOptions(shape="pixels", min_area=0, min_confidence=0, split=False)


class Site(NamedTuple):
    """A folder of `images`, with `masks` in which the thing is 1, or for vehicles with `boxes/vehicles.json`."""

    folder: str
    resolution: float
    thing: Thing

    @property
    def name(self) -> str:
        return self.folder.partition("/")[0]

    def images(self, root: Path) -> list[Path]:
        folder = root / self.folder / "images"
        if not (found := sorted(path for path in folder.glob("*") if path.suffix.lower() in SUFFIXES)):
            raise ZooError(f"{folder}: holds no images. The objects benchmark needs the `world` collection as --data.")
        return found

    def truth(self, image: Path) -> np.ndarray:
        """In the image's pixels: the mask's 4-connected regions, or its skeleton's lines, or the boxes."""
        folder = image.parent.parent
        if self.thing == "vehicle":
            entries = read_annotations(folder / "boxes" / "vehicles.json", image).entries
            return np.array([shapely.multipoints(entry.points).envelope for entry in entries], object)
        with open_raster(folder / "masks" / f"{image.stem}.png") as dataset:
            mask = dataset.read(1) == 1
        if self.thing == "road":
            # Without its steps, which would count as length.
            return shapely.simplify(skeleton_lines(skeletonize(mask), whole_window(mask.shape)), 1)
        return np.array([shape for shape, _ in trace(mask.astype(np.uint8), mask, whole_window(mask.shape))], object)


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
    """Percentages, with None for a thing that the split lacks.

    Attributes:
        building_f1: At an IoU of 0.5, as the mean of the `places`.
        regions_f1: The same for the map's plain regions.
        vehicle_f1: A vehicle is found if its box holds the centre of one feature.
        vehicle_count: The number found, as a share of the true one.
        road_completeness: The share of the true lines' length within 3 m of those found.
        road_correctness: The share of the found lines' length within 3 m of the true ones.
    """

    building_f1: float
    regions_f1: float
    vehicle_f1: float | None
    vehicle_count: float | None
    road_completeness: float | None
    road_correctness: float | None
    places: dict[str, float]

    def headline(self) -> dict[str, float]:
        return {name: round(value, 2) for name, value in vars(self).items() if isinstance(value, float)}


def sites_of(split: str) -> list[Site]:
    if split not in SITES:
        raise ZooError(f"The objects benchmark has no split {split!r}. Choose test or val.")
    return SITES[split]


def count_objects(
    model: Mappable, root: Path, sites: Sequence[Site], options: dict[str, Any]
) -> tuple[np.ndarray, str]:
    """Return N×5S counts, with each image's in the columns of its site, and a hash of the truth."""
    work = [(site, _class_for(site, model), site.images(root)) for site in sites]
    rows, digest = [], hashlib.sha256()
    for number, (site, class_name, images) in enumerate(work):
        predictor = predictor_for(model, site.resolution, options)
        for image in progress(images, desc=site.name, unit="image"):
            true = site.truth(image)
            digest.update(repr((site, image.stem, sorted(shapely.bounds(true).round(1).tolist()))).encode())
            row = np.zeros((len(sites), _COUNTS))
            row[number] = _count(site, true, found_shapes(predictor, class_name, image, _drawings(site)))
            rows.append(row.ravel())
    return np.array(rows), digest.hexdigest()[:16]


def object_scores(counts: np.ndarray, sites: Sequence[Site]) -> ObjectScores:
    """Score any sum of the rows of `count_objects`."""
    rows = dict(zip(sites, counts.reshape(-1, _COUNTS).tolist(), strict=True))
    buildings = {site.name: row for site, row in rows.items() if site.thing == "building"}
    vehicles, roads = (next((rows[site] for site in sites if site.thing == t), None) for t in ("vehicle", "road"))
    places = {name: _f1(*row[:3]) for name, row in buildings.items()}
    return ObjectScores(
        building_f1=float(np.mean(list(places.values()))),
        regions_f1=float(np.mean([_f1(row[0], *row[3:]) for row in buildings.values()])),
        vehicle_f1=_f1(*vehicles[:3]) if vehicles else None,
        vehicle_count=_percent(vehicles[1], vehicles[0]) if vehicles else None,
        road_completeness=_percent(roads[2], roads[0]) if roads else None,
        road_correctness=_percent(roads[3], roads[1]) if roads else None,
        places=places,
    )


def found_shapes(
    predictor: Predictor, class_name: str, image: Path, drawings: Sequence[ExtractOptions]
) -> Iterator[np.ndarray]:
    """Map an image with no georeferencing once, and yield its features in each drawing, in pixels."""
    with predictor.opened(image, quiet=True) as scene:
        blocks = list(predictor.blocks(scene))
        for drawing in drawings:
            features = Extractor(predictor, class_name, drawing).write_scene(scene, blocks, FeatureOutputs())
            yield np.array(features.shapes, object)


def _drawings(site: Site) -> list[ExtractOptions]:
    return {
        "building": [ExtractOptions(), PLAIN],
        "vehicle": [ExtractOptions()],
        "road": [ExtractOptions(shape="lines")],
    }[site.thing]


def _count(site: Site, true: np.ndarray, drawn: Iterator[np.ndarray]) -> list[float]:
    """How much is true, how much was found, how much of that matches, and then what else the thing needs."""
    found, *others = drawn
    if site.thing == "building":
        return [len(true), len(found), matched_outlines(found, true), len(others[0]), matched_outlines(others[0], true)]
    if site.thing == "vehicle":
        return [len(true), len(found), matched_centres(found, true), 0, 0]
    pixels = _ROAD_DISTANCE / site.resolution
    lengths = [shapely.length(lines).sum() for lines in (true, found)]
    return [*lengths, length_within(true, found, pixels), length_within(found, true, pixels), 0]


def _class_for(site: Site, model: Mappable) -> str:
    if not (names := [name for name in _NAMES[site.thing] if name in model.info.classes]):
        raise ZooError(f"{site.name} is scored on {' or '.join(_NAMES[site.thing])}. Score a model with such a class.")
    return names[0]


def _f1(true: float, found: float, matched: float) -> float:
    return _percent(2 * matched, true + found)


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else 0.0
