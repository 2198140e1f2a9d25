"""Stratified random samples of a map: drawing the points, and recovering their strata and weights."""

import base64
import hashlib
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from zoo.analysis.class_map import ClassMap, open_map
from zoo.geo.georeference import reproject_points
from zoo.geo.vector_io import LayerSpec, write_table
from zoo.metrics.stratified import StratifiedSample
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import NODATA

KEY_FIELD = "sample_key"
KEY_PREFIX = "k2"  # the key's format
KEY_STRUCT = struct.Struct("<IIBIBQf")
POINTS_PER_RARE_CLASS = 50  # Olofsson et al. 2014, section 5.1.2


def write_sample(class_map: ClassMap, size: int, seed: int, path: Path) -> dict[str, int]:
    """Draw a sample, and write its points with an empty `class` to fill in. Returns their number in each class."""
    points, classes, class_pixels = draw_sample(class_map, size, np.random.default_rng(seed))
    present, strata = np.unique(classes, return_inverse=True)
    sample_id = zlib.crc32(points.tobytes())
    areas = _pixel_areas_at(class_map, points) if class_map.ground.in_metres else np.zeros(size)
    keys = [
        SampleKey(sample_id, size, len(present), i, strata[i], class_pixels[classes[i]], areas[i]).encode()
        for i in range(size)
    ]

    georeference = class_map.georeference
    locations = georeference.to_map(points)
    fields: dict[str, list] = {"point": list(range(1, size + 1))}
    if path.suffix.lower() == ".csv":
        fields["x"], fields["y"] = locations.T.tolist()
        # CSV has no CRS, so only degrees can place the points on a second map.
        degrees = reproject_points(locations, georeference.crs, "EPSG:4326").round(9)
        if georeference.crs and np.isfinite(degrees).all():
            fields["longitude"], fields["latitude"] = degrees.T.tolist()
    fields["class"] = [None] * size
    fields[KEY_FIELD] = keys
    write_table(path, fields, shapely.points(locations), georeference, LayerSpec("sample", "Point"))
    return {class_map.classes[index]: int(count) for index, count in enumerate(np.bincount(classes)) if count}


