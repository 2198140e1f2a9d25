"""Drawing points to label, at random within each class of a map."""

from pathlib import Path

import numpy as np
import shapely

from zoo.analysis.assessment.references import MAP_FIELD
from zoo.analysis.class_map import ClassMap
from zoo.analysis.tables import write_table
from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.data.vectors.writing import Layer

_ENOUGH_FOR_A_RARE_CLASS = 50  # Olofsson et al. 2014, section 5.1.2


def write_sample(class_map: ClassMap, size: int, seed: int, path: Path) -> dict[str, int]:
    """Write the points in a random order, with an empty `class` to fill in. Returns how many each class has."""
    random = np.random.default_rng(seed)
    points, classes = draw_sample(class_map, size, random)
    order = random.permutation(len(points))
    places = class_map.georeference.to_map(points[order])
    columns: dict[str, list] = {"point": list(range(1, len(points) + 1))}
    if path.suffix.lower() == ".csv":
        columns |= {"x": places[:, 0].tolist(), "y": places[:, 1].tolist()}
    columns |= {"class": [None] * len(points), MAP_FIELD: [class_map.classes[index] for index in classes[order]]}
    write_table(path, columns, shapely.points(places), class_map.georeference, Layer("sample", "Point"))
    return {class_map.classes[index]: int(count) for index, count in enumerate(np.bincount(classes)) if count}


def draw_sample(class_map: ClassMap, size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """N×2 (column, row) centres of different pixels, and their N classes."""
    count, windows = len(class_map.classes), []
    per_window = []
    for window in class_map.windows("Counting"):
        windows.append(window)
        per_window.append(np.bincount(class_map.read(window).ravel(), minlength=NODATA + 1)[:count])
    starts = np.vstack([np.zeros(count, int), np.cumsum(per_window, axis=0)])
    pixels = starts[-1]
    if not 2 * np.count_nonzero(pixels) <= size <= pixels.sum() or not pixels.any():
        raise ZooError(
            f"{class_map.name}: has {np.count_nonzero(pixels)} classes in {pixels.sum():,} pixels, which do not suit a "
            f"sample of {size}. Draw at least 2 for each class, and better {_ENOUGH_FOR_A_RARE_CLASS}."
        )
    # Each class's pixels are numbered through the windows, and the sample is of those numbers.
    chosen = [random.choice(total, n, replace=False) for total, n in zip(pixels, allocate(pixels, size), strict=True)]
    points, classes = [], []
    for window, start, stop in zip(windows, starts, starts[1:], strict=False):
        here = [numbers[(numbers >= a) & (numbers < b)] - a for numbers, a, b in zip(chosen, start, stop, strict=True)]
        if any(map(len, here)):
            labels = class_map.read(window)
            for index, numbers in enumerate(here):
                rows, columns = np.divmod(np.flatnonzero(labels == index)[numbers], window.width)
                points.append(np.column_stack([columns + window.col_off, rows + window.row_off]) + 0.5)
                classes += [index] * len(numbers)
    return np.concatenate(points), np.array(classes)


def allocate(pixels: np.ndarray, size: int) -> np.ndarray:
    """Share out a sample: first enough for each class, however rare, and then the rest by area."""
    shares = np.minimum(pixels, min(_ENOUGH_FOR_A_RARE_CLASS, size // int(np.count_nonzero(pixels))))
    while left := size - shares.sum():
        behind = np.where(shares < pixels, (size * pixels / pixels.sum() - shares).clip(min=1e-9), 0)
        more = np.minimum(left * behind / behind.sum(), pixels - shares).astype(int)
        more[behind.argmax()] += not more.any()
        shares += more
    return shares
