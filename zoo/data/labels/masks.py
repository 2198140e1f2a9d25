"""Reading grey, palette and colour masks as class indices."""

import re
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.data.datasets.description import Description
from zoo.data.imagery.rasters import Dataset, palette_of, reading
from zoo.data.labels.naming import stray_label

GREY = 0x010101
"""A grey value times this is its packed colour."""
_SHIFTS = np.array([16, 8, 0])


def read_codes(dataset: Dataset, path: Path, window: Window | None) -> np.ndarray:
    """A window of a mask as h×w values, or colours packed as 0xRRGGBB. NaN and a float's nodata read as -1."""
    with reading(path):
        stored = dataset.read([1, 2, 3] if is_color(dataset) else [1], window=window)
    if len(stored) == 3:
        return pack(stored.transpose(1, 2, 0))
    if stored.dtype.kind != "f":
        return stored[0]
    values = np.where(np.isfinite(stored[0]) & (stored[0] != dataset.nodata), stored[0], -1)
    if (values != values.round()).any():
        raise ZooError(f"{path}: holds fractions, such as {values[values != values.round()][0]:g}. Give class ids.")
    return values.clip(-(2**31), 2**31).astype(np.int64)


def is_color(dataset: Dataset) -> bool:
    return dataset.count >= 3


def nodata_code(dataset: Dataset) -> int | None:
    """What `read_codes` gives where a grey mask has no data."""
    if is_color(dataset):
        return None
    if "float" in dataset.dtypes[0]:
        return -1
    return None if dataset.nodata is None else int(dataset.nodata)


def read_mask(dataset: Dataset, path: Path, description: Description, window: Window | None = None) -> np.ndarray:
    """A window of an open mask as uint8 h×w class indices, with 255 where it is ignored."""
    stored = read_codes(dataset, path, window)
    present, counts, run_indices, run_lengths = distinct(stored)
    values, colors = meanings(description)

    # A reading is one way to interpret the mask: its codes, each known code's class, and whether codes are colours.
    if is_color(dataset):
        readings = [(present, colors, True)]
        if description.values and (present == (present & 0xFF) * GREY).all():
            readings.append((present & 0xFF, values, False))
    else:
        if (nodata := nodata_code(dataset)) is not None:
            values.setdefault(nodata, NODATA)
        readings = [(present, values, False)]
        if (palette := palette_of(dataset)) is not None:
            readings.insert(0, (pack(palette[present, :3]), colors, True))  # first, as editors shuffle palettes
        elif not description.values:
            readings.append((present * GREY, colors, True))

    def stray_pixels(reading: tuple[np.ndarray, dict[int, int], bool]) -> int:
        return int(counts[~np.isin(reading[0], list(reading[1]))].sum())

    codes, known, are_colors = min((r for r in readings if r[1]), key=stray_pixels, default=readings[0])
    stray = ~np.isin(codes, list(known))
    if stray.any() and description.stray == "snap" and known:
        codes = nearest(codes, np.array(list(known)), are_colors)[0]
    elif stray.any() and description.stray not in ("ignore", "outside"):
        worst = np.argmax(counts * stray)
        what = f"colour #{codes[worst]:06X}" if are_colors else f"value {codes[worst]}"
        where = "" if stored.shape == dataset.shape else " or more"
        raise ZooError(
            f"{path}: {counts[worst]:,}{where} pixels have the {what}, which is no class of {description.name!r}. "
            "Add it to the description, or give --stray snap (to the nearest class) or --stray ignore."
        )
    labels = np.array([known.get(code, stray_label(description)) for code in codes.tolist()], np.uint8)
    return labels[run_indices].repeat(run_lengths).reshape(stored.shape)


def meanings(description: Description) -> tuple[dict[int, int], dict[int, int]]:
    """The class index, or 255, of each value and of each packed colour that the description knows."""
    values = description.values | {code: NODATA for code in description.ignore if isinstance(code, int)}
    named = {label.color: index for index, label in enumerate(description.classes) if label.color}
    named |= {code: NODATA for code in map(str, description.ignore) if re.fullmatch("#[0-9a-fA-F]{6}", code)}
    return values, {int(color[1:], 16): index for color, index in named.items()}


def distinct(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct codes, their pixel counts, and for each run of equal pixels its code's index and length."""
    flat = codes.ravel()
    starts = np.flatnonzero(np.concatenate([[flat.size > 0], flat[1:] != flat[:-1]]))
    lengths = np.diff(starts, append=flat.size)
    unique, run_indices = np.unique(flat[starts].astype(np.int64), return_inverse=True)
    return unique, np.bincount(run_indices, lengths).astype(np.int64), run_indices, lengths


def pack(rgb: np.ndarray) -> np.ndarray:
    red, green, blue = np.moveaxis(rgb, -1, 0).astype(np.int32)
    return red << 16 | green << 8 | blue


def nearest(codes: np.ndarray, known: np.ndarray, are_colors: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each code, the nearest known one and its distance."""
    points, known_points = codes[:, None], known[:, None]
    if are_colors:
        points, known_points = (points >> _SHIFTS) & 0xFF, (known_points >> _SHIFTS) & 0xFF
    distances = np.linalg.norm(points[:, None] - known_points, axis=-1)
    return known[distances.argmin(axis=1)], distances.min(axis=1)
