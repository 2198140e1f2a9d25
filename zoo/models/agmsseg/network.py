"""The attention-guided multi-scale network (section 2.2).

It has two parts: `encode` runs once per image, and `forward` at each interaction. They work on three grids (fine,
middle and coarse) whose cells are 1, 2 and 4 times the model's stride.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models import vgg

from zoo.nn.blocks import ChannelAttention, FeatureInfo, TopDownPath, crop_padding, resize, to_pixels
from zoo.nn.devices import memory_format
from zoo.nn.encoders import TimmEncoder
from zoo.tasks.interactive.guidance import NUM_BOX_MAPS

# The guidance has the paper's four channels, then the nearness to each kind of mark, then the previous mask.
NUM_PAPER_CHANNELS = 4
NUM_GUIDANCE_CHANNELS = 7
NEARNESS = slice(4, 6)
PREVIOUS_MASK = slice(6, 7)

DILATIONS = (1, 2, 4, 8, 16)
NUM_MEAN_SIMILARITIES = 4
NUM_MARK_SIMILARITIES = 6
MAX_COMPARED_MARKS = 16
# A mark's vote falls to 1/e at this cosine distance, or at this distance in cells.
VOTE_COSINE_SCALE = 0.2
VOTE_DISTANCE_SCALE = 16


class VGG19Encoder(nn.Module):
    """The paper's encoder. It returns conv1_2, conv2_2, conv3_2, conv4_2 and conv5_2 after their ReLUs."""

    OUTPUT_LAYERS = (3, 8, 13, 22, 31)
    feature_info = FeatureInfo((64, 128, 256, 512, 512), (1, 2, 4, 8, 16))

    def __init__(self) -> None:
        super().__init__()
        self.features = vgg.make_layers(vgg.cfgs["E"])[: self.OUTPUT_LAYERS[-1] + 1]

    def load_pretrained(self) -> None:
        pretrained = vgg.VGG19_Weights.IMAGENET1K_V1.get_state_dict()
        self.load_state_dict({name: pretrained[name] for name in self.state_dict()})

    def forward(self, images: Tensor) -> list[Tensor]:
        features = [images]
        for previous, last in pairwise((-1, *self.OUTPUT_LAYERS)):
            stage = self.features[previous + 1 : last + 1]
            features.append(stage(features[-1]))
        return features[1:]


