"""A dataset's split: the one that a tool's files list, or else a fifth held out with no ground on both sides."""

import glob
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from zoo.data.datasets.description import SPLITS, Box, DatasetConfig, Split
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.patterns import ImageIndex, split_named, split_of_id
from zoo.data.datasets.samples import Sample
from zoo.data.labels.formats import CollectionFormat, format_of
from zoo.data.labels.formats.base import corners, image_file
from zoo.data.labels.formats.yolo import DATA_FILES
from zoo.data.loading.chips import count_classes
from zoo.geo.georeference import Georeference
from zoo.geo.rasters import small_gdal_cache, window_around, windows
from zoo.geo.vectors.projection import is_on_earth, to_wgs_84
from zoo.utils.errors import ZooError, some, warn
from zoo.utils.progress import progress
from zoo.utils.text import normal_name, read_text, read_yaml

_SHARE = 0.2
_LEAST_IMAGES = 5
_CELLS = 20
_DRAWS = 50
_MAX_SIDE = 2048
_HASH_WEIGHTS = np.random.default_rng(0).normal(size=(3, 3))
_MIN_LANDMARKS = 2  # one can be shared by chance
_MAX_COPIES = 100  # a landmark in more images than this is a watermark
_CHIP_NUMBER = re.compile(r"([ _-]+[a-z]?\d+){1,2}$", re.IGNORECASE)
_CHIP_OFFSETS = re.compile(r"[ _-]+\d+$")
Listed = dict[Split, set[str]]


class _Image(NamedTuple):
    """`counts` is rows×columns×K, for square cells of `side` pixels.

    An image has a `footprint` in degrees if its place is known, and otherwise the `landmarks` in its pixels.
    """

    id: str
    shape: tuple[int, int]
    side: int
    counts: np.ndarray
    georeference: Georeference
    footprint: Any
    landmarks: np.ndarray


def find_split(samples: Sequence[Sample], description: DatasetConfig, notes: list[str]) -> dict[str, Any]:
    """Choose validation data: `splits` and `skip` for many images, or `regions` for a few."""
    if len(samples) >= _LEAST_IMAGES and (split := _by_image(_survey(samples, description, 1), description, notes)):
        return split
    images, places = _survey(samples, description, _CELLS), defaultdict(list)
    for image, place in zip(images, csgraph.connected_components(_overlaps(images))[1], strict=True):
        places[place].append(image)
    regions = {key: box for place in places.values() for key, box in _regions(place, description).items()}
    notes.append(
        "A strip of each place is held out for validation."
        if regions
        else "There are too few labels to hold any out, so the last model is kept, with no scores."
    )
    return {"regions": {"val": regions}}


def _survey(samples: Sequence[Sample], description: DatasetConfig, cells: int) -> list[_Image]:
    images = []
    for sample in progress(samples, desc="Choosing a split", unit="image"):
        # A file that fails here is reported when the chips are read.
        with suppress(ZooError), small_gdal_cache(), Pair(sample, description) as pair:
            shape, place = pair.scene.shape, pair.scene.georeference
            side = min(math.ceil(max(shape) / cells), _MAX_SIDE)
            counts = np.array([count_classes(pair.labels(window), description) for window in windows(*shape, side)])
            outline = np.array([shapely.Polygon(place.outline(pair.scene.in_file(None)))])
            footprint = to_wgs_84(outline, place.crs)[0] if is_on_earth(place.crs) else None
            landmarks = np.zeros(0) if footprint or max(shape) > _MAX_SIDE else _landmarks(pair.scene.read()[0])
            counts = counts.reshape(math.ceil(shape[0] / side), -1, counts.shape[1])
            images.append(_Image(sample.id, shape, side, counts, place, footprint, landmarks))
    return images


def _landmarks(pixels: np.ndarray) -> np.ndarray:
    """Hashes of some 3×3 patches. Their content picks them, so chips that overlap pick the same ones."""
    hashes = ndimage.correlate(pixels.sum(axis=0, dtype=float), _HASH_WEIGHTS)
    peaks, counts = np.unique(hashes[hashes == ndimage.maximum_filter(hashes, 11)], return_counts=True)
    return peaks[counts == 1]  # flat ground repeats its hash


def _overlaps(images: list[_Image]) -> sparse.csr_matrix:
    """N×N: which images show some of the same ground, by their footprints or by their landmarks."""
    footprints = np.array([image.footprint for image in images], object)
    first, second = shapely.STRtree(footprints).query(footprints, "intersects")
    shared = shapely.area(shapely.intersection(footprints[first], footprints[second]))
    on_map = sparse.csr_matrix((shared > 1e-3 * shapely.area(footprints[second]), (first, second)), [len(images)] * 2)
    owners = np.repeat(np.arange(len(images)), [len(image.landmarks) for image in images])
    hashes = np.concatenate([[], *(image.landmarks for image in images)])
    _, columns, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    holds = sparse.csr_matrix((counts[columns] <= _MAX_COPIES, (owners, columns)), (len(images), len(counts)), int)
    return on_map + on_map.T + (holds @ holds.T >= _MIN_LANDMARKS)


