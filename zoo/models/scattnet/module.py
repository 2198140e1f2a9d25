"""SCAttNet (Figure 1): a backbone, channel attention, spatial attention, and a 1×1 convolution.

The backbone of V1 is SegNet, whose decoder unpools with the indices of its encoder's max pools. That of V2 is a ResNet.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from zoo.nn.blocks import ChannelAttention, FeatureInfo, PyramidProbe, SpatialAttention, TopDownPath, conv_bn_relu
from zoo.nn.devices import cpu_fallback
from zoo.nn.encoders import TimmEncoder, check_encoder_name, pretrained_options
from zoo.registry import register
from zoo.tasks.semantic import SemanticSegmenter
from zoo.utils.errors import ZooError

CITATION = (
    "H. Li, K. Qiu, L. Chen, X. Mei, L. Hong and C. Tao. SCAttNet: Semantic Segmentation Network with Spatial "
    "and Channel Attention Mechanism for High-Resolution Remote Sensing Images."
)


class AttentionHead(nn.Module):
    """Section II-C: applies channel and then spatial attention to the backbone's last map, and classifies it."""

    def __init__(self, channels: int, num_classes: int, channel_attention: bool, spatial_attention: bool) -> None:
        super().__init__()
        self.channel_attention = ChannelAttention(channels) if channel_attention else nn.Identity()
        self.spatial_attention = SpatialAttention() if spatial_attention else nn.Identity()
        self.classifier = nn.Conv2d(channels, num_classes, kernel_size=1)

    def forward(self, features: Tensor) -> Tensor:
        return self.classifier(self.spatial_attention(self.channel_attention(features)))


class PoolingEncoder(nn.Module):
    """Base class of SegNet encoders: stages of convolutions, each followed by a 2×2 max pool.

    Attributes:
        depths: The number of convolutions in the decoder's counterpart of each stage.
    """

    stages: nn.ModuleList
    feature_info: FeatureInfo
    depths: Sequence[int]

    def forward(self, images: Tensor, indices: list[Tensor] | None = None) -> list[Tensor]:
        """Return the pooled maps, fine to coarse, and append the pools' indices to `indices`."""
        features = [images]
        for stage in self.stages:
            pooled, pool_indices = F.max_pool2d(stage(features[-1]), 2, return_indices=True)
            features.append(pooled)
            if indices is not None:
                indices.append(pool_indices)
        return features[1:]


class VggEncoder(PoolingEncoder):
    """The paper's encoder: the 13 convolutions of VGG-16, with `width` channels in the first stage."""

    depths = (2, 2, 3, 3, 3)

    def __init__(self, in_channels: int, width: int) -> None:
        super().__init__()
        widths = tuple(width * factor for factor in (1, 2, 4, 8, 8))
        self.feature_info = FeatureInfo(widths, (2, 4, 8, 16, 32))
        self.stages = nn.ModuleList(
            _conv_stack([before] + [after] * depth)
            for (before, after), depth in zip(pairwise((in_channels, *widths)), self.depths, strict=True)
        )

    def load_pretrained(self) -> None:
        raise ZooError("The VGG encoder trains from scratch. Set pretrained_encoder to false, or use a ResNet.")


class ResNetEncoder(PoolingEncoder):
    """The stem and first three stages of a timm ResNet, with max pools in place of the stages' strides."""

    depths = (1, 1, 2)

    def __init__(self, name: str, in_channels: int) -> None:
        super().__init__()
        check_encoder_name(name)
        self.name = name
        self.in_channels = in_channels
        self.stages, channels = self._create_stages()
        self.feature_info = FeatureInfo(channels, (8, 16, 32))

    def load_pretrained(self) -> None:
        pretrained, _ = self._create_stages(**pretrained_options(self.name))
        self.stages.load_state_dict(pretrained.state_dict())

    def _create_stages(self, **timm_options: Any) -> tuple[nn.ModuleList, tuple[int, ...]]:
        resnet: Any = timm.create_model(self.name, in_chans=self.in_channels, **timm_options)
        if not issubclass(type(resnet), timm.models.ResNet):
            raise ZooError(f"SCAttNet V1 cannot unpool {self.name!r}. Use 'vgg16' or a ResNet such as 'resnet18'.")
        stages = nn.ModuleList([resnet.layer1, resnet.layer2, resnet.layer3])
        for module in stages.modules():
            if isinstance(module, nn.Conv2d):
                module.stride = (1, 1)
            elif isinstance(module, nn.AvgPool2d):  # a ResNet-D's shortcut
                module.kernel_size = module.stride = 1
        stages[0] = nn.Sequential(resnet.conv1, resnet.bn1, resnet.act1, resnet.maxpool, stages[0])
        channels = tuple(level["num_chs"] for level in resnet.feature_info[1 : len(stages) + 1])
        return stages, channels


