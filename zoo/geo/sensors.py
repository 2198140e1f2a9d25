"""The conventions of Sentinel-2 and Landsat: file names, band names, and the scale and offset in their metadata."""

import json
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from zoo.utils.errors import ZooError, first_line
from zoo.utils.info import DEFAULT_SCALE_OFFSET
from zoo.utils.text import parse_xml

SENTINEL_2 = {
    "B01": "coastal",
    "B02": "blue",
    "B03": "green",
    "B04": "red",
    "B05": "rededge1",
    "B06": "rededge2",
    "B07": "rededge3",
    "B08": "nir",
    "B8A": "nir08",
    "B09": "nir09",
    "B10": "cirrus",
    "B11": "swir16",
    "B12": "swir22",
}
# From band 1: Landsat 8 and 9, and Landsat 4 to 7.
LANDSAT_OLI = ("coastal", "blue", "green", "red", "nir", "swir16", "swir22", "pan", "cirrus", "lwir11", "lwir12")
LANDSAT_TM = ("blue", "green", "red", "nir", "swir16", "lwir", "swir22", "pan")
COMMON_NAMES = list(dict.fromkeys([*SENTINEL_2.values(), "rededge", *LANDSAT_OLI]))
COMMON_NAME_TAG = "COMMON_NAME"
"""The band tag that holds a STAC common name, such as "swir16", where the sensor is known."""

# Scales and offsets that are the same in every such product.
LANDSAT_LEVEL_2_SCALING = (2.75e-5, -0.2)
OLI_LEVEL_1_SCALING = (2e-5, -0.1)
SENTINEL_2_SCALING = (1e-4, -0.1)
SENTINEL_2_OFFSET_DATE = "20220125"  # scenes from this day on have the offset

BAND_FILE_PATTERN = re.compile(
    rf"(?:(?P<scene>.*?)[_. -])??(?:(?i:sr|st|toa)_)?(?P<band>B\d\d?|B8A|(?i:band\d\d?|{'|'.join(COMMON_NAMES)}))"
    r"(?:_VCID_1)?(?:_(?P<metres>\d+)m)?(?:_\(Raw\))?\.(?i:tiff?|jp2|img|png|jpe?g)"
)
# Quality layers and thumbnails.
AUXILIARY_FILE_PATTERN = re.compile(
    r"(?:(?P<scene>.*?)[_.])??(TCI|PVI|AOT|WVP|SCL|BQA|Fmask|[SV][AZ]A|(SR_|ST_)?QA(_\w+)?|B6_VCID_2|SR_CLOUD_QA"
    r"|SR_ATMOS_OPACITY|ST_(ATRAN|CDIST|DRAD|EMIS|EMSD|TRAD|URAD)|thumb_(small|large))(_\d+m)?\.\w+"
)
METADATA_FILE_PATTERN = re.compile(r"MTD_MSIL(1C|2A)\.xml|(?P<scene>[^.].*)_MTL\.(txt|xml|json)")
PRODUCT_NAME_PATTERN = re.compile(r"S2[A-D]_MSIL|L[COTE]0?[4-9][_\d]")


class BandFile(NamedTuple):
    """A file of one band, with the `scene` (or ""), the `band` and the pixel size in `metres` (or 0) in its name."""

    file: str
    scene: str
    band: str
    metres: int

    @property
    def number(self) -> int | None:
        """The number in a band name such as "B04" or "band4". None for a name such as "red"."""
        match = re.match(r"(?:B|band)(\d+)", self.band)
        return int(match[1]) if match else None

    @property
    def sort_key(self) -> tuple[int, str]:
        """Sorts bands in the sensor's order, with B8A after B08."""
        position = COMMON_NAMES.index(self.band) if self.number is None else self.number
        return position, self.band.replace("B0", "B")

    @property
    def is_landsat(self) -> bool:
        return bool(re.match(r"L[COTE]0?[4-9][_\d]|HLS\.L30", self.scene))

    @property
    def common_name(self) -> str:
        """The STAC common name, or "" if the file's name does not tell the sensor."""
        if self.number is None:
            return self.band
        if not self.is_landsat:
            return SENTINEL_2.get(self.band, "")
        names = LANDSAT_TM if re.match(r"L[TE]0?[457]", self.scene) else LANDSAT_OLI
        return names[self.number - 1] if 1 <= self.number <= len(names) else ""


def parse_band_file(file: str) -> BandFile | None:
    """Parse a path with forward slashes. Returns None if it is not named as a band's file is."""
    name = file.rpartition("/")[2]
    match = BAND_FILE_PATTERN.fullmatch(name)
    if not match or name.startswith((".", "MSK_")):
        return None
    band = match["band"]
    if not re.match(r"B\d", band):
        band = band.lower()
    return BandFile(file, match["scene"] or "", band, int(match["metres"] or 0))


def parse_scene_name(name: str) -> str | None:
    """Return the scene (or "") in the name of a band file, quality layer or thumbnail. None for any other file."""
    band = parse_band_file(name)
    if band:
        return band.scene
    if match := AUXILIARY_FILE_PATTERN.fullmatch(name):
        return match["scene"] or ""
    return None


