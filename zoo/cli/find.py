"""Learn a new class from a few examples, such as pools or solar panels, and find all its objects."""

import argparse
from typing import TYPE_CHECKING

from zoo.cli.arguments import MAPPING_OPTIONS, add_images, given_options
from zoo.cli.extract import ENDINGS, add_extraction, report
from zoo.hub.catalog import DEFAULT_MODEL, model_digest
from zoo.utils.files import file_digest

if TYPE_CHECKING:
    from zoo.analysis.features import Features
    from zoo.inference.predictor import Predictor
    from zoo.inference.runner import Writer


def configure(parser: argparse.ArgumentParser) -> None:
    add_images(parser)
    parser.add_argument("--examples", metavar="FILE", required=True, help="polygons, boxes or points on the images")
    parser.add_argument("--not", dest="negatives", metavar="FILE", help="examples of what is not wanted")
    parser.add_argument("--save", metavar="DIR", help="keep the model, for zoo extract, predict and fit --from")
    add_extraction(parser)


def run(args: argparse.Namespace) -> None:
    from zoo.analysis.extractor import ExtractOptions, FeatureOutputs
    from zoo.annotate.finding import Finder
    from zoo.inference.jobs import Stamp, find_images, plan_jobs
    from zoo.inference.predictor import PredictOptions
    from zoo.inference.runner import run_jobs

    options = PredictOptions.parse(given_options(args, MAPPING_OPTIONS), "zoo find")
    extract_options = ExtractOptions.parse(given_options(args, ExtractOptions.model_fields), "zoo find")
    finder = Finder(find_images(args.images, args.mosaic, PredictOptions()), args.examples, args.negatives, options)
    images = find_images(args.images, args.mosaic, options)  # of which --area may leave out some that have examples
    inputs = [extract_options.model_dump(exclude_none=True), [file_digest(path) for path in finder.files]]
    stamp = Stamp.of(model_digest(DEFAULT_MODEL), options, inputs)
    outputs = FeatureOutputs(overwrite=args.overwrite)
    jobs = plan_jobs(images, given_options(args, ENDINGS), ENDINGS, outputs, lambda: stamp)

    def prepare() -> "tuple[Predictor, Writer[Features]]":
        predictor, extractor = finder.prepare(extract_options)
        return predictor, extractor.write

    with finder.saving(args.save, args.overwrite):
        run_jobs(lambda: jobs, prepare, report, options, finder.files)
