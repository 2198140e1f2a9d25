"""Map images of any size to georeferenced class maps."""

import argparse
from typing import TYPE_CHECKING

from zoo.cli.arguments import MAPPING_OPTIONS, add_images, add_mapping_options, add_model, given_options
from zoo.hub import catalog
from zoo.utils.text import format_area, format_table

if TYPE_CHECKING:
    from zoo.inference.jobs import Job
    from zoo.inference.predictor import Prediction
    from zoo.inference.runner import Writer

# What each product is called in a folder, after the input's stem.
ENDINGS = {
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
    from zoo.inference.jobs import Stamp, find_images, plan_jobs
    from zoo.inference.outputs import Outputs
    from zoo.inference.predictor import PredictOptions, Predictor
    from zoo.inference.runner import run_jobs

    options = PredictOptions.parse(given_options(args, MAPPING_OPTIONS), "zoo predict")

    def stamp() -> Stamp:
        return Stamp.of(catalog.model_digest(args.model), options, args.cog)

    def plan() -> list["Job"]:
        images = find_images(args.images, args.mosaic, options)
        template = Outputs(overwrite=args.overwrite, cog=args.cog)
        return plan_jobs(images, given_options(args, ENDINGS), ENDINGS, template, stamp)

    def prepare() -> tuple[Predictor, "Writer[Prediction]"]:
        predictor = Predictor(catalog.open_model(args.model), options)
        return predictor, predictor.write

    run_jobs(plan, prepare, _print, options, catalog.model_files(args.model))


def _print(job: "Job", prediction: "Prediction") -> None:
    print_areas(prediction)
    for product, path in job.outputs.paths.items():
        print(f"{'map' if product == 'output' else product}: {path}", flush=True)


def print_areas(prediction: "Prediction") -> None:
    rows = [("class", "share", "area")]
    for name, area in sorted(prediction.areas.items(), key=lambda item: -item[1].pixels):
        size = format_area(area.pixels, False) if area.square_metres is None else format_area(area.square_metres)
        if area.pixels:
            rows.append((name, f"{area.share:.1%}", size))
    print(format_table(rows, "<>>"))
