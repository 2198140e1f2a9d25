"""The flags that several commands share, and the parsers of their values."""

import argparse
from collections.abc import Iterable
from typing import Any

from zoo.hub.catalog import DEFAULT_MODEL

READ_OPTIONS = ("bands", "value_range", "nodata", "any_resolution")
RUN_OPTIONS = ("tile", "overlap", "tta", "crf", "device", "batch_size", "precision", "runtime")
MAPPING_OPTIONS = (*READ_OPTIONS, "resolution", "area", "layer", *RUN_OPTIONS)
DESCRIPTION_OPTIONS = ("dataset", "ignore", "stray", "field", "outside", "line_width")


def add_model(parser: argparse.ArgumentParser, default: str = DEFAULT_MODEL, also: str = "") -> None:
    parser.add_argument(
        "--model",
        metavar="M",
        default=default,
        help=f"a name from `zoo list`, a run folder{also}, or hf://user/repo (default: {default})",
    )
    add_trust(parser)


def add_trust(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--trust", metavar="CLASS", help="the import path of your own network, if the model has one")


def add_reading(parser: argparse.ArgumentParser, resamples: bool = True) -> "argparse._ArgumentGroup":
    reading = parser.add_argument_group("reading the image")
    reading.add_argument("--bands", metavar="3,2,1", type=_band_numbers, help="the model's bands, counted from 1")
    reading.add_argument(
        "--value-range", metavar=("LOW", "HIGH"), nargs=2, type=float, help="the values that stand for black and white"
    )
    reading.add_argument(
        "--nodata",
        metavar="V",
        type=_nodata,
        help="the value of no data; none; or tagged, for the file's tag alone (default: auto, which also finds "
        "untagged collars and fill)",
    )
    if resamples:
        text = "map pixels of a size that the model does not suit"
        reading.add_argument("--any-resolution", action="store_true", default=None, help=text)
    return reading


def add_resolution(group: "argparse._ArgumentGroup") -> None:
    group.add_argument("--resolution", metavar="METRES", type=float, help="the size of its pixels on the ground")


def add_images(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "images",
        metavar="IMAGE",
        nargs="+",
        help="a raster, a URL, a Sentinel-2 or Landsat product, or a folder of them",
    )
    group = parser.add_argument_group("what to map")
    group.add_argument("--mosaic", action="store_true", help="take all the images as one scene, with no seams")
    group.add_argument("--area", metavar="FILE", help="polygons, outside which nothing is read or mapped")
    add_layer(group, "--area")


def add_map(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", metavar="MAP", help="a raster of class values, or a layer of objects")
    group = parser.add_argument_group("reading another program's map")
    group.add_argument(
        "--classes",
        metavar="A,B",
        type=_class_names,
        help="the names of its values from 0 up, or as in 10=tree,80=water; other values are no data",
    )
    add_resolution(group)


def _class_names(text: str) -> list[str] | dict[int, str]:
    if "=" not in text:
        return [name.strip() for name in text.split(",")]
    try:
        return {int(value): name for value, name in name_pairs(text).items()}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} does not name values, as 10=tree,80=water does") from None


def name_pairs(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",") if item.strip()]
    if not all(sign and old.strip() for old, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of pairs, such as forest=tree,lake=water")
    return {old.strip(): new.strip() for old, _, new in pairs}


def add_layer(parser: "argparse._ActionsContainer", flag: str) -> None:
    parser.add_argument("--layer", metavar="NAME", help=f"the layer of {flag}, if it has several")


def _band_numbers(text: str) -> list[int]:
    try:
        return [int(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list of band numbers, such as 3,2,1") from None


def _nodata(text: str) -> str | float:
    try:
        return text.lower() if text.lower() in ("auto", "tagged", "none") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor auto, tagged or none") from None


def add_dataset(parser: argparse.ArgumentParser, overrides: bool = False) -> None:
    parser.add_argument("--data", metavar="DIR", required=True, help="the dataset's folder")
    add_description(parser, overrides)


def add_description(parser: argparse.ArgumentParser, overrides: bool) -> None:
    parser.add_argument("--dataset", metavar="NAME", help="a shipped description, such as dlrsd, or a YAML file")
    if overrides:
        group = parser.add_argument_group("reading the labels")
        group.add_argument("--ignore", metavar="0,255", type=_codes, help="values or #rrggbb colours that are no class")
        group.add_argument("--stray", choices=["refuse", "snap", "ignore", "outside"], help="what other values become")
        group.add_argument("--field", metavar="NAME", help="the attribute that holds a polygon's class")
        group.add_argument("--outside", metavar="CLASS", help="what lies outside the polygons: a class, or unlabelled")
        group.add_argument(
            "--line-width",
            metavar="METRES",
            type=_line_width,
            help="the width of lines and points, or of each class's, as in road=6,path=2",
        )


def _line_width(text: str) -> float | dict[str, float]:
    try:
        return {name: float(width) for name, width in name_pairs(text).items()} if "=" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no width, such as 6 or road=6,path=2") from None


def _codes(text: str) -> list[int | str]:
    words = [word.strip() for word in text.split(",")]
    return [int(word) if word.removeprefix("-").isdecimal() else word for word in words]


def add_device(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--device", metavar="D", help="cpu, cuda, cuda:1 or mps (default: the best present)")


def add_run_options(parser: argparse.ArgumentParser, precision: str) -> None:
    group = parser.add_argument_group("running the network")
    group.add_argument("--tile", metavar="N", type=int, help="window size in pixels (default: the model's)")
    group.add_argument(
        "--overlap", metavar="N", type=int, help="pixels that windows share (default: tile / 8, or / 16)"
    )
    group.add_argument("--tta", action="store_true", help="average over eight flips and turns, in 8 times the time")
    group.add_argument("--crf", action="store_true", help="fit the map to the image's edges with a dense CRF")
    add_device(group)
    group.add_argument("--batch-size", metavar="N", type=int, help="windows at a time (default: 4, or 32 on CUDA)")
    group.add_argument(
        "--precision",
        choices=["auto", "fp32", "bf16", "fp16", "int8"],
        help=f"auto is the fastest that suits the weights and the device (default: {precision})",
    )
    group.add_argument(
        "--runtime", choices=["auto", "torch", "openvino"], help="auto is OpenVINO on a CPU, and PyTorch on a GPU"
    )


def add_mapping_options(parser: argparse.ArgumentParser) -> None:
    add_resolution(add_reading(parser))
    add_run_options(parser, precision="auto")


def given_options(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of those flags in `names` that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
