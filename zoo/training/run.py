"""Running a recipe into a run folder, once or for each of several seeds."""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, cast

import lightning
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from zoo import registry
from zoo.data.datasets.description import FILE_NAME
from zoo.data.upgrade import upgrade_arguments
from zoo.evaluation.board.recording import RECORD_FILE, SEEDS_FILE, Seeds, record_of_seeds, seed_folder, seeds_of
from zoo.evaluation.protocols import run_evaluation
from zoo.hub.catalog import resolve
from zoo.hub.config import read_config
from zoo.hub.loading import load, open_checkpoint
from zoo.tasks.own_network import trust
from zoo.tasks.semantic import Segmenter
from zoo.training.callbacks import (
    AtFirstCheckpoint,
    Checkpoints,
    Clock,
    History,
    InterruptionError,
    KeepBest,
    main_score,
)
from zoo.training.folder import (
    CHECKPOINT,
    RECIPE_FILE,
    REPORT_FILE,
    SampleHashes,
    check_same_data,
    held_for_run,
    is_run,
    record,
    working_folder,
)
from zoo.training.recipe import Recipe, read_recipe
from zoo.training.report import write_report
from zoo.training.start import (
    retaining_plan,
    starting_data,
    starting_model,
    teachers_of,
    with_other_encoder,
    without_lost_teacher,
)
from zoo.training.teachers import Averaging, Distillation
from zoo.training.trainer import device_beside_training, is_first_process, make_trainer
from zoo.utils.errors import WriteError, ZooError, first_line, is_out_of_space, warn
from zoo.utils.files import PathLike, write_text, writing
from zoo.utils.info import ModelInfo
from zoo.utils.locks import is_empty
from zoo.utils.text import dump_yaml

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
        trials = [run_evaluation(run, data, run / FILE_NAME, "val", False, {}) for run in runs]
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


@contextmanager
def _without_lightnings_tips() -> Iterator[None]:
    logs = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        for log in logs:
            log.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*(exists and is not empty|LeafSpec|length of `list`|Grad strides)")
            yield
    finally:
        for log, level in logs.items():
            log.setLevel(level)


@_without_lightnings_tips()
def fit(
    recipe: PathLike,
    data: PathLike,
    output: PathLike,
    *,
    resume: bool = False,
    overwrite: bool = False,
    seeds: Sequence[int] | None = None,
    **settings: Any,
) -> Segmenter:
    """Train a model, and return the one that did best on validation.

    Args:
        recipe: The name of a shipped recipe, such as "finetune", or the path of a YAML file.
        data: The dataset's folder.
        output: The run folder, which must be new or empty. `zoo.load` opens it afterwards.
        resume: Carry on from the last checkpoint of the run in `output`, with that run's own recipe and data.
        overwrite: Replace the run in `output`, which stays whole until the new one ends.
        seeds: Train once with each, into `output/seed-N`, and write one record of their validation scores.
        **settings: Overrides of the recipe: `minutes=5`, `start_from="runs/earlier"`, `trainer={"devices": 2}`
            or `**{"data.batch_size": 4}`.

    Raises:
        KeyboardInterrupt: After Ctrl-C or SIGTERM, once the run is saved.
    """
    started, folder = time.monotonic(), Path(output)
    if seeds is not None or (resume and seeds_of(folder)):
        return fit_seeds(fit, recipe, data, folder, seeds, resume, overwrite, settings)
    name, plan = read_recipe(recipe, settings)
    if resume and (overwrite or not is_run(folder)):
        raise ZooError(f"{folder}: --resume takes a run's folder, and no --overwrite. Leave it out to start anew.")
    if not resume:
        start_from = plan.start_from or (read_recipe(recipe, {})[1].start_from if "start_from" in settings else None)
        plan = with_other_encoder(plan, settings, start_from)
        _check_models(plan, folder)
    held = (
        held_for_run(folder, resume, overwrite) if is_first_process() else nullcontext(working_folder(folder, resume))
    )
    with held as working:
        if resume:
            plan = read_recipe(working / RECIPE_FILE, settings)[1]
        try:
            model = _train(plan, name, data, working, resume, started)
        except OSError as error:  # from a logger, or from a callback of the user's
            if not is_out_of_space(error):
                raise
            raise WriteError.of(folder, error) from error
    if model is None:
        way = "Give --resume in place of --overwrite" if overwrite else "Add --resume to the same command"
        raise KeyboardInterrupt(f"{folder} is saved. {way} to carry on.")
    return model


