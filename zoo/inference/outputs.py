"""Writing the files that one scene is mapped to. None appears until all are complete."""

import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from pydantic import PrivateAttr
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import RasterioError
from rasterio.windows import Window

from zoo.geo.gdal import Dataset, open_dataset
from zoo.geo.scene import Imagery
from zoo.inference.blending import BLOCK_SIZE, Block
from zoo.utils.errors import first_line
from zoo.utils.files import Output, scratch_folder, stage_files
from zoo.utils.info import NODATA, ModelInfo, to_rgb
from zoo.utils.settings import Settings

if TYPE_CHECKING:
    from zoo.inference.prediction import Prediction

MIN_OVERVIEW_SIDE = 1024
THUMBNAIL_SIDES = {"preview": 1280, "heatmaps": 400}
INCOMPLETE = "part of it is missing"

WriteWindow = Callable[[np.ndarray, Window], None]
Grid: TypeAlias = "Imagery | Prediction"  # of which the shape and the georeferencing are used
Tags = dict[str, str] | None
STAMP_TAG = "NADIR_ZOO_STAMP"
RASTER_SUFFIXES, PICTURE_SUFFIXES = (".tif", ".tiff"), (".png", ".jpg", ".jpeg")
SUFFIXES = {
    "output": RASTER_SUFFIXES,
    "probabilities": RASTER_SUFFIXES,
    "polygons": (".gpkg", ".geojson", ".json"),
    "preview": PICTURE_SUFFIXES,
    "heatmaps": PICTURE_SUFFIXES,
}


class Outputs(Settings):
    """The paths of the class map (`output`) and the other products. `cog` makes the rasters cloud-optimised."""

    output: Path | None = None
    probabilities: Path | None = None
    polygons: Path | None = None
    preview: Path | None = None
    heatmaps: Path | None = None
    overwrite: bool = False
    cog: bool = False
    _stamp: str = PrivateAttr(default="")

    @property
    def paths(self) -> dict[str, Path]:
        return {product: getattr(self, product) for product in SUFFIXES if getattr(self, product)}

    @property
    def needs_logits(self) -> bool:
        return bool(self.probabilities or self.heatmaps)

    @property
    def files(self) -> list[Output]:
        """The outputs, to hold with `reserved` while they are made."""
        return [Output(path, product, SUFFIXES[product], self.overwrite) for product, path in self.paths.items()]

    @property
    def stamp(self) -> str:
        return self._stamp

    def stamped(self, stamp: str) -> "Outputs":
        """Return a copy whose files will carry this stamp, which says what made them."""
        outputs = self.model_copy()
        outputs._stamp = stamp
        return outputs

    def missing(self) -> "Outputs":
        """Return a copy without the files that already exist. A file gets its name only once it is complete."""
        return self.model_copy(update={product: None for product, path in self.paths.items() if path.is_file()})

    def write(self, blocks: Iterable[Block], scene: Imagery, info: ModelInfo) -> np.ndarray:
        """Write the files from the blocks, and return the number of pixels of each class."""
        with stage_files(self.paths) as paths, ExitStack() as temporary:
            if self.polygons and not self.output:
                paths["output"] = (
                    temporary.enter_context(scratch_folder(self.polygons.parent, self.polygons)) / "map.tif"
                )
            return _write(paths, blocks, scene, info, self.cog, self._stamp)


def _write(
    paths: dict[str, Path], blocks: Iterable[Block], scene: Imagery, info: ModelInfo, cog: bool, stamp: str
) -> np.ndarray:
    tags = {STAMP_TAG: stamp} if stamp else {}
    thumbnails = {}
    if paths.keys() & {"preview", "heatmaps"}:
        from zoo.viz import pictures  # matplotlib is slow to import

        for product, side in THUMBNAIL_SIDES.items():
            if product in paths:
                thumbnails[product] = pictures.Thumbnail(scene.shape, info, side, with_logits=product == "heatmaps")

    counts = np.zeros(NODATA + 1, np.int64)
    with ExitStack() as files:
        write_labels = write_probabilities = None
        if "output" in paths:
            write_labels = files.enter_context(class_map(paths["output"], scene, info, cog, tags))
        if "probabilities" in paths:
            write_probabilities = files.enter_context(probability_map(paths["probabilities"], scene, info, cog, tags))
        for block in blocks:
            counts += np.bincount(block.labels.ravel(), minlength=len(counts))
            if write_labels:
                write_labels(block.labels[None], block.window)
            if write_probabilities:
                write_probabilities(block.probabilities(), block.window)
            for thumbnail in thumbnails.values():
                thumbnail.add(block.window, scene.read(block.window)[0], block.labels, block.logits)
    counts = counts[: len(info.classes)]

    for product, thumbnail in thumbnails.items():
        draw = pictures.plot_preview if product == "preview" else pictures.plot_heatmaps
        pictures.save_figure(draw(thumbnail, info, counts), paths[product], stamp)
    if "polygons" in paths:
        from zoo.geo.vector_io import write_polygons  # pyogrio loads a second GDAL

        write_polygons(paths["polygons"], paths["output"], info.classes, scene.georeference, tags)
    return counts


