"""The result of an extraction: vector features, which are read back from their file on first use."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from rasterio.crs import CRS

from zoo.data.labels.formats import read_tables
from zoo.data.labels.formats.base import Table
from zoo.data.labels.layers import validate_table
from zoo.geo.vector_io import to_geodataframe
from zoo.utils.text import format_area, format_length

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes


class Features:
    """The vector features of one class in one scene. Those that were written to a file are read back on first use.

    Attributes:
        name: The class.
        count: The number of features.
        total: The sum of their areas or, for lines, of their lengths: in metres, or in pixels if not `in_metres`.

    Examples:
        >>> buildings = zoo.extract("building", "scene.tif")
        >>> large = [shape for shape, area in zip(buildings.shapes, buildings.fields["area_m2"]) if area > 200]
        >>> frame = buildings.to_geodataframe()
    """

    def __init__(self, name: str, are_lines: bool, in_metres: bool, path: Path) -> None:
        self.name = name
        self.in_metres = in_metres
        self.count = 0
        self.total = 0.0
        self._are_lines = are_lines
        self._path = path

    @cached_property
    def _table(self) -> Table:
        tables = read_tables(self._path)
        return validate_table(tables[0], self._path) if tables else Table(self.name, np.empty(0, object), {}, None)

    @property
    def shapes(self) -> list[shapely.Geometry]:
        """Polygons or lines, as (x, y) in `crs`. With no georeferencing, they are in (column, row)."""
        return list(self._table.shapes)

    @property
    def fields(self) -> dict[str, list[Any]]:
        """For each shape its `class`, `confidence` in 0..1, and `area_m2`, or `length_m` and `width_m`."""
        return self._table.fields

    @property
    def crs(self) -> CRS | None:
        """The scene's CRS, or WGS 84 if the features were written as GeoJSON."""
        return self._table.crs

    def to_geodataframe(self) -> "GeoDataFrame":
        """Return a row for each feature, with its `fields`, in `crs`."""
        return to_geodataframe([(self._table.shapes, self.fields)], self.crs)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the features in the coordinates of `crs`, and return the axes.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.
            **style: For `GeoDataFrame.plot`, such as `column="confidence"` or `facecolor="none"`.
        """
        from matplotlib import pyplot  # slow to import

        if ax is None:
            ax = pyplot.figure().subplots()
            ax.yaxis.set_inverted(self.crs is None)  # rows count downwards
        return self.to_geodataframe().plot(ax=ax, **style) if self.count else ax

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        return self.to_geodataframe().to_geo_dict(drop_id=True)

    def __len__(self) -> int:
        return self.count

    def __repr__(self) -> str:
        noun = "line" if self._are_lines else "feature"
        plural = "" if self.count == 1 else "s"
        format_total = format_length if self._are_lines else format_area
        return f"{self.name}: {self.count:,} {noun}{plural}, {format_total(self.total, self.in_metres)} in all"
