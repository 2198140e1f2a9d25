"""Compare a map or a layer of objects with a reference, or draw a sample of points to label."""

import argparse
import dataclasses
import json
import sys

import zoo
from zoo.cli.arguments import add_layer, add_map, given_options, name_pairs
from zoo.utils.text import format_table

COMPARING = ("field", "layer", "rename", "outside", "strata", "report", "image", "area", "match", "max_distance")
OPTIONS = (*COMPARING, "sample", "output", "seed", "classes", "resolution")


def configure(parser: argparse.ArgumentParser) -> None:
    add_map(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace the report or the sample if it exists")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    comparing = parser.add_argument_group("comparing")
    comparing.add_argument("--reference", metavar="FILE", help="polygons, points (a CSV file too) or a raster")
    comparing.add_argument("--field", metavar="NAME", help="the attribute that holds a shape's class")
    add_layer(comparing, "--reference")
    comparing.add_argument(
        "--rename",
        metavar="OLD=NEW,…",
        type=name_pairs,
        help="the map's names for the reference's classes, as in forest=tree,cloud= (which drops cloud)",
    )
    comparing.add_argument(
        "--outside",
        metavar="CLASS",
        help="what lies outside the polygons, or on a mask's 0 or no data: a class, or other for all the rest",
    )
    comparing.add_argument("--strata", metavar="MAP", help="the map in whose classes other random points were drawn")
    comparing.add_argument("--report", metavar="F.html", help="write a report of one page")
    objects = parser.add_argument_group("comparing objects, if MAP is a layer such as `zoo extract` writes")
    objects.add_argument("--area", metavar="FILE", help="polygons of the ground that both layers cover, or all")
    objects.add_argument("--image", metavar="FILE", help="their scene: for the report, and for labels in its pixels")
    objects.add_argument("--match", choices=["iou", "inside", "distance"], help="the rule (default: by the shapes)")
    objects.add_argument("--max-distance", metavar="METRES", type=float, help="between matched centroids (default: 6)")
    drawing = parser.add_argument_group("drawing a sample to label")
    drawing.add_argument("--sample", metavar="N", type=int, help="this many points, at random within each class")
    drawing.add_argument("-o", "--output", metavar="FILE", help="a .gpkg, .geojson or .csv file for them")
    drawing.add_argument("--seed", metavar="N", type=int, help="for another sample (default: 0)")


def run(args: argparse.Namespace) -> None:
    from zoo.analysis.accuracy import Assessment
    from zoo.geo.gdal import display_name, image_path

    result = zoo.assess(args.map, args.reference, overwrite=args.overwrite, **given_options(args, OPTIONS))
    if args.json:
        print(json.dumps(result if isinstance(result, dict) else dataclasses.asdict(result)))
    elif isinstance(result, dict):
        _print([["class", "points"], *([name, str(count)] for name, count in result.items())])
        command = f"zoo assess {display_name(image_path(args.map))} --reference {args.output}"
        print(f"Fill in `class` for each point, and then: {command}")
    else:
        if isinstance(result, Assessment):
            _print(result.confusion_rows())
        _print(result.class_rows())
        print(result.headline())
    for product, path in {"report": args.report, "sample": args.output}.items():
        if path:
            print(f"{product}: {path}", file=sys.stderr if args.json else sys.stdout)


def _print(rows: list[list[str]]) -> None:
    print(format_table(rows, "<" + ">" * (len(rows[0]) - 1)), end="\n\n")
