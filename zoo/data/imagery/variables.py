"""Files that hold several variables, as NetCDF and HDF files do."""

import math
import re

from zoo.core.errors import ZooError, some
from zoo.data.imagery.gdal import Dataset, open_dataset
from zoo.data.imagery.stacks import Layer, open_stack

SUFFIXES = frozenset({".nc", ".nc4", ".h5", ".hdf5", ".he5", ".hdf"})
_DRIVERS = ("netCDF", "HDF5", "HDF4", "Zarr")
_COORDINATES = re.compile(r"(nav_)?(lat|lon|latitude|longitude|x|y)|.*_(bnds|bounds)", re.IGNORECASE)


def open_variables(container: Dataset, name: str) -> Dataset:
    """The one image in a container, or its variables of one band each as the bands of one."""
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


def _variable(address: str) -> str:
    return re.split(r"[:/]", address)[-1].strip('"')