def _regions(images: list[_Image], description: DatasetConfig) -> dict[str, Box]:
    """A strip of the largest of some images that overlap, and the same ground in the others."""
    main = max(images, key=lambda image: math.prod(image.shape))
    dates = [
        image
        for image in images
        if (image.footprint, image.shape) == (main.footprint, main.shape)
        and np.array_equal(image.landmarks, main.landmarks)
    ]
    if not (strip := _strip(dates)):
        return {}
    regions = {image.id: strip for image in dates}
    for image in (image for image in images if image.id not in regions):
        if not image.footprint:
            raise ZooError(
                f"{description.name}: {main.id} and {image.id} are cut from one scene, and no split of so few images "
                "keeps its ground apart. Give the whole scene, or georeference them, or write `splits` or `regions`."
            )
        points = main.georeference.to_pixels_of(image.georeference, corners(*strip)).round(3)
        if window := window_around(points, 0, image.shape):
            (top, bottom), (left, right) = window.toranges()
            regions[image.id] = left, top, right, bottom
    return regions


def _misfit(held: np.ndarray, total: np.ndarray) -> float:
    """How badly these pixel counts serve as validation. From 1 up, a class is missing on one side."""
    shares = held[total > 0] / total[total > 0]
    return float(np.abs(shares - _SHARE).mean() + np.sum(shares == 0) + 100 * np.sum(shares > 0.75))


def _runs(weights: np.ndarray) -> Iterator[slice]:
    """Yield slices of `weights` that each hold about a fifth of the total, and never all of it."""
    edges = np.concatenate([[0], np.cumsum(weights)]) / max(weights.sum(), 1)
    for start in np.linspace(0, 1 - _SHARE, 9):
        first, stop = (int(np.abs(edges - share).argmin()) for share in (start, start + _SHARE))
        stop = len(weights) if edges[stop] == 1 else max(stop, first + 1)
        if 0 < weights[first:stop].sum() < weights.sum():
            yield slice(first, stop)


def _strip(images: list[_Image]) -> Box | None:
    counts = sum(image.counts for image in images)
    side = images[0].side
    height, width = images[0].shape
    strips = []
    for across, lines in enumerate((np.sum(counts, axis=1), np.sum(counts, axis=0))):
        for run in _runs(lines.sum(axis=1)):
            start, stop = run.start * side, run.stop * side
            box = (start, 0, min(stop, width), height) if across else (0, start, width, min(stop, height))
            cuts = (run.start > 0) + (run.stop < len(lines))  # one cut leaves the rest in one piece
            strips.append((_misfit(lines[run].sum(axis=0), lines.sum(axis=0)) + 0.02 * cuts, box))
    return min(strips)[1] if strips else None


def _by_image(images: list[_Image], description: DatasetConfig, notes: list[str]) -> dict[str, Any] | None:
    if len(images) < _LEAST_IMAGES:
        return None
    ids, footprints = np.array([image.id for image in images]), np.array([image.footprint for image in images])
    counts = np.array([image.counts.sum(axis=(0, 1)) for image in images])

    def best(candidates: Iterator[np.ndarray]) -> tuple[float, np.ndarray]:
        scored = ((_misfit(counts[held].sum(axis=0), counts.sum(axis=0)), held) for held in candidates)
        return min(scored, key=lambda pair: pair[0], default=(np.inf, np.zeros(0, int)))

    def best_run(orders: Iterable[np.ndarray]) -> np.ndarray:
        return best(order[run] for order in orders for run in _runs(counts[order].sum(axis=1)))[1]

    def neighbours(held: np.ndarray) -> np.ndarray:
        return np.setdiff1d(overlaps[held].nonzero()[1], held)

    overlaps, note = _overlaps(images), "in one stretch of ground"
    if all(footprints):
        held = best_run(np.argsort(shapely.get_coordinates(shapely.centroid(footprints)), axis=0, kind="stable").T)
    else:
        for pattern in (_CHIP_NUMBER, _CHIP_OFFSETS):
            misfit, held = best(_groups([pattern.sub("", name) for name in ids]))
            if misfit < 1 and len(neighbours(held)) < len(held):
                note = "as whole scenes, going by their names"
                break
        else:
            scenes = csgraph.connected_components(overlaps)[1]
            if np.bincount(scenes).max() > _SHARE * len(images):
                held = best_run([csgraph.reverse_cuthill_mckee(overlaps)])  # an order that keeps neighbours together
            else:
                held, note = best(_groups(scenes))[1], "at random"
    skipped = neighbours(held)
    if not 0 < len(held) + len(skipped) <= 0.75 * len(images):
        return None
    notes.append(f"{len(held)} images are held out for validation {note}, and {len(skipped)} that overlap are skipped.")
    val, skip = (sorted(map(glob.escape, ids[chosen].tolist())) for chosen in (held, skipped))
    return {"splits": description.splits | {"val": val}, "skip": [*description.skip, *skip]}


def _groups(names: list[str] | np.ndarray) -> Iterator[np.ndarray]:
    """Random choices of a fifth of the distinct names, as indices into `names`."""
    groups, random = np.unique(names, return_inverse=True)[1], np.random.default_rng(0)
    count = groups.max() + 1
    for _ in range(_DRAWS if count >= 3 else 0):
        yield np.flatnonzero(np.isin(groups, random.permutation(count)[: max(round(_SHARE * count), 1)]))


