"""`zoo.fit`: train a recipe into a run folder, once or for each of several seeds."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, cast

import lightning
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from zoo import registry
from zoo.data.config import DESCRIPTION_FILE
from zoo.evaluation.protocols import run_evaluation
from zoo.evaluation.records import RECORD_FILE, SEEDS_FILE, Seeds, make_seeds_record, read_seeds, seed_folder
from zoo.hub.catalog import resolve
from zoo.hub.config import read_config
from zoo.hub.loading import load, open_checkpoint
from zoo.tasks.custom_network import trust
from zoo.tasks.semantic import Segmenter
from zoo.training.callbacks import (
    Clock,
    History,
    OnFirstCheckpoint,
    PeriodicCheckpoint,
    SaveBestModel,
    TrainingInterruptedError,
    monitored_score,
)
from zoo.training.folder import (
    CHECKPOINT_FILE,
    RECIPE_FILE,
    REPORT_FILE,
    check_same_data,
    find_workdir,
    has_unfinished_replacement,
    hash_samples,
    is_run,
    lock_run_folder,
    write_metadata,
)
from zoo.training.initialization import (
    apply_encoder_override,
    apply_retain,
    build_datamodule,
    build_model,
    drop_deleted_teacher,
)
from zoo.training.recipe import Recipe, read_recipe
from zoo.training.report import write_report
from zoo.training.teachers import Averaging, Distillation
from zoo.training.trainer import auxiliary_device, build_trainer, is_first_process
from zoo.upgrade import upgrade_arguments
from zoo.utils.errors import WriteError, ZooError, first_line, is_out_of_space, warn
from zoo.utils.files import PathLike, guarded_write, write_text
from zoo.utils.info import ModelInfo
from zoo.utils.locks import is_empty_folder
from zoo.utils.text import dump_yaml

log = logging.getLogger(__name__)


def run_recipe(
    recipe: PathLike,
    data: PathLike,
    folder: Path,
    seeds: Sequence[int] | None,
    resume: bool,
    overwrite: bool,
    settings: dict[str, Any],
) -> Segmenter:
    """Train once, or once for each seed. See `zoo.fit`."""
    with _quiet_lightning():
        if seeds is not None or (resume and read_seeds(folder)):
            return _fit_seeds(recipe, data, folder, seeds, resume, overwrite, settings)
        return _fit_once(recipe, data, folder, resume, overwrite, settings)


def _fit_once(
    source: PathLike, data: PathLike, folder: Path, resume: bool, overwrite: bool, settings: dict[str, Any]
) -> Segmenter:
    """Check the arguments, lock the run folder, and train in it."""
    started = time.monotonic()
    name, recipe = read_recipe(source, settings)
    if resume and (overwrite or not is_run(folder)):
        raise ZooError(f"{folder}: --resume takes a run's folder, and no --overwrite. Leave it out to start anew.")
    if not resume:
        start_from = recipe.start_from
        if not start_from and "start_from" in settings:
            start_from = read_recipe(source, {})[1].start_from
        recipe = apply_encoder_override(recipe, settings, start_from)
        _check_source_models(recipe, folder)

    lock: AbstractContextManager[Path]
    if is_first_process():
        lock = lock_run_folder(folder, resume, overwrite)
    else:
        lock = nullcontext(find_workdir(folder, resume))
    with lock as workdir:
        if resume:
            _, recipe = read_recipe(workdir / RECIPE_FILE, settings)
        try:
            model = _train(recipe, name, data, workdir, resume, started)
        except OSError as error:  # from a logger, or from a callback of the user's
            if not is_out_of_space(error):
                raise
            raise WriteError.of(folder, error) from error
    if model is None:
        advice = "Give --resume in place of --overwrite" if overwrite else "Add --resume to the same command"
        raise KeyboardInterrupt(f"{folder} is saved. {advice} to carry on.")
    return model


def _train(recipe: Recipe, name: str, data: PathLike, folder: Path, resume: bool, started: float) -> Segmenter | None:
    """Train into a folder. Return the best model, or None if the run was interrupted and has saved."""
    checkpoint = folder / CHECKPOINT_FILE
    from_checkpoint = resume and checkpoint.is_file()  # the run may have been killed before it saved one
    if from_checkpoint:
        checkpoint_info, recipe = _read_checkpoint(checkpoint, recipe)
    if recipe.model and registry.is_import_path(recipe.model):
        recipe = recipe.with_values(model=trust(recipe.model))
    lightning.seed_everything(recipe.seed, verbose=False)

    clock = Clock(recipe.minutes, started)
    history = History()
    callbacks = [clock, history, SaveBestModel(folder, clock, resume), PeriodicCheckpoint(checkpoint)]
    trainer = build_trainer(recipe, name, folder, callbacks)
    device = auxiliary_device(trainer)

    datamodule = build_datamodule(recipe, data, from_checkpoint, device)
    retained = None if from_checkpoint else apply_retain(recipe, datamodule)
    if retained:
        recipe = retained
        datamodule = build_datamodule(recipe, data, from_checkpoint, device)
    hashes = hash_samples(datamodule)
    if resume:
        check_same_data(folder, datamodule.root, hashes)
    summary = datamodule.summary()  # faults in the data surface here, before the folder is touched

    model, recipe = build_model(recipe, name, datamodule, from_checkpoint)
    if from_checkpoint and (checkpoint_info.classes, checkpoint_info.bands) != (model.info.classes, model.info.bands):
        raise ZooError(
            f"{data}: is described with other classes or bands than {folder} began with. Leave out --dataset, or "
            f"start a new run with --from {folder}."
        )

    # The teachers go first, as they copy or hook the model before another callback compiles it.
    all_callbacks: list[lightning.Callback] = trainer.callbacks  # type: ignore[attr-defined]
    if recipe.teacher:
        all_callbacks.insert(0, Distillation(recipe.teacher))
    if recipe.mean_teacher:
        all_callbacks.insert(0, Averaging(recipe.mean_teacher))
    if is_first_process():
        if trainer.progress_bar_callback:
            print(summary, end="\n\n", file=sys.stderr)
        save_metadata = partial(write_metadata, folder, recipe, datamodule.stored_description, hashes)
        if resume:  # settings that may yet be refused must not get into the run's recipe
            all_callbacks.append(OnFirstCheckpoint(save_metadata))
        else:
            save_metadata()

    try:
        trainer.fit(model, datamodule, ckpt_path=checkpoint if from_checkpoint else None, weights_only=True)
    except TrainingInterruptedError:
        return None
    except MisconfigurationException as error:
        raise ZooError(f"{name}: Lightning refuses the settings ({first_line(error)}). Correct them.") from error
    trainer.strategy.barrier()
    if not trainer.is_global_zero:
        return cast(Segmenter, model.eval())  # on another machine, the folder need not exist

    best = load(folder)
    if not history.curves["loss"]:  # forked or spawned processes did the training
        history.load_state_dict(open_checkpoint(checkpoint, "meta")["callbacks"][history.state_key])
    write_report(folder / REPORT_FILE, best, datamodule, history.curves, summary, device)
    return best


def _read_checkpoint(checkpoint: Path, recipe: Recipe) -> tuple[ModelInfo, Recipe]:
    """Return the info of a checkpoint's model, and the recipe with which to resume from it."""
    state = open_checkpoint(checkpoint, "meta", f"Start a new run --from {checkpoint.parents[1]}.")
    info = ModelInfo.parse(state["info"], checkpoint)
    arguments = upgrade_arguments(recipe.arguments, state["state_dict"])
    return info, drop_deleted_teacher(recipe).with_values(arguments=arguments)


