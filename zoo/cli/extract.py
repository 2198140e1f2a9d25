"""Find each thing of one class: building footprints, vehicles, patches of cover, or the centre lines of roads."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.cli.shared import MAPPING_OPTIONS, add_images, add_mapping_options, add_model, given, run_batch
from zoo.hub.catalog import model_digest

if TYPE_CHECKING:
    from zoo.analysis.extraction.features import Features
    from zoo.inference.jobs import Job, Writer

# What each product is called in a folder, after the input's stem.
_ENDINGS = {"polygons": ".gpkg", "preview": "_preview.png"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("class_name", metavar="CLASS", help="one of the model's classes, or of a map that is given")
    add_images(parser)
    parser.add_argument(
        "-o",
        "--output",
        dest="polygons",
        metavar="FILE|DIR",
        required=True,
        help="a .gpkg or .geojson file, or a folder for one <stem>.gpkg per image",
    )
    add_model(parser, also=", an ONNX file")
    parser.add_argument("--preview", metavar="F", help="a picture of the features over the image, or a folder")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    drawing = parser.add_argument_group("drawing (the defaults go by the class's name)")
    drawing.add_argument("--shape", choices=["squared", "smooth", "pixels", "lines"], help="outlines, or centre lines")
    drawing.add_argument("--min-area", metavar="M2", type=float, help="drop smaller things, and fill smaller holes")
    drawing.add_argument("--min-confidence", metavar="P", type=float, help="drop things that are less sure, in 0..1")
    drawing.add_argument("--split", action=argparse.BooleanOptionalAction, help="tell apart things that touch")
    add_mapping_options(parser)


def run(args: argparse.Namespace) -> None:
    from zoo.analysis.class_map import is_class_map
    from zoo.analysis.extraction.extractor import ExtractOptions, Extractor, FeatureOutputs, trace_map
    from zoo.geo.sources import find_scenes
    from zoo.hub.mapping import load_for_mapping
    from zoo.inference.jobs import find_images, plan_jobs, reserved_jobs
    from zoo.inference.outputs import Stamp
    from zoo.inference.predictor import PredictOptions, Predictor

    options = PredictOptions.parse(given(args, MAPPING_OPTIONS), "zoo extract")
    drawing = ExtractOptions.parse(given(args, ExtractOptions.model_fields), "zoo extract")
    are_maps = not args.mosaic and all(map(is_class_map, find_scenes(args.images)))

    def stamp() -> Stamp:
        model = "" if are_maps else model_digest(args.model)
        return Stamp.of(model, options, [args.class_name, drawing.model_dump(exclude_none=True)])

    def plan() -> list["Job"]:
        images = find_images(args.images, args.mosaic, options)
        return plan_jobs(images, given(args, _ENDINGS), _ENDINGS, FeatureOutputs(overwrite=args.overwrite), stamp)

    def prepare() -> tuple[Predictor, "Writer[Features]"]:
        predictor = Predictor(load_for_mapping(args.model, options.runtime), options)
        return predictor, Extractor(predictor, args.class_name, drawing).write

    if not are_maps:
        run_batch(plan, prepare, _print, args.model, options)
        return
    with reserved_jobs(plan(), options, []) as jobs:
        for job in jobs:
            assert isinstance(job.image, Path)
            outputs = job.outputs.stamped(str(job.stamp.with_image(job.image))) if job.stamp else job.outputs
            _print(job, trace_map(job.image, args.class_name, drawing, options, outputs))


def _print(job: "Job", features: "Features") -> None:
    print(features)
    for product, path in job.outputs.paths.items():
        print(f"{'features' if product == 'polygons' else product}: {path}", flush=True)
