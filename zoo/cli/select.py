"""Outline one object from points inside and outside it, or from a box around it."""

import argparse
import re
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.cli.arguments import add_device, add_model, add_reading, given_options
from zoo.hub.catalog import model_files
from zoo.utils.errors import ZooError
from zoo.utils.files import Output, reserve_outputs

if TYPE_CHECKING:
    from zoo.tasks.interactive.module import InteractiveSegmenter


def configure(parser: argparse.ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # or -117.2,33.1 is taken for a flag
    parser.add_argument("image", metavar="IMAGE", help="GeoTIFF, VRT, JPEG 2000, PNG or JPEG")
    for flag, text in (("--inside", "on the object"), ("--outside", "off it")):
        text = f"clicks {text}; X,Y,X,Y,... is a scribble"
        parser.add_argument(flag, metavar="X,Y", nargs="+", action="extend", type=_points, default=[], help=text)
    parser.add_argument("--box", metavar="X,Y,X,Y", type=_corners, help="two opposite corners of a box around it")
    parser.add_argument(
        "--coordinates",
        choices=["pixel", "map", "lonlat"],
        default="pixel",
        help="column and row, the image's own system, or degrees (default: %(default)s)",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", type=Path, required=True, help="a mask (.tif, .png) or .gpkg or .geojson"
    )
    parser.add_argument("--preview", metavar="F", type=Path, help="a picture of the object and the marks")
    parser.add_argument("--crf", action="store_true", help="fit the outline to the image's edges with a dense CRF")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    add_model(parser, "agmsseg")
    add_device(parser)
    add_reading(parser, resamples=False)


def run(args: argparse.Namespace) -> None:
    from zoo.annotate import selection
    from zoo.geo.sources import find_scenes, image_files
    from zoo.inference.outputs import SUFFIXES
    from zoo.inference.scenes import open_for_model

    image, *others = find_scenes([args.image])
    if others:
        raise ZooError(f"{args.image}: holds {len(others) + 1} images. Give the one that the object is in.")
    outputs = [Output(args.output, "object", selection.SUFFIXES, args.overwrite)]
    if args.preview:
        outputs.append(Output(args.preview, "preview", SUFFIXES["preview"], args.overwrite))
    with reserve_outputs(outputs, chain(image_files([image]), model_files(args.model))):
        model = load_interactive(args)
        with open_for_model(
            image, model.info, args.bands, args.value_range, **given_options(args, ["nodata"])
        ) as scene:
            selection.check_format(args.output, scene)
            marks = selection.to_marks(scene, args.inside, args.outside, args.coordinates, args.box)
            selected = selection.select(model, scene, marks, args.crf)
            selected.write(args.output, args.preview)
    print(f"object: {selected.size()}")
    print(f"output: {args.output}")
    if args.preview:
        print(f"preview: {args.preview}")


def _points(text: str) -> list[tuple[float, float]]:
    try:
        numbers = [float(number) for number in text.split(",")]
        return list(zip(numbers[::2], numbers[1::2], strict=True))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no point, such as 120,85") from None


def _corners(text: str) -> list[tuple[float, float]]:
    if text.count(",") != 3:
        raise argparse.ArgumentTypeError(f"{text!r} is no box, such as 100,60,150,110")
    return _points(text)


def load_interactive(args: argparse.Namespace) -> "InteractiveSegmenter":
    from zoo.hub.loading import load
    from zoo.nn.devices import choose_device
    from zoo.tasks.interactive.module import InteractiveSegmenter

    model = load(args.model)
    if not isinstance(model, InteractiveSegmenter):
        raise ZooError(f"{args.model}: takes no clicks. Give --model agmsseg, or a run of the recipe agmsseg/finetune.")
    return model.to(choose_device(args.device or "auto"))
