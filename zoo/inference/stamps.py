"""What made an output. A run into a folder writes this into each file, so that a rerun can tell which to keep."""

import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rasterio.windows import Window

from zoo.core.digests import digest, file_digest, quick_digest
from zoo.core.errors import ZooError
from zoo.core.settings import Settings
from zoo.data.imagery.addresses import address_of, name_of
from zoo.data.imagery.gdal import reading
from zoo.data.imagery.mosaic import MosaicFiles
from zoo.data.imagery.rasters import open_raster
from zoo.data.imagery.sources import source_files

STAMP_TAG = "NADIR_ZOO_STAMP"
_SPEED_ONLY = {"device", "batch_size", "runtime"}
# A GIS adds these to an image that it only shows.
_VIEWERS_FILES = (".aux.xml", ".ovr")
_MOST_BYTES_HASHED = 2**28
_SAMPLE_SIDE = 64
_DIFFERENCES = {
    "model": "another model made it",
    "options": "it was made with other options",
    "image": "it was made from another image of that name, or the image has changed",
}


class Stamp(NamedTuple):
    """Hashes of the model, of the options and of the image."""

    model: str
    options: str
    image: str = ""

    @classmethod
    def of(cls, model_digest: str, options: Settings, others: object) -> "Stamp":
        """`others` are plain values that decide the outputs too. A file among the `options` counts by its bytes."""
        chosen = options.model_dump(exclude=_SPEED_ONLY, exclude_defaults=True)
        chosen |= {key: file_digest(path) for key, path in chosen.items() if isinstance(path, Path) and path.is_file()}
        return cls(model_digest, digest(chosen, others))

    def with_image(self, image: Path | MosaicFiles) -> "Stamp":
        if isinstance(image, MosaicFiles):
            return self._replace(image=digest([_image_digest(path) for path in image.paths]))
        return self._replace(image=_image_digest(image))

    def difference(self, found: str) -> str:
        """Why a file with the stamp `found` is out of date, or "" if it is not."""
        hashes = found.split("-")
        if len(hashes) != len(self):
            return "it does not say what made it"
        pairs = zip(_DIFFERENCES.values(), self, hashes, strict=True)
        return next((reason for reason, expected, actual in pairs if expected != actual), "")

    def __str__(self) -> str:
        return "-".join(self)


def read_stamp(path: Path) -> str:
    """The stamp in an output, or "" if it has none."""
    if path.suffix.lower() in (".tif", ".tiff"):
        with suppress(ZooError), open_raster(path) as dataset:
            return dataset.tags().get(STAMP_TAG, "")
        return ""
    if path.suffix.lower() in (".png", ".jpg", ".jpeg"):
        from zoo.plots.pictures import read_comment  # matplotlib is slow to import

        return read_comment(path)
    from zoo.data.vectors.writing import read_tags  # pyogrio loads a second GDAL

    return str(read_tags(path).get(STAMP_TAG, ""))


def _image_digest(image: Path) -> str:
    """Hash an image by its bytes, so that a copy counts as the same. Past a size, go by samples and by the time."""
    files = [file for file in source_files(image) if not file.name.lower().endswith(_VIEWERS_FILES)]
    with open_raster(image) as dataset, reading(name_of(image)):
        facts = [dataset.shape, dataset.transform[:6], dataset.nodatavals, dataset.scales, dataset.offsets]
        if address_of(image):  # it is remote, or one of several in its file
            middle = Window(dataset.width // 2, dataset.height // 2, _SAMPLE_SIDE, _SAMPLE_SIDE)
            facts += [name_of(image), zlib.crc32(dataset.read(1, window=middle).tobytes())]
    if sum(file.stat().st_size for file in files) <= _MOST_BYTES_HASHED:
        return digest(facts, sorted(map(file_digest, files)))
    return digest(facts, sorted((quick_digest(file), int(file.stat().st_mtime)) for file in files))
