"""Building the DataModule and the model that a run starts with, and adapting its recipe to the starting weights."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from zoo import registry
from zoo.data.config import DatasetConfig, LabelClass
from zoo.data.datamodule import DataModule
from zoo.data.labels.classes import outside_index
from zoo.hub.catalog import resolve
from zoo.hub.config import CONFIG_FILE, Config, read_config
from zoo.hub.encoders import load_encoder
from zoo.hub.loading import build, load
from zoo.hub.transfer import copy_class_rows, inherit_terms
from zoo.inference.resolution import SLACK, max_pixel_size
from zoo.nn.encoders import default_decoder_widths
from zoo.tasks.base import ZooModel
from zoo.tasks.semantic import SemanticSegmenter
from zoo.training.pseudo_labels import PseudoLabeller, warn_of_unmatched_patterns
from zoo.training.recipe import Recipe
from zoo.training.teachers import Teacher
from zoo.utils.errors import ZooError, format_list, suggest_name, warn
from zoo.utils.files import PathLike
from zoo.utils.info import ModelInfo
from zoo.utils.names import canonical_name

log = logging.getLogger(__name__)

RARE_CLASS_FRACTION = 0.02  # of the labelled pixels


def build_datamodule(recipe: Recipe, root: PathLike, from_checkpoint: bool, device: str = "auto") -> DataModule:
    """Build the run's DataModule, with its pseudo-labeller and the starting model's classes, which sets may name."""
    starting_classes = []
    if recipe.start_from and not from_checkpoint:
        info = _read_saved_config(recipe.start_from).info
        for name, color in zip(info.classes, info.colors, strict=True):
            starting_classes.append(LabelClass(name=name, display=color))
    datamodule = DataModule(root, seed=recipe.seed, **dict(recipe.data))
    datamodule.starting_classes = starting_classes
    datamodule.draws_unlabelled = recipe.mean_teacher is not None
    datamodule.has_teacher = recipe.teacher is not None
    if recipe.pseudo_labels:
        datamodule.labeller = PseudoLabeller(recipe.pseudo_labels, device)
        sources = [source for source in datamodule.sources if source.labeller]
        image_ids = [sample.id for source in sources for sample in (*source.samples["train"], *source.unlabelled)]
        warn_of_unmatched_patterns(recipe.pseudo_labels, image_ids)
    return datamodule


def build_model(recipe: Recipe, name: str, datamodule: DataModule, from_checkpoint: bool) -> tuple[ZooModel, Recipe]:
    """Build the model for this data. Also return the recipe with its model and arguments filled in.

    Args:
        name: The recipe's name.
        from_checkpoint: Load no weights, since a checkpoint is going to replace them.
    """
    config = datamodule.description
    pretrained = _read_saved_config(recipe.start_from) if recipe.start_from and not from_checkpoint else None
    model_class = _resolve_model_class(recipe, pretrained, name)
    classes = config.class_names if issubclass(model_class, SemanticSegmenter) else None
    arguments = model_class.arguments_for(datamodule) | recipe.arguments
    data_arguments = {"in_channels": len(config.bands)}
    if classes:
        data_arguments["num_classes"] = len(classes)

    model: ZooModel
    if pretrained:
        model = load(str(recipe.start_from), classes=classes, bands=config.bands, **arguments)
        if recipe.start_classes is not None:
            _copy_head_rows(model, str(recipe.start_from), recipe.start_classes, name)
        if set(config.bands) != set(pretrained.info.bands):
            recipe = recipe.with_optimizer(frozen_blocks=0)  # the first blocks have to learn the new bands
    else:
        model = build(str(recipe.model), arguments | data_arguments, name)
        model.info = model.info.replace(bands=config.bands)

    encoder_weights = recipe.replace_encoder if pretrained else recipe.pretrained_encoder
    if encoder_weights and not from_checkpoint:
        load_encoder(model, encoder_weights, recipe.encoder_input)
        never_frozen = sorted({*recipe.optimizer.never_frozen, *model.optimization.never_frozen})
        recipe = recipe.with_optimizer(never_frozen=never_frozen)

    # A checkpoint has its own info, and a teacher may be gone by the time that a run resumes.
    ancestors = [] if from_checkpoint else [model.info, *map(_read_teacher_info, recipe.teacher_models)]
    model.info = _describe_run(model.info, recipe, name, config, classes)
    for ancestor in ancestors:
        model.info = inherit_terms(model.info, ancestor)

    _check_class_names(recipe.loss.gaps_of, model.info.classes, f"{name}: loss.gaps_of")
    model.set_training_options(**_training_options(recipe, name, datamodule, is_semantic=bool(classes)))

    resolved = recipe.with_values(
        model=registry.name_of(type(model)),
        arguments={key: value for key, value in model.arguments.items() if key not in data_arguments},
    )
    start_folder = _find_start_folder(recipe)
    if start_folder:
        resolved = resolved.with_values(start_from=str(start_folder))
    if isinstance(recipe.pretrained_encoder, dict):
        resolved = resolved.with_values(pretrained_encoder="a state dict, which was not stored")
    if datamodule.sources[0].description.class_names != config.class_names:  # they may be the starting model's
        resolved = resolved.with_values(data=recipe.data.model_copy(update={"classes": config.classes}))
    return model, resolved


def _resolve_model_class(recipe: Recipe, pretrained: Config | None, name: str) -> type[ZooModel]:
    model_name = pretrained.model if pretrained else recipe.model
    if not model_name:
        raise ZooError(f"{name}: names no model. Set `model`, or give --from.")
    if recipe.model not in (None, model_name):
        raise ZooError(f"{recipe.start_from}: is no {recipe.model}, which {name} trains. Use the recipe `finetune`.")
    try:
        model_class = registry.model_class(model_name)
    except ZooError as error:
        raise ZooError(f"{name}: {error}") from None
    if not recipe.model and not issubclass(model_class, SemanticSegmenter):
        raise ZooError(
            f"{recipe.start_from}: maps no classes, as {name} needs. Use the recipe `{model_name}/finetune`."
        )
    return model_class


def _copy_head_rows(model: ZooModel, source: str, start_classes: Mapping[str, str], name: str) -> None:
    """Start each class from the source's row of the same name, or of the name that `start_classes` gives it."""
    trained = load(source)
    _check_class_names(start_classes.keys(), model.info.classes, f"{name}: start_classes")
    _check_class_names(start_classes.values(), trained.info.classes, f"{name}: start_classes")
    shared = {label: label for label in model.info.classes if label in trained.info.classes}
    copy_class_rows(trained, model, shared | dict(start_classes))


