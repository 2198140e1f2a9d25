"""Which files an image or a dataset is made of, so that no output replaces one."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from zoo.core.errors import ZooError
from zoo.data.imagery.rasters import open_raster


def image_files(images: Iterable[Path]) -> Iterator[Path]:
    """Yield the local files of these images: themselves, their sidecars, and the sources of VRTs at any depth."""
    waiting = list(images)
    seen = set(waiting)
    while waiting:
        image = waiting.pop()
        names = [str(image)]
        # An image that does not open is reported when its turn comes.
        with suppress(ZooError), open_raster(image) as dataset:
            names += dataset.files
        for file in map(Path, filter(os.path.isfile, dict.fromkeys(names))):
            yield file
            if _is_vrt(file) and file.resolve() not in seen and file.absolute() != Path(str(image)).absolute():
                seen.add(file.resolve())
                waiting.append(file.resolve())


def dataset_files(root: Path) -> Iterator[Path]:
    """Yield every file in a dataset's folder, through links, and the sources of its VRTs."""
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        files = [Path(folder, name) for name in names]
        yield from files
        yield from image_files(filter(_is_vrt, files))


def _is_vrt(path: Path) -> bool:
    return path.suffix.lower() == ".vrt"
