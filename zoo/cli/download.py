"""Download a public dataset, ready for `zoo fit` and `zoo evaluate`."""

import argparse
from pathlib import Path

from zoo import api
from zoo.data.download import SOURCES
from zoo.utils.text import format_table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="one of the datasets below")
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, help="the dataset's folder (default: NAME)")
    rows = [(name, f"{source.megabytes} MB", source.summary) for name, source in SOURCES.items()]
    parser.epilog = f"datasets:\n{format_table(rows, '<><')}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter


def run(args: argparse.Namespace) -> None:
    print(f"dataset: {api.download(args.name, args.output)}")
