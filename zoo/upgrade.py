"""Bringing what earlier releases stored up to date, as it is loaded. No other module knows those releases."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from zoo.utils.text import dump_yaml, read_text


def upgrade_description(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the keys of a description in format 2, given those that were read from `path`.

    Format 2 works out any key that is left out. So did format 1, except in the descriptions that a run or
    `zoo inspect --save` wrote, where such a key had a fixed value.
    """
    if content.get("format") != 1:
        return content
    fixed: dict[str, Any] = {}
    if _is_generated(content, path):
        fixed = {"outlines": False, "mask_form": "plain", "split_lists": False}
        if "field" in content:  # the labels are GIS layers
            fixed["line_width"] = 0
    return fixed | content | {"format": 2}


def _is_generated(content: dict[str, Any], path: Path) -> bool:
    """Format 1 does not name its author. It is ours if it is a run's, or to the letter what we would have written."""
    if path.name == "dataset.yaml" and path.with_name("versions.yaml").is_file():
        return True
    text = read_text(path).replace("\r\n", "\n")
    return all(f"\n{start}" in text for start in ("name: ", "bands:", "classes:\n- {")) and text == dump_yaml(content)


def upgrade_checkpoint(
    checkpoint: dict[str, Any], names: Iterable[str], model_class: Callable[[str], type]
) -> dict[str, Any]:
    """Return a checkpoint that has the key "model": one of the registered `names`, or None.

    The first checkpoints lack that key, so their arguments are matched to a constructor.
    """
    if "model" in checkpoint:
        return checkpoint
    saved = set(checkpoint["hyper_parameters"])
    for name in names:
        parameters = list(inspect.signature(model_class(name)).parameters)
        if saved and set(parameters[: len(saved)]) == saved:  # later releases add arguments at the end
            return checkpoint | {"model": name}
    return checkpoint | {"model": None}


def upgrade_arguments(arguments: Mapping[str, Any], tensor_names: Collection[str]) -> dict[str, Any]:
    """Return the arguments that build the network which these tensors came from.

    Swin and its kin were built as plain transformers, which shows in the stem that only those have.
    """
    import timm  # a description is read without torch

    from zoo.nn.encoders import AS_PLAIN, is_hierarchical

    changed = dict(arguments)
    for key, name in arguments.items():
        if not key.endswith("encoder") or not isinstance(name, str):
            continue
        prefixes = (f"{key}.detail.", f"network.{key}.detail.")
        has_stem = any(tensor.startswith(prefixes) for tensor in tensor_names)
        # `is_hierarchical` builds the encoder, which the commonest transformers are spared.
        if not has_stem or name.startswith("vit_") or AS_PLAIN in name or ":" in name:
            continue
        if timm.is_model(name) and is_hierarchical(name):
            changed[key] = name + AS_PLAIN
    return changed