def names_from_band_codes(descriptions: Sequence[str]) -> list[str]:
    """Return the common names of bands that are described as "b2", "sr b4" and so on, or "" where that is unknown.

    Sentinel-2 and Landsat 8 and 9 agree on B2 to B4. But B1 is blue in an older Landsat's file, and in any that merely
    counts its bands, so a file that has a B1 must also have a band that those lack.
    """
    matches = [re.search(r"\bb0?(\d+|8a)$", description) for description in descriptions]
    codes = [f"B{match[1].upper():0>2}" if match else "" for match in matches]
    present = set(codes) - {""}
    is_sentinel_2 = bool(present & {"B8A", "B12"}) or present <= {"B02", "B03", "B04", "B08"}
    is_landsat_8 = bool(present & {"B09", "B10", "B11"}) or "sr b6" in descriptions
    if not present <= SENTINEL_2.keys():
        names = {}
    elif is_sentinel_2:
        names = SENTINEL_2
    elif is_landsat_8 or "B01" not in present:
        names = {"B02": "blue", "B03": "green", "B04": "red"}
    else:
        names = {}
    return [names.get(code, "") for code in codes]


class Metadata(NamedTuple):
    """A product's metadata `file`, and its `values` by key. An XML element with a `band_id` is `<key>_<band_id>`."""

    file: str
    values: dict[str, str]

    @classmethod
    def parse(cls, file: str, content: bytes) -> "Metadata":
        """Parse XML, JSON or Landsat's text format, by the file's suffix."""
        values: dict[str, str] = {}
        if file.endswith(".xml"):
            for element in parse_xml(content, file, "Download it again.").iter():
                band = element.get("band_id")
                values[f"{element.tag}_{band}" if band else element.tag] = element.text or ""
            return cls(file, values)
        try:
            if file.endswith(".json"):
                json.loads(content, object_hook=values.update)  # flattens the nested groups
            else:
                values.update(re.findall(r"(\w+)\s*=\s*(\S+)", content.decode("utf-8-sig")))
        except (ValueError, RecursionError) as error:
            raise ZooError(f"{file}: is damaged ({first_line(error)}). Download it again.") from error
        return cls(file, values)

    def number(self, band: BandFile, *keys: str, above: float = -math.inf) -> float:
        """Return the value of the first of these keys that is present. `band` is named if it is invalid."""
        texts = [self.values[key] for key in keys if key in self.values]
        try:
            value = float(texts[0])
        except (IndexError, TypeError, ValueError):
            value = math.nan
        if not above < value < math.inf:
            raise ZooError(f"{self.file}: has no valid {keys[0]}, which scales {band.band}. Download it again.")
        return value


def reflectance_scaling(band: BandFile, metadata: Metadata | None) -> tuple[float, float]:
    """Return the scale and offset from a band's stored values to reflectance, by the metadata or the file's name."""
    if band.is_landsat:
        return _landsat_scaling(band, metadata)
    if band.band in SENTINEL_2:
        return _sentinel_2_scaling(band, metadata)
    return DEFAULT_SCALE_OFFSET


def _landsat_scaling(band: BandFile, metadata: Metadata | None) -> tuple[float, float]:
    if re.search(r"_SR_B\d+\.\w+$", band.file):
        return LANDSAT_LEVEL_2_SCALING  # the metadata also lists Level 1's
    is_oli = re.match(r"L[CO]0?[89]", band.scene)
    is_thermal = band.common_name.startswith("lwir")
    is_reflectance = re.search(r"_(sr|toa)_band", band.file)
    if not is_oli or is_thermal or is_reflectance:
        return DEFAULT_SCALE_OFFSET
    if metadata is None:
        return OLI_LEVEL_1_SCALING
    elevation = metadata.number(band, "SUN_ELEVATION") if "SUN_ELEVATION" in metadata.values else 0
    sun = math.sin(math.radians(elevation)) if elevation > 0 else 1
    scale = metadata.number(band, f"REFLECTANCE_MULT_BAND_{band.number}", above=0)
    offset = metadata.number(band, f"REFLECTANCE_ADD_BAND_{band.number}")
    return scale / sun, offset / sun


def _sentinel_2_scaling(band: BandFile, metadata: Metadata | None) -> tuple[float, float]:
    if metadata is None:
        # Earlier scenes have the offset if they were reprocessed, and some providers remove it from their GeoTIFFs.
        date = re.search(r"_(\d{8})T\d{6}_B\w+\.jp2$", band.file)
        return SENTINEL_2_SCALING if date and date[1] >= SENTINEL_2_OFFSET_DATE else DEFAULT_SCALE_OFFSET
    quantification = metadata.number(
        band, "BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE", above=0
    )
    band_id = list(SENTINEL_2).index(band.band)
    offset_keys = [f"BOA_ADD_OFFSET_{band_id}", f"RADIO_ADD_OFFSET_{band_id}"]
    if any(key in metadata.values for key in offset_keys) or metadata.number(band, "PROCESSING_BASELINE") >= 4:
        return 1 / quantification, metadata.number(band, *offset_keys) / quantification
    return 1 / quantification, 0
