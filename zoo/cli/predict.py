"""Map images of any size to georeferenced class maps."""

import argparse
from typing import TYPE_CHECKING

from zoo.cli.shared import MAPPING_OPTIONS, add_images, add_mapping_options, add_model, given, print_areas, run_batch
from zoo.hub.catalog import model_digest

if TYPE_CHECKING:
    from zoo.inference.jobs import Job, Writer
    from zoo.inference.predictor import Prediction

# What each product is called in a folder, after the input's stem.
_ENDINGS = {
    "output": ".tif",
    "probabilities": "_probabilities.tif",
    "polygons": ".gpkg",
    "preview": "_preview.png",
    "heatmaps": "_heatmaps.png",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_images(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE|DIR", required=True, help="the map, or a folder for one <stem>.tif per image"
    )
    add_model(parser, also=", an ONNX file")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    parser.add_argument("--cog", action="store_true", help="write the rasters as Cloud-Optimised GeoTIFFs")
    more = parser.add_argument_group("further outputs (each a file, or a folder for several images)")
    more.add_argument("--probabilities", metavar="F", help="a GeoTIFF with one band per class")
    more.add_argument("--polygons", metavar="F", help="a .gpkg or .geojson file")
    more.add_argument("--preview", metavar="F", help="a picture of the image and its map, with a legend")
    more.add_argument("--heatmaps", metavar="F", help="a picture of each class's logits over the image")
    add_mapping_options(parser)


def run(args: argparse.Namespace) -> None:
    from zoo.hub.mapping import load_for_mapping
    from zoo.inference.jobs import find_images, plan_jobs
    from zoo.inference.outputs import Outputs, Stamp
    from zoo.inference.predictor import PredictOptions, Predictor

    options = PredictOptions.parse(given(args, MAPPING_OPTIONS), "zoo predict")
    model = args.model

    def plan() -> list["Job"]:
        images, places = find_images(args.images, args.mosaic, options), given(args, _ENDINGS)
        template = Outputs(overwrite=args.overwrite, cog=args.cog)
        return plan_jobs(images, places, _ENDINGS, template, lambda: Stamp.of(model_digest(model), options, args.cog))

    def prepare() -> tuple[Predictor, "Writer[Prediction]"]:
        predictor = Predictor(load_for_mapping(model, options.runtime), options)
        return predictor, predictor.write

    run_batch(plan, prepare, _print, model, options)


def _print(job: "Job", prediction: "Prediction") -> None:
    print_areas(prediction)
    for product, path in job.outputs.paths.items():
        print(f"{'map' if product == 'output' else product}: {path}", flush=True)
