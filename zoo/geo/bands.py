"""Band names, and the selection of a file's bands for a model. Band numbers count from 1, as in GDAL."""

import re
from collections.abc import Sequence

import numpy as np
from rasterio.enums import ColorInterp

from zoo.geo.gdal import Dataset
from zoo.geo.rasters import sample_windows
from zoo.geo.sensors import COMMON_NAME_TAG, COMMON_NAMES, names_from_band_codes
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import RGB, default_bands

# The letters are Maxar's, as in BAND_RE. PlanetScope's `green_i` lies between its blue and its green.
NAME_PATTERNS = {
    "nir2": r"\b(nir|near ?(infra ?red|ir)) ?2$|^(band )?n2$",
    "nir": r"\bnir1?\b|near ?(infra ?red|ir)1?\b|^(band )?(n1?|ir|infra ?red)$",
    "rededge": r"red ?edge|^(band )?re$",
    "coastal": r"coastal|(ultra|deep) ?blue|^(band )?c$",
    "yellow": r"\byellow\b|^(band )?y$",
    "green_i": r"\bgreen ?(i\b|1$)",
    "red": r"(?<!infra )\bred\b|^(band )?r$",
    "green": r"\bgreen(ii)?\b|^(band )?g$",
    "blue": r"\bblue\b|^(band )?b$",
}
KNOWN_NAMES = {*NAME_PATTERNS, *COMMON_NAMES}
MIN_OPAQUE_FRACTION = 0.25


def normalize_band_name(description: str | None) -> str:
    """Return the common name in a band's description, such as "nir" for "Band 4 (Near-Infrared)".

    A description with no common name is returned as lower-case words.
    """
    words = re.sub(r"[\W_]+", " ", (description or "").lower()).strip()
    for name, pattern in NAME_PATTERNS.items():
        if re.search(pattern, words):
            return name
    return words


def find_alpha_band(dataset: Dataset) -> int | None:
    """Return the number of the transparency band. Near-infrared that is tagged as alpha, as in NAIP, is not one."""
    if ColorInterp.alpha not in dataset.colorinterp:
        return None
    number = dataset.colorinterp.index(ColorInterp.alpha) + 1
    if normalize_band_name(dataset.descriptions[number - 1]) in NAME_PATTERNS:
        return None
    if dataset.driver in ("PNG", "WEBP"):
        return number
    patches = [dataset.read(number, window=window).ravel() for window in sample_windows(*dataset.shape)]
    values = np.concatenate(patches)
    # What is not transparent is mostly opaque, whereas a measured band is seldom at its maximum.
    visible = values[values > 0]
    if not visible.size or np.mean(visible == visible.max()) >= MIN_OPAQUE_FRACTION:
        return number
    return None


def name_bands(dataset: Dataset, alpha: int | None) -> tuple[list[str], bool]:
    """Return a distinct name for each band but `alpha`, and whether the names red, green and blue are a guess."""
    numbers = [number for number in dataset.indexes if number != alpha]
    # Other bands keep codes such as "b8", since those are the names that saved models hold.
    described = _described_names(dataset, numbers, translated=RGB)
    are_distinct = all(described) and len(set(described)) == len(numbers)
    if are_distinct and (len(numbers) > 1 or described[0] in KNOWN_NAMES):
        return described, False

    # A band that is tagged as alpha but is not transparency is near-infrared.
    by_interpretation = {"red": "red", "green": "green", "blue": "blue", "alpha": "nir"}
    tagged = [by_interpretation.get(dataset.colorinterp[number - 1].name, f"band{number}") for number in numbers]
    if len(set(tagged)) == len(numbers) and set(RGB) <= set(tagged):
        return tagged, False
    return default_bands(len(numbers)), len(numbers) >= len(RGB)


