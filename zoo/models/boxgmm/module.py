"""The network of the box paper (section 3.1): a ResNet and RefineNet (Lin et al. 2017).

The paper's mask generator and training (sections 3.2 and 3.3) serve every segmenter: see `zoo.tasks.supervision`.
"""

from collections.abc import Sequence
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from zoo.nn.blocks import resize
from zoo.nn.encoders import TimmEncoder
from zoo.registry import register
from zoo.tasks.semantic import SemanticSegmenter
from zoo.utils.errors import ZooError, suggest_name

ACTIVATIONS = {"relu": nn.ReLU, "elu": nn.ELU}
NUM_POOLINGS = 2
POOL_SIZE = 5


class ResidualConvUnit(nn.Sequential):
    """RefineNet's residual convolution unit (RCU): a residual block without batch norms."""

    def __init__(self, width: int, activation: type[nn.Module]) -> None:
        super().__init__(activation(), _conv3x3(width, width), activation(), _residual_conv(width))

    def forward(self, maps: Tensor) -> Tensor:
        return maps + super().forward(maps)


class MultiResolutionFusion(nn.Module):
    """Projects a finer and a coarser path to one width, upsamples the coarser, and adds them."""

    def __init__(self, width: int, coarser_width: int) -> None:
        super().__init__()
        self.finer = _conv_bn(width, width)
        self.coarser = _conv_bn(coarser_width, width)

    def forward(self, finer: Tensor, coarser: Tensor) -> Tensor:
        return self.finer(finer) + resize(self.coarser(coarser), finer.shape[-2:])


class ChainedResidualPooling(nn.Module):
    """A chain of max pools and convolutions, whose growing receptive fields are all added to the input."""

    def __init__(self, width: int, activation: type[nn.Module]) -> None:
        super().__init__()
        self.activation = activation()
        self.links = nn.ModuleList(_residual_conv(width) for _ in range(NUM_POOLINGS))

    def forward(self, maps: Tensor) -> Tensor:
        maps = self.activation(maps)
        total = maps
        for link in self.links:
            maps = link(F.max_pool2d(maps, POOL_SIZE, stride=1, padding=POOL_SIZE // 2))
            total = total + maps
        return total


class RefineBlock(nn.Module):
    """Refines one of the encoder's feature maps with the coarser block's output. The coarsest has `coarser_width` 0."""

    def __init__(self, channels: int, width: int, coarser_width: int, units: int, activation: type[nn.Module]) -> None:
        super().__init__()
        self.adapt = nn.Sequential(_conv_bn(channels, width))
        self.adapt.extend(ResidualConvUnit(width, activation) for _ in range(units))
        self.fusion = MultiResolutionFusion(width, coarser_width) if coarser_width else None
        self.output = nn.Sequential(ChainedResidualPooling(width, activation), ResidualConvUnit(width, activation))

    def forward(self, features: Tensor, coarser: Tensor | None) -> Tensor:
        features = self.adapt(features)
        if self.fusion is not None:
            features = self.fusion(features, coarser)
        return self.output(features)


class RefineNet(nn.Module):
    """The network of `BoxGMM`, which documents the arguments."""

    def __init__(
        self, num_classes: int, in_channels: int, encoder: str, widths: Sequence[int], units: int, activation: str
    ) -> None:
        super().__init__()
        if activation not in ACTIVATIONS:
            raise ZooError(f"There is no activation {activation!r}. {suggest_name(activation, ACTIVATIONS)}")
        activation_class = ACTIVATIONS[activation]
        self.encoder = TimmEncoder(encoder, in_channels)
        channels, strides = self.encoder.feature_info
        if not 1 <= len(widths) <= len(channels):
            raise ZooError(f"{encoder} has {len(channels)} feature maps. Give from 1 to that many widths.")
        self.stride = strides[-len(widths)]

        coarser_widths = [*widths[1:], 0]
        self.blocks = nn.ModuleList(
            RefineBlock(level_channels, width, coarser_width, units, activation_class)
            for level_channels, width, coarser_width in zip(
                channels[-len(widths) :], widths, coarser_widths, strict=True
            )
        )
        self.head = nn.Sequential(*(ResidualConvUnit(widths[0], activation_class) for _ in range(units)))
        self.classifier = nn.Conv2d(widths[0], num_classes, 1)

    def forward(self, images: Tensor) -> Tensor:
        levels = self.encoder(images)[-len(self.blocks) :]
        refined = None
        for block, features in zip(reversed(self.blocks), reversed(levels), strict=True):
            refined = block(features, refined)
        return self.classifier(self.head(refined))


def _conv3x3(in_channels: int, out_channels: int, bias: bool = True) -> nn.Conv2d:
    return nn.Conv2d(in_channels, out_channels, 3, padding=1, bias=bias)


def _conv_bn(in_channels: int, out_channels: int) -> nn.Sequential:
    return nn.Sequential(_conv3x3(in_channels, out_channels, bias=False), nn.BatchNorm2d(out_channels))


def _residual_conv(width: int) -> nn.Conv2d:
    conv = _conv3x3(width, width)
    conv.weight.data *= 0.1  # so that dozens of residual branches in a row need no normalisation
    return conv


@register("boxgmm")
class BoxGMM(SemanticSegmenter):
    """A ResNet with RefineNet, which learns from boxes through masks that Gaussian mixtures make of them.

    `box_supervision` configures the two stages of that training. The model also trains on ordinary masks.

    Args:
        num_classes: Number of classes, the background among them.
        in_channels: Number of bands.
        encoder: A timm architecture.
        widths: Channels of the RefineNet blocks, fine to coarse, on the encoder's last feature maps.
        units: Residual convolution units at each block's input, and before the classifier.
        activation: "elu" or "relu", in RefineNet.
        pixel_width: Channels of a per-pixel branch beside the network, which fine-tuning adds. 0 for none.
        **training_options: See `ZooModel`: `lr`, `loss`, `ignore_index` and others.

    Examples:
        >>> import lightning, torch, zoo
        >>> model = zoo.load("boxgmm", classes=["background", "tank"])
        >>> boxes = torch.tensor([[[8.0, 8, 40, 32]]])  # B×N×4 (x0, y0, x1, y1)
        >>> batch = {"image": torch.rand(1, 3, 64, 64), "boxes": boxes, "labels": torch.tensor([[1]])}
        >>> loader = torch.utils.data.DataLoader([batch], batch_size=None)
        >>> lightning.Trainer(max_steps=1, barebones=True).fit(model, loader)
    """

    citation = (
        "B. Niu. Semantic Segmentation of Remote Sensing Image Based on Convolutional Neural Network and Mask "
        "Generation. Mathematical Problems in Engineering, 2021."
    )

    def __init__(
        self,
        num_classes: int = 6,
        in_channels: int = 3,
        encoder: str = "resnet101",
        widths: Sequence[int] = (256, 256, 256, 512),
        units: int = 2,
        activation: str = "elu",
        pixel_width: int = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        self.network = RefineNet(num_classes, in_channels, encoder, widths, units, activation)
