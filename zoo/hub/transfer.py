"""Transferring trained weights to other classes and bands."""

import re
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from zoo.tasks.base import ZooModel
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.utils.errors import ZooError
from zoo.utils.info import ModelInfo

NORMALIZATION_BUFFERS = ("mean", "std")
EARLIER_TERMS = "Earlier weights:"


def adapt_info(
    trained: ModelInfo, fresh: ModelInfo, classes: Sequence[str] | None, bands: Sequence[str] | None
) -> ModelInfo:
    """Adapt a `trained` model's info to new classes and bands. `fresh` is the new model's placeholder info."""
    if classes is None:
        classes = trained.classes if len(trained.classes) == len(fresh.classes) else fresh.classes
    if bands is None:
        count = len(fresh.bands)
        added = [f"band{number + 1}" for number in range(len(trained.bands), count)]
        is_now_grey = count == 1 and len(trained.bands) > 1
        bands = fresh.bands if is_now_grey else trained.bands[:count] + added
    same_classes = list(classes) == trained.classes
    if same_classes and list(bands) == trained.bands:
        return trained
    colors = trained.colors if same_classes else fresh.colors
    ranges = trained.value_range if list(bands) == trained.bands else None
    return trained.replace(
        classes=classes, colors=colors, bands=bands, value_range=ranges, objects={}, scores={}, summary="", limits=""
    )


def inherit_terms(info: ModelInfo, earlier: ModelInfo) -> ModelInfo:
    """Add the credit and the terms of a model whose weights or answers this one learns from."""
    credit = join_terms(info.data_credit, earlier.data_credit)
    terms = join_terms(info.license, earlier.license)
    return info.replace(data_credit=credit, license=terms)


def join_terms(current: str, earlier: str) -> str:
    """Return the current text, followed by whatever the earlier one adds to it."""
    # A text of several datasets has a piece for each, which begins with their names in brackets.
    pieces = [piece.strip() for piece in re.split(rf"{EARLIER_TERMS}|(?=\[[^\]]+\] )", earlier)]
    added = [piece for piece in pieces if re.sub(r"^\[[^\]]+\] ", "", piece) not in current]
    if added and added == list(filter(None, pieces)):
        return f"{current} {EARLIER_TERMS} {earlier}".strip()  # terms are quoted whole where they can be
    marker = [EARLIER_TERMS] if added and EARLIER_TERMS not in current else []
    return " ".join([current, *marker, *added]).strip()


def has_object_head(model: ZooModel) -> bool:
    return getattr(model, "object_head", None) is not None


def transfer(trained: ZooModel, model: ZooModel) -> None:
    """Copy into `model` all of `trained` that does not depend on the classes or bands in which they differ."""
    old, new = trained.state_dict(), model.state_dict()
    head = tensors_shaped_by(trained, "num_classes") if trained.info.classes != model.info.classes else set()
    stem = tensors_shaped_by(trained, "in_channels") if trained.info.bands != model.info.bands else set()
    if trained.hparams.get("objects") != model.hparams.get("objects"):
        head |= {name for name in new if name.startswith("object_head.classifier.")}
        model.info = model.info.replace(objects={})
    old_words = trained.word_rows if isinstance(trained, CaptioningSegmenter) else {}
    new_words = model.word_rows if isinstance(model, CaptioningSegmenter) else {}
    for name, tensor in new.items():
        if name in head or _is_in_absent_part(trained, name):
            continue
        if name in new_words:
            rows = dict(zip(old_words[name], old[name], strict=True))
            new[name] = torch.stack([rows.get(word, row) for word, row in zip(new_words[name], tensor, strict=True)])
        elif name in stem and old[name].ndim > 1 and old[name].shape[1] == len(trained.info.bands):
            new[name] = rearrange_bands(
                old[name], tensor, trained.info.bands, model.info.bands, name in NORMALIZATION_BUFFERS
            )
        elif name in old and old[name].shape == tensor.shape:
            new[name] = old[name]
        elif name not in stem:
            raise ZooError(f"The trained weights have no {name} to fit these arguments. Add weights=None.")
    model.load_state_dict(new)
    if trained.arguments != model.arguments:
        model.info = model.info.replace(scores={})


def copy_class_rows(trained: ZooModel, model: ZooModel, origins: Mapping[str, str]) -> None:
    """Start each class of `model` that is in `origins` from the head's row for that class of `trained`."""
    old, new = trained.state_dict(), model.state_dict()
    for name in tensors_shaped_by(trained, "num_classes") & new.keys():
        if old[name].shape[1:] == new[name].shape[1:] and len(new[name]) == len(model.info.classes):
            for label, origin in origins.items():
                new[name][model.info.classes.index(label)] = old[name][trained.info.classes.index(origin)]


def _is_in_absent_part(model: ZooModel, tensor_name: str) -> bool:
    """Return whether the tensor belongs to an optional part that this model lacks, such as an object head or a CRF."""
    part: object = model
    for name in tensor_name.split(".")[:-1]:
        part = getattr(part, name, False)
        if part is None:
            return True
    return False


def tensors_shaped_by(model: ZooModel, argument: str) -> set[str]:
    """Return the names of the tensors whose shape changes with this constructor argument."""
    other_count = model.hparams[argument] % 254 + 1  # any other valid number of classes or bands
    other = type(model)(**{**model.arguments, argument: other_count}).state_dict()
    return {name for name, tensor in model.state_dict().items() if tensor.shape != other.get(name, tensor).shape}


def rearrange_bands(
    old: Tensor, fresh: Tensor, old_bands: list[str], bands: list[str], is_statistic: bool = False
) -> Tensor:
    """Adapt a tensor with `old_bands` along dimension 1 to `bands`."""
    shared = [band for band in bands if band in old_bands]
    columns = []
    for index, band in enumerate(bands):
        if band in shared:
            columns.append(old[:, old_bands.index(band)])
        elif is_statistic:
            columns.append(fresh[:, index])
        elif shared:
            columns.append(torch.zeros_like(old[:, 0]))  # so the model starts out as it was trained
        else:
            columns.append(old.sum(dim=1) / len(bands))  # so it sees the new bands' mean as a grey picture
    return torch.stack(columns, dim=1)


def copy_encoder(trained: ZooModel, model: ZooModel, source: object) -> None:
    """Copy the encoder, its normalisation, and any frozen layers, which training could not fill. Bands must match."""
    tensors = trained.state_dict()
    frozen = {key.split(".")[1] for key, tensor in model.named_parameters() if not tensor.requires_grad}
    parts = (*NORMALIZATION_BUFFERS, *(f"network.{part}." for part in {"encoder", *frozen}))
    try:
        model.load_state_dict({key: tensors[key] for key in model.state_dict() if key.startswith(parts)}, strict=False)
    except (KeyError, RuntimeError):
        raise ZooError(f"{source}: has other layers. Set `encoder` and the other arguments to match.") from None
