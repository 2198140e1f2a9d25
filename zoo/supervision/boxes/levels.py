"""The feature maps that masks are made from (section 3.2.1 of the box paper, Niu 2021)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.supervision.boxes.settings import GeneratorSettings

_POWER_STEPS, _MAX_CELLS = 2, 1024


class Level(NamedTuple):
    """C×h×w `values`, with one cell per `stride` pixels."""

    values: np.ndarray
    stride: int


def to_levels(images: Tensor, features: Sequence[tuple[Tensor, int]], settings: GeneratorSettings) -> list[list[Level]]:
    """For each of B×C×H×W images, its normalised levels from coarse to fine, the last of which is the image.

    Args:
        features: The encoder's maps with their strides, from fine to coarse. Empty, to use the image alone.
    """
    levels = []
    for maps, stride in [*features[::-1][: len(settings.components) - 1], (images, 1)]:
        with torch.autocast(images.device.type, enabled=False):
            values = maps.detach().float()
            values = project(values, settings.dimensions) if settings.dimensions else values
            stored = normalize(values, border=int(stride > 1)).contiguous().cpu().numpy()
        levels.append([Level(image_values, stride) for image_values in stored])
    return [list(image_levels) for image_levels in zip(*levels, strict=True)]


def normalize(maps: Tensor, border: int) -> Tensor:
    """Scale B×C×h×w maps to 0..1 (equation 3). A channel's range leaves out `border` cells, which padding spoils."""
    height, width = maps.shape[-2:]
    inner = maps[..., border : height - border, border : width - border] if min(height, width) > 3 * border else maps
    low, high = inner.amin(dim=(2, 3), keepdim=True), inner.amax(dim=(2, 3), keepdim=True)
    return ((maps - low) / (high - low).clamp(min=1e-6)).clamp(0, 1)


def project(maps: Tensor, dimensions: int) -> Tensor:
    """Project each of B×C×h×w maps onto its own principal axes, where a diagonal covariance fits better."""
    cells = maps.flatten(2)
    sample = cells[:, :, :: cells.shape[2] // _MAX_CELLS | 1].cpu()
    sample = sample - sample.mean(dim=2, keepdim=True)
    # An eigendecomposition of hundreds of channels would take longer than all the rest.
    axes = torch.randn(cells.shape[1], min(dimensions, cells.shape[1]), generator=torch.Generator().manual_seed(0))
    for _ in range(_POWER_STEPS):
        axes = torch.linalg.qr(sample @ (sample.mT @ axes)).Q
    projected = axes.mT @ sample
    axes = axes @ torch.linalg.eigh(projected @ projected.mT).eigenvectors
    return (axes.mT.to(cells) @ cells).unflatten(2, maps.shape[2:])