def find_listed_split(
    root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    """`splits` and `skip`, as far as the lists say more than the folders do."""
    listed, source = _from_yolo(root, samples) or _from_lists(root, samples) or _from_file_names(samples)
    train, val, test = (listed.get(split, set()) for split in SPLITS)
    # Tools that demand each list are often given the same one twice.
    val = set() if train and val >= train else val
    test = set() if train and test >= train else test - val
    split_by_id = {key: split for split, keys in zip(SPLITS, (train, val, test), strict=True) for key in keys}
    by_folder = {sample.id: split_of_id(sample.id) or "train" for sample in samples}
    unlisted = [key for key, split in by_folder.items() if train and split == "train" and key not in split_by_id]
    if not unlisted and all(by_folder[key] == split for key, split in split_by_id.items()):
        return {}

    notes.append(f"The split is that of {source}.")
    if unlisted:
        warn(f"{root}: skipped for being in no split of {source}: {some(unlisted)}.")
    ids = {split: sorted(glob.escape(key) for key in split_by_id if split_by_id[key] == split) for split in SPLITS}
    if all(by_folder[key] == "train" for key in train - val - test):
        del ids["train"]  # it is the rest
    splits = {split: keys for split, keys in ids.items() if keys}
    skip = list(dict.fromkeys([*description.skip, *map(glob.escape, unlisted)]))
    return {"skip": skip, "splits": splits} if splits else {"skip": skip}


def _from_yolo(root: Path, samples: Sequence[Sample]) -> tuple[Listed, str] | None:
    for path in filter(Path.is_file, (root / name for name in DATA_FILES)):
        listed: Listed = defaultdict(set)
        settings = {}
        with suppress(ZooError):  # YOLO's reader reports a damaged file, and another program's is not our concern
            settings = read_yaml(path)
        for key, places in settings.items() if settings.keys() & {"names", "nc"} else ():
            if not (split := split_named(str(key))) or not places:
                continue
            for place in places if isinstance(places, list) else [places]:
                found = _under(root, str(place))
                if found and found.is_file():
                    listed[split] |= _listed_ids(found, split, root, samples)
                elif found:
                    listed[split] |= {sample.id for sample in samples if sample.image.is_relative_to(found)}
                elif split != "test":  # Roboflow names a test folder even if it wrote none
                    warn(f"{path}: its {key} images, {place}, are not in {root}.")
        if any(listed.values()):
            return listed, path.name
    return None


def _under(root: Path, place: str) -> Path | None:
    """The longest end of a path that exists under `root`. The path may be another machine's, or start with `..`."""
    parts = [part for part in image_file(place).parts if part not in ("/", "..")]
    candidates = [root.joinpath(*parts[start:]) for start in range(len(parts))]
    named = {split_named(part) for part in parts[-2:]} - {None}
    # The end of a missing val/images is not images.
    return next((path for path in candidates if path.exists() and named <= set(map(split_named, path.parts))), None)


def _from_lists(root: Path, samples: Sequence[Sample]) -> tuple[Listed, str] | None:
    tasks = ["Main", "Segmentation"] if samples[0].boxed else ["Segmentation", "Main"]
    label_files = {sample.labels for sample in samples}
    for folder in [*(root / "ImageSets" / task for task in tasks), root / "ImageSets", root / "splits", root]:
        listed: Listed = defaultdict(set)
        paths = [path for path in sorted(folder.glob("*.txt")) if path not in label_files]
        for path in paths:
            if split := "train" if path.stem == "trainval" else split_named(path.stem):
                listed[split] |= _listed_ids(path, split, root, samples)
        if any(listed.values()):
            return listed, (folder.relative_to(root) / "*.txt").as_posix()
    return None


def _listed_ids(path: Path, split: Split, root: Path, samples: Sequence[Sample]) -> set[str]:
    """The samples that a file names, one on each line: by stem or path, which other words may follow."""
    index = ImageIndex({sample.id: sample.image for sample in samples})
    lines = [line for line in map(normal_name, read_text(path).splitlines()) if line and not line.startswith("#")]
    ids = [index.find(line, path, split) or index.find(line.split()[0], path, split) for line in lines]
    if None in ids:
        warn(f"{path}: {ids.count(None)} of its {len(lines)} images are not in {root}, or have no labels.")
    return set(filter(None, ids))


def _from_file_names(samples: Sequence[Sample]) -> tuple[Listed, str]:
    """Images in one folder take their split from the file that lists them, such as instances_val.json."""
    listed: Listed = defaultdict(set)
    for sample in samples:
        words = re.findall(r"[^\W_]+", sample.labels.stem)
        splits = [split for split in map(split_named, words) if split]
        if len(splits) == 1 and not split_of_id(sample.id) and isinstance(format_of(sample.labels), CollectionFormat):
            listed[splits[0]].add(sample.id)
    listed.pop("train", None)  # it is the rest, whatever their file is called
    return listed, "the annotation files' names"
