"""The results of `CaptioningSegmenter.describe`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.geo.geometry import split_at_antimeridian, trace_regions
from zoo.geo.georeference import Georeference, reproject_points
from zoo.utils.system import check_array_size

NO_OBJECT = -1


class ObjectMap(NamedTuple):
    """The objects of one tile, and where that tile lies in its scene.

    Attributes:
        ids: The index of each pixel's object, or `NO_OBJECT`, at the model's resolution.
    """

    ids: np.ndarray
    window: Window
    scene_shape: tuple[int, int]
    georeference: Georeference

    def mask(self, object_id: int) -> np.ndarray:
        """Return an object's bool mask in the window, at the scene's resolution."""
        if object_id == NO_OBJECT:
            return np.zeros((self.window.height, self.window.width), bool)
        rows = _nearest_indices(self.ids.shape[0], self.window.height)
        columns = _nearest_indices(self.ids.shape[1], self.window.width)
        return (self.ids == object_id)[rows][:, columns]


def _nearest_indices(source_size: int, target_size: int) -> np.ndarray:
    return (2 * np.arange(target_size) + 1) * source_size // (2 * target_size)


@dataclass(frozen=True, eq=False)
class NamedObject:
    """A noun of a caption, and the object that it names.

    Attributes:
        noun: The word or words.
        label: The name of the object's class.
        words: The noun's position among the words of its tile's caption.
        attention: The decoder's attention as it wrote the noun: h×w weights over the tile, which sum to 1.
    """

    noun: str
    label: str
    words: slice = field(repr=False)
    attention: np.ndarray = field(repr=False)
    _objects: ObjectMap = field(repr=False)
    _object_id: int = field(repr=False)
    _attended_id: int = field(repr=False)

    @property
    def found(self) -> bool:
        """Whether the map has an object for the noun. If not, the mask is empty."""
        return self._object_id != NO_OBJECT

    @property
    def mask(self) -> np.ndarray:
        """The object's bool H×W mask, over the whole scene."""
        shape = self._objects.scene_shape
        check_array_size(shape, 1, f"The mask of {self.noun!r} over the whole scene", "Take its `outline`.")
        mask = np.zeros(shape, bool)
        mask[self._objects.window.toslices()] = self.tile_mask()
        return mask

    @property
    def outline(self) -> shapely.MultiPolygon:
        """The mask's polygons, in the scene's CRS, or in (x, y) pixels if it has none."""
        mask = self.tile_mask()
        polygons = [polygon for polygon, _ in trace_regions(mask.view(np.uint8), mask, self._objects.window)]
        return self._objects.georeference.shapes_to_map(shapely.MultiPolygon(polygons))

    def tile_mask(self, corrected: bool = True) -> np.ndarray:
        """Return the bool mask within the tile.

        Args:
            corrected: If False, return the object that drew the most attention, even if it is of another class.
        """
        return self._objects.mask(self._object_id if corrected else self._attended_id)


class Triple(NamedTuple):
    """A spatial relation between two objects, such as (grass, "surround", buildings)."""

    subject: NamedObject
    relation: str
    object: NamedObject


class TileCaption(NamedTuple):
    """The caption of one `window` of the scene, with its objects and their relations."""

    window: Window
    caption: str
    objects: list[NamedObject]
    triples: list[Triple]


@dataclass(frozen=True)
class SceneCaptions:
    """The captions of those `tiles` of a scene that have data, row by row. The properties combine all tiles.

    Examples:
        >>> import numpy as np, zoo
        >>> result = zoo.load("msrin").describe(np.full((128, 128, 3), 90, np.uint8), style="relations")
        >>> masks = [(named.label, named.mask) for named in result.objects if named.found]
        >>> result.to_json()["tiles"][0]["window"]
        [0, 0, 128, 128]
    """

    style: str
    tiles: list[TileCaption]
    georeference: Georeference = field(repr=False)

    @property
    def caption(self) -> str:
        """The tiles' captions, one per line."""
        return "\n".join(tile.caption for tile in self.tiles)

    @property
    def objects(self) -> list[NamedObject]:
        return [named for tile in self.tiles for named in tile.objects]

    @property
    def triples(self) -> list[Triple]:
        return [triple for tile in self.tiles for triple in tile.triples]

    def to_json(self) -> dict[str, Any]:
        """Return the dict that `zoo describe --json` prints. `docs/describing.md` explains its keys."""
        tiles, objects = [], []
        for index, tile in enumerate(self.tiles):
            (top, bottom), (left, right) = tile.window.toranges()
            tiles.append({"window": [int(left), int(top), int(right), int(bottom)], "caption": tile.caption})
            objects += [self._object_to_json(named, index) for named in tile.objects]

        indices = {named: index for index, named in enumerate(self.objects)}
        triples = [
            {
                "subject": subject.noun,
                "relation": relation,
                "object": other.noun,
                "objects": [indices[subject], indices[other]],
            }
            for subject, relation, other in self.triples
        ]
        return {
            "style": self.style,
            "caption": self.caption,
            "coordinates": self._json_coordinates(),
            "tiles": tiles,
            "objects": objects,
            "triples": triples,
        }

    def _json_coordinates(self) -> str:
        crs = self.georeference.crs
        if crs and (crs.is_projected or crs.is_geographic):
            return "lonlat"
        return "pixel" if self.georeference.transform.is_identity else "map"

    def _object_to_json(self, named: NamedObject, tile_index: int) -> dict[str, Any]:
        return {
            "noun": named.noun,
            "label": named.label,
            "tile": tile_index,
            "pixels": int(named.tile_mask().sum()),
            "geometry": self._to_geojson(named.outline) if named.found else None,
            "attention": named.attention.astype(float).round(4).tolist(),
        }

    def _to_geojson(self, outline: shapely.MultiPolygon) -> dict[str, Any]:
        if self._json_coordinates() == "lonlat":
            (outline,), crs = split_at_antimeridian(np.array([outline], object), self.georeference.crs)
            outline = shapely.transform(outline, lambda points: reproject_points(points, crs, "EPSG:4326"))
        rounded = shapely.transform(outline, lambda points: points.round(9))
        return shapely.geometry.mapping(shapely.orient_polygons(rounded))
