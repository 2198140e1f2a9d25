"""Channel and spatial attention, as in SCAttNet (Li et al.), after CBAM (Woo et al. 2018)."""

import torch
from torch import Tensor, nn


class ChannelAttention(nn.Module):
    """Equation 1: Wc(F) = sigmoid(MLP(AvgPool(F)) + MLP(MaxPool(F))). Maps B×C×H×W features F to Wc(F)·F.

    The shared MLP has `channels // reduction` hidden units and no biases: C²/4 weights by default.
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
    """Equation 2: Ws(F) = sigmoid(f7×7([AvgPool(F); MaxPool(F)])). Maps B×C×H×W features F to Ws(F)·F.

    The pools run over the channels, so the convolution has 98 weights.
    """

    def __init__(self) -> None:
        super().__init__()
        self.conv = nn.Conv2d(2, 1, kernel_size=7, padding=3, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        pooled = torch.stack([features.mean(dim=1), features.amax(dim=1)], dim=1)
        return features * torch.sigmoid(self.conv(pooled))
