"""Writing rows that have shapes: as a GIS layer, or as CSV for a spreadsheet."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zoo.core.files import staged
from zoo.data.imagery.georeference import Georeference
from zoo.data.vectors.writing import DRIVERS, Layer, write_batches

SUFFIXES = (".csv", *DRIVERS)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")

Columns = Mapping[str, Sequence[Any]]


def write_table(path: Path, columns: Columns, shapes: np.ndarray, place: Georeference, layer: Layer) -> None:
    """Write N values of each column, with None for a missing one. CSV leaves out the shapes."""
    with staged(path) as temporary:
        if path.suffix.lower() != ".csv":
            write_batches(temporary, [(shapes, {key: _array(values) for key, values in columns.items()})], place, layer)
            return
        with temporary.open("w", encoding="utf-8", newline="") as file:
            rows = [list(columns), *zip(*columns.values(), strict=True)]
            csv.writer(file).writerows([_cell(value) for value in row] for row in rows)


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else str(value)


def _array(values: Sequence[Any]) -> np.ndarray:
    present = [value for value in values if not _is_missing(value)]
    if present and all(isinstance(value, int | float) and abs(value) < 2**63 for value in present):
        return np.array([math.nan if _is_missing(value) else value for value in values])
    if not present and any(isinstance(value, float) for value in values):
        return np.full(len(values), math.nan)
    return np.array([None if _is_missing(value) else _text(value) for value in values], object)


def _cell(value: Any) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which marks it as text."""
    if _is_missing(value):
        return ""
    if isinstance(value, int | float):
        return f"{value:.15g}" if isinstance(value, float) else str(value)
    text = _text(value)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text
