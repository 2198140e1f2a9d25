"""Section 2.2: the attention-guided multi-scale network, in a part for the image and a part for each interaction."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models import vgg

from zoo.nn.attention import ChannelAttention
from zoo.nn.blocks import FeatureInfo, crop_padding, resize, to_pixels
from zoo.nn.encoders import TimmEncoder

_DILATIONS = (1, 2, 4, 8, 16)
_PAPER_MAPS, _ALL_MAPS = 4, 7
_NEARNESS, _PREVIOUS = slice(4, 6), slice(6, 7)
_COMPARED_MARKS = 16


class VGG19Encoder(nn.Module):
    """conv1_2, conv2_2, conv3_2, conv4_2 and conv5_2, each after its ReLU: 1,472 channels."""

    _TAPS = (3, 8, 13, 22, 31)
    feature_info = FeatureInfo((64, 128, 256, 512, 512), (1, 2, 4, 8, 16))

    def __init__(self) -> None:
        super().__init__()
        self.features = vgg.make_layers(vgg.cfgs["E"])[: self._TAPS[-1] + 1]

    def load_pretrained(self) -> None:
        trained = vgg.VGG19_Weights.IMAGENET1K_V1.get_state_dict()
        self.load_state_dict({name: trained[name] for name in self.state_dict()})

    def forward(self, images: Tensor) -> list[Tensor]:
        features = [images]
        for start, stop in pairwise((-1, *self._TAPS)):
            features.append(self.features[start + 1 : stop + 1](features[-1]))
        return features[1:]


class Hypercolumn(nn.ModuleList):
    """A 1×1 convolution of maps that are upsampled to one grid and stacked.

    The two steps commute. So each map is reduced at its own size, and the stack never exists.
    """

    def __init__(self, channels: Sequence[int], width: int) -> None:
        super().__init__(nn.Conv2d(count, width, 1, bias=index == 0) for index, count in enumerate(channels))

    def forward(self, levels: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        first, *others = (resize(reduce(level), size) for reduce, level in zip(self, levels, strict=True))
        return sum(others, first)


class Encoded(NamedTuple):
    """All that does not depend on the marks.

    Attributes:
        shares: The hypercolumn's share of the network's grids, fine to coarse. The paper's has just the finest.
        embedding: Unit vectors on the middle grid, or None.
    """

    shares: list[Tensor]
    embedding: Tensor | None

    def of_images(self, indices: Tensor) -> "Encoded":
        embedding = None if self.embedding is None else self.embedding[indices]
        return Encoded([share[indices] for share in self.shares], embedding)


class AGMSSegNetwork(nn.Module):
    """Works on three grids, with one cell per 1, 2 and 4 times `stride` pixels. `AGMSSeg` explains the arguments."""

    def __init__(
        self,
        in_channels: int,
        encoder: str,
        stride: int,
        widths: Sequence[int],
        skips: bool,
        feedback: bool,
        affinity_width: int,
        attention: bool,
    ) -> None:
        super().__init__()
        self.encoder = VGG19Encoder() if encoder == "vgg19" else TimmEncoder(encoder, in_channels)
        self.stride, self._skips, self._maps = stride, skips, _ALL_MAPS if feedback else _PAPER_MAPS
        fine, middle, coarse = widths
        channels = self.encoder.feature_info.channels
        # With skips, the finest grid takes the image alone, and the others every level of the encoder.
        self.hypercolumns = nn.ModuleList(
            [Hypercolumn([in_channels], fine), Hypercolumn(channels, middle), Hypercolumn(channels, coarse)]
            if skips
            else [Hypercolumn([in_channels, *channels], fine)]
        )
        self.embed = Hypercolumn(channels, affinity_width) if affinity_width else None
        self.likeness = nn.Conv2d(3, middle, 1, bias=False) if affinity_width else None
        self.guide = nn.Conv2d(self._maps, fine, 1, bias=False)
        self.down = nn.ModuleList([_conv(fine, middle, stride=2), _conv(middle, coarse, stride=2)])
        self.cascade = nn.ModuleList(_conv(coarse, coarse, dilation=dilation) for dilation in _DILATIONS)
        self.agc = nn.ModuleList(ChannelAttention(coarse) if attention else nn.Identity() for _ in _DILATIONS)
        self.narrow = nn.ModuleList([nn.Conv2d(len(_DILATIONS) * coarse, middle, 1), nn.Conv2d(middle, fine, 1)])
        self.up = nn.ModuleList([_conv(middle, middle), _conv(fine, fine)])
        self.classifier = nn.Conv2d(fine, 1, 1)

    def encode(self, padded: Tensor, images: Tensor) -> Encoded:
        """Of B×C×H×W `images`, given normalised and `padded` to multiples of 32."""
        levels, image = self.encoder(padded), F.avg_pool2d(padded, self.stride)

        def on_grid(hypercolumn: nn.Module, maps: list[Tensor], number: int) -> Tensor:
            stride = self.stride << number
            share = hypercolumn(maps, [side // stride for side in padded.shape[-2:]])
            return crop_padding(share, images, stride).contiguous(memory_format=torch.channels_last)

        inputs = [[image], levels, levels] if self._skips else [[image, *levels]]
        shares = [on_grid(self.hypercolumns[number], maps, number) for number, maps in enumerate(inputs)]
        return Encoded(shares, None if self.embed is None else F.normalize(on_grid(self.embed, levels, 1), eps=1e-6))

    def forward(self, encoded: Encoded, guidance: Tensor) -> Tensor:
        """Given B×7×h×w guidance maps, whose last is the previous probability, the B×1×h×w logits of the object."""
        fine = (encoded.shares[0] + self.guide(guidance[:, : self._maps])).relu_()
        middle = self.down[0](fine)
        if self._skips:
            middle = middle + encoded.shares[1]
        if self.likeness and encoded.embedding is not None:
            middle = middle + self.likeness(_likeness(encoded.embedding, guidance))
        middle = middle.relu_()
        path = self.down[1](middle)
        path = (path + encoded.shares[2] if self._skips else path).relu_()

        steps = []
        for convolution, agc in zip(self.cascade, self.agc, strict=True):
            path = (convolution(path) + path if self._skips else convolution(path)).relu_()
            steps.append(agc(path))
        path = torch.cat(steps, dim=1)
        for narrow, convolution, skip in zip(self.narrow, self.up, (middle, fine), strict=True):
            path = to_pixels(narrow(path), skip, 2)
            path = convolution(path + skip if self._skips else path).relu_()
        return 2 * self.classifier(path)  # the paper's (tanh + 1) / 2 is the sigmoid of this


def _likeness(embedding: Tensor, guidance: Tensor) -> Tensor:
    """B×3×h×w: how like each place is to the likest positive mark, the likest negative one, and the previous mask."""
    vectors = embedding.flatten(2).mT
    marked = F.max_pool2d(guidance[:, _NEARNESS], 2, ceil_mode=True).flatten(2) >= 1
    # A fixed, scattered order picks cells from all along a scribble.
    order = 1 + torch.arange(vectors.shape[1], device=vectors.device) * 40_503 % 65_537
    ranks, cells = (marked * order).topk(min(_COMPARED_MARKS, vectors.shape[1]))
    # Too few marks are made up by repeating the first. With none, nothing is alike.
    cells = torch.where(ranks > 0, cells, cells[..., :1])
    chosen = vectors.take_along_dim(cells.flatten(1)[..., None], dim=1)
    previous = F.avg_pool2d(guidance[:, _PREVIOUS], 2, ceil_mode=True).flatten(2)
    products = torch.cat([chosen, F.normalize(previous @ vectors, dim=2, eps=1e-3)], dim=1) @ vectors.mT
    to_marks = products[:, :-1].unflatten(1, cells.shape[1:]).amax(dim=2) * (ranks[..., :1] > 0)
    return torch.cat([to_marks, products[:, -1:]], dim=1).unflatten(2, embedding.shape[2:])


def _conv(in_channels: int, out_channels: int, stride: int = 1, dilation: int = 1) -> nn.Conv2d:
    layer = nn.Conv2d(in_channels, out_channels, 3, stride, padding=dilation, dilation=dilation)
    nn.init.kaiming_normal_(layer.weight, nonlinearity="linear")  # there is no norm to make up for a fading signal
    return layer
