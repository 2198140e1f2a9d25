"""Store a run's model in the package as int8, and record the scores of the stored file.

    python tools/ship_weights.py NAME:TAG --data DIR --run runs/mine
    python tools/ship_weights.py NAME:TAG --data DIR       # only score the test split, and record it again

DIR holds one folder per dataset. The test scores in the model's info and card are copied from its records.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import zoo
from zoo.evaluation.board.checking import data_folder
from zoo.evaluation.board.recording import make_record
from zoo.evaluation.board.records import RESULTS
from zoo.evaluation.protocols import run_trial
from zoo.hub.catalog import SHIPPED
from zoo.hub.config import read_config
from zoo.hub.saving import write_config, write_model
from zoo.training.recipe import read_recipe


def store(run: Path, target: Path, shares: str | None, first_stage: Path | None) -> None:
    model = zoo.load(run)
    model.info = model.info.replace(scores={})
    if first_stage:
        first = read_config(first_stage).info
        minutes = round((first.training_minutes or 0) + (model.info.training_minutes or 0), 1)
        model.info = model.info.replace(training_minutes=minutes, started_from=f"a run of {first.recipe}")
    write_model(model, target, True, False, shares)


def score(name: str, data: Path, splits: list[str]) -> Iterator[tuple[str, dict[str, float]]]:
    model = zoo.load(name)
    datasets = list((read_recipe(model.info.recipe, {})[1].data.folders or {"": model.info.dataset}).values())
    for dataset in map(str, datasets):
        for split in splits:
            scores = dict[str, float]()
            for captions in (False, True)[: 1 + model.describes]:
                trial = run_trial(name, data_folder(data, dataset), dataset, split, captions, {})
                found = trial.scores.headline()
                if split == "test":
                    record = make_record([trial])
                    record.write(RESULTS / record.file_name)
                    found = {key: record.scores[key].value for key in found}
                scores |= found
            yield f"{dataset} {split}" if len(datasets) > 1 else split, scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", metavar="NAME:TAG")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--run", type=Path)
    parser.add_argument("--shares", metavar="NAME:TAG", help="shipped weights whose tensors need not be stored again")
    parser.add_argument("--first-stage", type=Path, help="the run that this one started from, whose time counts too")
    args = parser.parse_args()
    target = SHIPPED.joinpath(*args.name.split(":"))
    if args.run:
        if target.exists():
            parser.error(f"{target} exists, and a released tag never changes its weights. Choose another tag.")
        store(args.run, target, args.shares, args.first_stage)
    config = read_config(target)
    scores = config.info.scores | dict(score(args.name, args.data, ["val", "test"] if args.run else ["test"]))
    write_config(target, config.model_copy(update={"info": config.info.replace(scores=scores)}))
    print(scores)


if __name__ == "__main__":
    main()