def _train(plan: Recipe, name: str, data: PathLike, folder: Path, resume: bool, started: float) -> Segmenter | None:
    """Train into a folder. Return the best model, or None if the run was told to stop, and has saved."""
    earlier = _checkpoint_info(folder / CHECKPOINT) if resume else None
    checkpoint = folder / CHECKPOINT if earlier else None
    if plan.model and registry.is_import_path(plan.model):
        plan = plan.model_copy(update={"model": trust(plan.model)})
    lightning.seed_everything(plan.seed, verbose=False)
    clock, history = Clock(plan.minutes, started), History()
    keep_best = KeepBest(folder, clock, carry_on=resume)
    trainer = make_trainer(plan, name, folder, [clock, history, keep_best, Checkpoints(folder / CHECKPOINT)])
    device = device_beside_training(trainer)
    datamodule = starting_data(plan, data, checkpoint is not None, device)
    if not checkpoint and (retaining := retaining_plan(plan, datamodule)):
        plan, datamodule = retaining, starting_data(retaining, data, False, device)
    if checkpoint:
        arguments = upgrade_arguments(plan.arguments, open_checkpoint(checkpoint, "meta")["state_dict"])
        plan = without_lost_teacher(plan).model_copy(update={"arguments": arguments})
    if plan.teacher:  # first, as it taps the model before that is compiled
        trainer.callbacks.insert(0, Distillation(plan.teacher))  # type: ignore[attr-defined]
    if plan.mean_teacher:
        trainer.callbacks.insert(0, Averaging(plan.mean_teacher))  # type: ignore[attr-defined]
    hashes = SampleHashes.of(datamodule)
    if resume:
        check_same_data(folder, datamodule, hashes)
    summary = datamodule.summary()  # faults in the data surface here, before the folder is touched
    model, plan = starting_model(plan, name, datamodule, from_checkpoint=checkpoint is not None)
    if earlier and (earlier.classes, earlier.bands) != (model.info.classes, model.info.bands):
        raise ZooError(
            f"{data}: is described with other classes or bands than {folder} began with. Leave out --dataset, or "
            f"start a new run with --from {folder}."
        )
    write_record = partial(record, folder, plan, datamodule.stored_description, hashes)
    if is_first_process():
        if trainer.progress_bar_callback:
            print(summary, end="\n\n", file=sys.stderr)
        if resume:  # settings that are yet to be refused must not get into the run's recipe
            trainer.callbacks.append(AtFirstCheckpoint(write_record))  # type: ignore[attr-defined]
        else:
            write_record()

    try:
        trainer.fit(model, datamodule, ckpt_path=checkpoint, weights_only=True)
    except InterruptionError:
        return None
    except MisconfigurationException as error:
        raise ZooError(f"{name}: Lightning refuses the settings ({first_line(error)}). Correct them.") from error
    trainer.strategy.barrier()
    if not trainer.is_global_zero:
        return cast(Segmenter, model.eval())  # on another machine, the folder need not exist
    best = load(folder)
    if not history.points["loss"]:  # forked or spawned processes did the training
        history.load_state_dict(open_checkpoint(folder / CHECKPOINT, "meta")["callbacks"][history.state_key])
    write_report(folder / REPORT_FILE, best, datamodule, history.points, summary, device)
    return best


def _check_models(plan: Recipe, folder: Path) -> None:
    """Refuse a teacher that does not exist, and any model of the recipe's that the run would replace."""
    if plan.teacher:
        resolve(plan.teacher.model)  # it may not be loaded until hours into the run
    replaced = (folder.resolve(), (folder / CHECKPOINT).resolve())
    for source in (plan.start_from, plan.pretrained_encoder, plan.replace_encoder, *teachers_of(plan)):
        if isinstance(source, str) and Path(source).exists() and Path(resolve(source)).resolve() in replaced:
            raise ZooError(f"{folder}: is also an input, as the run learns from {source}. Choose another folder.")


def _checkpoint_info(checkpoint: Path) -> ModelInfo | None:
    """The info of the checkpoint's model, or None if the run was killed before it had one."""
    if not checkpoint.is_file():
        return None
    state = open_checkpoint(checkpoint, "meta", f"Start a new run --from {checkpoint.parents[1]}.")
    return ModelInfo.parse(state["info"], checkpoint)
