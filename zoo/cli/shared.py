"""Flags and printing that several commands have in common."""

import argparse
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from zoo.hub.catalog import DEFAULT_MODEL

if TYPE_CHECKING:
    from zoo.inference.predictor import Prediction

RUN_OPTIONS = ("tile", "overlap", "tta", "device", "batch_size", "precision")
_SQUARE_METRES_PER_HECTARE = 10_000


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        metavar="M",
        default=DEFAULT_MODEL,
        help="a name from `zoo list`, or a run folder (default: %(default)s)",
    )


def add_dataset(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", metavar="DIR", required=True, help="the dataset's folder")
    parser.add_argument("--dataset", metavar="NAME", help="a shipped description, such as dlrsd, or a YAML file")


def add_run_options(parser: argparse.ArgumentParser, precision: str) -> None:
    group = parser.add_argument_group("running the network")
    group.add_argument("--tile", metavar="N", type=int, help="window size in pixels (default: the model's)")
    group.add_argument("--overlap", metavar="N", type=int, help="pixels that windows share (default: tile / 8)")
    group.add_argument("--tta", action="store_true", help="average over eight flips and turns, in 8 times the time")
    group.add_argument("--device", metavar="D", help="cpu, cuda, cuda:1 or mps (default: the best present)")
    group.add_argument("--batch-size", metavar="N", type=int, help="windows at a time (default: 4)")
    group.add_argument(
        "--precision",
        choices=["auto", "fp32", "bf16", "fp16"],
        help=f"auto is bf16 where the hardware has it (default: {precision})",
    )


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named flags that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def print_table(rows: Sequence[Sequence[str]], align: str) -> None:
    """Print rows in columns; `align` has a `<` or a `>` for each."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True))
        print("  ".join(cells).rstrip())


def print_areas(prediction: "Prediction") -> None:
    rows = [("class", "share", "area")]
    for name, area in sorted(prediction.areas.items(), key=lambda item: -item[1].pixels):
        if area.square_metres is None:
            size = f"{area.pixels:,} px"
        elif area.square_metres < 10 * _SQUARE_METRES_PER_HECTARE:
            size = f"{area.square_metres:,.1f} m²"
        else:
            size = f"{area.square_metres / _SQUARE_METRES_PER_HECTARE:,.1f} ha"
        if area.pixels:
            rows.append((name, f"{area.share:.1%}", size))
    print_table(rows, "<>>")
