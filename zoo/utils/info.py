"""The metadata that is saved with a model, and the limits and defaults of its classes and bands."""

import colorsys
from collections import Counter
from typing import Annotated, Any

from pydantic import Field, FiniteFloat, model_validator

from zoo.utils.settings import Settings

NODATA = 255
"""The value for no data in a class map, and for a pixel to ignore in a training mask."""
MAX_CLASSES = NODATA
MAX_BANDS = 512
MIN_TILE, MAX_TILE = 32, 4096
RGB = ("red", "green", "blue")

Color = Annotated[str, Field(pattern=r"^#[0-9a-fA-F]{6}$")]
ValueRanges = list[tuple[FiniteFloat, FiniteFloat]]
"""For each band, the pixel values that are scaled to 0 and 1."""
PixelSize = Annotated[float, Field(gt=0, allow_inf_nan=False)]
ScaleOffsets = list[tuple[Annotated[FiniteFloat, Field(gt=0)], FiniteFloat]]
"""For each band, GDAL's scale and offset: a true value is the stored one times the scale, plus the offset."""
DEFAULT_SCALE_OFFSET = (1.0, 0.0)
"""The scale and offset of a band that has no such tags."""


class ModelInfo(Settings):
    """What a set of weights takes as input and predicts, and how it was trained. A model has it as `info`.

    Attributes:
        classes: Class names, in the order of the logits.
        colors: One `#rrggbb` per class, for maps.
        objects: The classes whose instances the object head finds, in the order of its heatmaps. Each has the default
            minimum confidence, at which its count was right in validation.
        bands: Band names, in the order of the input channels.
        resolution: Metres per pixel of the training imagery, if known.
        resolution_range: The minimum and maximum metres per pixel that need no resampling, if that is a range.
        value_range: For each band, the training imagery's values that were scaled to 0 and 1. None for 8 bits.
        scale_offset: For each band, the scale and offset tags of the training imagery, if known. `value_range` is
            converted for a file that has others.
        tile: Side of the window, in pixels, in which scenes are mapped by default.
        limits: Where the weights are known to fail.
        scores: Percentages by split, such as `scores["test"]["miou"]`.
        recipe: The recipe that trained the weights. `seed`, `training_minutes` and `hardware` describe that run.
        started_from: The weights that training started from, if they were more than a pretrained encoder.
        dataset: The training data. `data_credit` says who made it.
        license: The terms of the weights.
        citation: The paper behind the architecture.

    Examples:
        >>> model = zoo.load("world")
        >>> model.info.bands
        ['red', 'green', 'blue']
    """

    classes: list[str] = Field(min_length=1, max_length=MAX_CLASSES)
    colors: list[Color]
    bands: list[str] = Field(min_length=1, max_length=MAX_BANDS)
    objects: dict[str, Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=dict)
    resolution: PixelSize | None = None
    resolution_range: tuple[PixelSize, PixelSize] | None = None
    value_range: ValueRanges | None = None
    scale_offset: ScaleOffsets | None = None
    tile: int = Field(default=256, ge=MIN_TILE, le=MAX_TILE)
    summary: str = ""
    limits: str = ""
    scores: dict[str, dict[str, float]] = Field(default_factory=dict)
    recipe: str = ""
    seed: int | None = None
    training_minutes: float | None = None
    hardware: str = ""
    started_from: str = ""
    dataset: str = ""
    data_credit: str = ""
    license: str = ""
    citation: str = ""

    @model_validator(mode="after")
    def _check_lists(self) -> "ModelInfo":
        if len(self.colors) != len(self.classes):
            raise ValueError("give one colour for each class.")
        if not self.objects.keys() <= set(self.classes):
            raise ValueError("give only classes of the model as objects.")
        if self.value_range and len(self.value_range) != len(self.bands):
            raise ValueError("give one value_range for each band.")
        if self.scale_offset and len(self.scale_offset) != len(self.bands):
            raise ValueError("give one scale_offset for each band.")
        name, count = Counter(self.classes).most_common(1)[0]
        if count > 1:
            raise ValueError(f"the class {name!r:.80} stands {count} times. Give each class its own name.")
        if self.resolution_range and self.resolution_range[0] > self.resolution_range[1]:
            raise ValueError("give resolution_range as the least pixel size, then the greatest.")
        return self

    @property
    def pixel_sizes(self) -> tuple[float, float] | None:
        """The minimum and maximum metres per pixel that the network takes, or None if they are unknown."""
        if self.resolution_range:
            return self.resolution_range
        return (self.resolution, self.resolution) if self.resolution else None

    def replace(self, **changes: Any) -> "ModelInfo":
        """Return a validated copy with some fields changed.

        A new `resolution` clears `resolution_range`, and a new `value_range` clears `scale_offset`, unless those are
        given too.
        """
        if changes.get("value_range", self.value_range) != self.value_range:
            changes = {"scale_offset": None} | changes
        if changes.get("resolution", self.resolution) != self.resolution:
            changes = {"resolution_range": None} | changes
        return self.parse(self.model_dump() | changes, "model info")


def default_bands(count: int) -> list[str]:
    """Name bands that have no names: gray for one, or else red, green, blue, band4, and so on."""
    if count == 1:
        return ["gray"]
    named = list(RGB) if count >= len(RGB) else []
    return named + [f"band{number}" for number in range(len(named) + 1, count + 1)]


def default_color(index: int) -> str:
    """Return a distinct `#rrggbb` colour for a class index. The hue advances by the golden angle."""
    hue = (0.58 + index * 0.381966) % 1
    brightness = (0.9, 0.7, 1.0)[index % 3]
    rgb = colorsys.hsv_to_rgb(hue, 0.7, brightness)
    return "#" + bytes(round(255 * channel) for channel in rgb).hex()


def to_rgb(color: str) -> tuple[int, ...]:
    """Convert `#rrggbb` to three values in 0..255."""
    return tuple(bytes.fromhex(color[1:]))
