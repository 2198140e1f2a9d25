"""Calling GDAL, with one clear error for each way in which that fails."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from zoo.core.errors import ZooError, first_line
from zoo.data.imagery.addresses import is_remote

Dataset = Any
"""A rasterio dataset; rasterio has no type hints."""

_OPTIONS = {
    # By default a truncated JPEG reads as grey, and a truncated PNG as whatever the buffer held.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
    # By default GDAL leaves an index beside a .tar.gz that it only reads.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,
}
# By default GDAL lists the URL's whole folder, waits for ever on a silent server, and gives up on a busy one.
_REMOTE_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_TIME": "30",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_MAX_RETRY": "2",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
}


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn GDAL's failures inside the block into an error that names the file."""
    remote = is_remote(name)
    options = {key: value for key, value in _REMOTE_OPTIONS.items() if remote and key not in os.environ}
    try:
        with rasterio.Env(**_OPTIONS, **options):
            yield
    except (RasterioError, CPLE_BaseError, OSError) as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        reason = first_line(cause)
        if remote:
            reason = re.sub(r"\?[^\s'\"]+|(?<=://)[^/@\s]*@", "", reason)
            raise ZooError(
                f"{name}: cannot be fetched ({reason}). Check the address, your access and the network. "
                "If the server does not take range requests, download the file."
            ) from error
        if "No such file" in reason or "does not exist" in reason:
            raise ZooError(f"{name}: cannot be read ({reason}). Check that name.") from error
        if "Permission denied" in reason:
            raise ZooError(f"{name}: cannot be read ({reason}). Ask its owner for access.") from error
        raise ZooError(
            f"{name}: cannot be read as an image ({reason}). If it is one, it is truncated or "
            "damaged: copy or export it again."
        ) from error


def open_dataset(path: Path | str, mode: str = "r", **profile: Any) -> Dataset:
    """`rasterio.open`, without the warning for a picture that has no georeferencing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)
