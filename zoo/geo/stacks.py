"""Band stacks: products with one file per band, and NetCDF or HDF5 files with one variable per band, as one VRT.

A set of band files has no path of its own, so `<folder>/<name>.bands` stands for it: for the files in `<folder>` that
are called `<name>_B02.tif` and so on, or else for those in the folder `<folder>/<name>`.
"""

import math
import os
import re
import tarfile
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
import rasterio.shutil
import scipy  # its modules are slow to import, and load on first use
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.errors import RasterioIOError
from rasterio.io import MemoryFile

from zoo.geo.gdal import Dataset, guarded_read, open_dataset
from zoo.geo.georeference import affine_matrix
from zoo.geo.sensors import (
    COMMON_NAME_TAG,
    METADATA_FILE_PATTERN,
    BandFile,
    Metadata,
    parse_band_file,
    reflectance_scaling,
)
from zoo.utils.errors import ZooError, first_line, format_list
from zoo.utils.info import DEFAULT_SCALE_OFFSET, RGB

BAND_FILES_SUFFIX = ".bands"
CONTAINER_SUFFIXES = frozenset({".nc", ".nc4", ".h5", ".hdf5", ".he5", ".hdf"})
CONTAINER_DRIVERS = ("netCDF", "HDF5", "HDF4", "Zarr")
COORDINATE_PATTERN = re.compile(r"(nav_)?(lat|lon|latitude|longitude|x|y)|.*_(bnds|bounds)", re.IGNORECASE)
MAX_METADATA_BYTES = 2**22

Rect = tuple[float, float, float, float]
"""Left, top, width and height, in pixels."""


class Product(NamedTuple):
    """A scene that has one file per band.

    Attributes:
        bands: The band files, in the sensor's order.
        files: The local files that hold the scene, its metadata included.
        metadata_file: The name of the metadata file, or "". `metadata` is its content.
    """

    bands: list[BandFile]
    files: list[Path]
    metadata_file: str = ""
    metadata: bytes = b""

    def open(self, name: str) -> Dataset:
        """Open the bands as one dataset. `name` is for messages."""
        metadata = Metadata.parse(self.metadata_file, self.metadata) if self.metadata_file else None
        sources = []
        for band in self.bands:
            is_unnamed = band.band.startswith("band") and not band.is_landsat
            description = "" if is_unnamed else band.band
            scale_offset = reflectance_scaling(band, metadata)
            # Sentinel-2's and Landsat's files are 0 outside the swath, and not all say so.
            nodata = 0 if band.is_landsat or scale_offset != DEFAULT_SCALE_OFFSET else None
            sources.append(BandSource(band.file, description, band.common_name, scale_offset, nodata))
        return open_stack(sources, name)


