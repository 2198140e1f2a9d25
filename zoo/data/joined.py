"""Several datasets as one. Their classes join by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.data.chips import Chips
from zoo.data.description import Description
from zoo.ops.boxes import Boxes


def join_descriptions(parts: Sequence[Description]) -> Description:
    """It tells of the classes and the imagery. Each part's own description still finds and reads its files."""
    if other := next((part for part in parts if part.bands != parts[0].bands), None):
        raise ZooError(f"{other.name}: has other bands than {parts[0].name}. Give both descriptions the same `bands`.")

    def if_shared(key: str) -> Any:
        values = [getattr(part, key) for part in parts]
        return values[0] if values.count(values[0]) == len(values) else None

    colors = {name: color for part in parts for name, color in zip(part.class_names, part.display_colors, strict=True)}
    content: dict[str, Any] = {
        key: " ".join(filter(None, (getattr(part, key) for part in parts))) for key in ("credit", "terms")
    }
    content |= {key: if_shared(key) for key in ("bands", "value_range", "resolution")}
    if lexicon := {noun: names for part in parts for noun, names in part.captions.lexicon.items()}:
        content["captions"] = {"lexicon": lexicon}
    name = ", ".join(part.name for part in parts)
    classes = [{"name": label, "display": color} for label, color in colors.items()]
    return Description.parse({"name": name, "classes": classes, **content}, name)


class JoinedChips(Chips):
    """The chips of all parts, with the labels of the joined `description`."""

    def __init__(self, parts: Sequence[Chips], description: Description) -> None:
        self.description, self.shapes, self.chips = description, {}, []
        self.samples = [sample for part in parts for sample in part.samples]
        self._sources: list[tuple[Chips, int, np.ndarray]] = []
        self.boxes, self.repairs, counts = {}, {}, []
        for part in parts:
            first, places = len(self._sources), list(map(description.class_names.index, part.description.class_names))
            lookup = np.full(NODATA + 1, NODATA, np.uint8)
            lookup[: len(places)] = places
            self._sources += [(part, index, lookup) for index in range(len(part.samples))]
            self.shapes |= {first + index: shape for index, shape in part.shapes.items()}
            self.boxes |= {first + index: Boxes.of(own, lookup[labels]) for index, (own, labels) in part.boxes.items()}
            self.chips += [(first + index, window) for index, window in part.chips]
            counts.append(part.counts @ np.eye(len(description.classes), dtype=np.int64)[places])
        self.counts = np.concatenate(counts)
        if 0 < len(self.boxes) < len(self.shapes):
            raise ZooError(f"{description.name}: only some have boxes. Give --data.as_boxes true to read all as boxes.")

    def _stored(self, index: int, window: Window) -> np.ndarray:
        part, own_index, lookup = self._sources[index]
        stored = part._stored(own_index, window)
        return np.concatenate([stored[:-1], lookup[stored[-1:]]])
