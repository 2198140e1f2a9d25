"""The generator's encoder-decoder (Figure 3), and the patch discriminator (Figure 5)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from zoo.core.errors import ZooError
from zoo.nn.blocks import FeatureInfo, conv_bn_relu
from zoo.nn.devices import memory_format
from zoo.nn.encoders import TimmEncoder

_PLAIN_WIDTHS = (64, 128, 256, 512, 512)


class PlainEncoder(nn.ModuleList):
    """Convolutions that each halve the size, as in pix2pix, which the paper follows."""

    def __init__(self, in_channels: int) -> None:
        super().__init__(
            nn.Sequential(nn.Conv2d(fine, coarse, 4, 2, 1, bias=False), nn.BatchNorm2d(coarse), nn.LeakyReLU(0.2, True))
            for fine, coarse in pairwise([in_channels, *_PLAIN_WIDTHS])
        )
        self.feature_info = FeatureInfo(_PLAIN_WIDTHS, tuple(2 ** (level + 1) for level in range(len(self))))

    def load_pretrained(self) -> None:
        raise ZooError("The plain encoder has no pretrained weights. Choose a timm one, such as resnet18.")

    def forward(self, images: Tensor) -> list[Tensor]:
        features = [images]
        for stage in self:
            features.append(stage(features[-1]))
        return features[1:]


class SkipConnectedNetwork(nn.Module):
    """Section 2.2.2: the unary potential. Each decoding layer doubles the size, and is joined by its mirror layer."""

    def __init__(self, num_classes: int, in_channels: int, encoder: str, decoder_widths: Sequence[int]) -> None:
        super().__init__()
        self.encoder = PlainEncoder(in_channels) if encoder == "plain" else TimmEncoder(encoder, in_channels)
        channels, strides = self.encoder.feature_info
        if len(decoder_widths) < len(channels) - 1:
            raise ZooError(f"{encoder} has {len(channels)} feature maps. Give {len(channels) - 1} decoder_widths.")
        widths = decoder_widths[1 - len(channels) :]
        joined = [skip + width for skip, width in zip(channels, [*widths, 0], strict=True)]
        self.decoder = nn.ModuleList(
            nn.Sequential(_doubling(coarse, fine, bias=False), nn.BatchNorm2d(fine), nn.ReLU(inplace=True))
            for coarse, fine in zip(joined[1:], widths, strict=True)
        )
        self.classifier = _doubling(joined[0], num_classes, bias=True)
        self.stride = strides[0] // 2

    def forward(self, images: Tensor) -> Tensor:
        *skips, path = self.encoder(images)
        for layer, skip in zip(reversed(self.decoder), reversed(skips), strict=True):
            path = torch.cat([skip, layer(path)], dim=1)
        return self.classifier(path)


class PatchDiscriminator(nn.Module):
    """Section 2.3: B×C×H×W images and B×K×H×W label maps → B×1×(H/4)×(W/4) logits that a patch's map is true."""

    def __init__(self, in_channels: int, num_classes: int, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            conv_bn_relu(in_channels + num_classes, width),
            conv_bn_relu(width, width),
            conv_bn_relu(width, width),
            nn.MaxPool2d(2),
            conv_bn_relu(width, 2 * width),
            conv_bn_relu(2 * width, 2 * width),
            nn.MaxPool2d(2),
            conv_bn_relu(2 * width, 4 * width),
            nn.Conv2d(4 * width, 1, 3, padding=1),  # the sigmoid is part of the loss
        )

    def forward(self, images: Tensor, label_maps: Tensor) -> Tensor:
        return self.layers(
            torch.cat([images, label_maps], dim=1).contiguous(memory_format=memory_format(images.device))
        )


def _doubling(in_channels: int, out_channels: int, bias: bool) -> nn.ConvTranspose2d:
    layer = nn.ConvTranspose2d(in_channels, out_channels, 4, 2, 1, bias=bias)
    # Kernels that start out bilinear draw no checkerboard.
    tent = torch.tensor([0.25, 0.75, 0.75, 0.25])
    with torch.no_grad():
        layer.weight.copy_(torch.randn(in_channels, out_channels, 1, 1) * tent.outer(tent) / (3 * in_channels) ** 0.5)
    return layer
