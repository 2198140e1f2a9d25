"""The class map and the probabilities, as GeoTIFFs on the scene's grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rasterio.enums import Resampling

from zoo.core.info import NODATA, ModelInfo, to_rgb
from zoo.data.rasters import Dataset, open_dataset
from zoo.data.scene import Scene
from zoo.inference.blending import BLOCK

_SMALLEST_OVERVIEW = 1024


@contextmanager
def class_map(path: Path, scene: Scene, info: ModelInfo) -> Iterator[Dataset]:
    """A one-band uint8 file to write labels to, with a colour table, class names and overviews."""
    with _create(path, scene, count=1, dtype="uint8", nodata=NODATA) as dataset:
        dataset.write_colormap(1, {index: to_rgb(color) for index, color in enumerate(info.colors)})
        dataset.set_band_description(1, "class")
        dataset.update_tags(1, **{f"CLASS_{index}": name for index, name in enumerate(info.classes)})
        yield dataset
        if factors := [2**level for level in range(1, (max(scene.shape) // _SMALLEST_OVERVIEW).bit_length())]:
            dataset.build_overviews(factors, Resampling.nearest)
    _write_category_names(path.with_name(path.name + ".aux.xml"), info.classes)


@contextmanager
def probability_map(path: Path, scene: Scene, info: ModelInfo) -> Iterator[Dataset]:
    """A float32 file with one band per class."""
    with _create(path, scene, count=len(info.classes), dtype="float32", nodata=float("nan"), predictor=3) as dataset:
        dataset.descriptions = info.classes
        yield dataset


def _create(path: Path, scene: Scene, **options: Any) -> Dataset:
    height, width = scene.shape
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "compress": "deflate", "bigtiff": "if_safer"}
    return open_dataset(
        path.absolute(),
        "w",
        driver="GTiff",
        height=height,
        width=width,
        **scene.georeference.profile,
        **layout,
        **options,
    )


def _write_category_names(sidecar: Path, names: list[str]) -> None:
    """GDAL, and so QGIS, takes a legend's names from this sidecar alone, and rasterio cannot write them."""
    # GDAL has already made the file if the coordinate system does not fit into a GeoTIFF.
    root = ElementTree.parse(sidecar).getroot() if sidecar.exists() else ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    categories = ElementTree.SubElement(band, "CategoryNames")
    for name in names:
        ElementTree.SubElement(categories, "Category").text = name
    sidecar.write_text(ElementTree.tostring(root, encoding="unicode"), encoding="utf-8")
