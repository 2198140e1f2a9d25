"""Find each thing of one class: building footprints, vehicles, patches of cover, or the centre lines of roads."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.cli.arguments import MAPPING_OPTIONS, add_images, add_mapping_options, add_model, given_options
from zoo.hub import catalog

if TYPE_CHECKING:
    from zoo.analysis.features import Features
    from zoo.inference.jobs import Job
    from zoo.inference.runner import Writer

# What each product is called in a folder, after the input's stem.
ENDINGS = {"polygons": ".gpkg", "preview": "_preview.png"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("class_name", metavar="CLASS", help="one of the model's classes, or of a map that is given")
    add_images(parser)
    add_model(parser, also=", an ONNX file")
    add_extraction(parser)


def add_extraction(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        dest="polygons",
        metavar="FILE|DIR",
        required=True,
        help="a .gpkg or .geojson file, or a folder for one <stem>.gpkg per image",
    )
    parser.add_argument("--preview", metavar="F", help="a picture of the features over the image, or a folder")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    group = parser.add_argument_group("features (the defaults depend on the class)")
    group.add_argument("--shape", choices=["squared", "smooth", "pixels", "lines"], help="outlines, or centre lines")
    group.add_argument("--min-area", metavar="M2", type=float, help="drop smaller things, and fill smaller holes")
    group.add_argument("--min-confidence", metavar="P", type=float, help="drop things that are less sure, in 0..1")
    group.add_argument("--split", action=argparse.BooleanOptionalAction, help="tell apart things that touch")
    add_mapping_options(parser)


def run(args: argparse.Namespace) -> None:
    from zoo.analysis.class_map import is_class_map
    from zoo.analysis.extractor import ExtractOptions, Extractor, FeatureOutputs, extract_from_map
    from zoo.geo.sources import find_scenes
    from zoo.inference.jobs import Stamp, find_images, plan_jobs, reserve_jobs
    from zoo.inference.predictor import PredictOptions, Predictor
    from zoo.inference.runner import run_jobs

    options = PredictOptions.parse(given_options(args, MAPPING_OPTIONS), "zoo extract")
    extract_options = ExtractOptions.parse(given_options(args, ExtractOptions.model_fields), "zoo extract")
    are_maps = not args.mosaic and all(map(is_class_map, find_scenes(args.images)))

    def stamp() -> Stamp:
        model = "" if are_maps else catalog.model_digest(args.model)
        return Stamp.of(model, options, [args.class_name, extract_options.model_dump(exclude_none=True)])

    def plan() -> list["Job"]:
        images = find_images(args.images, args.mosaic, options)
        return plan_jobs(images, given_options(args, ENDINGS), ENDINGS, FeatureOutputs(overwrite=args.overwrite), stamp)

    def prepare() -> tuple[Predictor, "Writer[Features]"]:
        predictor = Predictor(catalog.open_model(args.model), options)
        return predictor, Extractor(predictor, args.class_name, extract_options).write

    if not are_maps:
        run_jobs(plan, prepare, report, options, catalog.model_files(args.model))
        return
    with reserve_jobs(plan(), options, []) as jobs:
        for job in jobs:
            assert isinstance(job.image, Path)
            report(job, extract_from_map(job.image, args.class_name, extract_options, options, job.stamped_outputs()))


def report(job: "Job", features: "Features") -> None:
    print(features)
    for product, path in job.outputs.paths.items():
        print(f"{'features' if product == 'polygons' else product}: {path}", flush=True)