class Hypercolumn(nn.ModuleList):
    """A 1×1 convolution of feature maps that are resized to one grid and concatenated.

    Resizing and a 1×1 convolution commute, so each map is reduced at its own size, and the large stack never exists.
    """

    def __init__(self, channels: Sequence[int], width: int) -> None:
        super().__init__(nn.Conv2d(count, width, 1, bias=index == 0) for index, count in enumerate(channels))

    def forward(self, levels: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        first, *others = (resize(conv(level), size) for conv, level in zip(self, levels, strict=True))
        return sum(others, start=first)


class Encoded(NamedTuple):
    """The features of a batch of images, which do not depend on the marks.

    Attributes:
        hypercolumns: The reduced hypercolumn on each grid, fine to coarse. The paper has only the finest.
        embeddings: B×E×h×w unit vectors on the fine and the middle grid. Empty without `affinity_width`.
    """

    hypercolumns: list[Tensor]
    embeddings: list[Tensor]


class AGMSSegNetwork(nn.Module):
    """The network of `AGMSSeg`, which documents the arguments."""

    def __init__(
        self,
        in_channels: int,
        encoder: VGG19Encoder | TimmEncoder,
        decoder_widths: Sequence[int],
        stride: int,
        widths: Sequence[int],
        skips: bool,
        feedback: bool,
        affinity_width: int,
        attention: bool,
        takes_boxes: bool,
    ) -> None:
        super().__init__()
        self.stride = stride
        self.skips = skips
        fine, middle, coarse = widths

        # Once per image.
        self.encoder = encoder
        channels = encoder.feature_info.channels
        self.decoder = TopDownPath(channels, decoder_widths) if decoder_widths else None
        self.stem = _stem(in_channels, fine, stride) if skips else None
        decoder_channels = list(decoder_widths[:1])
        detail_channels = [fine if skips else in_channels, *decoder_channels]
        level_channels = [*channels, *decoder_channels]
        self.hypercolumns = nn.ModuleList()
        if skips:
            self.hypercolumns.append(Hypercolumn(detail_channels, fine))
            self.hypercolumns.append(Hypercolumn(level_channels, middle))
            self.hypercolumns.append(Hypercolumn(level_channels, coarse))
        else:
            self.hypercolumns.append(Hypercolumn([in_channels, *level_channels], fine))
        self.embed = nn.ModuleList()
        self.likeness = nn.ModuleList()
        if affinity_width:
            self.embed.append(Hypercolumn(detail_channels, fine))
            self.embed.append(Hypercolumn(level_channels, affinity_width))
            self.likeness.append(nn.Conv2d(NUM_MEAN_SIMILARITIES, fine, 1, bias=False))
            self.likeness.append(nn.Conv2d(NUM_MARK_SIMILARITIES, middle, 1, bias=False))

        # At each interaction.
        self.guide = nn.Conv2d(NUM_GUIDANCE_CHANNELS if feedback else NUM_PAPER_CHANNELS, fine, 1, bias=False)
        self.down = nn.ModuleList([_conv3x3(fine, middle, stride=2), _conv3x3(middle, coarse, stride=2)])
        self.cascade = nn.ModuleList(_conv3x3(coarse, coarse, dilation=dilation) for dilation in DILATIONS)
        self.agc = nn.ModuleList(ChannelAttention(coarse) if attention else nn.Identity() for _ in DILATIONS)
        self.narrow = nn.ModuleList([nn.Conv2d(len(DILATIONS) * coarse, middle, 1), nn.Conv2d(middle, fine, 1)])
        self.up = nn.ModuleList([_conv3x3(middle, middle), _conv3x3(fine, fine)])
        self.classifier = nn.Conv2d(fine, 1, 1)
        self.box_guides: nn.ModuleList | None = None
        if takes_boxes:
            self.box_guides = nn.ModuleList(_box_projection(width) for width in widths[: len(self.hypercolumns)])

    def encode(self, normalized: Tensor, images: Tensor) -> Encoded:
        """Encode B×C×H×W `images`. `normalized` holds the same, standardised and padded to multiples of 32."""
        levels = self.encoder(normalized)
        decoded = [] if self.decoder is None else [self.decoder(levels)]
        image = F.avg_pool2d(normalized, self.stride) if self.stem is None else self.stem(normalized)
        details = [image, *decoded]
        levels = [*levels, *decoded]

        def reduce(hypercolumn: nn.Module, inputs: list[Tensor], grid: int) -> Tensor:
            stride = self.stride * 2**grid
            size = [side // stride for side in normalized.shape[-2:]]
            maps = crop_padding(hypercolumn(inputs, size), images, stride)
            return maps.contiguous(memory_format=memory_format(images.device))

        if self.skips:
            fine, middle, coarse = self.hypercolumns
            hypercolumns = [reduce(fine, details, 0), reduce(middle, levels, 1), reduce(coarse, levels, 2)]
        else:
            hypercolumns = [reduce(self.hypercolumns[0], [image, *levels], 0)]
        embeddings = [reduce(self.embed[0], details, 0), reduce(self.embed[1], levels, 1)] if self.embed else []
        return Encoded(hypercolumns, [F.normalize(vectors, eps=1e-6) for vectors in embeddings])

    def forward(self, encoded: Encoded, guidance: Tensor, boxes: Tensor | None = None) -> Tensor:
        """Return the object's B×1×h×w logits, from B×7×h×w `guidance` and optional B×3×h×w maps of its box."""
        hypercolumns = list(encoded.hypercolumns)
        if self.box_guides is not None and boxes is not None:
            for grid, projection in enumerate(self.box_guides):
                pooled = F.avg_pool2d(boxes, 2**grid, ceil_mode=True)
                hypercolumns[grid] = _add_projections(hypercolumns[grid], {projection: pooled})

        # Down to the coarse grid.
        projections: dict[nn.Module, Tensor] = {self.guide: guidance[:, : self.guide.in_channels]}
        if encoded.embeddings:
            projections[self.likeness[0]] = similarity_to_means(encoded.embeddings[0], guidance)
        fine = _add_projections(hypercolumns[0], projections).relu_()
        middle = self.down[0](fine)
        if self.skips:
            middle += hypercolumns[1]
        if encoded.embeddings:
            similarities = similarity_to_marks(encoded.embeddings[1], guidance)
            middle = _add_projections(middle, {self.likeness[1]: similarities})
        middle = middle.relu_()
        coarse = self.down[1](middle)
        if self.skips:
            coarse += hypercolumns[2]
        coarse = coarse.relu_()

        # The cascade of dilated convolutions, each followed by attention-guided convolution (AGC).
        scales = []
        for conv, agc in zip(self.cascade, self.agc, strict=True):
            dilated = conv(coarse)
            if self.skips:
                dilated += coarse
            coarse = dilated.relu_()
            scales.append(agc(coarse))

        # Back up to the fine grid.
        features = torch.cat(scales, dim=1)
        for narrow, conv, skip in zip(self.narrow, self.up, (middle, fine), strict=True):
            features = to_pixels(narrow(features), skip, 2)
            if self.skips:
                features += skip
            features = conv(features).relu_()
        return 2 * self.classifier(features)  # the sigmoid of this is the paper's (tanh + 1) / 2


def similarity_to_means(embedding: Tensor, guidance: Tensor) -> Tensor:
    """Return B×4×h×w cosine similarities, times 2, of each cell's embedding to four mean embeddings.

    The means are taken near the positive marks, near the negative marks, inside the previous mask, and outside it.
    """
    vectors = embedding.flatten(2)
    previous = guidance[:, PREVIOUS_MASK]
    near_marks = guidance[:, NEARNESS].square().square()
    weights = torch.cat([near_marks, previous, 1 - previous], dim=1).flatten(2)
    means = F.normalize(weights @ vectors.mT, dim=2, eps=1e-3)
    return (2 * means @ vectors).unflatten(2, embedding.shape[2:])


def similarity_to_marks(embedding: Tensor, guidance: Tensor) -> Tensor:
    """Return B×6×h×w similarities, times 2, to individual marks. The embedding has half the guidance's resolution.

    The maps are the cosine similarity to the most similar positive mark, to the most similar negative mark, and to the
    previous mask; the strongest positive and negative vote, which combine similarity and nearness; and their balance.
    """
    vectors = embedding.flatten(2).mT  # B×N×E
    cells, has_marks = _sample_marked_cells(guidance)
    mark_vectors = vectors.take_along_dim(cells.flatten(1)[..., None], dim=1)
    previous = F.avg_pool2d(guidance[:, PREVIOUS_MASK], 2, ceil_mode=True).flatten(2)
    mask_vector = F.normalize(previous @ vectors, dim=2, eps=1e-3)
    cosines = torch.cat([mark_vectors, mask_vector], dim=1) @ vectors.mT
    to_marks = cosines[:, :-1].unflatten(1, cells.shape[1:])  # B×2×M×N
    to_mask = cosines[:, -1:]

    rows, columns = (torch.arange(side, device=embedding.device) for side in embedding.shape[2:])
    positions = torch.cartesian_prod(rows, columns).float()
    distances = torch.cdist(positions[cells], positions)
    log_votes = ((to_marks - 1) / VOTE_COSINE_SCALE - distances / VOTE_DISTANCE_SCALE).amax(dim=2)
    balance = (log_votes[:, :1] - log_votes[:, 1:]).tanh() * has_marks.all(dim=1, keepdim=True)
    maps = torch.cat([to_marks.amax(dim=2) * has_marks, to_mask, log_votes.exp() * has_marks, balance], dim=1)
    return 2 * maps.to(embedding).unflatten(2, embedding.shape[2:])


def _sample_marked_cells(guidance: Tensor) -> tuple[Tensor, Tensor]:
    """Return B×2×M flat indices of positive and negative marks at half resolution, and bool B×2×1 for having any."""
    is_marked = F.max_pool2d(guidance[:, NEARNESS], 2, ceil_mode=True).flatten(2) >= 1
    most_marks = int(is_marked.sum(dim=2).max())
    count = min(max(most_marks, 1), MAX_COMPARED_MARKS)
    # A fixed pseudo-random priority spreads the sample along a scribble.
    priority = 1 + torch.arange(is_marked.shape[2], device=guidance.device) * 40_503 % 65_537
    priorities, cells = (is_marked * priority).topk(count)
    cells = torch.where(priorities > 0, cells, cells[..., :1])  # too few marks are padded with the first
    return cells, priorities[..., :1] > 0


def _add_projections(maps: Tensor, inputs: dict[Any, Tensor]) -> Tensor:
    """Return `maps` plus each 1×1 convolution of its input. On so few channels, one matrix product is far faster."""
    weights = torch.cat([conv.weight.flatten(1) for conv in inputs], dim=1).T.expand(len(maps), -1, -1)
    stacked = torch.cat(list(inputs.values()), dim=1)
    cells = torch.baddbmm(maps.flatten(2).mT, stacked.flatten(2).mT, weights)
    return cells.unflatten(1, maps.shape[2:]).permute(0, 3, 1, 2)


def _conv3x3(in_channels: int, out_channels: int, stride: int = 1, dilation: int = 1) -> nn.Conv2d:
    conv = nn.Conv2d(in_channels, out_channels, 3, stride, padding=dilation, dilation=dilation)
    nn.init.kaiming_normal_(conv.weight, nonlinearity="linear")  # without norms, the default would fade the signal
    return conv


def _box_projection(width: int) -> nn.Conv2d:
    conv = nn.Conv2d(NUM_BOX_MAPS, width, 1, bias=False)
    nn.init.zeros_(conv.weight)  # so that adding it to a trained network changes nothing at first
    return conv


def _stem(in_channels: int, width: int, stride: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(in_channels, width, stride + 2, stride, padding=1), nn.ReLU(), _conv3x3(width, width), nn.ReLU()
    )
