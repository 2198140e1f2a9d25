"""Train a model from a recipe, into a run folder."""

import argparse
from pathlib import Path
from typing import Any

import zoo
from zoo.cli.arguments import DESCRIPTION_OPTIONS, add_dataset, add_device, add_trust, given_options
from zoo.cli.evaluate import print_seeds
from zoo.utils.errors import ZooError
from zoo.utils.files import shipped_recipes
from zoo.utils.settings import check_keys
from zoo.utils.text import parse_yaml

RUN_FLAGS = (
    *("data", "output", "from", "trust", "minutes", "seeds", "resume", "overwrite"),
    *("help", "device", "batch-size", "precision"),
)
COMMAND_FLAGS = {f"--{name}".replace("_", "-") for name in (*RUN_FLAGS, *DESCRIPTION_OPTIONS)}
PRECISIONS = {"auto": "auto", "fp32": "32-true", "bf16": "bf16-mixed", "fp16": "16-mixed"}
SCORES = {"miou": "mIoU", "mean_f1": "mean F1"}  # accuracy stays high when a rare class is never found


def configure(parser: argparse.ArgumentParser) -> None:
    recipes = sorted(shipped_recipes(), key=lambda name: ("/" in name, name))  # those for users' own data come first
    parser.add_argument("recipe", metavar="RECIPE", help=f"a YAML file, or one of: {', '.join(recipes)}")
    add_dataset(parser, overrides=True)
    parser.add_argument(
        "-o", "--output", metavar="RUN", required=True, help="a new folder for the model and its report"
    )
    parser.add_argument("--from", dest="start_from", metavar="M", help="start from this model: a name or a run folder")
    add_trust(parser)
    parser.add_argument(
        "--seeds", metavar="0,1,2", type=_seeds, help="train once with each, and record mean and spread"
    )
    parser.add_argument("--minutes", metavar="N", type=float, help="fit the whole run into this time")
    parser.add_argument("--resume", action="store_true", help="carry on the run in RUN from its last checkpoint")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in RUN")
    running = parser.add_argument_group("running the network")
    add_device(running)
    running.add_argument("--batch-size", metavar="N", type=int, help="crops at a time (default: the recipe's)")
    running.add_argument("--precision", choices=list(PRECISIONS), help="auto is bf16 where the hardware has it")
    parser.epilog = "Any key of the recipe is a flag too: --seed 1 --trainer.devices 2 --data.crop_size 128"


def take_overrides(words: list[str]) -> dict[str, Any]:
    """Remove each `--recipe.key value` from the command's words, and return them with their values read as YAML."""
    overrides = {}
    index = 0
    while index < len(words):
        flag, equals, value = words[index].partition("=")
        if not flag.startswith("--") or flag in COMMAND_FLAGS:
            index += 1
            continue
        del words[index]
        if not equals:
            if index == len(words) or words[index].startswith(("--", "-o")):
                raise ZooError(f"{flag}: has no value. Write a recipe's key as in --trainer.max_epochs 5.")
            value = words.pop(index)
        overrides[flag.removeprefix("--").replace("-", "_")] = parse_yaml(value, flag)
    return overrides


def run(args: argparse.Namespace) -> None:
    from zoo.evaluation.records import read_seeds
    from zoo.training.folder import REPORT_FILE
    from zoo.training.recipe import Recipe
    from zoo.training.trainer import is_first_process

    check_keys({key.partition(".")[0] for key in args.overrides}, Recipe.model_fields, "zoo fit")
    settings = _hardware_keys(args) | args.overrides | given_options(args, ["start_from", "minutes", "seeds"])
    settings |= {f"data.{key}": value for key, value in given_options(args, DESCRIPTION_OPTIONS).items()}
    model = zoo.fit(args.recipe, args.data, args.output, resume=args.resume, overwrite=args.overwrite, **settings)
    if is_first_process() and read_seeds(args.output):
        _print_seeds(Path(args.output))
    elif is_first_process():
        for split, scores in model.info.scores.items():
            titles = {f"object_f1/{name}": f"F1 of {name}" for name in model.info.objects} or SCORES
            shown = (f"{title} {scores[key]:.2f}" for key, title in titles.items() if key in scores)
            print(f"{split}: {', '.join(shown)}")
        print(f"model: {args.output}\nreport: {Path(args.output, REPORT_FILE)}")


def _print_seeds(folder: Path) -> None:
    from zoo.evaluation.records import RECORD_FILE, read_record

    if (folder / RECORD_FILE).is_file():
        print_seeds(read_record(folder / RECORD_FILE))
        print(f"record: {folder / RECORD_FILE}")
    print(f"models and reports: {folder / 'seed-*'}")


def _seeds(text: str) -> list[int]:
    try:
        return [int(seed) for seed in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list of seeds, such as 0,1,2") from None


def _hardware_keys(args: argparse.Namespace) -> dict[str, Any]:
    """Turn the hardware flags into recipe keys. Explicit keys win: `--device cuda --trainer.devices 2` takes two."""
    from zoo.nn.devices import choose_device

    settings = {f"data.{key}": value for key, value in given_options(args, ["batch_size"]).items()}
    if args.precision:
        settings["trainer.precision"] = PRECISIONS[args.precision]
    if args.device:
        device = choose_device(args.device)
        settings["trainer.accelerator"] = device.type
        settings["trainer.devices"] = [device.index] if device.type == "cuda" else 1
    return settings
