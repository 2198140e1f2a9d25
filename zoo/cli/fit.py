"""Train a model from a recipe, into a run folder."""

import argparse
import logging
from typing import Any

import zoo
from zoo.cli.shared import add_dataset
from zoo.core.errors import ZooError
from zoo.core.files import shipped_recipes
from zoo.core.settings import check_keys
from zoo.core.text import parse_yaml

_OWN_FLAGS = ("--data", "--dataset", "--output", "--resume", "--help")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", metavar="RECIPE", help=f"a YAML file, or one of: {', '.join(shipped_recipes())}")
    add_dataset(parser)
    parser.add_argument("-o", "--output", metavar="RUN", required=True, help="a new folder for the model and its logs")
    parser.add_argument("--resume", action="store_true", help="carry on the run in RUN from its last finished epoch")
    parser.epilog = "Any key of the recipe is a flag too: --seed 1 --trainer.max_epochs 5 --data.batch_size 8"


def take_overrides(words: list[str]) -> dict[str, Any]:
    """Remove each `--recipe.key value` from the command's words, and return them with their values read as YAML."""
    overrides = {}
    while flag := next((w for w in words if w.startswith("--") and w.partition("=")[0] not in _OWN_FLAGS), None):
        place = words.index(flag)
        key, equals, value = words.pop(place)[2:].partition("=")
        if not equals:
            if place == len(words) or words[place].startswith(("--", "-o")):
                raise ZooError(f"{flag}: has no value. Write a recipe's key as in --trainer.max_epochs 5.")
            value = words.pop(place)
        overrides[key.replace("-", "_")] = parse_yaml(value, flag)
    return overrides


def run(args: argparse.Namespace) -> None:
    from zoo.training.recipe import Recipe

    check_keys({key.partition(".")[0] for key in args.overrides}, Recipe.model_fields, "zoo fit")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    dataset = {"data.dataset": args.dataset} if args.dataset else {}
    model = zoo.fit(args.recipe, args.data, args.output, resume=args.resume, **args.overrides | dataset)
    for split, scores in model.info.scores.items():
        print(
            f"{split}: mIoU {scores['miou']:.2f}, mean F1 {scores['mean_f1']:.2f}, OA {scores['overall_accuracy']:.2f}"
        )
    print(f"model: {args.output}")
