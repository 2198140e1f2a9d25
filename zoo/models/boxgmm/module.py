"""The registered network of the box paper."""

from collections.abc import Sequence
from typing import Any

from zoo.models.boxgmm.network import RefineNet
from zoo.registry import register
from zoo.tasks.semantic import SemanticSegmenter


@register("boxgmm", default_weights="dlrsd")
class BoxGMM(SemanticSegmenter):
    """A ResNet with RefineNet, which learns from boxes through masks that Gaussian mixtures make of them.

    `box_supervision` sets up the two stages of that training. If a batch has masks instead, it learns from those.

    Args:
        num_classes: Number of classes, the background among them.
        in_channels: Number of bands.
        encoder: A timm architecture.
        widths: Channels of the RefineNet blocks, fine to coarse, on the encoder's last feature maps.
        units: Residual convolution units at each block's input, and before the classifier.
        activation: "elu" or "relu", in RefineNet.
        pixel_width: Channels of a per-pixel path beside the network, which fine-tuning adds. 0 for none.
        **training_options: Those of `ZooModel`, such as `lr`, `loss` and `ignore_index`.
    """

    citation = (
        "B. Niu. Semantic Segmentation of Remote Sensing Image Based on Convolutional Neural Network and Mask "
        "Generation. Mathematical Problems in Engineering, 2021."
    )

    def __init__(
        self,
        num_classes: int = 6,
        in_channels: int = 3,
        encoder: str = "resnet101",
        widths: Sequence[int] = (256, 256, 256, 512),
        units: int = 2,
        activation: str = "elu",
        pixel_width: int = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        self.network = RefineNet(num_classes, in_channels, encoder, widths, units, activation)