def _check_class_names(names: Iterable[str], classes: list[str], source: str) -> None:
    for name in names:
        if name not in classes:
            raise ZooError(f"{source} names {name!r}, which is no class of the model. {suggest_name(name, classes)}")


def _describe_run(
    info: ModelInfo, recipe: Recipe, name: str, config: DatasetConfig, classes: list[str] | None
) -> ModelInfo:
    """Return `info` with the classes, imagery and provenance of this run."""
    resolution, resolution_range = config.resolution, None
    if recipe.data.resolution_range:
        resolution, coarsest = recipe.data.resolution_range
        if resolution < coarsest:
            resolution_range = recipe.data.resolution_range
    start_folder = _find_start_folder(recipe)
    class_fields = {"classes": classes, "colors": config.display_colors} if classes else {}
    return info.replace(
        **class_fields,
        bands=config.bands,
        value_range=config.ranges,
        scale_offset=config.scale_offset if config.ranges else None,
        resolution=resolution,
        resolution_range=resolution_range,
        summary=recipe.summary,
        limits=recipe.limits,
        scores={},
        recipe=name,
        seed=recipe.seed,
        started_from=start_folder.name if start_folder else recipe.start_from or "",
        dataset=config.name,
        data_credit=config.credit,
        license=f"{recipe.terms} {config.terms}".strip(),
    )


def _training_options(recipe: Recipe, name: str, datamodule: DataModule, is_semantic: bool) -> dict[str, Any]:
    chips = datamodule.chips("train")
    options = {
        "lr": recipe.optimizer.lr,
        "optimization": recipe.optimizer,
        "loss": recipe.loss,
        "class_weights": recipe.loss.class_weights(chips.class_counts()),
        "unscored_classes": datamodule.description.unscored,
    }
    if not chips.boxes:
        return options
    if not is_semantic:
        raise ZooError(f"{datamodule.root}: has boxes, and {name} learns from masks. Make them with `zoo masks`.")
    return options | {"box_supervision": recipe.boxes, "background": outside_index(datamodule.description)}


def _find_start_folder(recipe: Recipe) -> Path | None:
    """Return `start_from` as an absolute path if it is a saved model's folder, and not a model's name."""
    if recipe.start_from is None or recipe.start_from in registry.entries():
        return None
    folder = Path(recipe.start_from)
    return folder.resolve() if (folder / CONFIG_FILE).exists() else None


def _read_saved_config(source: str) -> Config:
    return read_config(Path(resolve(source)))


def _read_teacher_info(source: str) -> ModelInfo:
    path = Path(resolve(source))
    return load(path).info if path.is_file() else read_config(path).info