def select_bands(
    dataset: Dataset, wanted: Sequence[str], given: Sequence[int] | None, alpha: int | None, name: str
) -> list[int]:
    """Return the file's band number for each of the `wanted` band names.

    Args:
        given: Band numbers from the user, which are only validated.
        alpha: The number of the transparency band, which is never selected by name.
        name: The file's name, for messages.
    """
    model_takes = f"the model takes {len(wanted)} ({', '.join(wanted)})"
    if given is not None:
        if len(given) != len(wanted) or not all(1 <= number <= dataset.count for number in given):
            raise ZooError(
                f"{name}: cannot use bands {_join(given)}: it has {dataset.count}, and {model_takes}. "
                f"Give --bands {len(wanted)} numbers from 1 to {dataset.count}."
            )
        return list(given)

    numbers = [number for number in dataset.indexes if number != alpha]
    described = _described_names(dataset, numbers)
    matched = _match_by_name(dataset, numbers, described, wanted)
    if all(matched) and len(set(matched)) == len(set(wanted)):
        return matched

    common_names = {normalize_band_name(band) for band in wanted}
    if len(numbers) == 1 and common_names <= set(RGB):
        warn(f"{name}: has one band, which is read as a grey picture. The model does best on colour.")
        return numbers * len(wanted)
    if len(numbers) < len(wanted):
        raise ZooError(
            f"{name}: has {len(numbers)} band(s), and {model_takes}. Use another model, or repeat a band with --bands."
        )
    if "NETCDF_DIM_time" in dataset.tags(1) and common_names == set(RGB):
        raise ZooError(f"{name}: its bands are steps in time, and {model_takes}. Choose them with --bands.")
    if len(numbers) == len(wanted) and _fits_in_order(described, wanted):
        return numbers
    if KNOWN_NAMES.intersection(described):
        missing = wanted[matched.index(0)] if 0 in matched else wanted[0]
        raise ZooError(
            f"{name}: has the bands {', '.join(text or '?' for text in described)}, and no {missing}, which the "
            "model takes. Add that band, or choose others with --bands."
        )
    if set(dataset.dtypes) != {"uint8"} or (any(described) and len(numbers) > 4):
        raise band_order_error(name, wanted)
    guess = numbers[: len(wanted)]
    warn(f"{name}: does not say which bands are {', '.join(wanted)}; guessing {_join(guess)}. Else give --bands.")
    return guess


def band_order_error(name: str, wanted: Sequence[str]) -> ZooError:
    """Return the error for a file whose band order cannot be determined."""
    return ZooError(
        f"{name}: does not say which bands are {', '.join(wanted)}. Give their numbers with --bands, or as a "
        "dataset's `band_numbers`. Red, green and blue are 3,2,1 in most satellites' files of four bands, 1,2,3 in "
        "aerial ones, 5,3,2 in WorldView's of eight, 6,4,2 in PlanetScope's of eight, and 4,3,2 in a whole stack of "
        "Sentinel-2 or Landsat 8."
    )


def _described_names(dataset: Dataset, numbers: Sequence[int], translated: Sequence[str] = COMMON_NAMES) -> list[str]:
    """Return each band's name by its tag or description, or "". Codes such as "B4" become names in `translated`."""
    descriptions = [normalize_band_name(dataset.descriptions[number - 1]) for number in numbers]
    names = []
    for number, description, from_code in zip(numbers, descriptions, names_from_band_codes(descriptions), strict=True):
        fallback = from_code if from_code in translated else description
        names.append(dataset.tags(number).get(COMMON_NAME_TAG) or fallback)
    return names


def _match_by_name(dataset: Dataset, numbers: list[int], described: list[str], wanted: Sequence[str]) -> list[int]:
    """Return the number of the first band with each wanted name, or 0 if there is none."""
    # GDAL tags the first three bands of any 8-bit file as RGB, so descriptions outrank colour interpretations.
    if KNOWN_NAMES.intersection(described):
        preferred = described
    else:
        preferred = [dataset.colorinterp[number - 1].name for number in numbers]
    descriptions = [normalize_band_name(dataset.descriptions[number - 1]) for number in numbers]
    by_name: dict[str, int] = {}
    for names in (preferred, descriptions):
        for name, number in zip(names, numbers, strict=True):
            by_name.setdefault(name, number)
    return [by_name.get(band) or by_name.get(normalize_band_name(band), 0) for band in wanted]


def _fits_in_order(described: Sequence[str], wanted: Sequence[str]) -> bool:
    """Return whether the bands can be taken in order: no band's name contradicts the wanted one at its position."""
    if list(wanted) == default_bands(len(wanted)) and len(wanted) not in (3, 4):
        return True  # the training files had no names, so these stand for positions alone
    for own, band in zip(described, wanted, strict=True):
        is_positional = re.match(r"band\d", band)
        if own in KNOWN_NAMES and own not in (band, normalize_band_name(band)) and not is_positional:
            return False
    return True


def _join(numbers: Sequence[int]) -> str:
    return ",".join(map(str, numbers))
