"""timm's families as encoders. Testing all of them takes minutes, so it needs ZOO_ALL_FAMILIES=1."""

import math
import os
import re

import pytest
import timm
import torch

from zoo.nn.encoders import TimmEncoder, transformers_to_timm

# One for each way in which families differ: fixed or free sizes, one resolution or several, and the channels' place.
KINDS = [
    *("test_resnet", "test_convnext", "test_vit", "eva02_tiny_patch14_224", "xcit_nano_12_p16_224", "pit_ti_224"),
    *("swin_tiny_patch4_window7_224", "swinv2_tiny_window8_256", "tiny_vit_5m_224", "pvt_v2_b0", "levit_128s"),
]
# These need other sizes than multiples of 32, or three bands, or a name of their own. The manual says so.
UNFIT = re.compile("byoanet|csatv2|gemma4_vit|inception_(resnet_)?v|xception$")


def one_of_each_family():
    small = re.compile("test_|atto|xxs|pico|femto|nano|tiny|_ti|b0|_s$|small|18")
    families = (family for family in timm.list_modules() if not UNFIT.match(family))
    return [
        min(timm.list_models(module=family), key=lambda name: (not small.search(name), len(name)))
        for family in families
    ]


@pytest.mark.parametrize("name", one_of_each_family() if os.environ.get("ZOO_ALL_FAMILIES") else KINDS)
@torch.no_grad()
def test_the_maps_are_as_declared_and_as_timm_gives_them(name):
    encoder = TimmEncoder(name, 4).eval()
    channels, strides = encoder.feature_info
    shapes = [tuple(level.shape[1:]) for level in encoder(torch.rand(1, 4, 64, 96))]
    assert shapes == [
        (count, math.ceil(64 / stride), math.ceil(96 / stride)) for count, stride in zip(channels, strides, strict=True)
    ]
    with torch.device("meta"):  # its weights are not needed
        theirs = timm.create_model(name, features_only=True).feature_info
    if len(set(theirs.reduction())) > 1:
        assert (list(channels), list(strides)) == (theirs.channels(), theirs.reduction())
    else:
        assert (channels[-1], strides) == (theirs.channels()[-1], (4, 8, 16))


def test_dinov2_tensors_get_timms_names_and_one_qkv():
    attention = "encoder.layer.3.attention.attention"
    tensors = {
        f"{attention}.value.bias": torch.tensor([0]),
        f"{attention}.key.bias": torch.tensor([1]),
        f"{attention}.query.bias": torch.tensor([2]),
        "embeddings.cls_token": torch.zeros(1),
        "embeddings.mask_token": torch.zeros(1),
        "embeddings.position_embeddings": torch.zeros(1),
        "encoder.layer.3.layer_scale2.lambda1": torch.zeros(1),
        "layernorm.bias": torch.zeros(1),
    }
    converted = transformers_to_timm(tensors)
    assert set(converted) == {"blocks.3.attn.qkv.bias", "cls_token", "pos_embed", "blocks.3.ls2.gamma", "norm.bias"}
    assert converted["blocks.3.attn.qkv.bias"].tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    ("theirs", "timms"),
    [
        ("embedder.embedder.convolution.weight", "conv1.weight"),
        ("encoder.stages.0.layers.2.layer.1.normalization.bias", "layer1.2.bn2.bias"),
        ("encoder.stages.3.layers.0.shortcut.normalization.bias", "layer4.0.downsample.1.bias"),
    ],
)
def test_resnet_tensors_get_timms_names(theirs, timms):
    assert list(transformers_to_timm({theirs: torch.zeros(1)})) == [timms]
