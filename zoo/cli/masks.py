"""Turn a dataset of boxes into one of masks."""

import argparse
from pathlib import Path

from zoo.cli.arguments import DESCRIPTION_OPTIONS, add_dataset, add_device, add_model, given_options


def configure(parser: argparse.ArgumentParser) -> None:
    add_dataset(parser, overrides=True)
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, required=True, help="a new folder for the dataset")
    add_model(parser, "agmsseg")
    add_device(parser)


def run(args: argparse.Namespace) -> None:
    from zoo.annotate.box_masks import OVERVIEW_FILE, write_masks
    from zoo.hub.loading import load
    from zoo.nn.devices import choose_device

    model = load(args.model).to(choose_device(args.device or "auto"))
    print(write_masks(model, Path(args.data), args.output, **given_options(args, DESCRIPTION_OPTIONS)))
    print(f"dataset: {args.output}\npreviews: {args.output / OVERVIEW_FILE}, {args.output / 'previews'}")
