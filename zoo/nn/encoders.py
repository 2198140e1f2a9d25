"""Any timm model as an encoder that returns a feature pyramid, and its ImageNet or DINOv2 weights."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import timm
import torch
import torch.nn.functional as F
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor, nn

from zoo.nn.blocks import FeatureInfo, ceil_div, conv_bn_relu, resize
from zoo.nn.devices import cpu_fallback
from zoo.utils.errors import ZooError, first_line, suggest_name

AS_PLAIN = "+as_plain"
"""A suffix to the name of a hierarchical transformer, such as Swin, which builds it as if it were a plain one."""
TOKEN_STRIDE = 16
STEM_WIDTHS = (24, 48, 64)  # of a plain transformer's convolutional stem, at strides 2, 4 and 8
# With over a thousand inputs, the projections would otherwise swamp the stem's maps within a few steps of Adam.
UNFOLDING_GAIN = 0.2

# These encoders' weights come from their authors' own repositories.
DINOV2_REPOSITORIES = {f"vit_{size}_patch14_dinov2": f"facebook/dinov2-{size}" for size in ("small", "base", "large")}
# From the `transformers` names of ViT, MAE, DINO and DINOv2. The replacements apply in this order.
VIT_TO_TIMM = {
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
TRANSFORMERS_RESNET_LAYER = re.compile(
    r"(?:embedder\.embedder|encoder\.stages\.(?P<stage>\d+)\.layers\.(?P<block>\d+)\.(?:layer\.(?P<step>\d)|shortcut))"
    r"\.(?P<kind>convolution|normalization)"
)


class TimmEncoder(nn.Module):
    """Maps normalised B×C×H×W images, with H and W multiples of 32, to a list of feature maps from fine to coarse.

    A plain vision transformer has only one resolution. It gets the image resized to one token per 16 pixels, and a
    small convolutional stem supplies the maps at strides 4 and 8.

    Args:
        name: A timm architecture, with or without a weights tag. Only `load_pretrained` downloads weights.
        in_channels: Number of bands.
        output_stride: Dilate the last stages down to this stride, if the architecture supports that.
        detail_blocks: Earlier blocks of a plain vision transformer, counted from 1. Their tokens and the last block's
            are unfolded into the maps at strides 4 and 8, since a token encodes where in its patch an edge lies.

    Attributes:
        body: The timm model.
        feature_info: The channels and strides of the returned maps.
    """

    def __init__(
        self, name: str, in_channels: int, output_stride: int | None = None, detail_blocks: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.name = name.removesuffix(AS_PLAIN)
        check_encoder_name(self.name)
        self.body, self._timm_options = _create_body(
            self.name, in_channels, output_stride, detail_blocks, as_plain=name.endswith(AS_PLAIN)
        )
        channels = tuple(self.body.feature_info.channels())
        strides = tuple(self.body.feature_info.reduction())
        self._is_channels_last = getattr(self.body, "output_fmt", "NCHW") == "NHWC"
        self._fixed_size = _fixed_input_size(self.body, self._timm_options)
        self._fused_attentions = [module for module in self.body.modules() if getattr(module, "fused_attn", False)]

        is_plain = len(set(strides)) == 1
        self._patch_size = strides[0] if is_plain else None
        has_all_blocks = len(channels) == len(detail_blocks) + 1
        if detail_blocks and not (is_plain and has_all_blocks and min(detail_blocks) >= 1):
            raise ZooError(f"detail_blocks must be blocks of a plain vision transformer, before the last of {name}.")
        self.detail = nn.ModuleList()
        self.unfold = TokenUnfolding(sum(channels), STEM_WIDTHS[1:], strides=(4, 8)) if detail_blocks else None
        if is_plain:
            width2, width4, width8 = STEM_WIDTHS
            self.detail.append(
                nn.Sequential(conv_bn_relu(in_channels, width2, stride=2), conv_bn_relu(width2, width4, stride=2))
            )
            self.detail.append(conv_bn_relu(width4, width8, stride=2))
            self.feature_info = FeatureInfo((width4, width8, channels[-1]), (4, 8, TOKEN_STRIDE))
        else:
            self.feature_info = FeatureInfo(channels, strides)

    def forward(self, images: Tensor, tokens: list[Tensor] | None = None) -> list[Tensor]:
        """Return the feature maps, and append the maps of the `detail_blocks` to `tokens`."""
        levels = self._forward_plain_transformer(images, tokens) if self._patch_size else self._forward_body(images)
        height, width = images.shape[-2:]
        return [
            resize(level, (ceil_div(height, stride), ceil_div(width, stride)))
            for level, stride in zip(levels, self.feature_info.strides, strict=True)
        ]

    def _forward_plain_transformer(self, images: Tensor, tokens: list[Tensor] | None) -> list[Tensor]:
        stride4 = self.detail[0](images)
        stride8 = self.detail[1](stride4)
        blocks = self._forward_body(images)
        # timm drops a transformer's last norm, and without it a few tokens dwarf the rest.
        if self.unfold is None:
            return [stride4, stride8, _layer_norm(blocks[-1])]
        blocks = [_layer_norm(block) for block in blocks]
        if tokens is not None:
            tokens += blocks[:-1]
        return [*self.unfold(torch.cat(blocks, dim=1), [stride4, stride8]), blocks[-1]]

    def _forward_body(self, images: Tensor) -> list[Tensor]:
        if self._fixed_size is not None:
            images = resize(images, self._fixed_size)
        elif self._patch_size is not None:
            images = resize(images, [side // TOKEN_STRIDE * self._patch_size for side in images.shape[-2:]])
        # On the few tokens of a training crop, the CPU's fused attention takes twice as long.
        for attention in self._fused_attentions:
            attention.fused_attn = not (self.training and images.is_cpu)
        with cpu_fallback(images.device):  # a transformer resizes its position embeddings
            levels = self.body(images)
        return [level.permute(0, 3, 1, 2) if self._is_channels_last else level for level in levels]

    def load_pretrained(self) -> None:
        """Download and load the architecture's pretrained weights."""
        pretrained = timm.create_model(self.name, **self._timm_options, **pretrained_options(self.name))
        self.body.load_state_dict(pretrained.state_dict())

    def create_classifier(self) -> nn.Module:
        """Create timm's untrained classification model of this architecture, for the same input as `body`."""
        feature_keys = ("features_only", "out_indices")
        options = {key: value for key, value in self._timm_options.items() if key not in feature_keys}
        with torch.random.fork_rng(devices=[]):
            return timm.create_model(self.name, **options)


