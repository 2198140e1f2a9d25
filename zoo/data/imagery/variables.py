"""Files that hold several variables, as NetCDF and HDF files do."""

import math
import re
import warnings
from contextlib import suppress
from pathlib import Path

import scipy  # its modules are slow to import, and load on first use
from rasterio.errors import RasterioIOError

from zoo.core.errors import ZooError, some
from zoo.data.imagery.gdal import Dataset, open_dataset
from zoo.data.imagery.stacks import Layer, open_stack

SUFFIXES = frozenset({".nc", ".nc4", ".h5", ".hdf5", ".he5", ".hdf"})
_DRIVERS = ("netCDF", "HDF5", "HDF4", "Zarr")
_COORDINATES = re.compile(r"(nav_)?(lat|lon|latitude|longitude|x|y)|.*_(bnds|bounds)", re.IGNORECASE)


def open_variables(container: Dataset, name: str) -> Dataset:
    """The one image in a container, or its variables of one band each as the bands of one."""
    # GDAL picks its driver by the suffix, and only the NetCDF one knows where CF's variables lie and which way up.
    if container.driver == "HDF5" and container.tags().get("Conventions", "").startswith("CF"):
        with suppress(RasterioIOError), open_dataset(f'NETCDF:"{container.name}"') as as_netcdf:
            return open_dataset(as_netcdf.name) if as_netcdf.count else open_variables(as_netcdf, name)
    listed = [value for key, value in container.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    addresses = [address for address in listed if not _COORDINATES.fullmatch(_variable(address))]
    if not addresses or container.driver not in _DRIVERS:
        raise ZooError(f"{name}: holds several images or none. Extract one with gdal_translate.")
    sizes = {}
    for address in addresses:
        with open_dataset(address) as variable:
            sizes[address] = variable.count, *variable.shape
    # Tables and axes are listed as rasters too, and have another shape than the imagery.
    _, height, width = max(sizes.values(), key=math.prod)
    images = [
        address for address, size in sizes.items() if math.isclose(size[1] / size[2], height / width, rel_tol=0.05)
    ]
    if len(images) == 1:
        return open_dataset(images[0])
    if any(sizes[address][0] > 1 for address in images):
        raise ZooError(
            f"{name}: holds several images: {some([_variable(address) for address in images])}. "
            f"Name one, as in '{images[0]}'."
        )
    # GDAL writes bands that have no name as Band1, Band2 and so on.
    layers = [Layer(address, re.sub(r"^Band\d+$", "", _variable(address))) for address in images]
    return open_stack(layers, name)


def check_complete(path: Path) -> None:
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


def _variable(address: str) -> str:
    return re.split(r"[:/]", address)[-1].strip('"')
