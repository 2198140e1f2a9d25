"""Finding a dataset's splits: those that a tool's files list, or else a validation set that shares no ground."""

import glob
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from zoo.data.config import SPLITS, Bounds, DatasetConfig, Split, parse_split
from zoo.data.labels.classes import count_classes
from zoo.data.labels.formats import detect_format
from zoo.data.labels.formats.base import CollectionFormat, box_corners, posix_path
from zoo.data.labels.formats.yolo import DATA_FILES
from zoo.data.layouts import ImageIndex, split_of_id
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.geo.geometry import is_on_earth, to_wgs_84
from zoo.geo.georeference import Georeference
from zoo.geo.rasters import bounding_window, iter_windows, limit_gdal_cache
from zoo.utils.errors import ZooError, format_list, warn
from zoo.utils.names import normalize_name
from zoo.utils.progress import progress
from zoo.utils.text import read_text, read_yaml

VAL_SHARE = 0.2
MAX_HELD_OUT_SHARE = 0.75
MIN_IMAGES = 5  # to hold out whole images, and not strips
STRIP_CELLS = 20  # a strip's edges lie on a grid with this many cells along the image's longer side
RANDOM_TRIALS = 50
MAX_READ_SIDE = 2048
MIN_SHARED_HASHES = 2  # one can be shared by chance
MAX_IMAGES_PER_HASH = 100  # a patch in more images than this is a watermark
_HASH_WEIGHTS = np.random.default_rng(0).normal(size=(3, 3))
# What follows the scene's name in a chip's, as in scene_0_256: up to two numbers, or just one.
_CHIP_SUFFIXES = (re.compile(r"([ _-]+[a-z]?\d+){1,2}$", re.IGNORECASE), re.compile(r"[ _-]+\d+$"))

IdsBySplit = dict[Split, set[str]]


# Splits that a tool's files list


