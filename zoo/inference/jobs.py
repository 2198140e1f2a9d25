"""Planning a run over many images: each one's outputs, and which of those an earlier run has already made."""

import logging
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from rasterio.windows import Window

from zoo.geo.gdal import display_name, gdal_address, guarded_read
from zoo.geo.mosaic import MosaicFiles
from zoo.geo.rasters import open_raster
from zoo.geo.sources import find_scenes, source_files
from zoo.inference.outputs import PICTURE_SUFFIXES, RASTER_SUFFIXES, STAMP_TAG, Outputs
from zoo.inference.scenes import AreaOptions, input_files, no_overlap_error, touches_area
from zoo.utils.errors import ZooError, format_list, warn
from zoo.utils.files import PathLike, digest, file_digest, output_path_for, quick_digest, reserve_outputs
from zoo.utils.progress import progress
from zoo.utils.settings import Settings

log = logging.getLogger(__name__)

SPEED_OPTIONS = {"device", "batch_size", "runtime"}
VIEWER_SIDECARS = (".aux.xml", ".ovr")  # a GIS adds these to an image that it only shows
MAX_HASHED_BYTES = 2**28
SAMPLE_SIDE = 64


class Stamp(NamedTuple):
    """Hashes of what made an output: the model, the options and the image. The output stores them as a tag."""

    model: str
    options: str
    image: str = ""

    @classmethod
    def of(cls, model_digest: str, options: Settings, others: object) -> "Stamp":
        """Make a stamp. `others` are plain values that decide the outputs too."""
        values = options.model_dump(exclude=SPEED_OPTIONS, exclude_defaults=True)
        for key, value in values.items():
            if isinstance(value, Path) and value.is_file():
                values[key] = file_digest(value)
        return cls(model_digest, digest(values, others))

    def with_image(self, image: Path | MosaicFiles) -> "Stamp":
        if isinstance(image, MosaicFiles):
            return self._replace(image=digest([_image_digest(path) for path in image.paths]))
        return self._replace(image=_image_digest(image))

    def mismatch(self, stored: str) -> str:
        """Return why a file with the stamp `stored` is out of date, or "" if it is not."""
        hashes = stored.split("-")
        if len(hashes) != len(self):
            return "it does not say what made it"
        found = Stamp(*hashes)
        if found.model != self.model:
            return "another model made it"
        if found.options != self.options:
            return "it was made with other options"
        if found.image != self.image:
            return "it was made from another image of that name, or the image has changed"
        return ""

    def __str__(self) -> str:
        return "-".join(self)


class Job(NamedTuple):
    """An image and its outputs.

    Attributes:
        stamp: Only a run into a folder has one, which lets a rerun keep its outputs.
        other_products: Where an earlier run would have put the products that this one is not asked for.
    """

    image: Path | MosaicFiles
    outputs: Outputs
    stamp: Stamp | None = None
    other_products: Sequence[Path] = ()

    def stamped_outputs(self) -> Outputs:
        if self.stamp is None:
            return self.outputs
        return self.outputs.stamped(str(self.stamp.with_image(self.image)))


def find_images(inputs: Iterable[PathLike], mosaic: bool, options: AreaOptions) -> list[Path] | list[MosaicFiles]:
    """Return the images to map. A mistyped name stops the command now, and not after hours of other images."""
    images = find_scenes(inputs)
    if mosaic:
        return [MosaicFiles(tuple(images))]
    if options.area is None or len(images) == 1:
        return images
    touching = [image for image in images if touches_area(image, options)]
    if not touching:
        raise no_overlap_error(options.area, f"the {len(images)} images")
    if len(touching) < len(images):
        log.info("Leaving out %d of %d images, which lie outside the area.", len(images) - len(touching), len(images))
    return touching


