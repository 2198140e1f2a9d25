"""Say what is in a scene, and show where each noun is."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.cli.shared import add_device, add_model, add_reading, add_resolution, destination, given
from zoo.core.errors import ZooError
from zoo.core.files import check_output, staged
from zoo.core.text import table

if TYPE_CHECKING:
    from zoo.tasks.captioning.results import SceneCaptions

_ENDINGS = {"polygons": ".gpkg", "preview": "_described.png"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", metavar="IMAGE", nargs="+", type=Path, help="GeoTIFF, VRT, JPEG 2000, PNG or JPEG")
    parser.add_argument(
        "--style",
        choices=["natural", "relations"],
        help="a plain sentence, or how the objects lie to each other (default: natural, if the model has learned it)",
    )
    parser.add_argument("--json", action="store_true", help="print one line of JSON for each image")
    more = parser.add_argument_group("outputs (each a file, or a folder for several images)")
    more.add_argument("--preview", metavar="F", help="a picture in which each noun has its mask's colour")
    more.add_argument("--polygons", metavar="F", help="the nouns' objects, as a .gpkg or .geojson file")
    more.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    add_model(parser, "msrin")
    add_device(parser)
    add_resolution(add_reading(parser))


def run(args: argparse.Namespace) -> None:
    from zoo.data.imagery.rasters import open_raster
    from zoo.hub.loading import load
    from zoo.inference.outputs import SUFFIXES
    from zoo.nn.devices import choose_device
    from zoo.tasks.captioning.module import CaptioningSegmenter
    from zoo.tasks.captioning.writing import write_objects, write_preview

    taken, jobs = {image.resolve() for image in args.images}, []
    for image in args.images:
        open_raster(image).close()
        paths = {
            kind: destination(place, image, _ENDINGS[kind], len(args.images))
            for kind, place in given(args, _ENDINGS).items()
        }
        for kind, path in paths.items():
            check_output(path, kind, SUFFIXES[kind], taken, args.overwrite)
        jobs.append((image, paths))
    model, reading = load(args.model), given(args, ["bands", "value_range", "resolution"])
    if not isinstance(model, CaptioningSegmenter):
        raise ZooError(f"{args.model}: writes no captions. Give --model msrin, or a run of the recipe msrin/finetune.")
    model.to(choose_device(args.device or "auto"))

    for image, paths in jobs:
        found = model.describe(image, args.style, **reading)
        if "preview" in paths:
            with staged(paths["preview"]) as path:
                write_preview(path, found, image, model.info, reading)
        if "polygons" in paths:
            with staged(paths["polygons"]) as path:
                write_objects(path, found)
        if args.json:
            print(json.dumps({"image": str(image), **found.to_json()}))
        else:
            _print(found, f"{image}" if len(jobs) > 1 else "", paths)


def _print(found: "SceneCaptions", title: str, paths: dict[str, Path]) -> None:
    for tile in found.tiles:
        place = f"x {tile.window.col_off}, y {tile.window.row_off}" if len(found.tiles) > 1 else ""
        print(": ".join(filter(None, (title, place, tile.caption))))
        rows = [
            ("", own.noun, own.label, f"{own.in_tile().mean():.1%}" if own.found else "no object")
            for own in tile.objects
        ]
        if rows:
            print(table(rows, "<<<>"))
    for kind, path in paths.items():
        print(f"{kind}: {path}")
