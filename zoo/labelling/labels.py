"""One image's labels: polygons that never overlap, in its pixels. Each change is on disk before it counts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from zoo.core.errors import WriteError, ZooError, first_line
from zoo.core.files import staged, writing
from zoo.data.imagery.georeference import Georeference, reproject_points
from zoo.data.labels.polygons import read_layer
from zoo.data.vectors.writing import write_layer
from zoo.labelling.project import FIELD

_SPECK = 12  # pixels
_THINNEST = 2  # pixels of mean width
# A trip through map coordinates moves a pixel's corner by less than this many decimals.
_DECIMALS = 3


class Region(NamedTuple):
    """A polygon, its class's value, and its source: clicks, brush, polygon, rest, model or boxes."""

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
        self._set_regions(self._read() if path.exists() else [])

    @property
    def regions(self) -> list[Region]:
        return self._indexed[0]

    def touching(self, shape: shapely.Geometry) -> list[Region]:
        regions, tree = self._indexed
        return [regions[index] for index in np.sort(tree.query(shape, "intersects"))]

    def painted(self, shape: shapely.Geometry, value: int, source: str, joins: bool = False) -> list[Region]:
        """The regions with an area labelled, whatever it was before. It takes in the slivers that it would leave.

        Args:
            joins: Make one polygon with those of the same class and source that it touches.
        """
        kept, slivers = self._without(shape)
        joined = [
            region for region in kept if joins and region[1:] == (value, source) and region.polygon.intersects(shape)
        ]
        shape = shapely.union_all([shape, *slivers, *(region.polygon for region in joined)])
        kept = [region for region in kept if region not in joined]
        return [*kept, *(Region(part, value, source) for part in _parts(shape))]

    def filled(self, regions: Sequence[Region]) -> list[Region]:
        """The regions, and the parts of these others that have no label yet."""
        return [*self.regions, *self.unlabelled_parts(regions)]

    def unlabelled_parts(self, regions: Sequence[Region]) -> list[Region]:
        def taken(region: Region) -> shapely.Geometry:
            return shapely.union_all([other.polygon for other in self.touching(region.polygon)])

        return [region._replace(polygon=part) for region in regions for part in _parts(region.polygon - taken(region))]

    def erased(self, shape: shapely.Geometry) -> list[Region]:
        """The regions without an area, or without the whole polygon that a point lies on."""
        if not isinstance(shape, shapely.Point):
            return self._without(shape)[0]
        gone = self.touching(shape)[:1]
        return [region for region in self.regions if region not in gone]

    def _without(self, shape: shapely.Geometry) -> tuple[list[Region], list[shapely.Polygon]]:
        """What is left of the regions beside a shape, and apart from that the slivers that it cuts off them."""
        shapely.prepare(shape)
        kept, slivers = [], []
        for region in self.regions:
            if not shape.intersects(region.polygon) or shape.touches(region.polygon):
                kept.append(region)
                continue
            was_thin = _is_thin(region.polygon)
            for part in _parts(region.polygon - shape):
                if part.area < _SPECK or (_is_thin(part) and not was_thin):
                    slivers.append(part)
                else:
                    kept.append(region._replace(polygon=part))
        return kept, slivers

    def save(self, regions: list[Region], keep_empty: bool = False) -> None:
        """Write the regions. With none, the file goes unless it is to `keep_empty`, so the image is not trained on."""
        fields = {
            "class": np.array([self.names[region.value] for region in regions], object),
            FIELD: np.array([region.value for region in regions], np.int32),
            "source": np.array([region.source for region in regions], object),
        }
        polygons = self._place.shapes_to_map(np.array([region.polygon for region in regions], object))
        try:
            if regions or keep_empty:
                with staged(self._path) as temporary:
                    write_layer(temporary, polygons, fields, self._place)
            else:
                with writing(self._path):
                    self._path.unlink(missing_ok=True)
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


def without_specks(outline: shapely.MultiPolygon) -> shapely.Geometry:
    """An object's outline without its pinholes, and without the stray pixels beside its largest part."""
    parts = sorted(outline.geoms, key=lambda part: -part.area)
    polygons = [
        shapely.Polygon(part.exterior, [ring for ring in part.interiors if shapely.Polygon(ring).area >= _SPECK])
        for part in parts[:1] + [part for part in parts[1:] if part.area >= _SPECK]
    ]
    return shapely.union_all(polygons)


def _is_thin(polygon: shapely.Polygon) -> bool:
    return polygon.area < _THINNEST * polygon.length / 2


def _parts(shape: shapely.Geometry) -> list[shapely.Polygon]:
    return [part for part in shapely.get_parts(shapely.get_parts(shape)) if part.area]
