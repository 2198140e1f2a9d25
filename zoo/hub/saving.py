"""Writing a saved-model folder: the weights, as floats or int8, the config and the card.

PyTorch's own quantised tensors are deprecated, and safetensors cannot hold them.
"""

from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from zoo import registry
from zoo.hub.config import CARD_FILE, CONFIG_FILE, WEIGHTS_FILE, Config, checksum, incoming_weights_path, read_config
from zoo.hub.loading import SCALE_SUFFIX, dequantize, shipped_tensors
from zoo.tasks.base import ZooModel
from zoo.utils.errors import ZooError
from zoo.utils.files import guarded_write, scratch_folder, sync_files
from zoo.utils.text import escape_markdown

FOLDER_PLACEHOLDER = "path/to/this/folder"
# Smaller tensors, among them every stem and head, save little and cost the most accuracy.
MIN_QUANTIZED_VALUES = 10_000
MODEL_FILES = (CONFIG_FILE, WEIGHTS_FILE, CARD_FILE)


def render_card(config: Config) -> str:
    """Return a model's card, in Markdown."""
    info = config.info
    model_class = registry.model_class(config.model)
    minutes = info.training_minutes
    sizes = " to ".join(f"{size:g}" for size in sorted(set(info.pixel_sizes or ())))
    facts = {
        "Classes": ", ".join(info.classes),
        "Counts": ", ".join(info.objects),
        "Bands": ", ".join(info.bands),
        "Resolution": f"{sizes} m per pixel" if sizes else "",
        "Where it fails": info.limits,
        "Training data": info.dataset,
        "Data credit": info.data_credit,
        "Recipe": info.recipe,
        "Started from": info.started_from,
        "Seed": "" if info.seed is None else str(info.seed),
        "Training time": "" if minutes is None else f"{minutes:g} minutes on {info.hardware}",
        "Terms": info.license,
        "Citation": info.citation,
    }
    lines = [f"# {config.model}", ""]
    if info.summary:
        lines += [escape_markdown(info.summary), ""]
    lines += ["```python", "import zoo", "", f'model = zoo.load("{FOLDER_PLACEHOLDER}")']
    lines += [f"model.{call}" for call in model_class.usage]
    lines += ["```", "", *(f"- **{title}:** {escape_markdown(value)}" for title, value in facts.items() if value)]
    if info.scores:
        lines += ["", "| Split | Score | Value |", "| --- | --- | --- |"]
        lines += [
            f"| {escape_markdown(split)} | {escape_markdown(name)} | {value:.2f} |"
            for split, scores in info.scores.items()
            for name, value in scores.items()
        ]
    return "\n".join(lines) + "\n"


def quantize(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Store each large `weight` as int8, beside a float `weight:scale` for each output channel."""
    stored = dict(tensors)
    for name, tensor in tensors.items():
        if name.endswith("weight") and tensor.ndim > 1 and tensor.numel() >= MIN_QUANTIZED_VALUES:
            ranges = tensor.float().abs().amax(dim=tuple(range(1, tensor.ndim)), keepdim=True)
            scale = ranges.clamp(min=1e-12) / 127
            stored[name] = (tensor / scale).round().to(torch.int8)
            stored[name + SCALE_SUFFIX] = scale
    return stored


def write_model(model: ZooModel, folder: Path, int8: bool, overwrite: bool, shares: str | None = None) -> Path:
    """Write a model's files, as `zoo.save` does. Leave out the tensors of the shipped weights `shares` (`name:tag`)."""
    shared = shipped_tensors(shares)
    for name in MODEL_FILES:
        if (folder / name).exists() and not overwrite:
            raise ZooError(f"{folder / name}: exists. Choose another folder, or pass overwrite=True.")
    tensors = {
        name: tensor.detach().cpu().contiguous()
        for name, tensor in model.state_dict().items()
        if not name.startswith(model.training_only)
    }
    # A tensor is shared if it is equal now, or will be once it is rounded as the shipped one was.
    rounded = dequantize(quantize(tensors)) if shared and int8 else tensors
    for name in shared.keys() & tensors.keys():
        if shared[name].equal(tensors[name]) or shared[name].equal(rounded[name]):
            del tensors[name]
    weights = safetensors.torch.save(quantize(tensors) if int8 else tensors)
    config = Config(
        model=registry.name_of(type(model)),
        arguments=model.arguments,
        info=model.info,
        sha256=checksum(weights),
        shares=shares,
    )
    write_config(folder, config, weights)
    return folder


def write_config(folder: Path, config: Config, weights: bytes | None = None) -> None:
    """Write the config and the model card, and also the weights if they are given."""
    with scratch_folder(folder, folder) as staging, guarded_write(folder):
        if weights:
            (staging / WEIGHTS_FILE).write_bytes(weights)
        (staging / CARD_FILE).write_text(render_card(config), encoding="utf-8")
        left_out = None if config.shares else {"shares"}
        (staging / CONFIG_FILE).write_text(config.model_dump_json(indent=2, exclude=left_out) + "\n", encoding="utf-8")
        sync_files(staging)
        move_model(staging, folder)


def move_model(source: Path, folder: Path) -> None:
    """Move a model's files into `folder`, which loads at every moment, as its earlier model or as this one.

    The weights wait under a name of their own until their config is in place. After a kill, call this again.
    """
    if (source / CONFIG_FILE).exists():
        if (source / WEIGHTS_FILE).exists():
            (source / WEIGHTS_FILE).replace(incoming_weights_path(folder, read_config(source)))
        (source / CONFIG_FILE).replace(folder / CONFIG_FILE)
    if (source / CARD_FILE).exists():
        (source / CARD_FILE).replace(folder / CARD_FILE)
    incoming = incoming_weights_path(folder, read_config(folder))
    if incoming.exists():
        incoming.replace(folder / WEIGHTS_FILE)
    for abandoned in folder.glob(f"{WEIGHTS_FILE}.incoming-*"):
        abandoned.unlink()
