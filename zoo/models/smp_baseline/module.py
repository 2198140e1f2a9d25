"""Any architecture of segmentation-models-pytorch, behind our interface."""

from typing import Any

from zoo.models.smp_baseline.network import SmpNetwork
from zoo.registry import register
from zoo.tasks.semantic import SemanticSegmenter


@register("smp")
class Smp(SemanticSegmenter):
    """A baseline: any segmentation-models-pytorch architecture and encoder.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        architecture: Such as "unet", "fpn", "deeplabv3plus" or "segformer".
        encoder: One of that library's encoders, or "tu-" and the name of one of timm's.
        pixel_width: Channels of a per-pixel path beside the network, which fine-tuning adds. 0 for none.
        **training_options: Those of `ZooModel`, such as `lr`, `loss` and `ignore_index`.
    """

    citation = "P. Iakubovskii. Segmentation Models Pytorch. 2019."

    def __init__(
        self,
        num_classes: int = 6,
        in_channels: int = 3,
        architecture: str = "unet",
        encoder: str = "tu-resnet18",
        pixel_width: int = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        self.network = SmpNetwork(num_classes, in_channels, architecture, encoder)
