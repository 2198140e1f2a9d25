"""Store a run's model in the package as int8, with the scores of the stored file.

python tools/ship_weights.py runs/dlrsd --data ucm --tag dlrsd
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import zoo
from zoo.hub.catalog import SHIPPED
from zoo.hub.config import read_config
from zoo.hub.saving import write_model
from zoo.training.folder import RECIPE_FILE
from zoo.training.recipe import read_recipe


def score(model: zoo.Segmenter, data: Path, dataset: str | None, split: str) -> dict[str, float]:
    found = zoo.evaluate(model, data, dataset, split).headline()
    return found | (zoo.evaluate(model, data, dataset, split, captions=True).headline() if model.describes else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--data", required=True)
    parser.add_argument("--tag", required=True)
    parser.add_argument("--shares", metavar="NAME:TAG", help="shipped weights whose tensors need not be stored again")
    parser.add_argument("--first-stage", type=Path, help="the run that this one started from, whose time counts too")
    args = parser.parse_args()
    target = SHIPPED / read_config(args.run).model / args.tag
    if target.exists():
        parser.error(f"{target} exists, and a released tag never changes its weights. Choose another tag.")

    model = zoo.load(args.run)
    with TemporaryDirectory() as trial:
        stored = zoo.load(write_model(model, Path(trial), True, False, args.shares))
    folders = read_recipe(args.run / RECIPE_FILE, {})[1].data.folders or {"": None}
    scores = {
        f"{dataset or ''} {split}".strip(): score(stored, Path(args.data, folder), dataset, split)
        for folder, dataset in folders.items()
        for split in ("val", "test")
    }
    model.info = model.info.replace(scores=scores)
    if args.first_stage:
        first = read_config(args.first_stage).info
        minutes = round((first.training_minutes or 0) + (model.info.training_minutes or 0), 1)
        model.info = model.info.replace(training_minutes=minutes, started_from=f"a run of {first.recipe}")
    print(write_model(model, target, True, False, args.shares), scores)


if __name__ == "__main__":
    main()
