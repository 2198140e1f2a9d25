"""Reading grey, palette and colour masks as class indices."""

from pathlib import Path

import numpy as np
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.data.description import Description
from zoo.data.rasters import Dataset, palette_of, reading

_SHIFTS = np.array([16, 8, 0])


def read_mask(dataset: Dataset, path: Path, description: Description, window: Window | None = None) -> np.ndarray:
    """A window of an open mask as uint8 h×w class indices, with 255 where it is ignored."""
    with reading(path):
        stored = dataset.read([1, 2, 3] if dataset.count >= 3 else [1], window=window)
    values = description.values | {code: NODATA for code in description.ignore if isinstance(code, int)}
    colors = {int(label.color[1:], 16): index for index, label in enumerate(description.classes) if label.color}
    colors |= {int(code[1:], 16): NODATA for code in description.ignore if isinstance(code, str)}

    # Each reading is the code of every value found, what the codes mean, and whether they are colours.
    if len(stored) == 3:
        found, places, counts = _distinct(_pack(stored.transpose(1, 2, 0)))
        readings = [(found, colors, True)]
        if description.values and (found == (found & 0xFF) * 0x010101).all():
            readings.append((found & 0xFF, values, False))
    else:
        found, places, counts = _distinct(np.nan_to_num(stored[0], nan=-1))
        if dataset.nodata is not None:
            values.setdefault(-1 if np.isnan(dataset.nodata) else dataset.nodata, NODATA)
        readings = [(found, values, False)]
        if (palette := palette_of(dataset)) is not None:
            # Colours first: editors shuffle a palette when they save it.
            readings.insert(0, (_pack(palette[found, :3]), colors, True))

    def stray_pixels(reading: tuple[np.ndarray, dict[int, int], bool]) -> int:
        return int(counts[~np.isin(reading[0], list(reading[1]))].sum())

    codes, meanings, are_colors = min((r for r in readings if r[1]), key=stray_pixels, default=readings[0])
    stray = ~np.isin(codes, list(meanings))
    if stray.any() and description.stray == "snap" and are_colors and meanings:
        codes = _nearest_colors(codes, np.array(list(meanings)))
    elif stray.any() and description.stray != "ignore":
        worst = np.argmax(counts * stray)
        what = f"colour #{codes[worst]:06X}" if are_colors else f"value {codes[worst]}"
        raise ZooError(
            f"{path}: {counts[worst]:,} pixels have the {what}, which is no class of {description.name!r}. "
            f"Add it to the description's classes or ignore, or set stray: {'snap' if are_colors else 'ignore'}."
        )
    return np.array([meanings.get(code, NODATA) for code in codes.tolist()], np.uint8)[places]


def _distinct(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct codes, each pixel's place among them, and their pixel counts."""
    if codes.dtype == np.uint8:  # counting is several times as fast as sorting
        counts = np.bincount(codes.ravel())
        return np.flatnonzero(counts), (np.cumsum(counts > 0) - 1)[codes], counts[counts > 0]
    found, counts = np.unique(codes, return_counts=True)
    return found, np.searchsorted(found, codes), counts


def _pack(rgb: np.ndarray) -> np.ndarray:
    return (rgb.astype(np.int64) << _SHIFTS).sum(axis=-1)


def _nearest_colors(codes: np.ndarray, known: np.ndarray) -> np.ndarray:
    found_rgb, known_rgb = ((packed[:, None] >> _SHIFTS) & 0xFF for packed in (codes, known))
    return known[np.square(found_rgb[:, None] - known_rgb).sum(axis=-1).argmin(axis=1)]
