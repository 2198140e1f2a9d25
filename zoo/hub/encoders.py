"""`pretrained_encoder`: filling a model's encoder from ImageNet, another project's checkpoint or one of our models."""

import argparse
import inspect
import os
import pickle
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import timm
import torch
from pydantic import FiniteFloat, PositiveFloat
from safetensors import SafetensorError
from torch import Tensor, nn

from zoo.geo.sensors import SENTINEL_2
from zoo.hub.config import CONFIG_FILE, WEIGHTS_FILE
from zoo.hub.loading import load
from zoo.hub.transfer import adapt_info, copy_encoder, inherit_terms, rearrange_bands, tensors_shaped_by, transfer
from zoo.nn.encoders import TimmEncoder, transformers_to_timm
from zoo.tasks.base import ZooModel, imagenet_statistics
from zoo.utils.errors import ZooError, first_line, format_list
from zoo.utils.info import RGB, default_bands
from zoo.utils.settings import Settings
from zoo.utils.text import read_json

SUFFIXES = (".safetensors", ".pth", ".pt", ".ckpt", ".bin", ".tar")
USUAL_FILES = ("model.safetensors", "pytorch_model.bin")
REMOTE_PATTERN = re.compile(r"(?:hf://)?(?P<repo>\w[\w.-]*/\w[\w.-]*)(?:@(?P<revision>[^/]+))?(?:/(?P<file>.+))?")
# ResNet-18 fills over half of a ResNet-34.
MIN_FILLED_SHARE = 0.75
# A checkpoint does not name its bands. These are the field's conventions, by their number.
USUAL_BANDS = {
    3: ["red", "green", "blue"],
    4: ["red", "green", "blue", "nir"],
    10: [band for band in SENTINEL_2.values() if band not in ("coastal", "nir09", "cirrus")],
    12: [band for band in SENTINEL_2.values() if band != "cirrus"],
    13: list(SENTINEL_2.values()),
}
Tensors = dict[str, Tensor]
EncoderSource = bool | str | os.PathLike | Mapping[str, Any] | None


class EncoderInput(Settings):
    """The input that another project's checkpoint was trained on: a recipe's `encoder_input`.

    Attributes:
        bands: Its bands, in order. By default those that are usual for their number.
        mean: What it subtracts from each of those bands, on the scale of 0..1. By default ImageNet's, as is `std`.
    """

    bands: list[str] | None = None
    mean: list[FiniteFloat] | None = None
    std: list[PositiveFloat] | None = None


def load_encoder(model: ZooModel, source: EncoderSource, expects: EncoderInput) -> None:
    """Fill a model's encoder from anything that `pretrained_encoder` takes, matching bands by name.

    What stays unfilled joins `model.optimization.never_frozen`, and the terms of a model of this zoo join its info.
    """
    path = _find_foreign_file(source) if isinstance(source, str | os.PathLike) else None
    if path and _is_our_weights_file(path):
        source, path = path.parent, None
    checkpoint = _read_checkpoint_file(path) if path else source
    is_our_checkpoint = path and isinstance(checkpoint, Mapping) and checkpoint.keys() >= {"hyper_parameters", "info"}

    model.mean, model.std = imagenet_statistics(model.info.bands)
    # Outside the pretrainable part, such as in a transformer's detail stem, only our own models have weights.
    unfilled = set(model.network.encoder.parameters()) - set(model.pretrainable.parameters())
    if isinstance(checkpoint, Mapping) and not is_our_checkpoint:
        missing = _fill_encoder(model, checkpoint, source if path else "The state dict", expects)
        unfilled |= {tensor for name, tensor in model.pretrainable.named_parameters() if name in missing}
    elif expects != EncoderInput():
        raise ZooError("encoder_input is for another project's checkpoint, and these weights know theirs. Remove it.")
    elif isinstance(source, str | os.PathLike):
        donor = load(path or source)
        copy_encoder(_with_bands(donor, model.info.bands), model, source)
        model.info = inherit_terms(model.info, donor.info)
        unfilled = _new_filters(model, donor.info.bands)
    else:
        _download_encoder(model)
        unfilled |= _new_filters(model, list(RGB))
    names = [name for name, tensor in model.named_parameters() if tensor in unfilled]
    model.optimization = model.optimization.model_copy(update={"never_frozen": names})


def _download_encoder(model: ZooModel) -> None:
    """Fill the encoder with its ImageNet or DINOv2 weights, which are for red, green and blue."""
    rgb_model = _with_bands(model, list(RGB))
    try:
        rgb_model.load_pretrained_encoder()
    except (OSError, RuntimeError) as error:
        raise ZooError(
            f"The pretrained encoder could not be fetched ({first_line(error)}). Check the network, or give "
            "pretrained_encoder a file of weights, or false to train from scratch."
        ) from error
    if rgb_model is not model:
        transfer(rgb_model, model)


def _with_bands(model: ZooModel, bands: list[str]) -> ZooModel:
    """Return the model if it has these bands, and otherwise a copy that is adapted to them."""
    if model.info.bands == bands:
        return model
    arguments: dict[str, Any] = model.arguments | {"in_channels": len(bands)}
    adapted = type(model)(**arguments)
    adapted.info = adapt_info(model.info, adapted.info, model.info.classes, bands)
    transfer(model, adapted)
    return adapted


