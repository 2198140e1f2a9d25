"""Matching a file's bands to the ones that a model takes."""

import re
from collections.abc import Sequence

import numpy as np
from rasterio.enums import ColorInterp

from zoo.core.errors import ZooError, warn
from zoo.core.info import RGB, default_bands
from zoo.data.imagery.rasters import Dataset, sample_windows
from zoo.data.imagery.stacks import COMMON_NAME

_NAME_PATTERNS = {
    "nir": r"\bnir\b|near ?(infra ?red|ir)\b|^(n|ir|infra ?red)$",
    "rededge": r"red ?edge",
    "coastal": r"coastal|(ultra|deep) ?blue",
    "red": r"(?<!infra )\bred\b|^r$",
    "green": r"\bgreen\b|^g$",
    "blue": r"\bblue\b|^b$",
}
# Sentinel-2 and Landsat 8 and 9 agree on these numbers. Older Landsats do not, so it stays a guess.
_NUMBERED_RGB = {"red": 4, "green": 3, "blue": 2}


def band_name(description: str) -> str:
    """The common name in a band's description, such as "nir" for "Band 4 (Near-Infrared)"."""
    words = re.sub(r"[\W_]+", " ", description.lower()).strip()
    return next((name for name, pattern in _NAME_PATTERNS.items() if re.search(pattern, words)), words)


def alpha_band(dataset: Dataset) -> int | None:
    """The number of the band that is truly transparency, and not near-infrared that is tagged as alpha."""
    if ColorInterp.alpha not in dataset.colorinterp:
        return None
    number = dataset.colorinterp.index(ColorInterp.alpha) + 1
    if band_name(dataset.descriptions[number - 1] or "") in _NAME_PATTERNS:
        return None
    if dataset.driver in ("PNG", "WEBP"):
        return number
    values = np.concatenate([dataset.read(number, window=part).ravel() for part in sample_windows(*dataset.shape)])
    # What is not transparent is mostly opaque, whereas a measured band is seldom at its maximum.
    visible = values[values > 0]
    return number if not visible.size or np.mean(visible == visible.max()) >= 0.25 else None


def name_bands(dataset: Dataset, alpha: int | None) -> tuple[list[str], bool]:
    """A distinct name for each band but `alpha`, and whether calling some red, green and blue is a guess."""
    numbers = [number for number in dataset.indexes if number != alpha]
    common = [dataset.tags(number).get(COMMON_NAME) for number in numbers]
    if all(common) and len(set(common)) == len(numbers):
        return common, False
    described = [band_name(dataset.descriptions[number - 1] or "") for number in numbers]
    if all(described) and len(set(described)) == len(numbers):
        by_number = {f"b{zero}{number}": color for color, number in _NUMBERED_RGB.items() for zero in ("", "0")}
        colors = [by_number.get(name.split()[-1], name) for name in described]
        if len(set(colors)) == len(numbers) and set(RGB) <= set(colors):
            return colors, colors != described
        if set(described) & set(_NAME_PATTERNS) or len(numbers) > 1:
            return described, False
    # A band that is tagged as alpha but is not transparency is near-infrared, as in NAIP files.
    known = {color: color for color in RGB} | {"alpha": "nir"}
    tagged = [known.get(dataset.colorinterp[number - 1].name, f"band{number}") for number in numbers]
    if len(set(tagged)) == len(numbers) and set(RGB) <= set(tagged):
        return tagged, False
    return default_bands(len(numbers)), len(numbers) >= len(RGB)


def choose_bands(
    dataset: Dataset, wanted: Sequence[str], given: Sequence[int] | None, alpha: int | None, name: str
) -> list[int]:
    """The file's band number, counted from 1, for each of the `wanted` band names."""
    takes = f"the model takes {len(wanted)} ({', '.join(wanted)})"
    if given is not None:
        if len(given) != len(wanted) or not all(1 <= number <= dataset.count for number in given):
            raise ZooError(
                f"{name}: cannot use bands {_listed(given)}: it has {dataset.count}, and {takes}. "
                f"Give --bands {len(wanted)} numbers from 1 to {dataset.count}."
            )
        return list(given)

    numbers = [number for number in dataset.indexes if number != alpha]
    described = {band_name(dataset.descriptions[number - 1] or ""): number for number in reversed(numbers)}
    tagged = {dataset.colorinterp[number - 1].name: number for number in reversed(numbers)}
    numbered = {int(match[1]): number for text, number in described.items() if (match := re.search(r"\bb(\d+)$", text))}
    names = [band_name(band) for band in wanted]
    common = {text: number for number in numbers if (text := dataset.tags(number).get(COMMON_NAME))}
    found = [
        common.get(band) or common.get(text) or described.get(text) for band, text in zip(wanted, names, strict=True)
    ]
    if common and all(found):
        return [number for number in found if number]
    if all(band in described for band in names):
        return [described[band] for band in names]
    if len(common) == len(numbers) > 1 and (lacking := [band for band in RGB if band in names and band not in common]):
        raise ZooError(
            f"{name}: has the bands {', '.join(common)}, and no {lacking[0]}, which the model takes. "
            "Add that band's file, or choose others with --bands."
        )
    if len(numbers) > 1 and "NETCDF_DIM_time" in dataset.tags(1):
        warn(f"{name}: its bands are steps in time, and are read as {', '.join(wanted)}. Choose them with --bands.")
    if list(wanted) == name_bands(dataset, alpha)[0]:
        return numbers
    if len(numbers) == 1 and set(names) <= set(RGB):
        warn(f"{name}: has one band, which is read as a grey picture. The model was trained on colour.")
        return numbers * len(wanted)
    if len(numbers) < len(wanted):
        raise ZooError(
            f"{name}: has {len(numbers)} band(s), and {takes}. Use another model, or repeat a band with --bands."
        )

    # GDAL tags the first three bands of any 8-bit file as RGB, so descriptions outrank tags.
    named_otherwise = any(band in described for band in _NAME_PATTERNS)
    if all(_NUMBERED_RGB.get(band) in numbered for band in names):
        guess = [numbered[_NUMBERED_RGB[band]] for band in names]
    elif all(band in tagged for band in names) and not named_otherwise:
        return [tagged[band] for band in names]
    elif len(numbers) == len(wanted) and not named_otherwise:
        return numbers
    else:
        guess = numbers[: len(wanted)]
    warn(
        f"{name}: does not say which bands are {', '.join(wanted)}; guessing {_listed(guess)}. "
        "If that is wrong, give --bands."
    )
    return guess


def _listed(numbers: Sequence[int]) -> str:
    return ",".join(map(str, numbers))
