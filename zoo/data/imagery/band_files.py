"""Scenes that come as one file per band: loose, in a folder, in a Sentinel-2 `.SAFE`, or in an archive.

Such a scene has no file of its own, so `<folder>/<name>.bands` stands for it: for the files in `<folder>` that are
called `<name>_B02.tif` and so on, or else for those in the folder `<folder>/<name>`.
"""

import math
import os
import tarfile
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from zoo.core.errors import ZooError, first_line, some
from zoo.core.info import RGB
from zoo.data.imagery.gdal import Dataset, open_dataset, reading
from zoo.data.imagery.sensors import METADATA_FILE, BandFile, parse_band_file, scale_offset
from zoo.data.imagery.stacks import Layer, open_stack

SUFFIX = ".bands"
ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz")
_MOST_METADATA_BYTES = 2**22


class Product(NamedTuple):
    """A scene's band files in the sensor's order, the text of its metadata, and the local `files` that hold both."""

    bands: list[BandFile]
    metadata: str
    files: list[Path]

    def open(self, name: str) -> Dataset:
        layers = []
        for band in self.bands:
            description = "" if band.band.startswith("band") and not band.is_landsat else band.band
            # Sentinel-2's and Landsat's files are 0 outside the swath, and not all say so.
            nodata = 0 if self.metadata or band.is_landsat else None
            layers.append(
                Layer(band.file, description, band.common_name, scale_offset(band, self.metadata, name), nodata)
            )
        return open_stack(layers, name)


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVES)


def product_at(path: Path) -> Product | None:
    """The scene that a `.bands` path, a folder, an archive or a metadata file stands for, if there is just one."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (a link keeps its own name and neighbours)
    if path.suffix == SUFFIX and not path.exists():
        if bands := _scenes_in(path.parent).get(path.stem):
            return _on_disk(bands)
        path = path.with_suffix("")
    if path.is_dir():
        granules = sorted(path.glob("GRANULE/*/IMG_DATA/**/*.*"))
        scenes = group_band_files(map(Path.as_posix, granules)) if granules else _scenes_in(path)
        if "" in scenes:
            return _on_disk(scenes[""])
        return _on_disk(*scenes.values()) if len(scenes) == 1 else None
    if (metadata := METADATA_FILE.fullmatch(path.name)) and path.is_file():
        return product_at(path.with_name(metadata["scene"] + SUFFIX) if metadata["scene"] else path.parent)
    return _in_archive(path) if is_archive(path) and path.is_file() else None


def group_band_files(files: Iterable[str]) -> dict[str, list[BandFile]]:
    """Scene name → its bands in order, each from its finest file. `files` have forward slashes."""
    groups: dict[str, dict[str, BandFile]] = defaultdict(dict)
    parsed = filter(None, map(parse_band_file, files))
    for band in sorted(parsed, key=lambda band: (band.metres, band.file)):
        groups[band.scene].setdefault(band.band, band)
    scenes = {name: sorted(bands.values(), key=lambda band: band.order) for name, bands in groups.items()}
    return {name: bands for name, bands in scenes.items() if len(bands) > 1 and _are_bands(bands)}


def _are_bands(bands: list[BandFile]) -> bool:
    """Tell bands from tiles that are named for the cells of a grid, and from pictures such as `roof_red.jpg`."""
    try:
        with reading(bands[0].file), open_dataset(bands[0].file) as first, open_dataset(bands[1].file) as second:
            if first.count != 1 or second.count != 1:
                return False
            if not (first.transform.is_identity or second.transform.is_identity):
                shift = math.dist(first.bounds[:2], second.bounds[:2])
                return shift < min(first.width * first.res[0], first.height * first.res[1]) / 4
    except ZooError:
        return True  # it is reported when the scene is opened
    return set(RGB) <= {band.common_name for band in bands} or {2, 3, 4} <= {band.number for band in bands}


def _scenes_in(folder: Path) -> dict[str, list[BandFile]]:
    try:
        status = folder.stat()
        return _listed(folder, (status.st_mtime_ns, status.st_size))
    except OSError:
        return {}


@lru_cache(32)
def _listed(folder: Path, version: object) -> dict[str, list[BandFile]]:
    """Listed once, since a dataset opens each of a folder's thousands of scenes many times."""
    return group_band_files(path.as_posix() for path in folder.iterdir())


def _on_disk(bands: list[BandFile]) -> Product:
    files = [Path(band.file) for band in bands]
    folder, scene = files[0].parent, bands[0].scene
    if bands[0].is_landsat:
        candidates = [folder / f"{scene}_MTL.{suffix}" for suffix in ("txt", "xml", "json")]
    else:
        roots = [folder, *(parent.parent for parent in folder.parents if parent.name == "GRANULE")]
        candidates = [root / f"MTD_MSIL{level}.xml" for root in roots for level in ("2A", "1C")]
    for path in filter(Path.is_file, candidates):
        with reading(path), path.open("rb") as file:
            return Product(bands, _text(file.read(_MOST_METADATA_BYTES)), [*files, path])
    return Product(bands, "", files)


def _in_archive(path: Path) -> Product:
    try:
        names, metadata = _zip_contents(path) if path.suffix.lower() == ".zip" else _tar_contents(path)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, tarfile.TarError) as error:
        raise ZooError(f"{path}: cannot be unpacked ({first_line(error)}). Download it again.") from error
    root = f"/vsi{'zip' if path.suffix.lower() == '.zip' else 'tar'}/{path.as_posix()}"
    scenes = group_band_files(f"{root}/{name.removeprefix('./')}" for name in names)
    if len(scenes) != 1:
        found = f"several scenes ({some(list(scenes))})" if scenes else "no scene of band files"
        raise ZooError(f"{path}: holds {found}. Unpack it, or name an image in it, as in {root}/a.tif.")
    return Product(next(iter(scenes.values())), _text(metadata), [path])


def _zip_contents(path: Path) -> tuple[list[str], bytes]:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        for name in filter(_is_metadata, names):
            with archive.open(name) as file:
                return names, file.read(_MOST_METADATA_BYTES)
    return names, b""


def _tar_contents(path: Path) -> tuple[list[str], bytes]:
    with tarfile.open(path) as archive:
        names = [member.name for member in archive if member.isfile()]
        for file in filter(None, map(archive.extractfile, filter(_is_metadata, names))):
            return names, file.read(_MOST_METADATA_BYTES)
    return names, b""


def _is_metadata(member: str) -> bool:
    name = member.rpartition("/")[2]
    return bool(METADATA_FILE.fullmatch(name)) and not name.startswith(".")


def _text(content: bytes) -> str:
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8", errors="replace")
