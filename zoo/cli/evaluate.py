"""Score a model on a labelled dataset."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.cli.arguments import DESCRIPTION_OPTIONS, RUN_OPTIONS, add_dataset, add_model, add_run_options, given_options
from zoo.utils.errors import ZooError
from zoo.utils.files import output_path_for
from zoo.utils.text import format_table

if TYPE_CHECKING:
    from zoo.evaluation.captions import CaptionScores
    from zoo.evaluation.protocols import Evaluation
    from zoo.evaluation.records import Record
    from zoo.metrics.clicks import ClickScores
    from zoo.metrics.confusion import Scores


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser, also=", an ONNX file, a folder of predicted masks")
    add_dataset(parser, overrides=True)
    parser.add_argument(
        "--split", choices=["train", "val", "test", "all"], default="test", help="what to score (default: %(default)s)"
    )
    parser.add_argument("--json", action="store_true", help="print the scores and the confusion matrix as JSON")
    parser.add_argument("--captions", action="store_true", help="score the captions and their grounding, not the map")
    parser.add_argument(
        "--objects", action="store_true", help="score the buildings, vehicles and roads of `zoo extract` on world"
    )
    joining = parser.add_argument_group("joining the leaderboard")
    joining.add_argument(
        "--record",
        metavar="FILE|DIR",
        nargs="?",
        const="benchmarks/results",
        help="write a record (default: in %(const)s)",
    )
    joining.add_argument("--name", help="the name of its row (default: the model's)")
    joining.add_argument("--overwrite", action="store_true", help="replace the record if it exists")
    add_run_options(parser, precision="fp32")


def run(args: argparse.Namespace) -> None:
    from zoo.evaluation.protocols import run_evaluation
    from zoo.evaluation.records import make_record, make_seeds_record, read_seeds, save_record, seed_folder

    if not args.record and (args.name or args.overwrite):
        raise ZooError("--name and --overwrite are for a record. Add --record, or leave them out.")
    options = given_options(args, [*RUN_OPTIONS, *DESCRIPTION_OPTIONS])
    dataset = options.pop("dataset", None)
    seeds = read_seeds(args.model)
    models = [seed_folder(args.model, seed) for seed in seeds] or [args.model]
    evaluations = [
        run_evaluation(model, args.data, dataset, args.split, args.captions, options, args.objects) for model in models
    ]
    if seeds:
        record = make_seeds_record(evaluations, seeds, args.name or Path(args.model).resolve().name)
        if args.json:
            print(record.model_dump_json())
        else:
            print_seeds(record)
    else:
        _print_scores(evaluations[0], args)
    if args.record:
        record = record if seeds else make_record(evaluations, args.name)
        path = output_path_for(args.record, Path(record.file_name).stem, ".json", 1)
        save_record(record, path, args.model, Path(args.data), args.overwrite)
        print(f"record: {path}", file=sys.stderr if args.json else sys.stdout)


def _print_scores(evaluation: "Evaluation", args: argparse.Namespace) -> None:
    scores = evaluation.scores
    if args.json:
        print(json.dumps({"model": args.model, "split": evaluation.split, **dataclasses.asdict(scores)}))
    elif evaluation.protocol == "captions":
        _print_captions(scores)
    elif evaluation.protocol == "objects":
        figures = scores.headline() | {f"building_f1 in {place}": f1 for place, f1 in scores.places.items()}
        print(format_table([(name, f"{value:.1f}") for name, value in figures.items()], "<>"))
    elif evaluation.protocol == "counts":
        figures = scores.headline() | {f"{name} found once": share for name, share in scores.found_once.items()}
        print(format_table([(name, "-" if value is None else f"{value:.1f}") for name, value in figures.items()], "<>"))
        print(f"\n{scores.total.predicted:,} objects counted, of {scores.total.true:,}")
    elif evaluation.protocol == "clicks":
        _print_clicks(scores)
    else:
        _print_classes(scores)


def _print_captions(scores: "CaptionScores") -> None:
    absent = "absent: it needs Java and pycocoevalcap"
    rows = [("natural", name, absent if score is None else f"{score:.3f}") for name, score in scores.natural.items()]
    rows += [("relations", name, f"{score:.2f}") for name, score in dataclasses.asdict(scores.relations).items()]
    print(format_table(rows, "<<<"))
    print(f"\n{scores.tiles} tiles. Relation captions are scored against rule-derived ones.")


def _print_clicks(scores: "ClickScores") -> None:
    rows = [(str(clicks), f"{scores.iou_by_clicks[clicks - 1]:.2f}") for clicks in (1, 2, 3, 5, 10, 20)]
    print(format_table([("clicks", "IoU"), *rows], ">>"))
    print(f"\nNoC@85 {scores.noc85:.2f}   IoU with the paper's marks {scores.marks_iou:.2f}   {scores.objects} objects")


def _print_classes(scores: "Scores") -> None:
    rows: list[tuple[str, ...]] = [("class", "IoU", "F1", "precision", "recall", "pixels")]
    for name, row in scores.classes.items():
        cells = ("-" if value is None else f"{value:.2f}" for value in (row.iou, row.f1, row.precision, row.recall))
        rows.append((name, *cells, f"{row.pixels:,}"))
    print(format_table(rows, "<>>>>>"))
    print(f"\nmIoU {scores.miou:.2f}   mean F1 {scores.mean_f1:.2f}   overall accuracy {scores.overall_accuracy:.2f}")
    if scores.boundary_miou is not None:
        print(f"boundary mIoU {scores.boundary_miou:.2f}")


def print_seeds(record: "Record") -> None:
    rows = [(record.benchmark.split, *(f"seed {seed}" for seed in record.seeds), "mean", "deviation")]
    for name, values in record.by_seed.items():
        spread = f"{record.spread[name]:.2f}" if record.spread else ""
        rows.append((name, *(f"{value:.2f}" for value in (*values, record.scores[name].value)), spread))
    print(format_table(rows, "<" + ">" * (len(record.seeds) + 2)))
