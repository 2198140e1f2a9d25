"""GDAL's paths, URLs, configuration and errors.

URLs and `/vsi` paths are passed around as `Path`s. A `Path` drops repeated slashes, which `gdal_address` restores.
"""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from zoo.utils.errors import ZooError, first_line, redact_urls
from zoo.utils.files import PathLike

Dataset = Any
"""A rasterio dataset; rasterio has no type hints."""

VSI_PREFIXES = {
    "http": "/vsicurl/http://",
    "https": "/vsicurl/https://",
    "ftp": "/vsicurl/ftp://",
    "s3": "/vsis3/",
    "gs": "/vsigs/",
    "az": "/vsiaz/",
}
SCHEMES = "|".join(VSI_PREFIXES)
URL_PATTERN = re.compile(rf"(?P<scheme>{SCHEMES}):/+(?P<rest>.+)", re.IGNORECASE)
REMOTE_PATTERN = re.compile(rf"\b({SCHEMES}):/|/vsi(curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)", re.IGNORECASE)
SUBDATASET_PATTERN = re.compile(
    r'(?P<driver>netcdf|hdf5|zarr):(?:"(?P<quoted>[^"]+)"|(?P<bare>[^":]+)):(?P<variable>.+)', re.IGNORECASE
)
ARCHIVE_PATTERN = re.compile(r"(?P<prefix>/vsi(?:zip|tar|gzip|7z|rar)/)(?P<member>.+)")

READ_OPTIONS = {
    # By default a truncated JPEG reads as grey, and a truncated PNG as whatever the buffer held.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
    # By default GDAL leaves an index beside a .tar.gz that it only reads.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,
}
# By default GDAL waits for ever on a silent server, gives up on a busy one, and remembers a failure until it exits.
HTTP_OPTIONS = {
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_TIME": "30",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_MAX_RETRY": "4",
    "GDAL_HTTP_RETRY_DELAY": "1",  # each delay is at least twice the last, so they add up to 15 seconds or more
    "GDAL_HTTP_RETRY_CODES": "0,408,429,500,502,503,504",  # 0 stands for no answer
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/",
}


def image_path(image: PathLike) -> Path:
    """Convert a file name, URL or GDAL address to a `Path`. It may hold secrets, which `display_name` hides."""
    text = os.fspath(image)
    if os.path.lexists(text):
        return Path(text)
    if match := re.fullmatch(r"(zip|tar)://(.+)!/?(.+)", text):  # rasterio's spelling
        kind, archive, member = match.groups()
        return Path(f"/vsi{kind}/{archive}/{member}")
    if match := SUBDATASET_PATTERN.fullmatch(text):
        file = match["quoted"] or match["bare"]
        if not is_remote(file):
            file = Path(file).absolute()
        return Path(f'{match["driver"]}:"{file}":{match["variable"]}')
    if is_remote(text) and "?" in text:
        # Once escaped, the dots and slashes of a signature do not count as parts of the path.
        url, _, query = text.partition("?")
        query = query.replace(".", "%2E").replace("/", "%2F")
        return Path(f"{url}?{query}")
    return Path(text)


def gdal_address(path: Path) -> str | None:
    """Return the string by which GDAL opens a URL, `/vsi` path or subdataset, or None for a local path."""
    if os.path.lexists(path):
        return None
    text = path.as_posix()
    if match := URL_PATTERN.fullmatch(text):
        return VSI_PREFIXES[match["scheme"].lower()] + match["rest"]
    if not (text.startswith("/vsi") or SUBDATASET_PATTERN.fullmatch(text)):
        return None
    text = re.sub(r"\b(https?|ftp):/+", r"\1://", text)
    if text.upper().startswith("HDF5:"):
        return re.sub(r'":/+', '"://', text)
    if match := ARCHIVE_PATTERN.fullmatch(text):
        member = match["member"]
        is_absolute = not member.startswith("{") and _enclosing_file(Path(member)) is None
        if is_absolute:
            return f"{match['prefix']}/{member}"
    return text


def is_remote(name: object) -> bool:
    """Return whether a name refers to a file on a server."""
    return bool(REMOTE_PATTERN.search(str(name).replace("\\", "/")))


def display_name(path: Path) -> str:
    """Return an image's name for messages and output files. A URL loses its query and its password."""
    address = gdal_address(path) or str(path)
    if match := re.match(r"/vsicurl\?(?:.*&)?url=([^&]+)", address):
        address = unquote(match[1])
    if is_remote(address):
        return redact_urls(address).removeprefix("/vsicurl/")
    return address


def container_file(address: str) -> Path | None:
    """Return the local archive, NetCDF or HDF5 file that an address points into, if there is one."""
    if match := SUBDATASET_PATTERN.fullmatch(address):
        return _enclosing_file(Path(match["quoted"] or match["bare"]))
    if match := ARCHIVE_PATTERN.fullmatch(address):
        without_braces = re.sub(r"[{}]", "", match["member"])
        return container_file(match["member"]) or _enclosing_file(Path(without_braces))
    return None


def _enclosing_file(path: Path) -> Path | None:
    for candidate in (path, *path.parents):
        if os.path.isfile(candidate):  # noqa: PTH113 (unlike Path.is_file, it never raises)
            return candidate
    return None


def open_dataset(path: Path | str, mode: str = "r", **profile: Any) -> Dataset:
    """Call `rasterio.open`, without its warning for an image that has no georeferencing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)


@contextmanager
def guarded_read(name: object) -> Iterator[None]:
    """Set GDAL's read options for the block, and turn its failures into a `ZooError` that names the file."""
    # A local VRT may have remote sources, so the HTTP options always apply.
    defaults = dict(HTTP_OPTIONS)
    if is_remote(name):
        defaults["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"
    options = {key: value for key, value in defaults.items() if key not in os.environ}
    try:
        with rasterio.Env(**READ_OPTIONS, **options):
            yield
    except (RasterioError, CPLE_BaseError, OSError) as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        # Not chained, since a traceback would show GDAL's message with its secrets.
        raise ZooError(f"{name}: {_explain_failure(first_line(cause), is_remote(name))}") from None


def _explain_failure(reason: str, is_url: bool) -> str:
    if is_url and re.search(r"code: 4(?!08|29)|not recognized|Range", reason):
        return f"cannot be fetched ({reason}). Check the address and your access, or download the file."
    if is_url or re.search("CURL|HTTP", reason):
        return f"cannot be fetched ({reason}). The server stayed away or stopped sending. Try again later."
    if "No such file" in reason or "does not exist" in reason:
        return f"cannot be read ({reason}). Check that name."
    if "Permission denied" in reason:
        return f"cannot be read ({reason}). Ask its owner for access."
    return f"cannot be read as an image ({reason}). If it is one, it is truncated or damaged: copy or export it again."


def _redact_log_record(record: logging.LogRecord) -> bool:
    record.msg = redact_urls(record.getMessage())
    record.args = None
    return True


# rasterio logs GDAL's messages here, and they quote whole URLs.
logging.getLogger("rasterio._env").addFilter(_redact_log_record)
logging.getLogger("rasterio._err").addFilter(_redact_log_record)
