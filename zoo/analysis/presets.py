"""Default settings for feature extraction, chosen by the name of the class."""

import math
import re
from typing import Literal, NamedTuple

from zoo.utils.names import name_key

Shape = Literal["squared", "smooth", "pixels", "lines"]


class Preset(NamedTuple):
    """How one kind of object is turned into vector features.

    Attributes:
        min_area: Smaller features are dropped, and smaller holes filled. In m².
        min_confidence: Features with a lower mean probability are dropped.
        split: Whether touching instances are separated.
        neck_ratio: A blob is split where it narrows to this fraction of the width of its smaller part.
        is_rectangle: Whether a squared outline is a rectangle.
        max_pixel_size: The coarsest pixels, in metres, in which instances can be counted.
    """

    shape: Shape
    min_area: float
    min_confidence: float = 0
    split: bool = False
    neck_ratio: float = 0.5
    is_rectangle: bool = False
    max_pixel_size: float = math.inf


BUILDING = Preset("squared", min_area=10, min_confidence=0.65, split=True)
CAR = Preset("squared", min_area=2.5, split=True, neck_ratio=0.8, is_rectangle=True, max_pixel_size=0.7)
LARGE_VEHICLE = Preset("smooth", min_area=5, split=True)
ROAD = Preset("lines", min_area=100)
LAND_COVER = Preset("smooth", min_area=10)

PRESET_NOUNS = {
    BUILDING: "building house home roof rooftop footprint structure shed greenhouse tank",
    CAR: "vehicle car",
    LARGE_VEHICLE: "truck bus buses ship boat airplane aeroplane aircraft plane",
    ROAD: "road street highway path footpath track trail sidewalk railway railroad",
}
PRESETS = {noun: preset for preset, nouns in PRESET_NOUNS.items() for noun in nouns.split()}
OPEN_GROUND = frozenset({"water", "sea", "river", "lake", "grass", "field", "vegetation", "farmland", "meadow"})


def get_preset(class_name: str) -> Preset:
    """Return the preset for the last word of a class's name."""
    return PRESETS.get(_head_noun(class_name), LAND_COVER)


def for_object_head(preset: Preset, min_confidence: float) -> Preset:
    """Adapt a preset to a model whose head finds the instances, and so needs none of the rules that guess them."""
    return preset._replace(
        shape="smooth" if preset.shape == "lines" else preset.shape,
        min_area=0,
        min_confidence=min_confidence,
        split=True,
    )


def blocks_roads(class_name: str) -> bool:
    """Return whether a road is unlikely to continue, hidden, under this class."""
    return get_preset(class_name) == BUILDING or _head_noun(class_name) in OPEN_GROUND


def _head_noun(class_name: str) -> str:
    """Return the last word in the singular: "home" for "Mobile homes". A negation, as "not building", has none."""
    words = re.findall(r"[^\W\d_]+", name_key(class_name))
    if not words or words[0] in ("no", "non", "not"):
        return ""
    noun = words[-1]
    return noun if noun in PRESETS or noun in OPEN_GROUND else noun.removesuffix("s")
