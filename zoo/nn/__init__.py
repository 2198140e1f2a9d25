"""Layers, encoders and losses that the models share. The names in `__all__` are public."""

from zoo.nn.blocks import ChannelAttention, SpatialAttention
from zoo.nn.crf import DenseCRF

__all__ = ["ChannelAttention", "DenseCRF", "SpatialAttention"]
