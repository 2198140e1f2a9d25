"""Running a recipe into a run folder."""

import os
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from zoo.core.errors import ZooError, first_line
from zoo.core.files import PathLike, write_text
from zoo.core.settings import check_arguments
from zoo.core.text import dump_yaml
from zoo.data.datamodule import DataModule
from zoo.data.description import FILE_NAME
from zoo.hub.loading import build, load
from zoo.inference.hardware import describe_device, gains_from_bf16
from zoo.models.segmenter import Segmenter
from zoo.training.callbacks import CompileTraining, KeepBest, Progress
from zoo.training.distillation import Distillation
from zoo.training.recipe import Recipe, read_recipe

RECIPE_FILE = "recipe.yaml"
CHECKPOINT = Path("checkpoints", "last.ckpt")


def fit(recipe: PathLike, data: PathLike, output: PathLike, *, resume: bool = False, **settings: Any) -> Segmenter:
    """Train a model, and return the one that did best on validation.

    Args:
        recipe: The name of a shipped recipe, such as "scattnet_v2/dlrsd", or the path of a YAML file.
        data: The dataset's folder.
        output: The run folder, which must be new or empty. `zoo.load` opens it afterwards.
        resume: Carry on from the last finished epoch of the run in `output`, with that run's own recipe.
        **settings: Overrides of the recipe: `seed=1`, `trainer={"max_epochs": 5}` or `**{"data.batch_size": 4}`.
    """
    folder = Path(output)
    name, plan = read_recipe(recipe, settings)
    if resume:
        if not (folder / CHECKPOINT).is_file():
            raise ZooError(f"{folder}: has no checkpoint to resume from. Start the run in a new folder.")
        plan = read_recipe(folder / RECIPE_FILE, settings)[1]
    elif _is_first_process() and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise ZooError(f"{folder}: is not empty. Choose a new folder, or carry on with --resume.")

    lightning.seed_everything(plan.seed, verbose=False)
    datamodule = DataModule(data, seed=plan.seed, **dict(plan.data))
    trainer = _trainer(plan, name, folder)
    model = _model(plan, name, datamodule)
    model.info = model.info.replace(hardware=describe_device(trainer.strategy.root_device, trainer.world_size))
    # Faults in the data surface here, before the run folder exists.
    for split in ("train", "val"):
        if split == "train" or datamodule.samples[split]:
            datamodule.chips(split)
    if plan.pretrained_encoder and not resume:
        _load_encoder(model, name)
    if _is_first_process():
        stored = plan.model_dump(mode="json")
        stored["data"]["dataset"] = FILE_NAME
        write_text(folder / FILE_NAME, dump_yaml(datamodule.description.model_dump(mode="json", exclude_none=True)))
        write_text(folder / RECIPE_FILE, dump_yaml(stored))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)  # Lightning's tips on workers and logging
        warnings.filterwarnings("ignore", ".*(exists and is not empty|LeafSpec|length of `list` across ranks)")
        trainer.fit(model, datamodule, ckpt_path=folder / CHECKPOINT if resume else None, weights_only=True)
    trainer.strategy.barrier()
    return load(folder)


def _is_first_process() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))


def _model(plan: Recipe, name: str, datamodule: DataModule) -> Segmenter:
    description = datamodule.description
    counts = {"num_classes": len(description.classes), "in_channels": len(description.bands)}
    model = build(plan.model, plan.arguments | counts, name)
    model.info = model.info.replace(
        classes=description.class_names,
        colors=description.display_colors,
        bands=description.bands,
        resolution=description.resolution,
        summary=plan.summary,
        recipe=name,
        seed=plan.seed,
        dataset=description.name,
        data_credit=description.credit,
        license=description.terms,
    )
    model.loss, model.optimization, model.unscored_classes = plan.loss, plan.optimizer, description.unscored
    model.to(memory_format=torch.channels_last)
    return model


def _load_encoder(model: Segmenter, name: str) -> None:
    try:
        model.load_pretrained_encoder()
    except (OSError, RuntimeError) as error:
        raise ZooError(
            f"{name}: the pretrained encoder could not be fetched ({first_line(error)}). "
            "Check the network, or train from scratch with --pretrained_encoder false."
        ) from error


def _trainer(plan: Recipe, name: str, folder: Path) -> lightning.Trainer:
    check_arguments(lightning.Trainer, plan.trainer, f"{name}: trainer")
    options: dict[str, Any] = {
        "default_root_dir": folder,
        "logger": CSVLogger(folder, name="logs"),
        "devices": 1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "precision": "auto",
        **plan.trainer,
    }
    if options["precision"] == "auto":
        on_gpu = torch.cuda.is_available() and options.get("accelerator") != "cpu"
        options["precision"] = "bf16-mixed" if gains_from_bf16(torch.device("cuda" if on_gpu else "cpu")) else "32-true"
    if "max_epochs" not in options and "max_steps" not in options:
        raise ZooError(f"{name}: the run has no end. Set trainer.max_epochs or trainer.max_steps.")
    checkpoint = ModelCheckpoint(
        folder / CHECKPOINT.parent, CHECKPOINT.stem, enable_version_counter=False, save_on_train_epoch_end=True
    )
    progress = [Progress()] if options.get("enable_progress_bar", True) else []
    compiler = [CompileTraining()] if plan.compile else []
    teacher = [Distillation(plan.teacher)] if plan.teacher else []
    options["callbacks"] = [KeepBest(folder), checkpoint, *progress, *teacher, *compiler, *options.get("callbacks", [])]
    try:
        return lightning.Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ZooError(
            f"{name}: Lightning refuses the trainer settings ({first_line(error)}). Correct them."
        ) from error
