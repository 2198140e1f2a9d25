"""Map the aerial image that comes with the package."""

import argparse
from pathlib import Path

from zoo.cli.predict import print_areas
from zoo.hub.catalog import DEFAULT_MODEL, open_model
from zoo.utils.files import PACKAGE

IMAGE = PACKAGE / "assets" / "demo.jpg"
METRES_PER_PIXEL = 0.1
CREDIT = "NEON (National Ecological Observatory Network) airborne imagery"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="DIR", type=Path, default="zoo-demo", help="where to write (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> None:
    from zoo.inference.predictor import predict

    # Names that no file of the user's is likely to have, since a second run replaces them.
    class_map, preview = args.output / "demo_map.tif", args.output / "demo_preview.png"
    model = open_model(DEFAULT_MODEL)
    prediction = predict(model, IMAGE, class_map, preview=preview, resolution=METRES_PER_PIXEL, overwrite=True)
    print(f"image: {CREDIT}")
    print_areas(prediction)
    print(f"map: {class_map}\npreview: {preview}")
