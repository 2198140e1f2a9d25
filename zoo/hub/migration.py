"""Bringing the arguments of models that earlier releases saved up to date."""

from collections.abc import Collection, Mapping
from typing import Any

import timm

from zoo.nn.encoders import AS_PLAIN, is_hierarchical


def migrated(arguments: Mapping[str, Any], tensor_names: Collection[str]) -> dict[str, Any]:
    """The arguments that build the network which these tensors came from.

    Swin and its kin were built as plain transformers, which shows in the stem that only those have.
    """
    changed = dict(arguments)
    for key, name in arguments.items():
        prefixes = (f"{key}.detail.", f"network.{key}.detail.")
        has_stem = key.endswith("encoder") and any(tensor.startswith(prefixes) for tensor in tensor_names)
        # The check builds the encoder, which the commonest transformers are spared.
        is_suspect = has_stem and isinstance(name, str) and not name.startswith("vit_") and AS_PLAIN not in name
        if is_suspect and ":" not in name and timm.is_model(name) and is_hierarchical(name):
            changed[key] = name + AS_PLAIN
    return changed
