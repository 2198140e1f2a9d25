import numpy as np
import torch
from scipy import signal, special

import zoo


def test_channel_attention_is_equation_1():
    layer, features = zoo.nn.ChannelAttention(16), torch.randn(1, 16, 5, 7)
    first, second = (weight.detach().numpy() for weight in layer.parameters())
    flat = features[0].numpy().reshape(16, -1)
    weights = special.expit(sum(second @ np.maximum(first @ pooled, 0) for pooled in (flat.mean(1), flat.max(1))))
    np.testing.assert_allclose(layer(features)[0].detach().flatten(1), flat * weights[:, None], atol=1e-6)


def test_spatial_attention_is_equation_2():
    layer, features = zoo.nn.SpatialAttention(), torch.randn(1, 4, 9, 11)
    maps, kernels = features[0].numpy(), layer.conv.weight[0].detach().numpy()
    summed = signal.correlate2d(maps.mean(0), kernels[0], "same") + signal.correlate2d(maps.max(0), kernels[1], "same")
    np.testing.assert_allclose(layer(features)[0].detach(), maps * special.expit(summed), atol=1e-6)