def _check_source_models(recipe: Recipe, folder: Path) -> None:
    """Refuse a teacher that does not exist, and a run that would overwrite a model that it learns from."""
    if recipe.teacher:
        resolve(recipe.teacher.model)  # it may not be loaded until hours into the run
    overwritten = (folder.resolve(), (folder / CHECKPOINT_FILE).resolve())
    for source in (recipe.start_from, recipe.pretrained_encoder, recipe.replace_encoder, *recipe.teacher_models):
        is_local = isinstance(source, str) and Path(source).exists()
        if is_local and Path(resolve(str(source))).resolve() in overwritten:
            raise ZooError(f"{folder}: is also an input, as the run learns from {source}. Choose another folder.")


def _fit_seeds(
    source: PathLike,
    data: PathLike,
    folder: Path,
    seeds: Sequence[int] | None,
    resume: bool,
    overwrite: bool,
    settings: dict[str, Any],
) -> Segmenter:
    """Train into a subfolder for each seed, record their validation scores, and return the best model."""
    if "seed" in settings:
        raise ZooError("--seed and --seeds exclude each other. Give one of them.")
    seeds = _resolve_seeds(folder, seeds, resume, overwrite)
    read_recipe(source, settings)  # a faulty recipe must leave the folder as it was
    if is_first_process():
        with guarded_write(folder):
            folder.mkdir(parents=True, exist_ok=True)
            write_text(folder / SEEDS_FILE, dump_yaml(Seeds(seeds=seeds).model_dump()))
            (folder / RECORD_FILE).unlink(missing_ok=True)

    runs = [seed_folder(folder, seed) for seed in seeds]
    if resume and is_run(runs[0]):
        source = runs[0] / RECIPE_FILE  # as in any resumed run, the stored recipe counts
    model = None
    for seed, run in zip(seeds, runs, strict=True):
        # A seed with another recipe than the first is left over from runs that were being overwritten.
        resume_run = resume and is_run(run) and _read_seedless_recipe(run) == _read_seedless_recipe(runs[0])
        is_finished = resume_run and (run / REPORT_FILE).is_file() and not has_unfinished_replacement(run)
        if not is_finished:
            log.info("Seed %d, into %s", seed, run)
            model = _fit_once(source, data, run, resume_run, not resume_run, settings | {"seed": seed})
    if model and not is_first_process():
        return model

    _, recipe = read_recipe(runs[0] / RECIPE_FILE, {})
    if recipe.model and registry.is_import_path(recipe.model):
        trust(recipe.model)  # no seed may have run in this process
    val_scores = [read_config(run).info.scores.get("val") for run in runs]
    if all(val_scores) and not recipe.data.folders:
        evaluations = [run_evaluation(run, data, run / DESCRIPTION_FILE, "val") for run in runs]
        make_seeds_record(evaluations, seeds, folder.resolve().name).write(folder / RECORD_FILE)
    else:
        warn(f"{data}: has no one validation split to record. Use `zoo evaluate --model {folder} --record`.")
    monitored = [monitored_score(scores) if scores else 0 for scores in val_scores]
    return load(runs[monitored.index(max(monitored))])