def _new_filters(model: ZooModel, known_bands: list[str]) -> set[nn.Parameter]:
    """Return the encoder's first layers, if the model has bands that its weights never saw."""
    if set(model.info.bands) <= set(known_bands):
        return set()
    names = tensors_shaped_by(model, "in_channels")
    return {tensor for name, tensor in model.network.encoder.named_parameters("network.encoder") if name in names}


def _is_our_weights_file(path: Path) -> bool:
    return path.name == WEIGHTS_FILE and _is_our_config(path.with_name(CONFIG_FILE))


def _find_foreign_file(source: str | os.PathLike) -> Path | None:
    """Return the file of tensors that a path or a Hugging Face repository names, or None for a model of this zoo."""
    text, path = os.fspath(source), Path(source)
    if path.is_file():
        return path
    if path.is_dir():
        return None if _is_our_config(path / CONFIG_FILE) else path / _choose_file(os.listdir(path), text)  # noqa: PTH208
    remote = REMOTE_PATTERN.fullmatch(text)
    # With no hf://, a mistyped path must not be sent to the Hub as a repository's name.
    is_local = path.suffix.lower() in SUFFIXES or Path(text.partition("/")[0]).exists()
    if remote and (text.startswith("hf://") or not (is_local or remote["file"])):
        return _download(text, **remote.groupdict())
    if path.suffix.lower() in SUFFIXES:
        raise ZooError(f"{text}: there is no such file. Check its path.")
    return None


def _read_checkpoint_file(path: Path) -> Mapping[str, Any]:
    try:
        if path.suffix.lower() == ".safetensors":
            return safetensors.torch.load_file(path)
        # DINO and MAE store their command line beside the weights. It is a plain record, with no code.
        with torch.serialization.safe_globals([argparse.Namespace]):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ZooError(
            f"{path}: holds more than tensors and plain values, and code in a file is never run. If you trust it, "
            "load it yourself and save its state_dict alone."
        ) from error
    except (RuntimeError, EOFError, KeyError, IndexError, ValueError, SafetensorError) as error:
        raise ZooError(f"{path}: is damaged, or no checkpoint ({first_line(error):.80}). Copy it again.") from error
    if not isinstance(content, Mapping):
        raise ZooError(f"{path}: holds a {type(content).__name__}, and no named tensors. Save a state_dict.")
    return content