def find_product(path: Path) -> Product | None:
    """Return the product that a `.bands` path, a folder, an archive or a metadata file stands for, if there is one."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (a link keeps its own name and neighbours)
    if path.suffix == BAND_FILES_SUFFIX and not path.exists():
        bands = _list_band_files(path.parent).get(path.stem)
        if bands:
            return _product_from_files(bands)
        path = path.with_suffix("")
    if path.is_dir():
        return _product_in_folder(path)
    if not path.is_file():
        return None
    if match := METADATA_FILE_PATTERN.fullmatch(path.name):
        scene = match["scene"]
        return find_product(path.with_name(scene + BAND_FILES_SUFFIX) if scene else path.parent)
    return _product_in_archive(path) if is_archive(path) else None


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith((".zip", ".tar", ".tgz", ".tar.gz"))


def group_band_files(files: Iterable[str]) -> dict[str, list[BandFile]]:
    """Group paths with forward slashes by scene name. Bands are in order, each from the file with the finest pixels."""
    parsed = [band for band in map(parse_band_file, files) if band]
    groups: dict[str, dict[str, BandFile]] = defaultdict(dict)
    for band in sorted(parsed, key=lambda band: (band.metres, band.file)):
        groups[band.scene].setdefault(band.band, band)
    scenes = {name: sorted(bands.values(), key=lambda band: band.sort_key) for name, bands in groups.items()}
    return {name: bands for name, bands in scenes.items() if len(bands) > 1 and _are_bands_of_one_scene(bands)}


def _are_bands_of_one_scene(bands: list[BandFile]) -> bool:
    """Tell bands from tiles that are named for the cells of a grid, and from pictures such as `roof_red.jpg`."""
    try:
        with guarded_read(bands[0].file), open_dataset(bands[0].file) as first, open_dataset(bands[1].file) as second:
            if first.count != 1 or second.count != 1:
                return False
            if not (first.transform.is_identity or second.transform.is_identity):
                shift = math.dist(first.bounds[:2], second.bounds[:2])
                return shift < min(first.width * first.res[0], first.height * first.res[1]) / 4
    except ZooError:
        return True  # the error is reported when the scene is opened
    return set(RGB) <= {band.common_name for band in bands} or {2, 3, 4} <= {band.number for band in bands}


def _list_band_files(folder: Path) -> dict[str, list[BandFile]]:
    try:
        status = folder.stat()
        return _list_band_files_cached(folder, (status.st_mtime_ns, status.st_size))
    except OSError:
        return {}


@lru_cache(32)  # a dataset opens each of a folder's thousands of scenes many times
def _list_band_files_cached(folder: Path, version: object) -> dict[str, list[BandFile]]:
    return group_band_files(path.as_posix() for path in folder.iterdir())


def _product_in_folder(folder: Path) -> Product | None:
    granules = sorted(folder.glob("GRANULE/*/IMG_DATA/**/*.*"))
    scenes = group_band_files(map(Path.as_posix, granules)) if granules else _list_band_files(folder)
    if "" in scenes:
        return _product_from_files(scenes[""])
    if len(scenes) == 1:
        return _product_from_files(*scenes.values())
    return None


def _product_from_files(bands: list[BandFile]) -> Product:
    files = [Path(band.file) for band in bands]
    folder = files[0].parent
    if bands[0].is_landsat:
        candidates = [folder / f"{bands[0].scene}_MTL.{suffix}" for suffix in ("xml", "json", "txt")]
    else:
        roots = [folder, *(parent.parent for parent in folder.parents if parent.name == "GRANULE")]
        candidates = [root / f"MTD_MSIL{level}.xml" for root in roots for level in ("2A", "1C")]
    for path in candidates:
        if path.is_file():
            with guarded_read(path), path.open("rb") as file:
                return Product(bands, [*files, path], str(path), file.read(MAX_METADATA_BYTES))
    return Product(bands, files)


def _product_in_archive(path: Path) -> Product:
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zip_file:
                return _product_from_members(path, "/vsizip", zip_file.namelist(), zip_file.open)
        with tarfile.open(path) as tar_file:
            names = [member.name for member in tar_file if member.isfile()]
            return _product_from_members(path, "/vsitar", names, tar_file.extractfile)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, tarfile.TarError) as error:
        raise ZooError(f"{path}: cannot be unpacked ({first_line(error)}). Download it again.") from error


def _product_from_members(archive: Path, prefix: str, names: list[str], open_member: Callable[[str], Any]) -> Product:
    root = f"{prefix}/{archive.as_posix()}"
    scenes = group_band_files(f"{root}/{name.removeprefix('./')}" for name in names)
    if len(scenes) != 1:
        contents = f"several scenes ({format_list(list(scenes))})" if scenes else "no scene of band files"
        raise ZooError(f"{archive}: holds {contents}. Unpack it, or name an image in it, as in {root}/a.tif.")
    (bands,) = scenes.values()
    for name in names:
        if METADATA_FILE_PATTERN.fullmatch(name.rpartition("/")[2]):
            with open_member(name) as file:
                return Product(bands, [archive], f"{archive}/{name}", file.read(MAX_METADATA_BYTES))
    return Product(bands, [archive])


def open_container(container: Dataset, name: str) -> Dataset:
    """Open the one image in a NetCDF or HDF5 file, or stack its variables of one band each. `name` is for messages."""
    # GDAL picks its driver by the suffix, and only the NetCDF one knows where CF's variables lie and which way up.
    if container.driver == "HDF5" and container.tags().get("Conventions", "").startswith("CF"):
        try:
            with open_dataset(f'NETCDF:"{container.name}"') as netcdf:
                return open_dataset(netcdf.name) if netcdf.count else open_container(netcdf, name)
        except RasterioIOError:
            pass  # the HDF5 driver may still read it

    subdatasets = [value for key, value in container.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    addresses = [address for address in subdatasets if not COORDINATE_PATTERN.fullmatch(_variable_name(address))]
    if not addresses or container.driver not in CONTAINER_DRIVERS:
        raise ZooError(f"{name}: holds several images or none. Extract one with gdal_translate.")
    sizes = {}
    for address in addresses:
        with open_dataset(address) as variable:
            sizes[address] = (variable.count, variable.height, variable.width)

    # Tables and axes are listed as rasters too, but have another aspect ratio than the imagery.
    _, height, width = max(sizes.values(), key=math.prod)
    images = [address for address, (_, h, w) in sizes.items() if math.isclose(h / w, height / width, rel_tol=0.05)]
    if len(images) == 1:
        return open_dataset(images[0])
    if any(sizes[address][0] > 1 for address in images):
        raise ZooError(
            f"{name}: holds several images: {format_list([_variable_name(address) for address in images])}. "
            f"Name one, as in '{images[0]}'."
        )
    # GDAL writes bands that have no name as Band1, Band2 and so on.
    sources = [BandSource(address, re.sub(r"^Band\d+$", "", _variable_name(address))) for address in images]
    return open_stack(sources, name)


def _variable_name(address: str) -> str:
    return re.split(r"[:/]", address)[-1].strip('"')


def check_netcdf_complete(path: Path) -> None:
    """Refuse a truncated file in NetCDF's classic formats, whose missing part GDAL would read as zeros."""
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
        file.seek(0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                scipy.io.netcdf_file(file, mmap=True).close()  # maps each variable, and reads none
        except (ValueError, IndexError):
            raise ZooError(f"{path}: is truncated: part of its variables is missing. Copy it again.") from None


class BandSource(NamedTuple):
    """One band of a stack. `scale_offset` and `nodata` apply where the raster at `address` has no such tags."""

    address: str
    description: str = ""
    common_name: str = ""
    scale_offset: tuple[float, float] = DEFAULT_SCALE_OFFSET
    nodata: float | None = None


def open_stack(sources: Sequence[BandSource], name: str) -> Dataset:
    """Open rasters of one band each as one VRT, on the finest of their grids. `name` is for messages."""
    advice = "so they make no one scene. Move it away, or stack the bands with gdalbuildvrt -separate."
    with ExitStack() as stack:
        datasets = [stack.enter_context(open_dataset(source.address)) for source in sources]
        finest = max(datasets, key=lambda dataset: dataset.width * dataset.height)
        vrt = _empty_vrt(finest)
        for number, (source, dataset) in enumerate(zip(sources, datasets, strict=True), 1):
            rect = _rect_on_grid(dataset, finest)
            if rect is None:
                raise ZooError(f"{name}: {dataset.name} does not cover the ground of {finest.name}, {advice}")
            if dataset.count != 1:
                raise ZooError(f"{name}: {dataset.name} has {dataset.count} bands, {advice}")
            vrt.append(_vrt_band(number, source, dataset, rect))
    return open_dataset(tostring(vrt, encoding="unicode"))


def _rect_on_grid(dataset: Dataset, grid: Dataset) -> Rect | None:
    """Return where a dataset lies in the pixels of `grid`, or None if they do not cover the same ground."""
    whole = (0.0, 0.0, float(grid.width), float(grid.height))
    # Landsat's 15 m band begins a quarter of a 30 m pixel inside the others.
    tolerance = max(grid.width / dataset.width, dataset.width / grid.width)
    if dataset.transform.is_identity or grid.transform.is_identity:
        scaled_height = dataset.height * grid.width / dataset.width
        return whole if abs(scaled_height - grid.height) <= tolerance else None
    if dataset.crs != grid.crs or grid.transform.is_degenerate:
        return None
    corners = affine_matrix(dataset.transform) @ [[0, dataset.width], [0, dataset.height], [1, 1]]
    corners = np.linalg.solve(affine_matrix(grid.transform), corners)
    bounds = corners[:2].T.ravel().round(6)
    if np.abs(bounds - whole).max() > tolerance:
        return None
    left, top, right, bottom = bounds.tolist()
    return left, top, right - left, bottom - top


def _empty_vrt(dataset: Dataset) -> Element:
    """Return a VRT with the size and georeferencing of a dataset, and no bands."""
    with MemoryFile(ext=".vrt") as file:
        rasterio.shutil.copy(dataset, file.name, driver="VRT")
        vrt = fromstring(file.read())
    vrt[:] = [child for child in vrt if child.tag in ("SRS", "GeoTransform", "GCPList") or child.get("domain") == "RPC"]
    return vrt


def _vrt_band(number: int, source: BandSource, dataset: Dataset, rect: Rect) -> Element:
    band = Element("VRTRasterBand", dataType=typename_fwd[dtype_rev[dataset.dtypes[0]]], band=str(number))
    own_tags = (dataset.scales[0], dataset.offsets[0])
    scale, offset = source.scale_offset if own_tags == DEFAULT_SCALE_OFFSET else own_tags
    nodata = source.nodata if dataset.nodata is None else dataset.nodata
    properties = {"Description": source.description, "NoDataValue": nodata, "Scale": scale, "Offset": offset}
    for tag, value in properties.items():
        if value is not None:
            SubElement(band, tag).text = str(value)
    if source.common_name:
        metadata = SubElement(band, "Metadata")
        SubElement(metadata, "MDI", key=COMMON_NAME_TAG).text = source.common_name

    link = SubElement(band, "SimpleSource")
    SubElement(link, "SourceFilename", relativeToVRT="0").text = source.address
    SubElement(link, "SourceBand").text = "1"
    SubElement(link, "SrcRect", xOff="0", yOff="0", xSize=str(dataset.width), ySize=str(dataset.height))
    left, top, width, height = map(str, rect)
    SubElement(link, "DstRect", xOff=left, yOff=top, xSize=width, ySize=height)
    return band