class UnpoolingDecoder(nn.Module):
    """The mirror image of a `PoolingEncoder`. It returns `width` channels at the resolution of the first stage."""

    def __init__(self, encoder: PoolingEncoder, width: int) -> None:
        super().__init__()
        channels = pairwise((width, *encoder.feature_info.channels))
        self.stages = nn.ModuleList(
            _conv_stack([coarse] * depth + [fine])
            for (fine, coarse), depth in zip(channels, encoder.depths, strict=True)
        )
        for stage in self.stages:
            _init_bilinear(stage.get_parameter("0.0.weight"))

    def forward(self, features: Tensor, indices: Sequence[Tensor]) -> Tensor:
        for stage, pool_indices in zip(reversed(self.stages), reversed(indices), strict=True):
            with cpu_fallback(features.device):
                features = F.max_unpool2d(features, pool_indices, (2, 2))
            features = stage(features)
        return features


def _conv_stack(channels: Sequence[int]) -> nn.Sequential:
    return nn.Sequential(*(conv_bn_relu(before, after) for before, after in pairwise(channels)))


@torch.no_grad()
def _init_bilinear(kernels: Tensor) -> None:
    """Initialise 3×3 kernels as multiples of the bilinear one, which fills in the zeros that unpooling leaves."""
    bilinear = kernels.new_tensor([0.5, 1, 0.5])
    kernels.copy_(0.1 * torch.randn_like(kernels[..., :1, :1]) * bilinear.outer(bilinear))


class SCAttNetV1Network(nn.Module):
    """SegNet and the attention head. `SCAttNetV1` documents the arguments."""

    def __init__(self, num_classes: int, in_channels: int, encoder: str, width: int, **attention: bool) -> None:
        super().__init__()
        self.encoder = VggEncoder(in_channels, width) if encoder == "vgg16" else ResNetEncoder(encoder, in_channels)
        self.decoder = UnpoolingDecoder(self.encoder, width)
        self.head = AttentionHead(width, num_classes, **attention)
        self.stride = self.encoder.feature_info.strides[0] // 2

    def forward(self, images: Tensor) -> Tensor:
        indices: list[Tensor] = []
        features = self.encoder(images, indices)
        return self.head(self.decoder(features[-1], indices))


class SCAttNetV2Network(nn.Module):
    """A timm encoder, an optional top-down path, and the attention head. `SCAttNetV2` documents the arguments."""

    def __init__(
        self,
        num_classes: int,
        in_channels: int,
        encoder: str,
        output_stride: int | None,
        decoder_widths: Sequence[int],
        detail_blocks: Sequence[int],
        probe_width: int,
        **attention: bool,
    ) -> None:
        super().__init__()
        self.encoder = TimmEncoder(encoder, in_channels, output_stride, detail_blocks)
        channels, strides = self.encoder.feature_info
        if len(decoder_widths) > len(channels):
            raise ZooError(f"{encoder} has {len(channels)} feature maps. Give at most that many decoder_widths.")
        self.num_levels = max(len(decoder_widths), 1)
        self.decoder = TopDownPath(channels[-self.num_levels :], decoder_widths) if decoder_widths else None
        self.head = AttentionHead(decoder_widths[0] if decoder_widths else channels[-1], num_classes, **attention)
        self.stride = strides[-self.num_levels]
        level_channels = [*decoder_widths[:1], *channels[-self.num_levels :], *channels[-1:] * len(detail_blocks)]
        self.probe = PyramidProbe(level_channels, probe_width, num_classes) if probe_width else None

    def levels(self, images: Tensor) -> list[Tensor]:
        """Return the head's input, and then the other maps that a probe sees."""
        tokens: list[Tensor] = []
        features = self.encoder(images, tokens)[-self.num_levels :]
        decoded = [] if self.decoder is None else [self.decoder(features)]
        return [*decoded, *features, *tokens]

    def forward(self, images: Tensor) -> Tensor:
        levels = self.levels(images)
        logits = self.head(levels[0])
        return logits if self.probe is None else logits + self.probe(levels)


