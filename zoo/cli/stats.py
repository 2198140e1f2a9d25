"""Measure the area and the share of each class in a map, or count a layer's objects, zone by zone."""

import argparse

from zoo.cli.arguments import add_layer, add_map
from zoo.utils.text import format_area, format_table


def configure(parser: argparse.ArgumentParser) -> None:
    add_map(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a .csv, .gpkg or .geojson file with a row for each zone"
    )
    parser.add_argument("--zones", metavar="FILE", help="polygons, such as parcels or districts, in any CRS")
    add_layer(parser, "--zones")
    parser.add_argument(
        "--group",
        metavar="NAME=A,B",
        type=_group,
        action="extend",
        nargs="+",
        default=[],
        help="a sum of classes, as in impervious=building,road,paved; may be repeated",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def _group(text: str) -> tuple[str, list[str]]:
    name, _, members = text.partition("=")
    if not (name.strip() and members.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is no group, such as impervious=building,road,paved")
    return name.strip(), [member.strip() for member in members.split(",") if member.strip()]


def run(args: argparse.Namespace) -> None:
    from zoo.analysis.statistics import zonal_stats

    groups = dict(args.group)
    cover = zonal_stats(
        args.map, args.output, args.zones, groups, args.layer, args.classes, args.resolution, args.overwrite
    )
    rows, mapped = [("class", "share", "area")], cover.mapped.sum()
    if cover.counts:
        rows = [("class", "count", "per km²" if cover.in_metres else "per megapixel")]
    for name, counts in cover.counts.items():
        rows.append((name, f"{counts.sum():,}", f"{1e6 * counts.sum() / mapped:,.1f}" if mapped else "–"))
    for name, areas in cover.areas.items():
        if areas.any() or name in groups:
            rows.append((name, f"{areas.sum() / (mapped or 1):.1%}", format_area(areas.sum(), cover.in_metres)))
    for name, apart in (("no data", cover.nodata), ("beyond the map", cover.outside)):
        if apart is not None and apart.any():
            rows.append((f"({name})", "", format_area(apart.sum(), cover.in_metres)))
    if args.zones:
        print(f"The sum of {len(cover.mapped):,} zones." + ("" if args.output else " For a row for each, give -o."))
    print(format_table(rows, "<>>"))
    if args.output:
        print(f"table: {args.output}")
