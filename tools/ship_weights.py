"""Store a run's model in the package as int8, and record the scores of the stored file.

    python tools/ship_weights.py NAME:TAG --data DIR --run runs/mine
    python tools/ship_weights.py NAME:TAG --data DIR       # only score the test split, and record it again

DIR holds one folder per dataset. The test scores in the model's info and card are copied from its records.
With `--calibrate world paris naip_trees`, the object head's limits for those datasets' objects are set so that
`zoo extract` counts their validation splits right.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import zoo
from zoo.analysis.extractor import ExtractOptions, Extractor, FeatureOutputs
from zoo.data.reader import SampleReader
from zoo.data.sources import class_set_terms
from zoo.evaluation.leaderboard import data_folder
from zoo.evaluation.objects import get_sites
from zoo.evaluation.protocols import run_evaluation
from zoo.evaluation.records import RESULTS_FOLDER, make_record
from zoo.evaluation.segmentation import build_predictor
from zoo.hub.catalog import SHIPPED, open_model
from zoo.hub.config import read_config
from zoo.hub.saving import write_config, write_model
from zoo.tasks.objects import MIN_CONFIDENCE_RANGE
from zoo.training.recipe import read_recipe
from zoo.utils.progress import progress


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


def calibrate(name: str, data: Path, dataset: str) -> dict[str, float]:
    """Return the `min_confidence` at which as many objects are found in a dataset's validation images as they hold."""
    model, confidences, true_count = open_model(name), [], 0
    options = ExtractOptions(split=True, min_confidence=MIN_CONFIDENCE_RANGE[0])
    for kind, image, resolution, count in progress(list(validation_images(data, dataset)), desc=dataset, unit="image"):
        predictor = build_predictor(model, resolution, {"precision": "auto"})
        features = Extractor(predictor, kind, options).write(image, FeatureOutputs())
        confidences += list(features.fields.get("confidence", []))
        true_count += count
    return {kind: float(sorted(confidences, reverse=True)[:true_count][-1])}


def validation_images(data: Path, dataset: str) -> Iterator[tuple[str, Path, float | None, int]]:
    """Yield the model's class for a dataset's one kind of object, an image, its pixel size, and its true count."""
    folder = data_folder(data, dataset)
    if dataset == "world":
        for site in get_sites("val"):
            for image in site.images(folder) if site.thing == "building" else []:
                yield site.thing, image, site.resolution, len(site.truth(image))
        return
    module = zoo.DataModule(folder, dataset)
    config = module.sources[0].description
    kind = class_set_terms(config)[config.object_names[0]][0]
    labels = [config.class_names.index(name) for name in config.object_names]
    for sample in module.samples["val"]:
        with SampleReader(sample, config) as reader:
            assert reader.objects is not None
            yield kind, sample.image, config.resolution, int(np.isin(reader.objects.labels, labels).sum())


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
    parser.add_argument("--calibrate", metavar="DATASET", nargs="+", default=[])
    parser.add_argument("--benchmarks", metavar="DATASET", nargs="*", help="default: those that it was trained on")
    parser.add_argument("--splits", nargs="+", help="default: test, and with --run val too")
    args = parser.parse_args()
    target = SHIPPED.joinpath(*args.name.split(":"))
    if args.run:
        if target.exists() and not args.replace:
            parser.error(f"{target} exists. Choose another tag, or give --replace and say so in the changelog.")
        store(args.run, target, args.shares, args.first_stage)
    config = read_config(target)
    for dataset in args.calibrate:
        limits = config.info.objects | calibrate(args.name, args.data, dataset)
        config = config.model_copy(update={"info": config.info.replace(objects=limits)})
        write_config(target, config)
    scores = dict(config.info.scores)
    for dataset in config.info.dataset.split(", ") if args.benchmarks is None else args.benchmarks:
        for split in args.splits or (["val", "test"] if args.run else ["test"]):
            key = split if dataset == config.info.dataset else f"{dataset} {split}"
            scores[key] = score(args.name, args.data, dataset, split)
    write_config(target, config.model_copy(update={"info": config.info.replace(scores=scores)}))
    print(scores)


if __name__ == "__main__":
    main()
