"""Running a recipe once for each of several seeds."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from zoo import registry
from zoo.core.errors import ZooError, warn
from zoo.core.files import PathLike, write_text, writing
from zoo.core.locks import is_empty
from zoo.core.text import dump_yaml
from zoo.data.datasets.description import FILE_NAME
from zoo.evaluation.protocols import run_trial
from zoo.evaluation.seeds import RECORD_FILE, SEEDS_FILE, Seeds, record_of_seeds, seed_folder, seeds_of
from zoo.hub.config import read_config
from zoo.hub.loading import load
from zoo.hub.trusting import trust
from zoo.tasks.semantic import Segmenter
from zoo.training.callbacks import main_score
from zoo.training.folder import RECIPE_FILE, REPORT_FILE, is_run
from zoo.training.hardware import is_first_process
from zoo.training.recipe import read_recipe

log = logging.getLogger(__name__)


def fit_seeds(
    fit: Callable[..., Segmenter],
    recipe: PathLike,
    data: PathLike,
    folder: Path,
    seeds: Sequence[int] | None,
    resume: bool,
    overwrite: bool,
    settings: dict[str, Any],
) -> Segmenter:
    """Run `fit` into a folder for each seed, record their validation scores, and return the model with the best."""
    if "seed" in settings:
        raise ZooError("--seed and --seeds exclude each other. Give one of them.")
    earlier = seeds_of(folder)
    listed = Seeds.parse({"seeds": list(earlier if seeds is None else seeds)}, "--seeds").seeds
    if resume and (overwrite or not earlier):
        raise ZooError(f"{folder}: --resume takes a folder of seeds, and no --overwrite. Leave it out to start anew.")
    if resume:
        listed = list(dict.fromkeys([*earlier, *listed]))
    elif is_first_process() and not (earlier and overwrite) and _holds_runs(folder):
        way = "Carry on with --resume, replace it with --overwrite, or choose" if earlier else "Choose"
        raise ZooError(f"{folder}: is not empty. {way} a new folder.")
    read_recipe(recipe, settings)  # a faulty one leaves the folder as it was
    if is_first_process():
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            write_text(folder / SEEDS_FILE, dump_yaml(Seeds(seeds=listed).model_dump()))
            (folder / RECORD_FILE).unlink(missing_ok=True)

    runs = [seed_folder(folder, seed) for seed in listed]
    # As in any resumed run, the stored recipe counts. A seed with an older one is of a run that was being replaced.
    plan = runs[0] / RECIPE_FILE if resume and is_run(runs[0]) else recipe
    model = None
    for seed, run in zip(listed, runs, strict=True):
        carries_on = resume and is_run(run) and _same_but_for_seed(run, runs[0])
        if not (carries_on and (run / REPORT_FILE).is_file() and not any(run.glob("replacement-*"))):
            log.info("Seed %d, into %s", seed, run)
            model = fit(plan, data, run, resume=carries_on, overwrite=not carries_on, **settings, seed=seed)
    if model and not is_first_process():
        return model
    if registry.is_import_path(name := read_recipe(runs[0] / RECIPE_FILE, {})[1].model or ""):
        trust(name)  # no seed may have run in this process
    scores = [read_config(run).info.scores.get("val") for run in runs]
    if not all(scores) or read_recipe(runs[0] / RECIPE_FILE, {})[1].data.folders:
        warn(f"{data}: has no one validation split to record. Use `zoo evaluate --model {folder} --record`.")
    else:
        trials = [run_trial(run, data, run / FILE_NAME, "val", False, {}) for run in runs]
        record_of_seeds(trials, listed, folder.resolve().name).write(folder / RECORD_FILE)
    ranks = [main_score(score) if score else 0 for score in scores]
    return load(runs[ranks.index(max(ranks))])


def _holds_runs(folder: Path) -> bool:
    """Whether the folder holds more than the list of seeds, which is all that a run that failed at once leaves."""
    return not is_empty(folder) and any(path.name != SEEDS_FILE and not is_empty(path) for path in folder.iterdir())


def _same_but_for_seed(run: Path, other: Path) -> bool:
    plans = [read_recipe(folder / RECIPE_FILE, {"seed": 0})[1] for folder in (run, other)]
    first, second = (plan.model_dump(exclude={"data": {"dataset"}}) for plan in plans)
    return first == second
