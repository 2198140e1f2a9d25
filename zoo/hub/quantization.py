"""Per-channel int8 storage. Models always run on the restored floats.

PyTorch's own quantised tensors are deprecated, and safetensors cannot hold them.
"""

import torch
from torch import Tensor

from zoo.hub.weight_files import SCALE

# Smaller tensors, among them every stem and head, save little and cost the most accuracy.
_LEAST_SIZE = 10_000


def quantize(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Store each large `weight` as int8, beside a float `weight:scale` for each output channel."""
    stored = dict(tensors)
    for name, tensor in tensors.items():
        if name.endswith("weight") and tensor.ndim > 1 and tensor.numel() >= _LEAST_SIZE:
            scale = tensor.float().abs().amax(dim=tuple(range(1, tensor.ndim)), keepdim=True).clamp(min=1e-12) / 127
            stored[name], stored[name + SCALE] = (tensor / scale).round().to(torch.int8), scale
    return stored
