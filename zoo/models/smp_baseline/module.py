"""Any architecture of segmentation-models-pytorch (smp) as a `SemanticSegmenter`."""

from typing import Any

import segmentation_models_pytorch as smp
from torch import Tensor, nn

from zoo.nn.blocks import FeatureInfo
from zoo.nn.encoders import check_encoder_name
from zoo.registry import register
from zoo.tasks.semantic import SemanticSegmenter
from zoo.utils.errors import ZooError, suggest_name


class SmpEncoder(nn.Module):
    """Wraps an smp encoder to return only its feature maps, without the input image and the empty placeholders."""

    def __init__(self, body: Any, name: str, in_channels: int) -> None:
        super().__init__()
        self.body = body
        self.name = name
        self.in_channels = in_channels
        self.levels = [level for level, channels in enumerate(body.out_channels) if level > 0 and channels > 0]
        self.feature_info = FeatureInfo(
            tuple(body.out_channels[level] for level in self.levels),
            tuple(min(2**level, body.output_stride) for level in self.levels),
        )

    def load_pretrained(self) -> None:
        weights = True if self.name.startswith("tu-") else "imagenet"  # a timm name includes its weights' tag
        pretrained = smp.encoders.get_encoder(self.name, self.in_channels, weights=weights)
        self.body.load_state_dict(pretrained.state_dict())

    def forward(self, images: Tensor) -> list[Tensor]:
        features = self.body(images)
        return [features[level] for level in self.levels]


class SmpNetwork(nn.Module):
    """The encoder, decoder and head of an smp model."""

    stride = 1

    def __init__(self, num_classes: int, in_channels: int, architecture: str, encoder: str) -> None:
        super().__init__()
        if architecture.lower() not in smp.MODEL_ARCHITECTURES_MAPPING:
            hint = suggest_name(architecture, smp.MODEL_ARCHITECTURES_MAPPING)
            raise ZooError(f"segmentation-models-pytorch has no architecture {architecture!r}. {hint}")
        if encoder.startswith("tu-"):
            check_encoder_name(encoder.removeprefix("tu-"))
        elif encoder not in smp.encoders.get_encoder_names():
            hint = suggest_name(encoder, smp.encoders.get_encoder_names())
            raise ZooError(f"segmentation-models-pytorch has no encoder {encoder!r}. {hint}")
        model = smp.create_model(
            architecture, encoder, encoder_weights=None, in_channels=in_channels, classes=num_classes
        )
        self.encoder = SmpEncoder(model.encoder, encoder, in_channels)
        self.decoder = model.decoder
        self.head = model.segmentation_head

    def forward(self, images: Tensor) -> Tensor:
        levels = dict(zip(self.encoder.levels, self.encoder(images), strict=True))
        # The decoder expects smp's placeholders: the input, and a map with no channels for each missing level.
        features = [
            levels.get(level, images[:, :channels, :: 2**level, :: 2**level])
            for level, channels in enumerate(self.encoder.body.out_channels)
        ]
        return self.head(self.decoder(features))


@register("smp")
class Smp(SemanticSegmenter):
    """A baseline: any segmentation-models-pytorch architecture and encoder.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        architecture: Such as "unet", "fpn", "deeplabv3plus" or "segformer".
        encoder: One of that library's encoders, or "tu-" and the name of one of timm's.
        pixel_width: Channels of a per-pixel branch beside the network, which fine-tuning adds. 0 for none.
        **training_options: See `ZooModel`: `lr`, `loss`, `ignore_index` and others.

    Examples:
        >>> import torch, zoo
        >>> model = zoo.load("smp", weights=None, architecture="fpn", encoder="resnet18", num_classes=2)
        >>> model(torch.rand(1, 3, 64, 64)).shape
        torch.Size([1, 2, 64, 64])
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