def draw_sample(class_map: ClassMap, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw pixels at random within each class, without replacement.

    Returns:
        Their N×2 (column, row) centres in a random order, their N class indices, and the pixel count of each class.
    """
    # Each class's pixels are numbered through the blocks, and the sample is drawn from those numbers.
    block_starts = np.pad(class_map.block_counts(), ((1, 0), (0, 0))).cumsum(axis=0)
    class_pixels = block_starts[-1]
    present = np.count_nonzero(class_pixels)
    if not present or not 2 * present <= size <= class_pixels.sum():
        raise ZooError(
            f"{class_map.name}: has {present} classes in {class_pixels.sum():,} pixels, which do not suit a "
            f"sample of {size}. Draw at least 2 for each class, and better {POINTS_PER_RARE_CLASS}."
        )
    allocation = allocate_points(class_pixels, size)
    drawn = [rng.choice(total, count, replace=False) for total, count in zip(class_pixels, allocation, strict=True)]

    points, classes = [], []
    for block, window in enumerate(class_map.blocks("Drawing")):
        in_block = [
            numbers[(numbers >= start) & (numbers < stop)] - start
            for numbers, start, stop in zip(drawn, block_starts[block], block_starts[block + 1], strict=True)
        ]
        if not any(map(len, in_block)):
            continue
        labels = class_map.read(window)
        for index, numbers in enumerate(in_block):
            rows, columns = np.divmod(np.flatnonzero(labels == index)[numbers], window.width)
            points.append(np.column_stack([columns + window.col_off, rows + window.row_off]) + 0.5)
            classes += [index] * len(numbers)
    order = rng.permutation(size)
    return np.concatenate(points)[order], np.array(classes)[order], class_pixels


def allocate_points(class_pixels: np.ndarray, size: int) -> np.ndarray:
    """Return the number of points for each class: first enough for each, however rare, and then the rest by area."""
    minimum = min(POINTS_PER_RARE_CLASS, size // int(np.count_nonzero(class_pixels)))
    counts = np.minimum(class_pixels, minimum)
    proportional = size * class_pixels / class_pixels.sum()
    while counts.sum() < size:
        remaining = size - counts.sum()
        deficits = np.where(counts < class_pixels, (proportional - counts).clip(min=1e-9), 0)
        extra = np.minimum(remaining * deficits / deficits.sum(), class_pixels - counts).astype(int)
        if not extra.any():
            extra[deficits.argmax()] = 1
        counts += extra
    return counts


def _pixel_areas_at(class_map: ClassMap, points: np.ndarray) -> np.ndarray:
    x, y = points.T
    return class_map.ground.areas(shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5))


class SampleKey(NamedTuple):
    """What a sample's file stores with each point, so that the point can be weighted without the map.

    Attributes:
        sample_id: A checksum of the whole sample, which has `sample_size` points in `stratum_count` strata.
        point: The point's index.
        stratum: The index of its stratum, which has `stratum_pixels` pixels.
        pixel_area: The area of its own pixel in m², or 0 if the map had no pixel size.
    """

    sample_id: int
    sample_size: int
    stratum_count: int
    point: int
    stratum: int
    stratum_pixels: int
    pixel_area: float

    def encode(self) -> str:
        """Return text that survives any file format. It is scrambled, so that it does not show the map's class."""
        packed = KEY_STRUCT.pack(*self)
        checksum = zlib.crc32(packed).to_bytes(4, "little")
        return KEY_PREFIX + base64.b32encode(checksum + _scramble(packed, checksum)).decode().lower()

    @classmethod
    def decode(cls, text: str, path: Path) -> "SampleKey":
        """Parse and verify a key from the file at `path`."""
        try:
            raw = base64.b32decode(text[len(KEY_PREFIX) :], casefold=True)
            checksum, scrambled = raw[:4], raw[4:]
            key = cls(*KEY_STRUCT.unpack(_scramble(scrambled, checksum)))
        except (ValueError, struct.error):
            key = None
        if key is None or key.encode() != text.lower():
            raise ZooError(
                f"{path}: has a point whose {KEY_FIELD} is {text!r:.60}, which no sample wrote. Delete points that "
                "were added, and restore keys that were changed."
            )
        return key


def _scramble(data: bytes, seed: bytes) -> bytes:
    """XOR bytes with a stream from the seed. This is its own inverse."""
    stream = hashlib.shake_128(seed).digest(len(data))
    return bytes(a ^ b for a, b in zip(data, stream, strict=True))


class Strata(NamedTuple):
    """The design of a sample of N points.

    Attributes:
        point_strata: The stratum of each point.
        stratum_pixels: The pixel count of each stratum.
        pixel_areas: The area of each point's pixel.
        deleted: How many points were drawn and are no longer in the file.
    """

    point_strata: np.ndarray
    stratum_pixels: np.ndarray
    pixel_areas: np.ndarray
    deleted: int = 0

    @classmethod
    def from_keys(cls, texts: list[str], class_map: ClassMap, path: Path) -> "Strata":
        """Recover the design from the points' encoded keys."""
        keys = [SampleKey.decode(text, path) for text in texts]
        if len({key.sample_id for key in keys}) > 1:
            raise ZooError(f"{path}: mixes the points of several samples. Assess each sample by itself.")
        if len(set(keys)) < len(keys):
            raise ZooError(f"{path}: holds some points of its sample twice. Keep one for each {KEY_FIELD}.")
        strata = np.array([key.stratum for key in keys])
        pixels = np.zeros(keys[0].stratum_count)
        pixels[strata] = [key.stratum_pixels for key in keys]
        areas = np.array([key.pixel_area for key in keys])
        if not (class_map.ground.in_metres and areas.all()):
            areas[:] = class_map.ground.pixel_side**2
        return cls(strata, pixels, areas, deleted=keys[0].sample_size - len(keys))

    @classmethod
    def from_map(cls, source: ClassMap, points: np.ndarray, recorded: list[str] | None, path: Path) -> "Strata":
        """Recover the design from the map within whose classes N×2 (column, row) points were drawn.

        Args:
            recorded: The map's class at each point when it was drawn, if the file has that. It tells which of the
                map's values made up each stratum.
        """
        with open_map(source.path, {value: str(value) for value in source.names}) as unmerged:
            point_values = unmerged.read_points(points)
            value_pixels = unmerged.block_counts().sum(axis=0)
        pairs = set(zip(point_values.tolist(), recorded, strict=True)) if recorded else set()
        recorded_names = dict(pairs)
        has_conflict = len(recorded_names) < len(pairs)
        if NODATA in point_values or has_conflict:
            raise ZooError(
                f"{path}: was not drawn from {source.name} as it is now, so its points' weights are unknown. Give the "
                "map that it was drawn from as --strata, and delete any points that were added."
            )
        names = np.array([recorded_names.get(index, name) for index, name in enumerate(source.names.values())])
        is_present = value_pixels > 0
        value_strata = np.zeros(len(names), int)
        value_strata[is_present] = np.unique(names[is_present], return_inverse=True)[1]
        return cls(value_strata[point_values], np.bincount(value_strata, value_pixels), _pixel_areas_at(source, points))

    def weighted_sample(self, is_blank: np.ndarray, is_on_map: np.ndarray, path: Path) -> StratifiedSample:
        """Weight the points. The labelled ones of a stratum also stand for those that are blank or were deleted."""
        on_map = self._count_by_stratum(is_on_map)
        off_map = self._count_by_stratum(~is_on_map)
        labelled = self._count_by_stratum(is_on_map & ~is_blank)
        # Points off the map need no label. They count only as much as those on it, to keep their share of the stratum.
        label_rates = np.divide(labelled, on_map, out=np.ones(len(on_map)), where=on_map > 0)
        too_small = np.count_nonzero(labelled + off_map * label_rates < self.stratum_pixels.clip(1, 2))
        if too_small:
            raise ZooError(
                f"{path}: {too_small} of its {len(on_map)} strata have under 2 labelled points, so nothing can be "
                "estimated. Label more. If a point cannot be told, label it unknown and give --rename unknown=."
            )
        missing = self.deleted + int((on_map - labelled).sum())
        if missing:
            warn(
                f"{path}: {missing} points have no label or were deleted. The others stand for them, which is right "
                "only if they were skipped at random."
            )
        counts = np.where(is_on_map, ~is_blank, label_rates[self.point_strata])
        return StratifiedSample(self.point_strata, self.stratum_pixels, self.pixel_areas, counts)

    def _count_by_stratum(self, is_counted: np.ndarray) -> np.ndarray:
        return np.bincount(self.point_strata, is_counted, minlength=len(self.stratum_pixels))
