"""Holding out a fifth of the data for validation, so that no ground is on both sides."""

import glob
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import shapely

from zoo.core.errors import ZooError
from zoo.core.progress import progress
from zoo.data.datasets.description import Box, Description
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.rasters import small_gdal_cache, windows
from zoo.data.loading.chips import count_classes

_SHARE = 0.2
_LEAST_IMAGES = 5
_CELLS = 20
_DRAWS = 50
_CHIP_NUMBER = re.compile(r"([ _-]+[a-z]?\d+){1,2}$", re.IGNORECASE)
_CHIP_OFFSETS = re.compile(r"[ _-]+\d+$")


class _Image(NamedTuple):
    """`counts` is rows×columns×K, for square cells of `side` pixels. `footprint` is in degrees, if it is known."""

    id: str
    shape: tuple[int, int]
    side: int
    counts: np.ndarray
    footprint: Any


def find_split(samples: Sequence[Sample], description: Description, notes: list[str]) -> dict[str, Any]:
    """Choose validation data: `splits` and `skip` for many images, or `regions` for a few."""
    if len(samples) >= _LEAST_IMAGES and (split := _by_image(_survey(samples, description, 1), description, notes)):
        return split
    places: dict[Any, list[_Image]] = {}
    for image in _survey(samples, description, _CELLS):
        places.setdefault((image.footprint or image.id, image.shape), []).append(image)  # dates of one place
    regions = {image.id: strip for dates in places.values() if (strip := _strip(dates)) for image in dates}
    notes.append(
        "A strip of each image is held out for validation."
        if regions
        else "There are too few labels to hold any out, so the last model is kept, with no scores."
    )
    return {"regions": {"val": regions}}


def _survey(samples: Sequence[Sample], description: Description, cells: int) -> list[_Image]:
    images = []
    for sample in progress(samples, desc="Choosing a split", unit="image"):
        # A file that fails here is reported when the chips are read.
        with suppress(ZooError), small_gdal_cache(), Pair(sample, description) as pair:
            shape, place = pair.scene.shape, pair.scene.georeference
            side = min(math.ceil(max(shape) / cells), 2048)
            counts = np.array([count_classes(pair.labels(window), description) for window in windows(*shape, side)])
            outline = place.outline(pair.scene.in_file(None), "EPSG:4326")
            footprint = shapely.Polygon(outline) if place.crs and np.isfinite(outline).all() else None
            counts = counts.reshape(math.ceil(shape[0] / side), -1, counts.shape[1])
            images.append(_Image(sample.id, shape, side, counts, footprint))
    return images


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


def _by_image(images: list[_Image], description: Description, notes: list[str]) -> dict[str, Any] | None:
    if len(images) < _LEAST_IMAGES:
        return None
    ids, footprints = np.array([image.id for image in images]), np.array([image.footprint for image in images])
    counts = np.array([image.counts.sum(axis=(0, 1)) for image in images])

    def best(candidates: Iterator[np.ndarray]) -> tuple[float, np.ndarray]:
        scored = ((_misfit(counts[held].sum(axis=0), counts.sum(axis=0)), held) for held in candidates)
        return min(scored, key=lambda pair: pair[0], default=(np.inf, np.zeros(0, int)))

    skipped = np.zeros(0, int)
    if all(footprints):
        orders = np.argsort(shapely.get_coordinates(shapely.centroid(footprints)), axis=0, kind="stable").T
        held = best(order[run] for order in orders for run in _runs(counts[order].sum(axis=1)))[1]
        held_indices, neighbours = shapely.STRtree(footprints).query(footprints[held], "intersects")
        shared = shapely.area(shapely.intersection(footprints[held][held_indices], footprints[neighbours]))
        skipped = np.setdiff1d(neighbours[shared > 1e-3 * shapely.area(footprints[neighbours])], held)
        note = f"in one stretch of ground, and {len(skipped)} that overlap them are skipped"
    else:
        for pattern in (_CHIP_NUMBER, _CHIP_OFFSETS):
            misfit, held = best(_groups([pattern.sub("", name) for name in ids]))
            note = "as whole scenes, going by their names"
            if misfit < 1:
                break
        else:
            held = best(_groups(ids.tolist()))[1]
            note = "at random. If they are chips that overlap, list whole scenes under `splits`"
    if not 0 < len(held) + len(skipped) <= 0.75 * len(images):
        return None
    notes.append(f"{len(held)} images are held out for validation {note}.")
    val, skip = (sorted(map(glob.escape, ids[chosen].tolist())) for chosen in (held, skipped))
    return {"splits": description.splits | {"val": val}, "skip": [*description.skip, *skip]}


def _groups(names: list[str]) -> Iterator[np.ndarray]:
    """Random choices of a fifth of the distinct names, as indices into `names`."""
    groups, random = np.unique(names, return_inverse=True)[1], np.random.default_rng(0)
    count = groups.max() + 1
    for _ in range(_DRAWS if count >= 3 else 0):
        yield np.flatnonzero(np.isin(groups, random.permutation(count)[: max(round(_SHARE * count), 1)]))