def plan_jobs(
    images: Sequence[Path | MosaicFiles],
    targets: Mapping[str, PathLike],
    endings: Mapping[str, str],
    template: Outputs,
    make_stamp: Callable[[], Stamp] | None = None,
) -> list[Job]:
    """Return a job for each image.

    Args:
        targets: The file or the folder of each product that is asked for.
        endings: What each product is called in a folder, after the image's stem. The first is the main product.
        template: The outputs' other settings.
        make_stamp: Called if the main product goes into a folder, which a rerun may resume.
    """
    stems = [Path(display_name(image)).stem if isinstance(image, Path) else image.stem for image in images]
    stamp = None
    main_product = next(iter(endings))
    main_target = Path(targets.get(main_product, ""))
    if (
        make_stamp
        and output_path_for(targets[main_product], stems[0], endings[main_product], len(images)) != main_target
    ):
        stamp = make_stamp()
    unasked = [ending for product, ending in endings.items() if stamp and product not in targets]
    jobs = []
    for image, stem in zip(images, stems, strict=True):
        paths = {product: output_path_for(targets[product], stem, endings[product], len(images)) for product in targets}
        other_products = [main_target / (stem + ending) for ending in unasked]
        jobs.append(Job(image, template.model_copy(update=paths), stamp, other_products))
    return jobs


@contextmanager
def reserve_jobs(jobs: Sequence[Job], options: AreaOptions, other_inputs: Iterable[Path]) -> Iterator[list[Job]]:
    """Lock the jobs' outputs, and yield the jobs that are left to do.

    A job with a stamp, unless it is to overwrite, keeps the files that have the same stamp, and refuses any others.
    """
    files = [file._replace(overwrite=True) if job.stamp else file for job in jobs for file in job.outputs.files]
    inputs = chain(other_inputs, input_files([job.image for job in jobs], options))
    with reserve_outputs(files, inputs):
        remaining: list[Job] = []
        stale: dict[Path, str] = {}
        leftovers: list[Path] = []
        for job in progress(jobs, desc="Checking earlier outputs", unit="image"):
            if job.stamp and not job.outputs.overwrite:
                stale |= _stale_files(job, job.outputs.paths.values())
                job = job._replace(outputs=job.outputs.missing())
            leftovers += _stale_files(job, [path for path in job.other_products if path.is_file() and read_stamp(path)])
            if job.outputs.paths:
                remaining.append(job)
        if stale:
            first, *others = stale
            also = f" {format_list(others, 3)} cannot be kept either." if others else ""
            raise ZooError(
                f"{first}: exists, and {stale[first]}.{also} Choose another folder, delete what is out of date, or "
                "map everything again with --overwrite."
            )
        if leftovers:
            warn(
                f"{format_list(leftovers)}: left from another run, and will not match these maps. Delete or remake "
                "them."
            )
        done = len(jobs) - len(remaining)
        if done:
            log.info("Skipping %d of %d images, whose outputs exist. --overwrite maps them again.", done, len(jobs))
        yield remaining


def read_stamp(path: Path) -> str:
    """Return the stamp in an output, or "" if it has none."""
    if path.suffix.lower() in RASTER_SUFFIXES:
        try:
            with open_raster(path) as dataset:
                return dataset.tags().get(STAMP_TAG, "")
        except ZooError:
            return ""
    if path.suffix.lower() in PICTURE_SUFFIXES:
        from zoo.viz.pictures import read_comment  # matplotlib is slow to import

        return read_comment(path)
    from zoo.geo.vector_io import read_tags  # pyogrio loads a second GDAL

    return str(read_tags(path).get(STAMP_TAG, ""))


def _stale_files(job: Job, paths: Iterable[Path]) -> dict[Path, str]:
    """Return those of the files that exist and are not what the job would make, each with the reason."""
    existing = [path for path in paths if path.is_file()]
    if not existing or job.stamp is None:
        return {}
    expected = job.stamp.with_image(job.image)
    reasons = {path: expected.mismatch(read_stamp(path)) for path in existing}
    return {path: reason for path, reason in reasons.items() if reason}


def _image_digest(image: Path) -> str:
    """Hash an image by its bytes, so that a copy counts as the same, or a huge one by samples and its time."""
    files = [file for file in source_files(image) if not file.name.lower().endswith(VIEWER_SIDECARS)]
    with open_raster(image) as dataset, guarded_read(display_name(image)):
        header = [dataset.shape, dataset.transform[:6], dataset.nodatavals, dataset.scales, dataset.offsets]
        if gdal_address(image):  # it is remote, or one of several in its file
            centre = Window(dataset.width // 2, dataset.height // 2, SAMPLE_SIDE, SAMPLE_SIDE)
            header += [display_name(image), zlib.crc32(dataset.read(1, window=centre).tobytes())]
    if sum(file.stat().st_size for file in files) <= MAX_HASHED_BYTES:
        return digest(header, sorted(file_digest(file) for file in files))
    return digest(header, sorted((quick_digest(file), int(file.stat().st_mtime)) for file in files))
