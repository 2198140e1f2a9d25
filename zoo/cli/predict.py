"""Map images of any size to georeferenced class maps."""

import argparse
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.cli.shared import (
    READ_OPTIONS,
    RUN_OPTIONS,
    add_model,
    add_reading,
    add_resolution,
    add_run_options,
    destination,
    given,
    print_areas,
)
from zoo.core.errors import WriteError, ZooError
from zoo.hub.catalog import DEFAULT_MODEL, GENERAL_MODEL, model_digest, model_files

if TYPE_CHECKING:
    from zoo.inference.jobs import Job
    from zoo.inference.predictor import Options

log = logging.getLogger(__name__)

# What each product is called in a folder, after the input's stem.
_ENDINGS = {
    "output": ".tif",
    "probabilities": "_probabilities.tif",
    "polygons": ".gpkg",
    "preview": "_preview.png",
    "heatmaps": "_heatmaps.png",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "images",
        metavar="IMAGE",
        nargs="+",
        help="a raster, a URL, a Sentinel-2 or Landsat product, or a folder of them",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE|DIR", required=True, help="the map, or a folder for one <stem>.tif per image"
    )
    add_model(parser, also=", an ONNX file")
    parser.set_defaults(model=None)  # to tell whether the user chose one
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    parser.add_argument("--cog", action="store_true", help="write the rasters as Cloud-Optimised GeoTIFFs")
    more = parser.add_argument_group("further outputs (each a file, or a folder for several images)")
    more.add_argument("--probabilities", metavar="F", help="a GeoTIFF with one band per class")
    more.add_argument("--polygons", metavar="F", help="a .gpkg or .geojson file")
    more.add_argument("--preview", metavar="F", help="a picture of the image and its map, with a legend")
    more.add_argument("--heatmaps", metavar="F", help="a picture of each class's logits over the image")
    add_resolution(add_reading(parser))
    add_run_options(parser, precision="auto")


def run(args: argparse.Namespace) -> None:
    from zoo.hub.mapping import load_for_mapping
    from zoo.inference.jobs import reserved_jobs, run_jobs
    from zoo.inference.predictor import Options, Predictor
    from zoo.inference.processes import joined

    options = Options.parse(given(args, [*READ_OPTIONS, "resolution", *RUN_OPTIONS]), "zoo predict")
    model = args.model or DEFAULT_MODEL
    with joined() as group, ExitStack() as held:
        jobs = group.from_leader(lambda: held.enter_context(reserved_jobs(_plan(args, options), model_files(model))))
        failures = []
        if not jobs:
            return
        if args.model is None:
            log.info("Mapping DLRSD's 17 classes. For roads, and better maps of most places: --model %s", GENERAL_MODEL)
        for job, outcome in run_jobs(Predictor(load_for_mapping(model), options), jobs, group):
            if isinstance(outcome, ZooError):
                if isinstance(outcome, WriteError) and group.size == 1:
                    raise outcome  # the next image would be mapped in vain too
                failures.append(str(outcome))
                if len(jobs) > 1:
                    log.info("%s: failed, and is left out", job.image)
                continue
            print_areas(outcome)
            for product, path in job.outputs.paths.items():
                print(f"{'map' if product == 'output' else product}: {path}", flush=True)
        failures = sorted(failure for of_process in group.to_leader(failures) for failure in of_process)
    if failures:
        if len(jobs) > 1:
            failures.insert(0, f"{len(failures)} of {len(jobs)} images failed. A rerun tries only them.")
        raise ZooError("\n".join(failures))


def _plan(args: argparse.Namespace, options: "Options") -> list["Job"]:
    """List the jobs. A mistyped name stops the command now, and not after hours of other images."""
    from zoo.data.imagery.sources import find_scenes
    from zoo.inference.jobs import Job
    from zoo.inference.outputs import Outputs
    from zoo.inference.stamps import Stamp

    images = find_scenes(args.images)
    places = given(args, _ENDINGS)
    stamp = None
    if destination(args.output, images[0], ".tif", len(images)) != Path(args.output):  # a rerun carries a folder on
        stamp = Stamp.of(model_digest(args.model or DEFAULT_MODEL), options, args.cog)
    jobs = []
    for image in images:
        paths = {
            product: destination(place, image, _ENDINGS[product], len(images)) for product, place in places.items()
        }
        unasked = [ending for product, ending in _ENDINGS.items() if stamp and product not in paths]
        neighbours = [destination(args.output, image, ending, 1) for ending in unasked]
        jobs.append(Job(image, Outputs(overwrite=args.overwrite, cog=args.cog, **paths), stamp, neighbours))
    return jobs
