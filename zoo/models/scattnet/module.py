"""The two registered SCAttNets. Their defaults are the paper's networks."""

from collections.abc import Sequence
from typing import Any

from zoo.models.scattnet.network import SCAttNetV1Network, SCAttNetV2Network
from zoo.registry import register
from zoo.tasks.semantic import SemanticSegmenter

_CITATION = (
    "H. Li, K. Qiu, L. Chen, X. Mei, L. Hong and C. Tao. SCAttNet: Semantic Segmentation Network with Spatial "
    "and Channel Attention Mechanism for High-Resolution Remote Sensing Images."
)


@register("scattnet_v1", default_weights="dlrsd")
class SCAttNetV1(SemanticSegmenter):
    """SegNet with channel and spatial attention.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        encoder: "vgg16", as in the paper, or a timm ResNet.
        width: Channels under the attention, and in the first stage of "vgg16".
        channel_attention: Whether to apply the paper's equation 1.
        spatial_attention: Whether to apply the paper's equation 2.
        pixel_width: Channels of a per-pixel path beside the network, which fine-tuning adds. 0 for none.
        **training_options: Those of `ZooModel`, such as `lr`, `loss` and `ignore_index`.
    """

    citation = _CITATION

    def __init__(
        self,
        num_classes: int = 6,
        in_channels: int = 3,
        encoder: str = "vgg16",
        width: int = 64,
        channel_attention: bool = True,
        spatial_attention: bool = True,
        pixel_width: int = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        self.network = SCAttNetV1Network(
            num_classes,
            in_channels,
            encoder,
            width,
            channel_attention=channel_attention,
            spatial_attention=spatial_attention,
        )


@register("scattnet_v2", default_weights="dlrsd_world")
class SCAttNetV2(SemanticSegmenter):
    """A ResNet, or any timm encoder, with channel and spatial attention.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        encoder: A timm architecture, such as "resnet18" or "vit_small_patch14_dinov2".
        output_stride: Dilate the encoder down to this stride, if it can be dilated. None leaves it as it is.
        decoder_widths: Channels, fine to coarse, of a top-down path over the encoder's last feature maps.
            Empty, as in the paper, for none.
        channel_attention: Whether to apply the paper's equation 1.
        spatial_attention: Whether to apply the paper's equation 2.
        pixel_width: Channels of a per-pixel path beside the network, which fine-tuning adds. 0 for none.
        detail_blocks: For a vision transformer, earlier blocks, counted from 1, whose tokens sharpen the finer maps.
        **training_options: Those of `ZooModel`, such as `lr`, `loss` and `ignore_index`.
    """

    citation = _CITATION

    def __init__(
        self,
        num_classes: int = 6,
        in_channels: int = 3,
        encoder: str = "resnet50",
        output_stride: int | None = 8,
        decoder_widths: Sequence[int] = (),
        channel_attention: bool = True,
        spatial_attention: bool = True,
        pixel_width: int = 0,
        detail_blocks: Sequence[int] = (),
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        self.network = SCAttNetV2Network(
            num_classes,
            in_channels,
            encoder,
            output_stride,
            decoder_widths,
            detail_blocks,
            channel_attention=channel_attention,
            spatial_attention=spatial_attention,
        )