@contextmanager
def class_map(
    path: Path, scene: Grid, info: ModelInfo, cog: bool = False, tags: Tags = None, sparse: bool = False
) -> Iterator[WriteWindow]:
    """Yield a function that writes uint8 1×h×w labels. The file gets a colour table, class names and overviews.

    Args:
        sparse: What is never written is class 0, and takes no time. The file then has no overviews and no nodata.
    """
    with as_os_errors():
        options = {"sparse_ok": True} if sparse else {"nodata": NODATA}
        dataset = _create(path, scene, tags, count=1, dtype="uint8", **options)
        with _verified_writer(dataset, path) as write:
            write_legend(dataset, info)
            yield write
        levels = (max(scene.shape) // MIN_OVERVIEW_SIDE).bit_length()
        factors = [2**level for level in range(1, levels)]
        if cog:
            _make_cog(path, resampling="nearest")
        elif factors and not sparse:
            with open_dataset(path.absolute(), "r+") as dataset:
                dataset.build_overviews(factors, Resampling.nearest)
            _check_blocks(path, len(factors))
        _write_category_names(path.with_name(path.name + ".aux.xml"), info.classes)


def write_legend(dataset: Dataset, info: ModelInfo) -> None:
    """Give a class map's band its colour table and its class names."""
    dataset.write_colormap(1, {index: to_rgb(color) for index, color in enumerate(info.colors)})
    dataset.set_band_description(1, "class")
    dataset.update_tags(1, **{f"CLASS_{index}": name for index, name in enumerate(info.classes)})


@contextmanager
def probability_map(path: Path, scene: Imagery, info: ModelInfo, cog: bool, tags: Tags = None) -> Iterator[WriteWindow]:
    """Yield a function that writes float32 K×h×w probabilities. The file has one band per class."""
    with as_os_errors():
        dataset = _create(path, scene, tags, count=len(info.classes), dtype="float32", nodata=np.nan, predictor=3)
        with _verified_writer(dataset, path) as write:
            dataset.descriptions = info.classes
            yield write
        if cog:
            _make_cog(path, resampling="average", predictor="yes")


@contextmanager
def as_os_errors() -> Iterator[None]:
    """Raise GDAL's failures to write as Python raises its own, for `staged` to report."""
    try:
        with rasterio.Env():  # or GDAL prints them too
            yield
    except (RasterioError, CPLE_BaseError, ElementTree.ParseError) as error:
        raise OSError(first_line(error.__cause__ or error)) from error


@contextmanager
def _verified_writer(dataset: Dataset, path: Path) -> Iterator[WriteWindow]:
    """Verify the file once it is closed: GDAL writes its last blocks then, and rasterio hides a failure there."""
    records = array("I")  # each window's four numbers, and its checksum

    def write(bands: np.ndarray, window: Window) -> None:
        dataset.write(bands, window=window)
        records.extend([*map(int, window.flatten()), zlib.crc32(np.ascontiguousarray(bands).data)])

    with dataset:
        yield write
    try:
        with open_dataset(path.absolute()) as written:
            for record in np.reshape(records, (-1, 5)):
                *window, checksum = record.tolist()
                if zlib.crc32(written.read(window=Window(*window))) != checksum:
                    raise OSError(INCOMPLETE)
    except (RasterioError, CPLE_BaseError) as error:
        raise OSError(INCOMPLETE) from error


def _make_cog(path: Path, **options: str) -> None:
    with TemporaryDirectory(dir=path.parent) as folder:
        for file in (path, path.with_name(path.name + ".aux.xml")):
            if file.exists():
                file.rename(Path(folder, file.name))
        with open_dataset(Path(folder, path.name).absolute()) as plain:
            rasterio.shutil.copy(plain, path.absolute(), "COG", compress="deflate", bigtiff="if_safer", **options)
    _check_blocks(path)


def _check_blocks(path: Path, min_overviews: int = 0) -> None:
    """Check that each block, at full size and in each overview, lies within the file."""
    with open_dataset(path.absolute()) as dataset:
        overviews, size = len(dataset.overviews(1)), path.stat().st_size
    if overviews < min_overviews:
        raise OSError(INCOMPLETE)
    for level in [{}, *({"overview_level": index} for index in range(overviews))]:
        with open_dataset(path.absolute(), "r", **level) as dataset:
            for (row, column), _ in dataset.block_windows(1):
                tags = (dataset.get_tag_item(f"BLOCK_{key}_{column}_{row}", "TIFF", 1) for key in ("OFFSET", "SIZE"))
                start, length = (int(tag or 0) for tag in tags)
                if not length or start + length > size:
                    raise OSError(INCOMPLETE)


def _create(path: Path, scene: Grid, tags: Tags, **options: Any) -> Dataset:
    height, width = scene.shape
    tiling = {"tiled": True, "blockxsize": BLOCK_SIZE, "blockysize": BLOCK_SIZE}
    profile = scene.georeference.profile | tiling | {"compress": "deflate", "bigtiff": "if_safer"} | options
    dataset = open_dataset(path.absolute(), "w", driver="GTiff", height=height, width=width, **profile)
    dataset.update_tags(**tags or {})
    return dataset


def _write_category_names(sidecar: Path, names: list[str]) -> None:
    """GDAL, and so QGIS, takes a legend's names from this sidecar alone, and rasterio cannot write them."""
    # GDAL has already made the file if the coordinate system does not fit into a GeoTIFF.
    root = ElementTree.parse(sidecar).getroot() if sidecar.exists() else ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    categories = ElementTree.SubElement(band, "CategoryNames")
    for name in names:
        ElementTree.SubElement(categories, "Category").text = name
    sidecar.write_text(ElementTree.tostring(root, encoding="unicode"), encoding="utf-8")