def apply_encoder_override(recipe: Recipe, settings: Mapping[str, Any], start_from: str | None) -> Recipe:
    """If the user's `settings` ask for another encoder than the starting model's, train a new network of its kind.

    Args:
        start_from: The model that the recipe starts from, even if the settings have removed it.
    """
    encoder = recipe.arguments.get("encoder")
    has_new_weights = bool(settings.get("pretrained_encoder"))
    if not start_from or recipe.replace_encoder or not (isinstance(encoder, str) or has_new_weights):
        return recipe
    saved = _read_saved_config(start_from)
    from_data = ("num_classes", "in_channels", "objects")
    arguments = {key: value for key, value in saved.arguments.items() if key not in from_data}
    is_new_architecture = bool(encoder) and _architecture(encoder) != _architecture(arguments.get("encoder"))
    if recipe.model not in (None, saved.model) or not (is_new_architecture or has_new_weights):
        return recipe

    if is_new_architecture:
        arguments.pop("detail_blocks", None)
        if arguments.get("decoder_widths"):
            arguments["decoder_widths"] = default_decoder_widths(str(encoder))
    weights = recipe.pretrained_encoder if "pretrained_encoder" in settings else True
    if not weights:
        recipe = recipe.with_optimizer(frozen_blocks=0, frozen_encoder=False)
    log.info("With another encoder, the run keeps none of the weights of %s.", start_from)
    return recipe.with_values(
        model=saved.model, arguments=arguments | recipe.arguments, start_from=None, pretrained_encoder=weights
    )


def _architecture(encoder: object) -> str:
    """Strip the tag of the weights from a timm name, as in `resnet18.a1_in1k`."""
    return str(encoder).partition(".")[0]


def apply_retain(recipe: Recipe, datamodule: DataModule) -> Recipe | None:
    """Resolve the `retain` section, so that the run keeps the starting model's classes, colours, head and pixel size.

    Return None if it does not apply, as when the data has boxes, or a class that the starting model lacks.
    """
    retain, start_from = recipe.retain, recipe.start_from
    if not retain or not start_from or recipe.teacher or recipe.start_classes or datamodule.is_joined:
        return None
    info = _read_saved_config(start_from).info
    config = datamodule.description
    model_names = {name: canonical_name(name, info.classes) for name in config.class_names}
    if not set(model_names.values()) <= set(info.classes):
        return None
    chips = datamodule.chips("train")
    if chips.boxes:
        return None
    log.info("The classes are those of %s, so the run keeps them all. For a new head: --retain null", start_from)

    unscored = {model_names[name] for name in config.unscored}
    classes = [
        LabelClass(name=name, display=color, scored=name not in unscored)
        for name, color in zip(info.classes, info.colors, strict=True)
    ]
    data: dict[str, object] = {"classes": classes, "resolution": _retained_pixel_sizes(info, config.resolution)}
    respelt = {name: [model_name] for name, model_name in model_names.items() if name != model_name}
    if respelt:
        data["stands_for"] = respelt
    recipe = recipe.with_values(retain=None, data=recipe.data.model_copy(update=data))
    if not set(info.bands) <= set(config.bands):
        return recipe  # the model's predictions are of no use on other bands

    pixel_counts = dict(zip(model_names.values(), chips.class_counts().tolist(), strict=True))
    _warn_of_rare_classes(info.classes, pixel_counts)
    if retain.teacher:
        source = str(_find_start_folder(recipe) or start_from)
        recipe = recipe.with_values(teacher=Teacher(model=source, classes=retain.teacher, yields_to_labels=True))
    optimizer = recipe.optimizer.scaled_to(recipe.optimizer.lr * retain.lr_factor)
    return recipe.with_values(optimizer=optimizer).with_optimizer(frozen_norms=1.0)


def _retained_pixel_sizes(info: ModelInfo, resolution: float | None) -> list[float] | None:
    """Return the model's range of pixel sizes, or None for imagery that `zoo predict` finds too coarse to resample."""
    if not info.pixel_sizes:
        return None
    if resolution and resolution > SLACK * max_pixel_size(info):
        return None
    return list(info.pixel_sizes)


def _warn_of_rare_classes(classes: list[str], pixel_counts: dict[str, int]) -> None:
    threshold = RARE_CLASS_FRACTION * sum(pixel_counts.values())
    rare = [name for name in classes if pixel_counts.get(name, 0) < threshold]
    if rare:
        warn(
            f"The labels show little or none of {format_list(rare, 8)}. The run keeps near to what the model knew of "
            "them, and cannot score them well. Look at them in a map of another place."
        )


def drop_deleted_teacher(recipe: Recipe) -> Recipe:
    """Let a run resume even if its starting model, which `retain` made its teacher, has been deleted since."""
    if not recipe.teacher or recipe.teacher.model != recipe.start_from:
        return recipe
    source = Path(recipe.teacher.model)
    if not source.is_absolute() or source.exists():
        return recipe
    warn(f"{source}: is gone, so the rest of the run learns from the labels alone.")
    return recipe.with_values(teacher=None)