def _named_tensors(content: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """Yield all tensors of nested dicts, under their keys joined by dots."""
    for key, value in content.items():
        if isinstance(value, Tensor):
            yield f"{prefix}{key}", value
        elif isinstance(value, Mapping):
            yield from _named_tensors(value, f"{prefix}{key}.")


def _is_our_config(path: Path) -> bool:
    content = read_json(path, "Copy it again.") if path.is_file() else {}
    return isinstance(content, dict) and content.keys() >= {"arguments", "sha256"}


def _choose_file(names: list[str], source: str) -> str:
    for name in USUAL_FILES:
        if name in names:
            return name
    candidates = sorted(name for name in names if name.endswith(SUFFIXES))
    if len(candidates) != 1:
        found = f"several files of weights ({format_list(candidates)})" if candidates else "no file of weights"
        raise ZooError(f"{source}: holds {found}. Name one, as in hf://user/repo/weights.pth or folder/weights.pth.")
    return candidates[0]


def _download(source: str, repo: str, revision: str | None, file: str | None) -> Path | None:
    from huggingface_hub import HfApi, errors, hf_hub_download

    from zoo.hub.remote import check_repo_id, endpoint, hub_errors  # the Hub's client is slow to import

    def fetch(name: str) -> Path | None:
        with hub_errors(source, repo):
            try:
                return Path(hf_hub_download(repo, name, revision=revision, endpoint=endpoint()))
            except errors.EntryNotFoundError as error:
                if isinstance(error, errors.LocalEntryNotFoundError) and name != CONFIG_FILE:
                    raise
        return None

    check_repo_id(repo, source)
    config = fetch(CONFIG_FILE) if file in (None, WEIGHTS_FILE) else None
    if not file:
        if config and _is_our_config(config):
            return None
        usual = fetch(USUAL_FILES[0])
        if usual:
            return usual
        with hub_errors(source, repo):
            names = HfApi(endpoint()).list_repo_files(repo, revision=revision)
        file = _choose_file(names, source)
    path = fetch(file)
    if path is None:
        raise ZooError(f"{source}: the repository has no {file}. Check its name.")
    return path


def _fill_encoder(model: ZooModel, checkpoint: Mapping[str, Any], source: object, expects: EncoderInput) -> list[str]:
    """Copy the part of a checkpoint that fits the model's encoder best, and say how much that was.

    Returns:
        The names in `model.pretrainable` of the tensors that were not filled, or not for all bands.
    """
    state = model.pretrainable.state_dict()
    wanted = [name for name in state if not name.endswith("num_batches_tracked")]
    tensors = dict(_named_tensors(checkpoint))
    prefix, matched = _best_match(model, tensors, wanted)
    missing = [name for name in wanted if name not in matched]
    if not matched or len(matched) < MIN_FILLED_SHARE * len(wanted):
        raise ZooError(
            f"{source}: fills only {len(matched)} of the encoder's {len(wanted)} tensors. It has "
            f"{format_list(list(tensors), 2)}, and lacks {format_list(missing, 2)} in that shape. Set `encoder` to the "
            "architecture that it was trained as."
        )
    notes = [f"{source}: filled {len(matched)} of the encoder's {len(wanted)} tensors"]
    if prefix:
        notes.append(f"from those under {prefix.rstrip('.')}")
    if missing:
        notes.append(f"and not {format_list(missing, 3)}")

    stem, ours = _stem_name(model), model.info.bands
    band_count = matched[stem].shape[1] if stem in matched else len(expects.bands or ours)
    theirs = _checkpoint_bands(band_count, ours, expects)
    if stem in matched and theirs != ours:
        matched[stem] = rearrange_bands(matched[stem].float(), state[stem], theirs, ours)
        shared = [band for band in ours if band in theirs]
        notes.append(f"with the filters of {', '.join(shared) or 'the mean'} of its {len(theirs)} bands")
        if shared != ours:
            missing.append(stem)
    model.pretrainable.load_state_dict(matched, strict=False)
    for buffer, values in ((model.mean, expects.mean), (model.std, expects.std)):
        if values:
            given = buffer.new_tensor(values).view(1, -1, 1, 1)
            buffer.copy_(rearrange_bands(given, buffer, theirs, ours, is_statistic=True))
    print(", ".join(notes) + ".", file=sys.stderr)
    return missing


def _best_match(model: ZooModel, tensors: Tensors, wanted: list[str]) -> tuple[str, Tensors]:
    """Return the prefix under which most of the `wanted` tensors are found in their shape, and those, by our names."""
    state = model.pretrainable.state_dict()
    our_names = {_plain_name(name): name for name in wanted}
    convert, stem = _timm_converter(model), _stem_name(model)
    best_prefix, best = "", Tensors()
    for prefix in _prefixes(tensors, len(wanted) // 4):
        part = {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}
        matched = {}
        for name, tensor in convert(transformers_to_timm(part)).items():
            target = our_names.get(_plain_name(name))
            # The stem may have filters for another number of bands.
            fits_stem = target == stem and tensor.ndim == 4 and tensor[:, 0].shape == state[stem][:, 0].shape
            if target and (fits_stem or tensor.shape == state[target].shape):
                matched[target] = tensor
        if len(matched) > len(best):
            best_prefix, best = prefix, matched
    return best_prefix, best


def _checkpoint_bands(count: int, ours: list[str], expects: EncoderInput) -> list[str]:
    """Return the names of a checkpoint's `count` bands: as given, as usual for that number, or else as ours."""
    for key, values in expects:
        if values and len(values) != count:
            raise ZooError(f"encoder_input.{key} has {len(values)} entries. Give one for each of its {count} bands.")
    if expects.bands:
        return expects.bands
    usual = USUAL_BANDS.get(count) or [f"unnamed{number}" for number in range(count)]
    has_names_to_match = ours != default_bands(len(ours)) and not set(ours).isdisjoint(usual)
    return usual if has_names_to_match or count != len(ours) else ours


def _plain_name(name: str) -> str:
    """Undo what timm's feature extractors do to names: they wrap a `model`, or flatten `layers.0` to `layers_0`."""
    return re.sub(r"_(\d+)\.", r".\1.", re.sub(r"^(model\.)+", "", name))


def _prefixes(tensors: Mapping[str, Tensor], min_tensors: int) -> Iterator[str]:
    """Yield the prefixes that may hold the encoder, such as `state_dict.module.encoder_q.`, the likeliest first."""
    counts = Counter(name[: dot.end()] for name in tensors for dot in re.finditer(r"\.", name))
    prefixes = [prefix for prefix, count in counts.items() if count >= min_tensors]
    # Of twins, DINO's authors use the teacher, and MoCo's the query encoder.
    yield from sorted(["", *prefixes], key=lambda prefix: not re.search("teacher|encoder_q", prefix))


def _stem_name(model: ZooModel) -> str:
    """Return the name of the first convolution's weight, which has a filter for each band."""
    return next((name for name, weight in model.pretrainable.named_parameters() if weight.ndim == 4), "")


def _timm_converter(model: ZooModel) -> Callable[[Tensors], Tensors]:
    """Return timm's own converter of such checkpoints, which renames their tensors and resizes embeddings."""
    encoder = model.network.encoder
    if not isinstance(encoder, TimmEncoder):
        return dict
    family = inspect.getmodule(timm.model_entrypoint(encoder.name))
    read = getattr(family, "checkpoint_filter_fn", None)
    if read is None:
        return dict
    whole = encoder.create_classifier()

    def convert(tensors: Tensors) -> Tensors:
        with suppress(AttributeError, AssertionError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
            return read(dict(tensors), whole)
        return tensors  # of another architecture, so few will fit

    return convert