@register("scattnet_v1")
class SCAttNetV1(SemanticSegmenter):
    """SegNet with channel and spatial attention.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        encoder: "vgg16", as in the paper, or a timm ResNet.
        width: Channels of the attention head's input, and in the first stage of "vgg16".
        channel_attention: Whether to apply the paper's equation 1.
        spatial_attention: Whether to apply the paper's equation 2.
        pixel_width: Channels of a per-pixel branch beside the network, which fine-tuning adds. 0 for none.
        **training_options: See `ZooModel`: `lr`, `loss`, `ignore_index` and others.

    Examples:
        >>> import torch, zoo
        >>> model = zoo.load("scattnet_v1")
        >>> model(torch.rand(1, 3, 64, 64)).shape
        torch.Size([1, 17, 64, 64])
    """

    citation = CITATION

    def __init__(
        self,
        num_classes: int = 6,
        in_channels: int = 3,
        encoder: str = "vgg16",
        width: int = 64,
        channel_attention: bool = True,
        spatial_attention: bool = True,
        pixel_width: int = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        self.network = SCAttNetV1Network(
            num_classes,
            in_channels,
            encoder,
            width,
            channel_attention=channel_attention,
            spatial_attention=spatial_attention,
        )


@register("scattnet_v2")
class SCAttNetV2(SemanticSegmenter):
    """A ResNet, or any timm encoder, with channel and spatial attention.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        encoder: A timm architecture, such as "resnet18" or "vit_small_patch14_dinov2".
        output_stride: Dilate the encoder down to this stride, if it can be dilated. None leaves it as it is.
        decoder_widths: Channels, fine to coarse, of a top-down path over the encoder's last feature maps.
            Empty for no such path, as in the paper.
        channel_attention: Whether to apply the paper's equation 1.
        spatial_attention: Whether to apply the paper's equation 2.
        pixel_width: Channels of a per-pixel branch beside the network, which fine-tuning adds. 0 for none.
        detail_blocks: For a vision transformer, earlier blocks, counted from 1, whose tokens sharpen the finer maps.
        objects: The names of the classes for which an object head tells the instances apart. Empty for no such head.
        probe_width: Channels of a perceptron on all feature maps, beside the head, which `zoo find` adds. 0 for none.
        **training_options: See `ZooModel`: `lr`, `loss`, `ignore_index` and others.

    Examples:
        >>> import torch, zoo
        >>> model = zoo.load("scattnet_v2", weights=None, encoder="resnet18", num_classes=4)
        >>> model(torch.rand(1, 3, 64, 64)).shape
        torch.Size([1, 4, 64, 64])
    """

    citation = CITATION

    def __init__(
        self,
        num_classes: int = 6,
        in_channels: int = 3,
        encoder: str = "resnet50",
        output_stride: int | None = 8,
        decoder_widths: Sequence[int] = (),
        channel_attention: bool = True,
        spatial_attention: bool = True,
        pixel_width: int = 0,
        detail_blocks: Sequence[int] = (),
        objects: Sequence[str] = (),
        probe_width: int = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        self.network = SCAttNetV2Network(
            num_classes,
            in_channels,
            encoder,
            output_stride,
            decoder_widths,
            detail_blocks,
            probe_width,
            channel_attention=channel_attention,
            spatial_attention=spatial_attention,
        )
        self.add_object_head(objects)