def infer_listed_splits(
    root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    """Infer `splits` and `skip` from a tool's lists, if those say more than the folders do."""
    listed, source = (
        _read_yolo_splits(root, samples) or _read_split_lists(root, samples) or _splits_by_file_name(samples)
    )
    train, val, test = (listed.get(split, set()) for split in SPLITS)
    # Tools that demand every list are often given the same one twice.
    if train and val >= train:
        val = set()
    if train and test >= train:
        test = set()
    ids: IdsBySplit = {"train": train - val - test, "val": val, "test": test - val}

    by_folder = {sample.id: split_of_id(sample.id) or "train" for sample in samples}
    all_listed = train | val | test
    unlisted = [key for key, split in by_folder.items() if split == "train" and key not in all_listed] if train else []
    matches_folders = {split: all(by_folder[key] == split for key in keys) for split, keys in ids.items()}
    if not unlisted and all(matches_folders.values()):
        return {}

    notes.append(f"The split is that of {source}.")
    if unlisted:
        warn(f"{root}: skipped for being in no split of {source}: {format_list(unlisted)}.")
    if matches_folders["train"]:
        del ids["train"]  # it is the rest
    splits = {split: sorted(map(glob.escape, keys)) for split, keys in ids.items() if keys}
    skip = list(dict.fromkeys([*description.skip, *map(glob.escape, unlisted)]))
    return {"skip": skip, "splits": splits} if splits else {"skip": skip}


def _read_yolo_splits(root: Path, samples: Sequence[Sample]) -> tuple[IdsBySplit, str] | None:
    """Read the folders or lists that a YOLO `data.yaml` gives for each split."""
    for name in DATA_FILES:
        path = root / name
        try:
            settings = read_yaml(path)
        except ZooError:  # it is missing or another program's; the YOLO reader reports a damaged one
            continue
        if "names" not in settings and "nc" not in settings:
            continue
        listed: IdsBySplit = defaultdict(set)
        for key, value in settings.items():
            split = parse_split(str(key))
            if not split or not value:
                continue
            for entry in value if isinstance(value, list) else [value]:
                found = _resolve_under(root, str(entry))
                if found and found.is_file():
                    listed[split] |= _read_id_list(found, split, root, samples)
                elif found:
                    listed[split] |= {sample.id for sample in samples if sample.image.is_relative_to(found)}
                elif split != "test":  # Roboflow names a test folder even if it wrote none
                    warn(f"{path}: its {key} images, {entry}, are not in {root}.")
        if any(listed.values()):
            return listed, name
    return None


def _resolve_under(root: Path, written: str) -> Path | None:
    """Return the longest tail of a path that exists under `root`. The path may be from another machine."""
    parts = [part for part in posix_path(written).parts if part not in ("/", "..")]
    named_splits = {parse_split(part) for part in parts[-2:]} - {None}
    for start in range(len(parts)):
        path = root.joinpath(*parts[start:])
        # A missing val/images must not resolve to images.
        if path.exists() and named_splits <= {parse_split(part) for part in path.parts}:
            return path
    return None


def _read_split_lists(root: Path, samples: Sequence[Sample]) -> tuple[IdsBySplit, str] | None:
    """Read lists such as `val.txt` from the first of the usual folders that has some."""
    tasks = ["Main", "Segmentation"] if samples[0].boxed else ["Segmentation", "Main"]
    folders = [*(root / "ImageSets" / task for task in tasks), root / "ImageSets", root / "splits", root]
    label_files = {sample.labels for sample in samples}
    for folder in folders:
        listed: IdsBySplit = defaultdict(set)
        for path in sorted(folder.glob("*.txt")):
            split = "train" if path.stem == "trainval" else parse_split(path.stem)
            if split and path not in label_files:
                listed[split] |= _read_id_list(path, split, root, samples)
        if any(listed.values()):
            return listed, (folder.relative_to(root) / "*.txt").as_posix()
    return None


def _read_id_list(path: Path, split: Split, root: Path, samples: Sequence[Sample]) -> set[str]:
    """Return the ids of the samples in a list. Each line has a stem or a path, which other words may follow."""
    index = ImageIndex({sample.id: sample.image for sample in samples})
    lines = [normalize_name(line) for line in read_text(path).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    ids = [index.find(line, path, split) or index.find(line.split()[0], path, split) for line in lines]
    if None in ids:
        warn(f"{path}: {ids.count(None)} of its {len(lines)} images are not in {root}, or have no labels.")
    return {key for key in ids if key}


def _splits_by_file_name(samples: Sequence[Sample]) -> tuple[IdsBySplit, str]:
    """Give images in one folder the split of the file that lists them, such as `instances_val.json`."""
    listed: IdsBySplit = defaultdict(set)
    for sample in samples:
        words = re.findall(r"[^\W_]+", sample.labels.stem)
        splits = [split for split in map(parse_split, words) if split]
        if len(splits) != 1 or split_of_id(sample.id):
            continue
        if isinstance(detect_format(sample.labels), CollectionFormat):
            listed[splits[0]].add(sample.id)
    listed.pop("train", None)  # it is the rest, whatever their file is called
    return listed, "the annotation files' names"


# Holding out a validation set


class _Image(NamedTuple):
    """Where an image lies, and where its classes lie in it.

    Attributes:
        counts: Rows×columns×K pixel counts of each class, in square cells of `cell_size` pixels.
        footprint: Its outline in degrees, or None if it has no CRS.
        hashes: If it has no footprint, hashes of distinctive patches, by which overlapping images are found.
    """

    id: str
    shape: tuple[int, int]
    cell_size: int
    counts: np.ndarray
    georeference: Georeference
    footprint: shapely.Geometry | None
    hashes: np.ndarray


def choose_validation(samples: Sequence[Sample], description: DatasetConfig, notes: list[str]) -> dict[str, Any]:
    """Hold out about a fifth of the labels: as `splits` and `skip` for many images, or as `regions` for a few."""
    if len(samples) >= MIN_IMAGES:
        inferred = _hold_out_images(_scan_images(samples, description, cells=1), description, notes)
        if inferred:
            return inferred

    images = _scan_images(samples, description, STRIP_CELLS)
    _, site_numbers = csgraph.connected_components(_overlap_matrix(images))
    sites = defaultdict(list)
    for image, number in zip(images, site_numbers, strict=True):
        sites[number].append(image)
    regions: dict[str, Bounds] = {}
    for site in sites.values():
        regions |= _hold_out_strip(site, description)
    if regions:
        notes.append("A strip of each place is held out for validation.")
    else:
        notes.append("There are too few labels to hold any out, so the last model is kept, with no scores.")
    return {"regions": {"val": regions}}


def _scan_images(samples: Sequence[Sample], description: DatasetConfig, cells: int) -> list[_Image]:
    images = []
    for sample in progress(samples, desc="Choosing a split", unit="image"):
        try:
            images.append(_scan_image(sample, description, cells))
        except ZooError:  # it is reported when the chips are read
            continue
    return images


def _scan_image(sample: Sample, description: DatasetConfig, cells: int) -> _Image:
    with limit_gdal_cache(), SampleReader(sample, description) as reader:
        shape, georeference = reader.scene.shape, reader.scene.georeference
        cell_size = min(math.ceil(max(shape) / cells), MAX_READ_SIDE)
        counts = _count_by_cell(reader, cell_size, description)
        footprint = None
        if is_on_earth(georeference.crs):
            outline = shapely.Polygon(georeference.outline(reader.scene.file_window(None)))
            footprint = to_wgs_84(np.array([outline]), georeference.crs)[0]
        hashes = np.zeros(0)
        if not footprint and max(shape) <= MAX_READ_SIDE:
            pixels, _ = reader.scene.read()
            hashes = _hash_patches(pixels)
    return _Image(sample.id, shape, cell_size, counts, georeference, footprint, hashes)


def _count_by_cell(reader: SampleReader, cell_size: int, description: DatasetConfig) -> np.ndarray:
    """Return rows×columns×K pixel counts. Many cells are read at once, as each read may reproject shapes."""
    height, width = reader.scene.shape
    counts = np.zeros((math.ceil(height / cell_size), math.ceil(width / cell_size), len(description.classes)), np.int64)
    for block in iter_windows(height, width, MAX_READ_SIDE // cell_size * cell_size):
        labels = reader.labels(block)
        for cell in iter_windows(block.height, block.width, cell_size):
            row = (block.row_off + cell.row_off) // cell_size
            column = (block.col_off + cell.col_off) // cell_size
            counts[row, column] = count_classes(labels[cell.toslices()], description)
    return counts


def _hash_patches(pixels: np.ndarray) -> np.ndarray:
    """Hash every 3×3 patch and keep the local maxima, so that chips which overlap keep the same hashes."""
    hashes = ndimage.correlate(pixels.sum(axis=0, dtype=float), _HASH_WEIGHTS)
    is_peak = hashes == ndimage.maximum_filter(hashes, 11)
    peaks, counts = np.unique(hashes[is_peak], return_counts=True)
    return peaks[counts == 1]  # flat ground repeats its hash


def _overlap_matrix(images: list[_Image]) -> sparse.csr_matrix:
    """Return bool N×N: which images show some of the same ground, by their footprints or their hashes."""
    count = len(images)
    footprints = np.array([image.footprint for image in images], object)
    first, second = shapely.STRtree(footprints).query(footprints, "intersects")
    overlaps = first == second  # a footprint around a pole is slow to intersect with itself
    ones, others = footprints[first[~overlaps]], footprints[second[~overlaps]]
    shared_areas = shapely.area(shapely.intersection(ones, others))
    overlaps[~overlaps] = shared_areas > 1e-3 * shapely.area(others)  # more than a shared edge
    by_footprint = sparse.csr_matrix((overlaps, (first, second)), (count, count))

    hashes = np.concatenate([[], *(image.hashes for image in images)])
    rows = np.repeat(np.arange(count), [len(image.hashes) for image in images])
    _, columns, frequencies = np.unique(hashes, return_inverse=True, return_counts=True)
    is_rare = frequencies[columns] <= MAX_IMAGES_PER_HASH
    has_hash = sparse.csr_matrix((is_rare, (rows, columns)), (count, len(frequencies)), int)
    by_hashes = has_hash @ has_hash.T >= MIN_SHARED_HASHES
    return by_footprint + by_footprint.T + by_hashes


def _split_cost(held_out: np.ndarray, total: np.ndarray) -> float:
    """Rate a split by its pixel counts of each class. Lower is better; from 1 up, one side lacks a class."""
    shares = held_out[total > 0] / total[total > 0]
    imbalance = np.abs(shares - VAL_SHARE).mean()
    absent_from_val = np.sum(shares == 0)
    scarce_in_train = np.sum(shares > MAX_HELD_OUT_SHARE)
    return float(imbalance + absent_from_val + 100 * scarce_in_train)


def _candidate_slices(weights: np.ndarray) -> Iterator[slice]:
    """Yield slices of `weights` that each hold about a fifth of the total, and never all of it."""
    cumulative = np.concatenate([[0], np.cumsum(weights)]) / max(weights.sum(), 1)
    for share_before in np.linspace(0, 1 - VAL_SHARE, 9):
        start = int(np.abs(cumulative - share_before).argmin())
        stop = int(np.abs(cumulative - (share_before + VAL_SHARE)).argmin())
        stop = len(weights) if cumulative[stop] == 1 else max(stop, start + 1)
        if 0 < weights[start:stop].sum() < weights.sum():
            yield slice(start, stop)


def _hold_out_images(images: list[_Image], description: DatasetConfig, notes: list[str]) -> dict[str, Any] | None:
    """Hold out whole images and skip those that overlap them. Return None if too few would be left to train on."""
    if len(images) < MIN_IMAGES:
        return None
    overlaps = _overlap_matrix(images)
    held_out, method = _choose_images(images, overlaps)
    skipped = _neighbours(held_out, overlaps)
    if not 0 < len(held_out) + len(skipped) <= MAX_HELD_OUT_SHARE * len(images):
        return None
    notes.append(
        f"{len(held_out)} images are held out for validation {method}, and {len(skipped)} that overlap are skipped."
    )
    val_ids = sorted(glob.escape(images[index].id) for index in held_out)
    skipped_ids = sorted(glob.escape(images[index].id) for index in skipped)
    return {"splits": description.splits | {"val": val_ids}, "skip": [*description.skip, *skipped_ids]}


def _choose_images(images: list[_Image], overlaps: sparse.csr_matrix) -> tuple[np.ndarray, str]:
    """Return the indices of the images to hold out, and words for how they were chosen."""
    counts = np.array([image.counts.sum(axis=(0, 1)) for image in images])
    totals = counts.sum(axis=0)

    def cost(indices: np.ndarray) -> float:
        return _split_cost(counts[indices].sum(axis=0), totals)

    def cheapest(candidates: Iterable[np.ndarray]) -> np.ndarray:
        return min(candidates, key=cost, default=np.zeros(0, int))

    def stretches(order: np.ndarray) -> list[np.ndarray]:
        return [order[span] for span in _candidate_slices(counts[order].sum(axis=1))]

    footprints = np.array([image.footprint for image in images])
    if all(footprints):
        centres = shapely.get_coordinates(shapely.centroid(footprints))
        west_to_east, south_to_north = np.argsort(centres, axis=0, kind="stable").T
        return cheapest(stretches(west_to_east) + stretches(south_to_north)), "in one stretch of ground"

    for suffix in _CHIP_SUFFIXES:
        scene_names = [suffix.sub("", image.id) for image in images]
        held_out = cheapest(_random_groups(scene_names))
        if len(_neighbours(held_out, overlaps)) < len(held_out) and cost(held_out) < 1:
            return held_out, "as whole scenes, going by their names"

    _, scene_numbers = csgraph.connected_components(overlaps)
    if np.bincount(scene_numbers).max() > VAL_SHARE * len(images):
        neighbours_together = csgraph.reverse_cuthill_mckee(overlaps)
        return cheapest(stretches(neighbours_together)), "in one stretch of ground"
    return cheapest(_random_groups(scene_numbers)), "at random"


def _neighbours(indices: np.ndarray, overlaps: sparse.csr_matrix) -> np.ndarray:
    """Return the indices of the other images that overlap these."""
    _, columns = overlaps[indices].nonzero()
    return np.setdiff1d(columns, indices)


def _random_groups(keys: list[str] | np.ndarray) -> Iterator[np.ndarray]:
    """Yield seeded random choices of a fifth of the distinct keys, each as the indices that have those keys."""
    distinct, groups = np.unique(keys, return_inverse=True)
    if len(distinct) < 3:
        return
    rng = np.random.default_rng(0)
    count = max(round(VAL_SHARE * len(distinct)), 1)
    for _ in range(RANDOM_TRIALS):
        chosen = rng.permutation(len(distinct))[:count]
        yield np.flatnonzero(np.isin(groups, chosen))


def _hold_out_strip(images: list[_Image], description: DatasetConfig) -> dict[str, Bounds]:
    """Hold out a strip of the largest of some overlapping images, and the same ground in the others."""
    largest = max(images, key=lambda image: math.prod(image.shape))

    def has_same_grid(image: _Image) -> bool:
        same_place = image.footprint == largest.footprint and np.array_equal(image.hashes, largest.hashes)
        return same_place and image.shape == largest.shape

    time_series = [image for image in images if has_same_grid(image)]
    strip = _choose_strip(time_series)
    if strip is None:
        return {}
    regions = {image.id: strip for image in time_series}
    for image in images:
        if image.id in regions:
            continue
        if not image.footprint:
            raise ZooError(
                f"{description.name}: {largest.id} and {image.id} are cut from one scene, and no split of so few "
                "images keeps its ground apart. Give the whole scene, or georeference them, or write `splits` or "
                "`regions`."
            )
        points = largest.georeference.to_pixels_of(image.georeference, box_corners(*strip)).round(3)
        window = bounding_window(points, 0, image.shape)
        if window:
            (top, bottom), (left, right) = window.toranges()
            regions[image.id] = left, top, right, bottom
    return regions


def _choose_strip(images: list[_Image]) -> Bounds | None:
    """Return the horizontal or vertical strip that best splits the classes of images on one grid."""
    counts = np.sum([image.counts for image in images], axis=0)
    totals = counts.sum(axis=(0, 1))
    cell_size = images[0].cell_size
    height, width = images[0].shape
    candidates = []
    for is_vertical, lines in ((False, counts.sum(axis=1)), (True, counts.sum(axis=0))):
        for span in _candidate_slices(lines.sum(axis=1)):
            start, stop = span.start * cell_size, span.stop * cell_size
            bounds = (start, 0, min(stop, width), height) if is_vertical else (0, start, width, min(stop, height))
            cuts = (span.start > 0) + (span.stop < len(lines))  # one cut leaves the rest in one piece
            cost = _split_cost(lines[span].sum(axis=0), totals) + 0.02 * cuts
            candidates.append((cost, bounds))
    return min(candidates)[1] if candidates else None
