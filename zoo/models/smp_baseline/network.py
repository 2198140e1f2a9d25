"""A segmentation-models-pytorch model in the shape that `SemanticSegmenter` expects."""

from typing import Any

import segmentation_models_pytorch as smp
from torch import Tensor, nn

from zoo.core.errors import ZooError, suggest
from zoo.nn.blocks import FeatureInfo
from zoo.nn.encoders import check_encoder_name


class SmpEncoder(nn.Module):
    """Returns an smp encoder's real feature maps, without the input and the empty placeholders before them."""

    def __init__(self, body: Any, name: str, in_channels: int) -> None:
        super().__init__()
        self.body, self._name, self._in_channels = body, name, in_channels
        self.levels = [level for level, channels in enumerate(body.out_channels) if level and channels]
        self.feature_info = FeatureInfo(
            tuple(body.out_channels[level] for level in self.levels),
            tuple(min(2**level, body.output_stride) for level in self.levels),
        )

    def load_pretrained(self) -> None:
        weights = True if self._name.startswith("tu-") else "imagenet"  # timm's are named by the encoder's tag
        trained = smp.encoders.get_encoder(self._name, self._in_channels, weights=weights)
        self.body.load_state_dict(trained.state_dict())

    def forward(self, images: Tensor) -> list[Tensor]:
        features = self.body(images)
        return [features[level] for level in self.levels]


class SmpNetwork(nn.Module):
    stride = 1

    def __init__(self, num_classes: int, in_channels: int, architecture: str, encoder: str) -> None:
        super().__init__()
        if architecture.lower() not in smp.MODEL_ARCHITECTURES_MAPPING:
            hint = suggest(architecture, smp.MODEL_ARCHITECTURES_MAPPING)
            raise ZooError(f"segmentation-models-pytorch has no architecture {architecture!r}. {hint}")
        if encoder.startswith("tu-"):
            check_encoder_name(encoder.removeprefix("tu-"))
        elif encoder not in smp.encoders.get_encoder_names():
            hint = suggest(encoder, smp.encoders.get_encoder_names())
            raise ZooError(f"segmentation-models-pytorch has no encoder {encoder!r}. {hint}")
        model = smp.create_model(architecture, encoder, None, in_channels, num_classes)
        self.encoder = SmpEncoder(model.encoder, encoder, in_channels)
        self.decoder, self.head = model.decoder, model.segmentation_head

    def forward(self, images: Tensor) -> Tensor:
        levels = dict(zip(self.encoder.levels, self.encoder(images), strict=True))
        # The decoder counts on smp's placeholders: the input, and a map with no channels for each missing level.
        features = [
            levels.get(level, images[:, :channels, :: 2**level, :: 2**level])
            for level, channels in enumerate(self.encoder.body.out_channels)
        ]
        return self.head(self.decoder(features))
