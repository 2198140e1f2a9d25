"""Map images of any size to georeferenced class maps."""

import argparse
from pathlib import Path

import zoo
from zoo.cli.shared import (
    RUN_OPTIONS,
    add_model,
    add_reading,
    add_resolution,
    add_run_options,
    destination,
    given,
    print_areas,
)

# What each product is called in a folder, after the input's stem.
_ENDINGS = {
    "output": ".tif",
    "probabilities": "_probabilities.tif",
    "polygons": ".gpkg",
    "preview": "_preview.png",
    "heatmaps": "_heatmaps.png",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", metavar="IMAGE", nargs="+", type=Path, help="GeoTIFF, VRT, JPEG 2000, PNG, JPEG")
    parser.add_argument(
        "-o", "--output", metavar="FILE|DIR", required=True, help="the map, or a folder for one <stem>.tif per image"
    )
    add_model(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    more = parser.add_argument_group("further outputs (each a file, or a folder for several images)")
    more.add_argument("--probabilities", metavar="F", help="a GeoTIFF with one band per class")
    more.add_argument("--polygons", metavar="F", help="a .gpkg or .geojson file")
    more.add_argument("--preview", metavar="F", help="a picture of the image and its map, with a legend")
    more.add_argument("--heatmaps", metavar="F", help="a picture of each class's logits over the image")
    add_resolution(add_reading(parser))
    add_run_options(parser, precision="auto")


def run(args: argparse.Namespace) -> None:
    from zoo.data.rasters import open_raster
    from zoo.inference.outputs import Outputs
    from zoo.inference.predictor import Options, Predictor

    options = Options.parse(given(args, ["bands", "value_range", "resolution", *RUN_OPTIONS]), "zoo predict")
    taken, jobs = {image.resolve() for image in args.images}, []
    for image in args.images:
        open_raster(image).close()  # a mistyped name stops the command now, and not after hours of other images
        places = given(args, _ENDINGS)
        paths = {kind: destination(place, image, _ENDINGS[kind], len(args.images)) for kind, place in places.items()}
        outputs = Outputs(overwrite=args.overwrite, **paths)
        outputs.check(taken)
        jobs.append((image, outputs))

    predictor = Predictor(zoo.load(args.model), options)
    for image, outputs in jobs:
        print_areas(predictor.predict(image, outputs))
        for kind, path in outputs.paths.items():
            print(f"{'map' if kind == 'output' else kind}: {path}")