class TokenUnfolding(nn.Module):
    """Projects each token onto the cells of its patch in finer maps, by sub-pixel convolution (Shi et al. 2016).

    The projections start at zero, so they can be added to a trained network.
    """

    def __init__(self, channels: int, widths: Sequence[int], strides: Sequence[int]) -> None:
        super().__init__()
        self.norm = nn.BatchNorm2d(channels, affine=False)
        self.projections = nn.ModuleList()
        for width, stride in zip(widths, strides, strict=True):
            factor = TOKEN_STRIDE // stride
            linear = nn.Conv2d(channels, width * factor**2, 1, bias=False)
            nn.init.zeros_(linear.weight)
            self.projections.append(nn.Sequential(linear, nn.PixelShuffle(factor)))

    def forward(self, tokens: Tensor, maps: Sequence[Tensor]) -> list[Tensor]:
        tokens = self.norm(tokens)
        return [
            level + UNFOLDING_GAIN * resize(project(tokens), level.shape[-2:])
            for level, project in zip(maps, self.projections, strict=True)
        ]


def _layer_norm(tokens: Tensor) -> Tensor:
    return F.layer_norm(tokens.permute(0, 2, 3, 1), tokens.shape[1:2]).permute(0, 3, 1, 2)


# timm's architectures


def check_encoder_name(name: str) -> None:
    """Refuse any name but a timm architecture's. A prefix such as `hf-hub:` would let a config download files."""
    if ":" in name or not timm.is_model(name):
        raise ZooError(f"timm has no encoder named {name!r}. {suggest_name(name, timm.list_models())}")


