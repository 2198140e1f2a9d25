"""Write a model as an ONNX file."""

import argparse

import zoo
from zoo.cli.arguments import add_model


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser, "scattnet_v2")
    parser.add_argument("-o", "--output", metavar="FILE.onnx", required=True, help="where to write")
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> None:
    left_out = zoo.export(args.model, args.output, overwrite=args.overwrite)
    print(f"{args.output}: B×C×H×W images in 0..1 → B×K×H×W logits, checked against PyTorch at three sizes")
    if left_out:
        print(f"left out, as ONNX cannot hold it: {' and '.join(left_out)}")
