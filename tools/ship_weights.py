"""Store a run's model in the package as int8, and record the scores of the stored file.

    python tools/ship_weights.py NAME:TAG --data DIR --run runs/mine
    python tools/ship_weights.py NAME:TAG --data DIR       # only score the test split, and record it again

DIR holds one folder per dataset. The test scores in the model's info and card are copied from its records.
"""

import argparse
from pathlib import Path

import zoo
from zoo.evaluation.leaderboard import data_folder
from zoo.evaluation.protocols import run_evaluation
from zoo.evaluation.records import RESULTS_FOLDER, make_record
from zoo.hub.catalog import SHIPPED
from zoo.hub.config import read_config
from zoo.hub.saving import write_config, write_model
from zoo.training.recipe import read_recipe


def store(run: Path, target: Path, shares: str | None, earlier_stages: list[Path]) -> None:
    model = zoo.load(run)
    # Where weights fail shows only once they are trained, so the card takes the recipe's present wording.
    recipe = read_recipe(model.info.recipe, {})[1]
    terms = model.info.license if recipe.terms in model.info.license else f"{recipe.terms} {model.info.license}"
    model.info = model.info.replace(scores={}, summary=recipe.summary, limits=recipe.limits, license=terms)
    if earlier_stages:
        stages = [read_config(stage).info for stage in earlier_stages]
        minutes = round(sum(info.training_minutes or 0 for info in (*stages, model.info)), 1)
        origin = ", then of ".join(info.recipe for info in stages)
        origin += f", from {stages[0].started_from}" if stages[0].started_from else ""
        model.info = model.info.replace(training_minutes=minutes, started_from=f"a run of {origin}")
    write_model(model, target, True, True, shares)


def score(name: str, data: Path, dataset: str, split: str) -> dict[str, float]:
    """A test split's scores go into a record too."""
    scores = dict[str, float]()
    for captions in (False, True) if zoo.load(name).job == "describe" else (False,):
        trial = run_evaluation(name, data_folder(data, dataset), dataset, split, captions, {})
        found = trial.scores.headline()
        if split == "test":
            record = make_record([trial])
            record.write(RESULTS_FOLDER / record.file_name)
            found = {key: record.scores[key].value for key in found}
            found |= {f"iou/{place}": record.classes[place] or 0.0 for place in trial.description.places}
        scores |= found
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", metavar="NAME:TAG")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--run", type=Path)
    parser.add_argument("--replace", action="store_true", help="give an existing tag new weights")
    parser.add_argument("--shares", metavar="NAME:TAG", help="shipped weights whose tensors need not be stored again")
    parser.add_argument(
        "--first-stage", type=Path, nargs="+", default=[], help="the runs that led to this one, whose time counts too"
    )
    parser.add_argument("--benchmarks", metavar="DATASET", nargs="+", help="default: those that it was trained on")
    parser.add_argument("--splits", nargs="+", help="default: test, and with --run val too")
    args = parser.parse_args()
    target = SHIPPED.joinpath(*args.name.split(":"))
    if args.run:
        if target.exists() and not args.replace:
            parser.error(f"{target} exists. Choose another tag, or give --replace and say so in the changelog.")
        store(args.run, target, args.shares, args.first_stage)
    config = read_config(target)
    scores = dict(config.info.scores)
    for dataset in args.benchmarks or config.info.dataset.split(", "):
        for split in args.splits or (["val", "test"] if args.run else ["test"]):
            key = split if dataset == config.info.dataset else f"{dataset} {split}"
            scores[key] = score(args.name, args.data, dataset, split)
    write_config(target, config.model_copy(update={"info": config.info.replace(scores=scores)}))
    print(scores)


if __name__ == "__main__":
    main()
