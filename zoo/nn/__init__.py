"""Layers that the papers share."""

from zoo.nn.attention import ChannelAttention, SpatialAttention
from zoo.nn.crf import DenseCRF

__all__ = ["ChannelAttention", "DenseCRF", "SpatialAttention"]
