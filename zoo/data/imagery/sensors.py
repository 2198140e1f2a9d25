"""How Sentinel-2 and Landsat name their band files, and what their metadata says of each band."""

import math
import re
from typing import NamedTuple

from zoo.core.errors import ZooError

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
# Landsat's bands, from number 1.
_OLI = ("coastal", "blue", "green", "red", "nir", "swir16", "swir22", "pan", "cirrus", "lwir11", "lwir12")
_THEMATIC_MAPPER = ("blue", "green", "red", "nir", "swir16", "lwir", "swir22", "pan")
_WORDS = list(dict.fromkeys([*SENTINEL_2.values(), "rededge", *_OLI]))
_LANDSAT_LEVEL_2 = (2.75e-5, -0.2)

_BAND_FILE = re.compile(
    rf"(?:(?P<scene>.*?)[_. -])??(?:(?i:sr|st|toa)_)?(?P<band>B\d\d?|B8A|(?i:band\d\d?|{'|'.join(_WORDS)}))"
    r"(?:_VCID_1)?(?:_(?P<metres>\d+)m)?(?:_\(Raw\))?\.(?i:tiff?|jp2|img|png|jpe?g)"
)
_COMPANION = re.compile(
    r"(?:(?P<scene>.*?)[_.])??(TCI|PVI|AOT|WVP|SCL|BQA|Fmask|[SV][AZ]A|(SR_|ST_)?QA(_\w+)?|B6_VCID_2|SR_CLOUD_QA"
    r"|SR_ATMOS_OPACITY|ST_(ATRAN|CDIST|DRAD|EMIS|EMSD|TRAD|URAD)|thumb_(small|large))(_\d+m)?\.\w+"
)
METADATA_FILE = re.compile(r"MTD_MSIL(1C|2A)\.xml|(?P<scene>.+)_MTL\.(txt|xml|json)")
PRODUCT_NAME = re.compile(r"S2[A-D]_MSIL|L[COTE]0?[4-9][_\d]")


class BandFile(NamedTuple):
    """A file, with the `scene` (which may be ""), the `band` and the pixel size in `metres` (or 0) in its name."""

    file: str
    scene: str
    band: str
    metres: int

    @property
    def number(self) -> int | None:
        digits = re.search(r"^(?:B|band)(\d+)", self.band)
        return int(digits[1]) if digits else None

    @property
    def order(self) -> tuple[int, str]:
        return (_WORDS.index(self.band) if self.number is None else self.number), self.band.replace("B0", "B")

    @property
    def is_landsat(self) -> bool:
        return bool(re.match(r"L[COTE]0?[4-9][_\d]|HLS\.L30", self.scene))

    @property
    def common_name(self) -> str:
        """The band's name in STAC's words, or "" if the file's name does not tell the sensor."""
        if self.number is None:
            return self.band
        if not self.is_landsat:
            return SENTINEL_2.get(self.band, "")
        names = _THEMATIC_MAPPER if re.match(r"L[TE]0?[457]", self.scene) else _OLI
        return dict(enumerate(names, 1)).get(self.number, "")


def parse_band_file(file: str) -> BandFile | None:
    """`file` is a path with forward slashes."""
    name = file.rpartition("/")[2]
    match = _BAND_FILE.fullmatch(name)
    if not match or name.startswith((".", "MSK_")):
        return None
    band = match["band"] if re.match(r"B\d", match["band"]) else match["band"].lower()
    return BandFile(file, match["scene"] or "", band, int(match["metres"] or 0))


def companion_of(name: str) -> str | None:
    """If a file is a product's quality layer or thumbnail, the scene in its name."""
    match = _COMPANION.fullmatch(name)
    return (match["scene"] or "") if match else None


def scale_offset(band: BandFile, metadata: str, source: object) -> tuple[float, float]:
    """What turns the band's stored values into reflectance, by the text of its product's metadata or by its name."""

    def number(pattern: str, default: float) -> float:
        match = re.search(rf"{pattern}[\s\"=:>]+([^\s\"<,]*)", metadata)
        try:
            value = float(match[1]) if match else default
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ZooError(f"{source}: its metadata has no number for {band.band}'s scaling. Download it again.")
        return value

    if band.is_landsat:
        if re.search(r"_SR_B\d+\.\w+$", band.file):
            return _LANDSAT_LEVEL_2  # the same for every product. The metadata also lists Level 1's.
        keys = (f"REFLECTANCE_{kind}_BAND_{band.number}" for kind in ("MULT", "ADD"))
        is_level_1 = not re.search(r"_(sr|toa)_band", band.file)
        return (number(next(keys), 1), number(next(keys), 0)) if is_level_1 else (1, 0)
    if not metadata or band.band not in SENTINEL_2:
        return 1, 0
    full = number(r"<(?:\w*BOA_)?QUANTIFICATION_VALUE[^>]*", 10_000) or 10_000
    index = list(SENTINEL_2).index(band.band)
    return 1 / full, number(rf"<(?:BOA|RADIO)_ADD_OFFSET\s+band_id=[\"']{index}[\"']", 0) / full
