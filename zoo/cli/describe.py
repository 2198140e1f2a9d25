"""Say what is in a scene, and show where each noun is."""

import argparse
import json
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.cli.arguments import READ_OPTIONS, add_device, add_model, add_reading, add_resolution, given_options
from zoo.hub.catalog import model_files
from zoo.utils.errors import ZooError
from zoo.utils.files import reserve_outputs, stage_files
from zoo.utils.text import format_table

if TYPE_CHECKING:
    from zoo.tasks.captioning.results import SceneCaptions

ENDINGS = {"polygons": ".gpkg", "preview": "_described.png"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", metavar="IMAGE", nargs="+", help="GeoTIFF, VRT, JPEG 2000, PNG or JPEG")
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
    from zoo.geo.rasters import open_raster
    from zoo.geo.sources import find_scenes, image_files
    from zoo.inference.jobs import plan_jobs
    from zoo.inference.outputs import Outputs

    images = find_scenes(args.images)
    jobs = plan_jobs(images, given_options(args, ENDINGS), ENDINGS, Outputs(overwrite=args.overwrite))
    for image in images:
        open_raster(image).close()
    files = [file for job in jobs for file in job.outputs.files]
    with reserve_outputs(files, chain(image_files(images), model_files(args.model))):
        _describe([(image, job.outputs.paths) for image, job in zip(images, jobs, strict=True)], args)


def _describe(jobs: list[tuple[Path, dict[str, Path]]], args: argparse.Namespace) -> None:
    from zoo.geo.gdal import display_name
    from zoo.hub.loading import load
    from zoo.nn.devices import choose_device
    from zoo.tasks.captioning.module import CaptioningSegmenter
    from zoo.tasks.captioning.scenes import write_objects, write_preview

    model = load(args.model)
    reading = given_options(args, [*READ_OPTIONS, "resolution"])
    if not isinstance(model, CaptioningSegmenter):
        raise ZooError(f"{args.model}: writes no captions. Give --model msrin, or a run of the recipe msrin/finetune.")
    model.to(choose_device(args.device or "auto"))

    for image, paths in jobs:
        captions = model.describe(image, args.style, **reading)
        with stage_files(paths) as temporary:
            if "preview" in paths:
                write_preview(temporary["preview"], captions, image, model.info, reading)
            if "polygons" in paths:
                write_objects(temporary["polygons"], captions)
        if args.json:
            print(json.dumps({"image": display_name(image), **captions.to_json()}))
        else:
            _print(captions, display_name(image) if len(jobs) > 1 else "", paths)


def _print(captions: "SceneCaptions", title: str, paths: dict[str, Path]) -> None:
    for tile in captions.tiles:
        place = f"x {tile.window.col_off}, y {tile.window.row_off}" if len(captions.tiles) > 1 else ""
        print(": ".join(filter(None, (title, place, tile.caption))))
        rows = [
            ("", noun.noun, noun.label, f"{noun.tile_mask().mean():.1%}" if noun.found else "no object")
            for noun in tile.objects
        ]
        if rows:
            print(format_table(rows, "<<<>"))
    for product, path in paths.items():
        print(f"{product}: {path}")
