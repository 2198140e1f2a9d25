"""Fetching the ImageNet and DINOv2 weights that training starts from, and reading the layouts of `transformers`."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor

# Encoders whose weights come from their authors' own repository.
_DINOV2_REPOSITORIES = {f"vit_{size}_patch14_dinov2": f"facebook/dinov2-{size}" for size in ("small", "base", "large")}
# For ViT, MAE, DINO and DINOv2. They apply in this order.
_VIT_TO_TIMM = {
    "embeddings.patch_embeddings.projection": "patch_embed.proj",
    "embeddings.position_embeddings": "pos_embed",
    "embeddings.cls_token": "cls_token",
    "encoder.layer": "blocks",
    "attention.attention.query": "attn.qkv",
    "attention.output.dense": "attn.proj",
    "intermediate.dense": "mlp.fc1",
    "output.dense": "mlp.fc2",
    "layer_scale": "ls",
    "lambda1": "gamma",
    "layernorm_before": "norm1",
    "layernorm_after": "norm2",
    "layernorm": "norm",
}
_RESNET_LAYER = re.compile(
    r"(?:embedder\.embedder|encoder\.stages\.(?P<stage>\d+)\.layers\.(?P<block>\d+)\.(?:layer\.(?P<step>\d)|shortcut))"
    r"\.(?P<kind>convolution|normalization)"
)


def pretrained_options(name: str) -> dict[str, Any]:
    """Arguments with which `timm.create_model(name)` loads pretrained weights."""
    repository = _DINOV2_REPOSITORIES.get(name.removesuffix(".lvd142m"))
    if not repository:
        return {"pretrained": True}
    tensors = load_file(hf_hub_download(repository, "model.safetensors"))
    return {"pretrained": True, "pretrained_cfg_overlay": {"state_dict": transformers_to_timm(tensors)}}


def transformers_to_timm(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Rename the tensors of a `transformers` ViT or ResNet as timm has them. Any others are left as they are."""
    if "embeddings.cls_token" not in tensors:
        return {_RESNET_LAYER.sub(_resnet_name, name): tensor for name, tensor in tensors.items()}
    converted = {}
    for name, tensor in tensors.items():
        if ".key." in name or ".value." in name or name.endswith("mask_token"):
            continue
        if ".query." in name:
            tensor = torch.cat([tensors[name.replace("query", part)] for part in ("query", "key", "value")])
        for transformers_name, timm_name in _VIT_TO_TIMM.items():
            name = name.replace(transformers_name, timm_name)
        converted[name] = tensor
    return converted


def _resnet_name(layer: re.Match) -> str:
    is_norm = layer["kind"] == "normalization"
    block = f"layer{int(layer['stage']) + 1}.{layer['block']}." if layer["stage"] else ""
    if block and not layer["step"]:
        return f"{block}downsample.{int(is_norm)}"
    return f"{block}{'bn' if is_norm else 'conv'}{int(layer['step'] or 0) + 1}"
