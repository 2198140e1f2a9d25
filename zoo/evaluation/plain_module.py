"""Any `nn.Module`, as something that maps a scene."""

from torch import Tensor, nn

from zoo.core.info import ModelInfo
from zoo.nn.blocks import crop_padding, mirror_to_multiple
from zoo.nn.plain import plain_logits

_SIZE_MULTIPLE = 32


class PlainModule(nn.Module):
    """A network that takes float B×C×H×W images in 0..1, and has the bands and classes of `info` in their order."""

    stride = 1

    def __init__(self, network: nn.Module, info: ModelInfo) -> None:
        super().__init__()
        self.network, self.info = network, info

    def coarse_logits(self, images: Tensor) -> Tensor:
        logits = plain_logits(self.network, mirror_to_multiple(images, _SIZE_MULTIPLE), len(self.info.classes))
        return crop_padding(logits, images, 1)
