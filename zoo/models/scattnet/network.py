"""SCAttNet (Figure 1): a backbone, channel attention, spatial attention, and a convolution."""

from collections.abc import Sequence

from torch import Tensor, nn

from zoo.core.errors import ZooError
from zoo.models.scattnet.segnet import ResNetEncoder, UnpoolingDecoder, VggEncoder
from zoo.nn.attention import ChannelAttention, SpatialAttention
from zoo.nn.blocks import TopDownPath
from zoo.nn.encoders import TimmEncoder


class AttentionHead(nn.Module):
    """Section II-C: refine the backbone's last feature map by channel, then by position, and classify it."""

    def __init__(self, channels: int, num_classes: int, channel_attention: bool, spatial_attention: bool) -> None:
        super().__init__()
        self.channel_attention = ChannelAttention(channels) if channel_attention else nn.Identity()
        self.spatial_attention = SpatialAttention() if spatial_attention else nn.Identity()
        self.classifier = nn.Conv2d(channels, num_classes, kernel_size=1)

    def forward(self, features: Tensor) -> Tensor:
        return self.classifier(self.spatial_attention(self.channel_attention(features)))


class SCAttNetV1Network(nn.Module):
    """SegNet under the attention head."""

    def __init__(self, num_classes: int, in_channels: int, encoder: str, width: int, **attention: bool) -> None:
        super().__init__()
        self.encoder = VggEncoder(in_channels, width) if encoder == "vgg16" else ResNetEncoder(encoder, in_channels)
        self.decoder = UnpoolingDecoder(self.encoder, width)
        self.head = AttentionHead(width, num_classes, **attention)
        self.stride = self.encoder.feature_info.strides[0] // 2

    def forward(self, images: Tensor) -> Tensor:
        indices: list[Tensor] = []
        features = self.encoder(images, indices)
        return self.head(self.decoder(features[-1], indices))


class SCAttNetV2Network(nn.Module):
    """A timm encoder under the attention head, with an optional top-down path between them."""

    def __init__(
        self,
        num_classes: int,
        in_channels: int,
        encoder: str,
        output_stride: int | None,
        decoder_widths: Sequence[int],
        detail_blocks: Sequence[int] = (),
        **attention: bool,
    ) -> None:
        super().__init__()
        self.encoder = TimmEncoder(encoder, in_channels, output_stride, detail_blocks)
        channels, strides = self.encoder.feature_info
        if len(decoder_widths) > len(channels):
            raise ZooError(f"{encoder} has {len(channels)} feature maps. Give at most that many decoder_widths.")
        self.levels = max(len(decoder_widths), 1)
        self.decoder = TopDownPath(channels[-self.levels :], decoder_widths) if decoder_widths else None
        self.head = AttentionHead(decoder_widths[0] if decoder_widths else channels[-1], num_classes, **attention)
        self.stride = strides[-self.levels]

    def forward(self, images: Tensor) -> Tensor:
        features = self.encoder(images)[-self.levels :]
        return self.head(features[0] if self.decoder is None else self.decoder(features))
