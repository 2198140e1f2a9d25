"""Running a recipe into a run folder."""

import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import lightning
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from zoo.core.errors import ZooError, first_line
from zoo.core.files import PathLike
from zoo.hub.checkpoints import open_checkpoint
from zoo.hub.loading import load
from zoo.nn.devices import describe_device
from zoo.tasks.semantic import Segmenter
from zoo.training.callbacks import History, KeepBest
from zoo.training.folder import CHECKPOINT, RECIPE_FILE, REPORT_FILE, check_free, clear, is_run, record
from zoo.training.pacing import Checkpoints, Clock, InterruptionError
from zoo.training.recipe import read_recipe
from zoo.training.report import write_report
from zoo.training.start import starting_data, starting_model
from zoo.training.trainer import make_trainer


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
    **settings: Any,
) -> Segmenter:
    """Train a model, and return the one that did best on validation.

    Args:
        recipe: The name of a shipped recipe, such as "finetune", or the path of a YAML file.
        data: The dataset's folder.
        output: The run folder, which must be new or empty. `zoo.load` opens it afterwards.
        resume: Carry on from the last checkpoint of the run in `output`, with that run's own recipe.
        overwrite: Replace the run in `output`.
        **settings: Overrides of the recipe: `minutes=5`, `start_from="runs/earlier"`, `trainer={"devices": 2}`
            or `**{"data.batch_size": 4}`.

    Raises:
        KeyboardInterrupt: After Ctrl-C or SIGTERM, once the run is saved.
    """
    started, folder = time.monotonic(), Path(output)
    name, plan = read_recipe(recipe, settings)
    if resume:
        if overwrite or not is_run(folder):
            raise ZooError(f"{folder}: --resume takes a run's folder, and no --overwrite. Leave it out to start anew.")
        plan = read_recipe(folder / RECIPE_FILE, settings)[1]
    elif is_first_process():
        check_free(folder, overwrite)
    checkpoint = _readable(folder / CHECKPOINT) if resume else None

    lightning.seed_everything(plan.seed, verbose=False)
    clock, history = Clock(plan.minutes, started), History()
    keep_best = KeepBest(folder, clock, carry_on=resume)
    trainer = make_trainer(plan, name, folder, [clock, history, keep_best, Checkpoints(folder / CHECKPOINT)])
    datamodule = starting_data(plan, data, from_checkpoint=checkpoint is not None)
    summary = datamodule.summary()  # faults in the data surface here, before the folder is touched
    model, plan = starting_model(plan, name, datamodule, from_checkpoint=checkpoint is not None)
    model.info = model.info.replace(hardware=describe_device(trainer.strategy.root_device, trainer.world_size))
    if is_first_process():
        if trainer.progress_bar_callback:
            print(summary, end="\n\n", file=sys.stderr)
        if overwrite:
            clear(folder)
        record(folder, plan, datamodule.stored_description)

    try:
        trainer.fit(model, datamodule, ckpt_path=checkpoint, weights_only=True)
    except InterruptionError:
        raise KeyboardInterrupt(f"{folder} is saved. Add --resume to the same command to carry on.") from None
    except MisconfigurationException as error:
        raise ZooError(f"{name}: Lightning refuses the settings ({first_line(error)}). Correct them.") from error
    trainer.strategy.barrier()
    if not trainer.is_global_zero:
        return cast(Segmenter, model.eval())  # on another machine, the folder need not exist
    best = load(folder)
    write_report(folder / REPORT_FILE, best, datamodule, history.points, summary, str(trainer.strategy.root_device))
    return best


def is_first_process() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def _readable(checkpoint: Path) -> Path | None:
    """The checkpoint, or None if the run was killed before it had one."""
    if not checkpoint.is_file():
        return None
    open_checkpoint(checkpoint, "meta", f"Start a new run --from {checkpoint.parents[1]}.")
    return checkpoint
