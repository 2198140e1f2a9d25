"""Show what training would find in a dataset: classes, split, problems, and a contact sheet."""

import argparse
from pathlib import Path

from zoo.cli.shared import DESCRIPTION_OPTIONS, add_description, given
from zoo.core.errors import ZooError
from zoo.core.files import write_text

_MOST_LINES = 20
_DEFAULT_PREVIEW = Path("zoo-inspect.png")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DIR", type=Path, help="the dataset's folder")
    parser.add_argument(
        "--preview", metavar="F", type=Path, default=_DEFAULT_PREVIEW, help="the contact sheet (default: %(default)s)"
    )
    parser.add_argument("--save", metavar="F", type=Path, help="write what was found as a description to edit")
    parser.add_argument("--overwrite", action="store_true", help="replace those two files if they exist")
    add_description(parser, overrides=True)


def run(args: argparse.Namespace) -> None:
    from zoo.inference.outputs import Outputs
    from zoo.training.inspection import inspect

    Outputs(preview=args.preview, overwrite=args.overwrite or args.preview == _DEFAULT_PREVIEW).check(set())
    if args.save and args.save.exists() and not args.overwrite:
        raise ZooError(f"{args.save}: exists. Choose another name, or replace it with --overwrite.")
    inspection = inspect(args.data, args.preview, **given(args, DESCRIPTION_OPTIONS))
    print(inspection.summary)
    for severity, lines in (("warning", inspection.doubts), ("problem", inspection.problems)):
        for line in lines[:_MOST_LINES]:
            print(f"{severity}: {line}")
        if len(lines) > _MOST_LINES:
            print(f"and {len(lines) - _MOST_LINES} more {severity}s")
    if args.preview.exists():
        print(f"\ncontact sheet: {args.preview}")
    if args.save:
        write_text(args.save, inspection.description.to_yaml())
        print(f"description: {args.save}")
    if inspection.problems:
        raise ZooError(
            f"{args.data}: has {len(inspection.problems)} problem(s) that would stop a run. Mend them first."
        )
