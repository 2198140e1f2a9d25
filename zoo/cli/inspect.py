"""Show what training would find in a dataset: classes, split, problems, and a contact sheet."""

import argparse
import os
from pathlib import Path

from zoo.cli.arguments import DESCRIPTION_OPTIONS, add_description, given_options
from zoo.utils.errors import ZooError, warn

MAX_LINES = 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DIR", type=Path, help="the dataset's folder")
    parser.add_argument("--preview", metavar="F", type=Path, help="the contact sheet (default: zoo-inspect.png)")
    parser.add_argument("--save", metavar="F", type=Path, help="write what was found as a description to edit")
    parser.add_argument("--overwrite", action="store_true", help="replace those two files if they exist")
    add_description(parser, overrides=True)


def run(args: argparse.Namespace) -> None:
    from zoo.training.inspection import DEFAULT_PREVIEW, inspect

    preview = args.preview or DEFAULT_PREVIEW
    if not args.preview and not os.access(".", os.W_OK):
        warn(f"{Path.cwd()}: is read-only, so there is no contact sheet. Name another place with --preview.")
        preview = None
    inspection = inspect(args.data, preview, args.save, args.overwrite, **given_options(args, DESCRIPTION_OPTIONS))
    print(inspection.summary)
    for severity, lines in (("warning", inspection.warnings), ("problem", inspection.problems)):
        for line in lines[:MAX_LINES]:
            print(f"{severity}: {line}")
        if len(lines) > MAX_LINES:
            print(f"and {len(lines) - MAX_LINES} more {severity}s")
    if inspection.files:
        print("", *(f"{kind}: {path}" for kind, path in sorted(inspection.files.items())), sep="\n")
    if inspection.problems:
        raise ZooError(
            f"{args.data}: has {len(inspection.problems)} problem(s) that would stop a run. Mend them first."
        )
