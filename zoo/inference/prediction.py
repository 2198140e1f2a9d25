"""The result of mapping a scene, which can be plotted, saved, and converted to polygons."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from zoo.geo.gdal import guarded_read
from zoo.geo.opened import OpenRaster
from zoo.geo.rasters import iter_windows, open_array, open_raster
from zoo.geo.scene import Imagery
from zoo.inference.blending import BLOCK_SIZE
from zoo.inference.outputs import RASTER_SUFFIXES, Outputs, class_map, write_legend
from zoo.utils.errors import ZooError
from zoo.utils.files import Output, PathLike, reserve_outputs, stage_file
from zoo.utils.info import NODATA, ModelInfo

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes

MAX_PLOT_SIDE = 2048


class Area(NamedTuple):
    """How much of a map one class covers. `square_metres` is None if the size of a pixel is unknown."""

    pixels: int
    share: float
    square_metres: float | None


class Prediction:
    """The map of one scene. A notebook shows it as a picture, and `stats`, `assess` and `extract` take it as a map.

    Attributes:
        classes: The names of the values in `labels`.
        areas: By class name, its `.pixels`, its `.share` (0..1) of the pixels with data, and its `.square_metres`.
        crs: The scene's rasterio CRS, or None.
        transform: The affine transform from (column, row) to (x, y). For GCPs and RPCs, it is their best fit.

    Examples:
        >>> prediction = zoo.load("world").predict("scene.tif")
        >>> is_water = prediction.labels == prediction.classes.index("water")
        >>> hectares = prediction.areas["water"].square_metres / 10_000
    """

    def __init__(
        self, scene: Imagery, info: ModelInfo, areas: dict[str, Area], outputs: Outputs, resolution: float | None
    ) -> None:
        self.classes = info.classes
        self.areas = areas
        self.shape = scene.shape
        self.georeference = scene.georeference
        self.crs: CRS | None = scene.georeference.crs
        self.transform: Affine = scene.georeference.transform
        self.sources: list[Path] = []  # the files that it was mapped from, which `save` must not replace
        self._name = f"The map of {Path(scene.name).name}".replace(" of The ", " of the ")  # as an array is named
        self._info = info
        self._files = {product: path.absolute() for product, path in outputs.paths.items()}
        self._resolution = resolution

    @cached_property
    def labels(self) -> np.ndarray:
        """Uint8 H×W indices into `classes`, with 255 for no data. A streamed map is read back on first use."""
        return self._read("output")[0]

    @cached_property
    def probabilities(self) -> np.ndarray:
        """Float32 K×H×W, with NaN for no data. A streamed map has them if they were given a file too."""
        return self._read("probabilities")

    def _read(self, product: str) -> np.ndarray:
        if product not in self._files:
            raise ZooError(f"{self._name}: was streamed without its {product}. Pass {product}='file.tif' too.")
        with open_raster(self._files[product]) as dataset:
            return dataset.read()

    def as_raster(self) -> OpenRaster:
        """Return the class map as a raster: `labels` if they are in memory, and else the streamed file."""
        file = self._files.get("output")
        if file and "labels" not in vars(self):
            dataset = open_raster(file)
        else:
            dataset = open_array(self.labels, nodata=NODATA, **self.georeference.profile)
            write_legend(dataset, self._info)
        return OpenRaster(dataset, self._name, [*self.sources, *self._files.values()], self._resolution)

    def save(self, path: PathLike, *, cog: bool = False, overwrite: bool = False) -> Path:
        """Write the GeoTIFF that `zoo predict` writes, and return its path. `cog` makes it cloud-optimised."""
        path, raster = Path(path), self.as_raster()
        with (
            reserve_outputs([Output(path, "map", RASTER_SUFFIXES, overwrite)], map(Path, raster.sources)),
            stage_file(path) as temporary,
            class_map(temporary, self, self._info, cog) as write,
        ):
            for window in iter_windows(*self.shape, BLOCK_SIZE):
                write(raster.read(window=window), window)
        return path

    def to_geodataframe(self) -> "GeoDataFrame":
        """Return a polygon in `crs` for each 4-connected region, with its `class` and `value`."""
        from zoo.geo.vector_io import class_polygons, to_geodataframe

        return to_geodataframe(class_polygons(self.as_raster(), self.classes, self.georeference), self.crs)

    def plot(self, ax: "Axes | None" = None, *, legend: bool = True, **style: Any) -> "Axes":
        """Draw the map in the coordinates of `crs`, subsampled to 2,048 pixels a side, and return the axes.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.
            legend: List the classes with their shares, beside the axes.
            **style: For matplotlib's `imshow`, such as `alpha=0.5`.
        """
        from matplotlib import pyplot  # slow to import

        from zoo.viz import pictures

        ax = ax or pyplot.figure(layout="compressed").subplots()
        shape = tuple(min(side, MAX_PLOT_SIDE) for side in self.shape)
        with guarded_read(self._name):
            labels = self.as_raster().read(1, out_shape=shape)
        pictures.draw_raster(ax, pictures.label_palette(self._info.colors)[labels], self.shape, self.transform, **style)
        if legend:
            pictures.draw_legend(ax, self._info, np.array([area.pixels for area in self.areas.values()]))
        return ax

    def _repr_png_(self) -> bytes:
        from matplotlib.figure import Figure

        from zoo.viz.pictures import encode_figure

        figure = Figure(figsize=(8, 5), layout="compressed")  # not pyplot's, which a notebook would show as well
        self.plot(figure.subplots())
        return encode_figure(figure, "png")

    def __repr__(self) -> str:
        areas = sorted(self.areas.items(), key=lambda item: -item[1].pixels)
        shares = ", ".join(f"{area.share:.1%} {name}" for name, area in areas if area.pixels)
        return f"{self._name}: {self.shape[1]:,}×{self.shape[0]:,} pixels, {shares or 'no data'}"
