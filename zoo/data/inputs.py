"""Which files an image or a dataset is made of, so that no output replaces one."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from zoo.core.files import PathLike
from zoo.data.imagery.sources import source_files


def image_files(images: Iterable[PathLike]) -> Iterator[Path]:
    """Yield the local files that these images are read from. None is opened until its turn comes."""
    for image in images:
        yield from source_files(image)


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
        yield from image_files(file for file in files if file.suffix.lower() == ".vrt")
