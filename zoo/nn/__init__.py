"""Layers that the papers share."""

from zoo.nn.attention import ChannelAttention, SpatialAttention

__all__ = ["ChannelAttention", "SpatialAttention"]