def default_decoder_widths(name: str) -> list[int]:
    """Return `decoder_widths` for a top-down path over an encoder's feature maps, from stride 4 on."""
    with torch.random.fork_rng(devices=[]):
        strides = TimmEncoder(name, 3).feature_info.strides
    num_levels = sum(stride >= 4 for stride in strides)
    return [min(64 + 32 * level, 192) for level in range(num_levels - 1)] + [192]


def is_hierarchical(name: str) -> bool:
    """Return whether a timm architecture has feature maps of several resolutions."""
    with torch.random.fork_rng(devices=[]):
        body, _ = _create_body(name, in_channels=3, output_stride=None, detail_blocks=(), as_plain=False)
    return not _has_one_resolution(body)


def _create_body(
    name: str, in_channels: int, output_stride: int | None, detail_blocks: Sequence[int], as_plain: bool
) -> tuple[Any, dict[str, Any]]:
    """Return timm's feature extractor, and its options. Families accept different options, so several are tried."""
    attempts: list[dict[str, Any]] = []
    if timm.get_pretrained_cfg_value(name, "fixed_input_size"):
        out_indices = [*(block - 1 for block in detail_blocks), -1] if detail_blocks else 1
        attempts.append({"dynamic_img_size": True, "img_size": 224, "out_indices": out_indices})
        attempts.append({"strict_img_size": False})
    elif output_stride:
        attempts.append({"output_stride": output_stride})
    attempts.append({})

    for attempt in attempts:
        options = {"features_only": True, "in_chans": in_channels, **attempt}
        try:
            body: Any = timm.create_model(name, **options)
        except (TypeError, AssertionError, ValueError, RuntimeError) as error:
            reason = first_line(error)
            continue
        # Swin accepts a plain transformer's options, and ignores them.
        if as_plain or "out_indices" not in attempt or _has_one_resolution(body):
            return body, options
    raise ZooError(f"timm cannot make feature maps with {name!r} ({reason}). Choose another encoder.")


def _has_one_resolution(body: Any) -> bool:
    return len({level["reduction"] for level in body.feature_info.info}) == 1


def _fixed_input_size(body: Any, timm_options: Mapping[str, Any]) -> Sequence[int] | None:
    """Return the only (height, width) that a timm model takes, or None if it takes any."""
    takes_any_size = "dynamic_img_size" in timm_options or "strict_img_size" in timm_options
    if takes_any_size or not body.pretrained_cfg.get("fixed_input_size"):
        return None
    return body.pretrained_cfg["input_size"][1:]


# Pretrained weights


def pretrained_options(name: str) -> dict[str, Any]:
    """Return the keyword arguments with which `timm.create_model(name)` loads pretrained weights."""
    repository = DINOV2_REPOSITORIES.get(name.removesuffix(".lvd142m"))
    if repository is None:
        return {"pretrained": True}
    tensors = load_file(hf_hub_download(repository, "model.safetensors"))
    return {"pretrained": True, "pretrained_cfg_overlay": {"state_dict": transformers_to_timm(tensors)}}


def transformers_to_timm(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Convert the state dict of a `transformers` ViT or ResNet to timm's layout. Other tensors keep their names."""
    if "embeddings.cls_token" not in tensors:
        return {TRANSFORMERS_RESNET_LAYER.sub(_timm_resnet_layer, name): tensor for name, tensor in tensors.items()}
    converted = {}
    for name, tensor in tensors.items():
        if ".key." in name or ".value." in name or name.endswith("mask_token"):
            continue
        if ".query." in name:
            tensor = torch.cat([tensors[name.replace("query", part)] for part in ("query", "key", "value")])
        for transformers_name, timm_name in VIT_TO_TIMM.items():
            name = name.replace(transformers_name, timm_name)
        converted[name] = tensor
    return converted


def _timm_resnet_layer(match: re.Match) -> str:
    is_norm = match["kind"] == "normalization"
    layer = "bn" if is_norm else "conv"
    if match["stage"] is None:  # the stem
        return f"{layer}1"
    block = f"layer{int(match['stage']) + 1}.{match['block']}"
    if match["step"] is None:  # the shortcut
        return f"{block}.downsample.{int(is_norm)}"
    return f"{block}.{layer}{int(match['step']) + 1}"
