"""Fetching the ImageNet and DINOv2 weights that training starts from."""

from typing import Any

import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor

# Encoders whose weights come from their authors' own repository, in the layout of `transformers`.
_DINOV2_REPOSITORIES = {"vit_small_patch14_dinov2": "facebook/dinov2-small"}
_DINOV2_TO_TIMM = {
    "embeddings.patch_embeddings.projection": "patch_embed.proj",
    "embeddings.position_embeddings": "pos_embed",
    "embeddings.cls_token": "cls_token",
    "encoder.layer": "blocks",
    "attention.attention.query": "attn.qkv",
    "attention.output.dense": "attn.proj",
    "layer_scale": "ls",
    "lambda1": "gamma",
    "layernorm": "norm",
}


def pretrained_options(name: str) -> dict[str, Any]:
    """Arguments with which `timm.create_model(name)` loads pretrained weights."""
    if name not in _DINOV2_REPOSITORIES:
        return {"pretrained": True}
    tensors = load_file(hf_hub_download(_DINOV2_REPOSITORIES[name], "model.safetensors"))
    return {"pretrained": True, "pretrained_cfg_overlay": {"state_dict": dinov2_to_timm(tensors)}}


def dinov2_to_timm(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Rename the tensors of a `transformers` DINOv2 as timm has them, and join q, k and v."""
    converted = {}
    for name, tensor in tensors.items():
        if ".key." in name or ".value." in name or name.endswith("mask_token"):
            continue
        if ".query." in name:
            tensor = torch.cat([tensors[name.replace("query", part)] for part in ("query", "key", "value")])
        for transformers_name, timm_name in _DINOV2_TO_TIMM.items():
            name = name.replace(transformers_name, timm_name)
        converted[name] = tensor
    return converted