def _resolve_seeds(folder: Path, requested: Sequence[int] | None, resume: bool, overwrite: bool) -> list[int]:
    """Return the seeds to train, which on resuming include the folder's own. Refuse a folder that is in use."""
    stored = read_seeds(folder)
    seeds = Seeds.parse({"seeds": list(stored if requested is None else requested)}, "--seeds").seeds
    if resume:
        if overwrite or not stored:
            raise ZooError(
                f"{folder}: --resume takes a folder of seeds, and no --overwrite. Leave it out to start anew."
            )
        return list(dict.fromkeys([*stored, *seeds]))
    if is_first_process() and not (stored and overwrite) and _holds_runs(folder):
        advice = "Carry on with --resume, replace it with --overwrite, or choose" if stored else "Choose"
        raise ZooError(f"{folder}: is not empty. {advice} a new folder.")
    return seeds


def _holds_runs(folder: Path) -> bool:
    """Return whether the folder holds more than `seeds.yaml`, which is all that a run that failed at once leaves."""
    return not is_empty_folder(folder) and any(
        path.name != SEEDS_FILE and not is_empty_folder(path) for path in folder.iterdir()
    )


def _read_seedless_recipe(run: Path) -> dict[str, Any]:
    _, recipe = read_recipe(run / RECIPE_FILE, {})
    return recipe.model_dump(exclude={"seed": True, "data": {"dataset"}})


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, and its warnings about things that a recipe's user cannot change."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = {logger: logger.level for logger in loggers}
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*(exists and is not empty|LeafSpec|length of `list`|Grad strides)")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
