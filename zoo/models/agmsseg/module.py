"""AGMSSeg and its loss. Guidance maps (section 2.1.2) and simulated users (3.2) are in `zoo.tasks.interactive`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from zoo.models.agmsseg.network import AGMSSegNetwork, Encoded, VGG19Encoder
from zoo.nn.encoders import TimmEncoder
from zoo.registry import register
from zoo.tasks.interactive.guidance import Guidance
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.utils.errors import ZooError


@register("agmsseg")
class AGMSSeg(InteractiveSegmenter):
    """Selects one object from clicks and scribbles, with a cascade of dilated convolutions on frozen hypercolumns.

    It trains on class masks, whose connected regions are the objects. The defaults give the paper's network.

    Args:
        in_channels: Number of bands.
        encoder: "vgg19", as in the paper, or a timm architecture. It stays frozen.
        decoder_widths: Channels of a SCAttNet V2's top-down path, whose output joins the hypercolumn. A recipe's
            `pretrained_encoder` names the model to copy encoder and path from.
        stride: Stride of the network's finest grid: 1, 2 or 4.
        widths: Channels on that grid, and on the grids of half and a quarter its resolution.
        skips: Whether to feed the hypercolumn to the coarser grids, give the finest a small stem instead, and add skip
            connections around the cascade and its steps.
        feedback: Whether the network also sees its previous mask, and the nearness to each kind of mark.
        affinity_width: Channels of an embedding in which each cell is compared with the marked ones. 0 for none.
        attention: Whether each step of the cascade passes through attention-guided convolution (AGC).
        objects: Number of objects to train on in each image of a batch.
        corrections: Further rounds of training on each object, with new marks where the last mask was wrong.
        cross_entropy_weight: Weight of a cross-entropy that is added to the soft Jaccard loss.
        plain_guidance: Whether two Euclidean distance maps replace the paper's four maps, as in its ablation.
        detail_blocks: As in SCAttNet V2: the blocks of a vision transformer whose tokens join the finer maps.
        max_zoom: Maximum enlargement of a small object in a close-up. With 1 there are no close-ups.
        takes_boxes: Whether the model accepts a box as a prompt. It needs `feedback`.
        wide_views: With close-ups, the fraction of training steps that use fewer views of 256² pixels, not 160².
        trains_decoder: Whether to train the top-down path too. Its batch statistics stay frozen.
        **training_options: See `ZooModel`: `lr`, `loss`, `ignore_index` and others.

    Examples:
        >>> import numpy as np, zoo
        >>> session = zoo.load("agmsseg").session(np.full((96, 128, 3), 90, np.uint8))
        >>> session.click(x=30, y=40).shape
        (96, 128)
    """

    citation = (
        "K. Li, X. Hu, H. Jiang, Z. Shu and M. Zhang. Attention-Guided Multi-Scale Segmentation Neural Network for "
        "Interactive Extraction of Region Objects from High-Resolution Satellite Imagery. Remote Sensing, 2020."
    )

    def __init__(
        self,
        in_channels: int = 3,
        encoder: str = "vgg19",
        decoder_widths: Sequence[int] = (),
        stride: int = 1,
        widths: Sequence[int] = (64, 64, 64),
        skips: bool = False,
        feedback: bool = False,
        affinity_width: int = 0,
        attention: bool = True,
        objects: int = 1,
        corrections: int = 0,
        cross_entropy_weight: float = 0.0,
        plain_guidance: bool = False,
        detail_blocks: Sequence[int] = (),
        max_zoom: float = 1.0,
        takes_boxes: bool = False,
        wide_views: float = 0.0,
        trains_decoder: bool = False,
        **training_options: Any,
    ) -> None:
        super().__init__(in_channels, objects, corrections, max_zoom, takes_boxes, wide_views, **training_options)
        self.save_hyperparameters(ignore="loss")
        if stride not in (1, 2, 4) or len(widths) != 3 or not 1 <= objects <= 100 or not 0 <= corrections <= 100:
            raise ZooError("Give a stride of 1, 2 or 4, three widths, 1 to 100 objects, and 0 to 100 corrections.")
        if not 1 <= max_zoom <= 8 or (takes_boxes and not feedback):
            raise ZooError("Give a max_zoom from 1 to 8, and feedback with takes_boxes.")
        if not 0 <= wide_views <= 1 or (wide_views and max_zoom == 1):
            raise ZooError("Give wide_views from 0 to 1, and with it a max_zoom above 1.")
        if encoder == "vgg19" and in_channels != 3:
            raise ZooError(f"vgg19 takes 3 bands, not {in_channels}. Choose a timm encoder, such as resnet18.")

        backbone: VGG19Encoder | TimmEncoder
        if encoder == "vgg19":
            backbone = VGG19Encoder()
        else:
            backbone = TimmEncoder(encoder, in_channels, detail_blocks=detail_blocks)
        num_levels = len(backbone.feature_info.channels)
        if decoder_widths and len(decoder_widths) != num_levels:
            raise ZooError(f"{encoder} has {num_levels} feature maps. Give that many decoder_widths, or none.")
        self.network = AGMSSegNetwork(
            in_channels,
            backbone,
            decoder_widths,
            stride,
            widths,
            skips,
            feedback,
            affinity_width,
            attention,
            takes_boxes,
        )
        self.network.encoder.requires_grad_(False)
        if decoder_widths:
            self.network.decoder.requires_grad_(bool(trains_decoder))

    def train(self, mode: bool = True) -> "AGMSSeg":
        """Set the training mode, but keep the batch statistics of the pretrained layers frozen."""
        super().train(mode)
        self.network.encoder.eval()
        if self.network.decoder is not None:
            self.network.decoder.eval()
        return self

    def encode(self, images: Tensor) -> Encoded:
        return self.network.encode(self.normalize(images), images)

    def index_encoded(self, encoded: Encoded, indices: Tensor) -> Encoded:
        return Encoded([maps[indices] for maps in encoded.hypercolumns], [maps[indices] for maps in encoded.embeddings])

    def respond(self, encoded: Encoded, guidance: Sequence[Guidance], previous: Tensor | None = None) -> Tensor:
        maps = self._stack([sample.maps(self.hparams["plain_guidance"]) for sample in guidance])
        boxes = self._stack([sample.box_maps() for sample in guidance]) if self.takes_boxes else None
        if previous is not None:
            previous_mask = previous.detach().sigmoid().to(maps)
        elif boxes is not None:  # the filled box is a first guess
            previous_mask = boxes[:, :1]
        else:
            previous_mask = torch.zeros_like(maps[:, :1])
        return self.network(encoded, torch.cat([maps, previous_mask], dim=1), boxes)

    def _stack(self, arrays: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(arrays)).to(self.mean)

    def object_loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        cross_entropy = F.binary_cross_entropy_with_logits(logits, targets)
        return soft_jaccard_loss(logits.sigmoid(), targets) + self.hparams["cross_entropy_weight"] * cross_entropy


def soft_jaccard_loss(probabilities: Tensor, targets: Tensor) -> Tensor:
    """Return the loss of equation 9, averaged over a batch of B×1×h×w maps."""
    intersection = torch.minimum(probabilities, targets).sum(dim=(1, 2, 3))
    union = torch.maximum(probabilities, targets).sum(dim=(1, 2, 3))
    return (1 - intersection / union.clamp(min=1e-6)).mean()
