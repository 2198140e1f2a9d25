"""One image's labels: polygons that never overlap, in its pixels. Each change is on disk before it counts."""

from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from zoo.core.errors import WriteError, ZooError, first_line
from zoo.core.files import staged
from zoo.data.imagery.georeference import Georeference, reproject_points
from zoo.data.labels.polygons import read_layer
from zoo.data.vectors.writing import write_layer
from zoo.labelling.project import FIELD

_UNDO_STEPS = 100
# A trip through map coordinates moves a pixel's corner by less than this many decimals.
_DECIMALS = 3


class Region(NamedTuple):
    """A polygon, its class's value, and how it came about: from "clicks", a "model" or "boxes", or as the "rest"."""

    polygon: shapely.Polygon
    value: int
    source: str


class Labels:
    """The polygons in `path`, which need not exist yet.

    Attributes:
        names: The name of each class, by its value.
    """

    def __init__(self, path: Path, place: Georeference, names: Mapping[int, str]) -> None:
        self._path, self._place, self.names = path, place, names
        self._history = deque[list[Region]](maxlen=_UNDO_STEPS)
        self._set_regions(self._read() if path.exists() else [])

    @property
    def regions(self) -> list[Region]:
        return self._indexed[0]

    @property
    def can_undo(self) -> bool:
        return bool(self._history)

    def touching(self, shape: shapely.Geometry) -> list[Region]:
        regions, tree = self._indexed
        return [regions[index] for index in np.sort(tree.query(shape, "intersects"))]

    def paint(self, shape: shapely.Geometry, value: int) -> None:
        """Label an area, whatever it was before."""
        self._change([*self._without(shape), *(Region(part, value, "clicks") for part in _parts(shape))])

    def fill(self, regions: Sequence[Region], within: shapely.Geometry) -> None:
        """Add the parts of some regions, all `within` an area, that have no label yet."""
        taken = shapely.union_all([region.polygon for region in self.touching(within)])
        shapely.prepare(taken)
        self._change([*self.regions, *(part for region in regions for part in _cut(region, taken))])

    def erase(self, shape: shapely.Geometry) -> None:
        """Unlabel an area, or the whole polygon that a point lies on."""
        if isinstance(shape, shapely.Point):
            gone = self.touching(shape)[:1]
            self._change([region for region in self.regions if region not in gone])
        else:
            self._change(self._without(shape))

    def undo(self) -> None:
        if self._history:
            self.save(self._history[-1])
            self._history.pop()

    def _without(self, shape: shapely.Geometry) -> list[Region]:
        shapely.prepare(shape)
        return [part for region in self.regions for part in _cut(region, shape)]

    def _change(self, regions: list[Region]) -> None:
        if (earlier := self.regions) != regions:
            self.save(regions)
            self._history.append(earlier)

    def save(self, regions: list[Region]) -> None:
        fields = {
            "class": np.array([self.names[region.value] for region in regions], object),
            FIELD: np.array([region.value for region in regions], np.int32),
            "source": np.array([region.source for region in regions], object),
        }
        polygons = self._place.shapes_to_map(np.array([region.polygon for region in regions], object))
        try:
            with staged(self._path) as temporary:
                write_layer(temporary, polygons, fields, self._place)
        except WriteError as error:
            reason = getattr(error.__cause__, "strerror", None) or first_line(error.__cause__ or error)
            advice = "Check for free space, or close it elsewhere."
            raise WriteError(f"{self._path}: cannot be saved ({reason}). {advice}") from error.__cause__
        self._set_regions(regions)

    def _set_regions(self, regions: list[Region]) -> None:
        # One assignment, since tiles are drawn from other threads.
        self._indexed = regions, shapely.STRtree([region.polygon for region in regions])

    def _read(self) -> list[Region]:
        layer = read_layer(self._path, None)
        place = self._place.for_shapes(layer.polygons, layer.crs)
        values = layer.fields.get(FIELD, np.full(len(layer.polygons), "", object))
        if unknown := set(values) - set(map(str, self.names)):
            raise ZooError(
                f"{self._path}: a polygon has the {FIELD} {min(unknown)!r}, which is no class. Correct it, or add "
                "the class to dataset.yaml."
            )
        polygons = shapely.transform(
            layer.polygons, lambda xy: place.to_pixels(reproject_points(xy, layer.crs, place.crs)).round(_DECIMALS)
        )
        sources = layer.fields.get("source", np.full(len(values), ""))
        return [
            Region(part, int(value), str(source))
            for polygon, value, source in zip(shapely.make_valid(polygons), values, sources, strict=True)
            for part in _parts(polygon)
        ]


def _cut(region: Region, shape: shapely.Geometry) -> list[Region]:
    if not shape.intersects(region.polygon) or shape.touches(region.polygon):
        return [region]
    return [region._replace(polygon=part) for part in _parts(region.polygon.difference(shape))]


def _parts(shape: shapely.Geometry) -> list[shapely.Polygon]:
    return [part for part in shapely.get_parts(shapely.get_parts(shape)) if part.area]
