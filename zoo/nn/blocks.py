"""Building blocks of encoders and decoders, and functions that pad, crop and resize their feature maps."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class FeatureInfo(NamedTuple):
    """Channels and strides of an encoder's feature maps, fine to coarse."""

    channels: tuple[int, ...]
    strides: tuple[int, ...]


def conv_bn_relu(in_channels: int, out_channels: int, kernel_size: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(in_channels, out_channels, kernel_size, stride, padding=kernel_size // 2, bias=False),
        nn.BatchNorm2d(out_channels),
        nn.ReLU(inplace=True),
    )


class ChannelAttention(nn.Module):
    """Channel attention, from SCAttNet (Li et al.), after CBAM (Woo et al. 2018).

    It maps B×C×H×W features F to Wc(F)·F, where Wc(F) = sigmoid(MLP(AvgPool(F)) + MLP(MaxPool(F))): equation 1. The
    shared MLP has `channels // reduction` hidden units and no biases, which is C²/4 weights by default.

    Examples:
        >>> import torch, zoo
        >>> zoo.nn.ChannelAttention(16)(torch.rand(2, 16, 8, 8)).shape
        torch.Size([2, 16, 8, 8])
    """

    def __init__(self, channels: int, reduction: int = 8) -> None:
        super().__init__()
        hidden = max(channels // reduction, 1)
        self.mlp = nn.Sequential(
            nn.Linear(channels, hidden, bias=False), nn.ReLU(), nn.Linear(hidden, channels, bias=False)
        )

    def forward(self, features: Tensor) -> Tensor:
        weights = torch.sigmoid(self.mlp(features.mean(dim=(2, 3))) + self.mlp(features.amax(dim=(2, 3))))
        return features * weights[:, :, None, None]


class SpatialAttention(nn.Module):
    """Spatial attention, from SCAttNet (Li et al.), after CBAM (Woo et al. 2018).

    It maps B×C×H×W features F to Ws(F)·F, where Ws(F) = sigmoid(f7×7([AvgPool(F); MaxPool(F)])): equation 2. The pools
    run over the channels, so the convolution has 98 weights.

    Examples:
        >>> import torch, zoo
        >>> zoo.nn.SpatialAttention()(torch.rand(2, 16, 8, 8)).shape
        torch.Size([2, 16, 8, 8])
    """

    def __init__(self) -> None:
        super().__init__()
        self.conv = nn.Conv2d(2, 1, kernel_size=7, padding=3, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        pooled = torch.stack([features.mean(dim=1), features.amax(dim=1)], dim=1)
        return features * torch.sigmoid(self.conv(pooled))


class PixelPath(nn.Sequential):
    """Predicts logits from each pixel's own bands, for detail that is finer than a network's stride or only spectral.

    Its output starts at zero, so it can be added to a trained network.
    """

    def __init__(self, in_channels: int, width: int, num_classes: int) -> None:
        classifier = nn.Conv2d(width, num_classes, 1, bias=False)
        nn.init.zeros_(classifier.weight)
        super().__init__(conv_bn_relu(in_channels, width, 1), conv_bn_relu(width, width, 1), classifier)


class TopDownPath(nn.Module):
    """An FPN-style decoder: upsamples the coarsest feature map step by step, and adds each finer map on the way.

    Args:
        channels: Channels of the feature maps, fine to coarse.
        widths: Channels of the path at each of them. The output has `widths[0]`.
    """

    def __init__(self, channels: Sequence[int], widths: Sequence[int]) -> None:
        super().__init__()
        self.lateral = nn.ModuleList(conv_bn_relu(c, w, 1) for c, w in zip(channels, widths, strict=True))
        self.narrow = nn.ModuleList(nn.Conv2d(coarse, fine, 1, bias=False) for fine, coarse in pairwise(widths))
        self.mix = nn.ModuleList(conv_bn_relu(width, width) for width in widths[:-1])

    def forward(self, features: Sequence[Tensor]) -> Tensor:
        path = self.lateral[-1](features[-1])
        for level in reversed(range(len(self.mix))):
            skip = self.lateral[level](features[level])
            upsampled = resize(self.narrow[level](path), skip.shape[-2:])
            path = self.mix[level](skip + upsampled)
        return path


class PyramidProbe(nn.Module):
    """A perceptron on each cell's features from several maps. Its first layer runs at each map's own size."""

    def __init__(self, channels: Sequence[int], width: int, num_classes: int) -> None:
        super().__init__()
        self.lateral = nn.ModuleList(nn.Conv2d(count, width, 1) for count in channels)
        self.classifier = nn.Conv2d(width, num_classes, 1)

    def forward(self, levels: Sequence[Tensor]) -> Tensor:
        size = levels[0].shape[-2:]
        first, *others = (resize(layer(level), size) for layer, level in zip(self.lateral, levels, strict=True))
        return self.classifier(sum(others, first).relu())


class FeatureTap:
    """A forward hook that stores an encoder's latest `features`, until `remove` or the end of its `with` block."""

    def __init__(self, encoder: nn.Module) -> None:
        self.features: list[Tensor] = []
        self._handle = encoder.register_forward_hook(self._store)

    def _store(self, encoder: nn.Module, inputs: Any, features: list[Tensor]) -> None:
        self.features = features

    def remove(self) -> None:
        self._handle.remove()

    def __enter__(self) -> "FeatureTap":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


@contextmanager
def eval_mode(module: nn.Module) -> Iterator[None]:
    """Run a block in eval and inference mode, and afterwards restore the mode of each submodule."""
    in_training = [submodule for submodule in module.modules() if submodule.training]
    try:
        for submodule in in_training:
            submodule.training = False
        with torch.inference_mode():
            yield
    finally:
        for submodule in in_training:
            submodule.training = True


def ceil_div(size: int, stride: int) -> int:
    """Return ⌈size / stride⌉. The usual `-(-size // stride)` is wrong in ONNX, which rounds towards 0."""
    return (size + stride - 1) // stride


def resize(maps: Tensor, size: Sequence[int]) -> Tensor:
    """Resize B×C×h×w `maps` bilinearly to `size` (height, width)."""
    if tuple(maps.shape[-2:]) == tuple(size):
        return maps
    return F.interpolate(maps, size=tuple(size), mode="bilinear", align_corners=False)


def mirror_to_multiple(images: Tensor, multiple: int) -> Tensor:
    """Pad B×C×H×W images at the bottom and the right by mirroring, until H and W are multiples of `multiple`.

    Replicating the edge would draw stripes that look like roads, and `F.pad` cannot mirror more than an image's size.
    """
    for dim in (2, 3):
        size = images.shape[dim]
        if torch.compiler.is_compiling() or size % multiple:  # a traced graph has to serve other sizes too
            indices = torch.arange(ceil_div(size, multiple) * multiple, device=images.device)
            indices = indices - indices // (2 * size) * (2 * size)  # the ONNX exporter has no % by a traced size
            images = images.index_select(dim, torch.minimum(indices, 2 * size - 1 - indices))
    return images


def crop_padding(maps: Tensor, images: Tensor, stride: int) -> Tensor:
    """Crop `maps`, at `stride`, to the ⌈H/stride⌉×⌈W/stride⌉ cells that cover the unpadded `images`."""
    height, width = (ceil_div(size, stride) for size in images.shape[-2:])
    return maps.narrow(-2, 0, height).narrow(-1, 0, width)


def to_pixels(maps: Tensor, images: Tensor, stride: int) -> Tensor:
    """Upsample `maps` by `stride`, and crop them to the size of `images`."""
    upsampled = resize(maps, [size * stride for size in maps.shape[-2:]])
    return crop_padding(upsampled, images, 1)


def to_two_classes(logits: Tensor) -> Tensor:
    """Convert an object's B×1×H×W logits to B×2×H×W logits of the background and the object."""
    return torch.cat([torch.zeros_like(logits), logits], dim=1)
