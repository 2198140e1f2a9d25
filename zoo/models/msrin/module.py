"""MSRIN: the U-Net for objects and the FCN for regions (section 3.2), and their joint training with the LSTM."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchmetrics import MeanMetric

from zoo.models.msrin.captioner import (
    Captioner,
    Lexicon,
    Memory,
    Vocabulary,
    choose_consensus,
    common_words,
    start_token,
)
from zoo.nn.blocks import FeatureInfo, FeatureTap, conv_bn_relu, crop_padding, eval_mode, resize, to_pixels
from zoo.nn.devices import memory_format
from zoo.nn.encoders import TimmEncoder
from zoo.nn.losses import SegmentationLoss
from zoo.registry import register
from zoo.tasks.base import compute_and_reset, zero_loss
from zoo.tasks.captioning.grammar import STYLES, Token
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA

if TYPE_CHECKING:
    from zoo.data.datamodule import DataModule
    from zoo.models.msrin.targets import CaptionTargets, Targets
    from zoo.tasks.captioning.results import TileCaption
    from zoo.tasks.captioning.scenes import TileImage

PLAIN_WIDTHS = (64, 128, 256, 512, 1024)
REGION_STRIDE = 8
MAX_ATTENTION_STRIDE = 16


class ContractingPath(nn.ModuleList):
    """The original U-Net's encoder."""

    feature_info = FeatureInfo(PLAIN_WIDTHS, (1, 2, 4, 8, 16))

    def __init__(self, in_channels: int) -> None:
        super().__init__(_double_conv(fine, coarse) for fine, coarse in pairwise([in_channels, *PLAIN_WIDTHS]))

    def load_pretrained(self) -> None:
        """Do nothing: this encoder has no pretrained weights, and trains from scratch."""

    def forward(self, images: Tensor) -> list[Tensor]:
        first, *others = self
        features = [first(images)]
        for stage in others:
            features.append(stage(F.max_pool2d(features[-1], 2)))
        return features


class UNet(nn.Module):
    """The U-Net that maps objects. `widths` are the channels of its decoder, fine to coarse."""

    def __init__(self, num_classes: int, in_channels: int, encoder: str, widths: Sequence[int]) -> None:
        super().__init__()
        self.encoder = ContractingPath(in_channels) if encoder == "plain" else TimmEncoder(encoder, in_channels)
        channels, strides = self.encoder.feature_info
        if not 1 <= len(widths) < len(channels):
            raise ZooError(f"{encoder} has {len(channels)} feature maps. Give 1 to {len(channels) - 1} decoder_widths.")
        self.num_levels = len(widths) + 1
        self.stride = strides[-self.num_levels]

        *skips, deepest = channels[-self.num_levels :]
        inputs = [*widths[1:], deepest]
        self.narrow = nn.ModuleList(conv_bn_relu(wide, width, 1) for wide, width in zip(inputs, widths, strict=True))
        self.mix = nn.ModuleList(_double_conv(skip + width, width) for skip, width in zip(skips, widths, strict=True))
        self.classifier = nn.Conv2d(widths[0], num_classes, 1)

    def forward(self, images: Tensor) -> Tensor:
        *skips, features = self.encoder(images)[-self.num_levels :]
        for level in reversed(range(len(skips))):
            upsampled = resize(self.narrow[level](features), skips[level].shape[-2:])
            features = self.mix[level](torch.cat([skips[level], upsampled], dim=1))
        return self.classifier(features)


def _double_conv(in_channels: int, out_channels: int) -> nn.Sequential:
    return nn.Sequential(conv_bn_relu(in_channels, out_channels), conv_bn_relu(out_channels, out_channels))


class FCNHead(nn.Module):
    """The FCN-8s that maps regions: dilated convolutions on the coarsest map, plus the scores of finer maps."""

    def __init__(self, num_classes: int, feature_info: FeatureInfo, width: int) -> None:
        super().__init__()
        channels, strides = feature_info
        self._finer_levels = [level for level, stride in enumerate(strides[:-1]) if stride >= REGION_STRIDE]
        context: list[nn.Module] = []
        for dilation in (1, 2, 4):
            conv = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation, bias=False)
            context += [conv, nn.BatchNorm2d(width), nn.ReLU(inplace=True)]
        self.coarsest = nn.Sequential(conv_bn_relu(channels[-1], width, 1), *context)
        score_channels = [channels[level] for level in self._finer_levels] + [width]
        self.scores = nn.ModuleList(nn.Conv2d(count, num_classes, 1) for count in score_channels)

    def forward(self, features: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        levels = [features[level] for level in self._finer_levels] + [self.coarsest(features[-1])]
        scores = [resize(conv(level), size) for conv, level in zip(self.scores, levels, strict=True)]
        return torch.stack(scores).sum(dim=0)


class BranchOutputs(NamedTuple):
    """The FCN's B×K×⌈H/8⌉×⌈W/8⌉ logits, the LSTM's memory, and the height and width of its attention grid."""

    region_logits: Tensor
    memory: Memory
    grid: tuple[int, int]


@register("msrin")
class MSRIN(CaptioningSegmenter):
    """A U-Net for objects, an FCN for regions, and an attention LSTM whose nouns are tied to masks.

    Beside "image", a batch may hold "mask"; "captions" and "relations", each a list of strings for every image; and
    "regions", like a mask. Regions and relation captions that a sample lacks are derived from its mask by a rule.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        encoder: The U-Net's encoder: "plain", as in the paper, or a timm architecture.
        decoder_widths: Channels of its expanding path, fine to coarse.
        region_encoder: The FCN's timm encoder. None shares the U-Net's.
        region_width: Channels of the FCN's head.
        caption_encoder: The LSTM's timm encoder, which stays frozen. None shares the U-Net's.
        hidden: Size of the LSTM's state.
        embedding: Size of its word embeddings, and of the feature cells that it attends to.
        sees_maps: Whether the LSTM sees both maps as well as the features.
        dropout: Dropout rate on the LSTM's inputs and outputs.
        words: The vocabulary of natural captions. `zoo fit` takes it from the data.
        lexicon: The classes that each noun of natural captions may name. `zoo fit` takes it from the data.
        region_weight: Weight of the FCN's loss, relative to the U-Net's.
        caption_weight: Weight of each caption style's loss.
        attention_weight: Weight of a loss which draws a noun's attention to its object. The paper has none.
        pixel_width: Channels of a per-pixel branch beside the network, which fine-tuning adds. 0 for none.
        **training_options: See `ZooModel`: `lr`, `loss`, `ignore_index` and others.

    Examples:
        >>> import numpy as np, zoo
        >>> result = zoo.load("msrin").describe(np.full((128, 128, 3), (70, 110, 60), np.uint8))
        >>> result.style, len(result.tiles)
        ('natural', 1)
    """

    citation = (
        "W. Cui et al. Multi-Scale Semantic Segmentation and Spatial Relationship Recognition of Remote Sensing "
        "Images Based on an Attention Model. Remote Sensing, 2019."
    )
    not_exported = ("the caption decoder", "the grounding")

    def __init__(
        self,
        num_classes: int = 10,
        in_channels: int = 3,
        encoder: str = "plain",
        decoder_widths: Sequence[int] = (64, 128, 256, 512),
        region_encoder: str | None = "vgg16",
        region_width: int = 512,
        caption_encoder: str | None = "vgg19",
        hidden: int = 1024,
        embedding: int = 512,
        sees_maps: bool = False,
        dropout: float = 0.2,
        words: Sequence[str] = (),
        lexicon: Mapping[str, Sequence[str]] | None = None,
        region_weight: float = 1.0,
        caption_weight: float = 1.0,
        attention_weight: float = 0.0,
        pixel_width: int = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        self.network = UNet(num_classes, in_channels, encoder, decoder_widths)
        self.region_encoder = TimmEncoder(region_encoder, in_channels) if region_encoder else None
        self.caption_encoder = None
        if caption_encoder:
            self.caption_encoder = TimmEncoder(caption_encoder, in_channels).requires_grad_(False)

        region_info = self.feature_info if self.region_encoder is None else self.region_encoder.feature_info
        self.regions = FCNHead(num_classes, region_info, region_width)

        channels, strides = self.feature_info if self.caption_encoder is None else self.caption_encoder.feature_info
        self._attention_level = max(level for level, stride in enumerate(strides) if stride <= MAX_ATTENTION_STRIDE)
        self._attention_stride = strides[self._attention_level]
        self.vocabulary = Vocabulary(words, num_classes)
        num_words = len(self.vocabulary.words)
        self.captioner = Captioner(
            channels[self._attention_level], num_words, num_classes, embedding, hidden, sees_maps, dropout
        )
        self.word_accuracy = MeanMetric()

    @classmethod
    def arguments_for(cls, data: "DataModule") -> dict[str, Any]:
        captions = [text for texts in data.chips("train").captions.values() for text in texts]
        return {"words": common_words(captions), "lexicon": data.description.captions.lexicon if captions else None}

    @property
    def word_rows(self) -> dict[str, list[str]]:
        tensors = ("words.weight", "word_scores.weight", "word_scores.bias")
        return {f"captioner.{name}": self.vocabulary.words for name in tensors}

    @property
    def lexicon(self) -> Lexicon:
        return Lexicon(self.info.classes, self.hparams["lexicon"] or {})

    def load_pretrained_encoder(self) -> None:
        for encoder in (self.network.encoder, self.region_encoder, self.caption_encoder):
            if encoder is not None:
                encoder.load_pretrained()

    def train(self, mode: bool = True) -> "MSRIN":
        """Set the training mode, but keep the frozen caption encoder in eval mode."""
        super().train(mode)
        if self.caption_encoder is not None:
            self.caption_encoder.eval()
        return self

    # Inference

    def forward_all(self, images: Tensor) -> tuple[Tensor, BranchOutputs]:
        """Map B×C×H×W images to the objects' B×K×H×W logits, and the outputs of the other two branches."""
        with FeatureTap(self.network.encoder) as tap:
            logits = self.coarse_logits(images)
        return to_pixels(logits, images, self.stride), self._forward_branches(images, tap.features, logits)

    def _forward_branches(self, images: Tensor, unet_features: list[Tensor], unet_logits: Tensor) -> BranchOutputs:
        normalized = self.normalize(images)
        region_features = unet_features if self.region_encoder is None else self.region_encoder(normalized)
        caption_features = unet_features if self.caption_encoder is None else self.caption_encoder(normalized)

        size = [side // REGION_STRIDE for side in normalized.shape[2:]]
        region_logits = crop_padding(self.regions(region_features, size), images, REGION_STRIDE)
        features = crop_padding(caption_features[self._attention_level], images, self._attention_stride)
        objects = unet_logits.detach().softmax(dim=1)
        regions = region_logits.detach().softmax(dim=1)
        memory = self.captioner.encode(features, objects, regions)
        return BranchOutputs(region_logits, memory, grid=(features.shape[2], features.shape[3]))

    @property
    def caption_styles(self) -> tuple[str, ...]:
        return STYLES if self.hparams["words"] else ("relations",)

    def caption_tile(self, tile: "TileImage", styles: Sequence[str], beams: int) -> list["TileCaption"]:
        from zoo.models.msrin.grounding import ground_caption  # torch.hub users may lack scipy

        images = tile.images.to(self.mean, memory_format=memory_format(self.device))
        with eval_mode(self):
            logits, branches = self.forward_all(images)
            captions = [self._write_caption(branches, style, beams) for style in styles]
        labels = np.where(tile.valid, logits[0].max(dim=0).indices.cpu().numpy(), NODATA)
        region_labels = branches.region_logits[0].argmax(dim=0).cpu().numpy()
        return [
            ground_caption(tile, style, tokens, attention, labels, region_labels, self.lexicon, self.info.classes)
            for style, (tokens, attention) in zip(styles, captions, strict=True)
        ]

    def _write_caption(self, branches: BranchOutputs, style: str, beams: int) -> tuple[list[Token], np.ndarray]:
        """Return the T tokens of the best caption, and the T×h×w attention with which they were written."""
        (start_id,) = self.vocabulary.encode([start_token(style)])
        next_ids = partial(self.vocabulary.next_ids, style)
        best = choose_consensus(self.captioner.beam_search(branches.memory, start_id, next_ids, beams))
        attention = torch.stack(best.attention).float().exp().cpu().numpy()
        return self.vocabulary.decode(best.tokens), attention.reshape(-1, *branches.grid)

    # Training and evaluation

    def _unpack_with_mask(self, batch: Any) -> dict[str, Any]:
        """Unpack a batch. If it has no masks, it may still have captions, so it gets masks that are all ignored."""
        batch = self.unpack_batch(batch)
        if "mask" not in batch:
            batch["mask"] = torch.full_like(batch["image"][:, 0], NODATA, dtype=torch.long)
        return batch

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = self._unpack_with_mask(batch)
        with FeatureTap(self.network.encoder) as tap:
            logits, masks, object_loss, _ = self.supervise(batch, self.coarse_logits)
        branches = self._forward_branches(batch["image"], tap.features, logits)
        targets = self._build_targets(batch, masks, branches.grid)

        region_loss = self._region_loss(branches.region_logits, targets.regions)
        self.log_dict({"objects_loss": object_loss, "regions_loss": region_loss})
        loss = object_loss + self.hparams["region_weight"] * region_loss
        for style, captions in targets.captions.items():
            token_logits, true_tokens, log_attention = self._teacher_force(branches.memory, captions)
            caption_loss = F.cross_entropy(token_logits, true_tokens)
            num_nouns = captions.attention.sum().clamp(min=1)
            attention_loss = F.kl_div(log_attention, captions.attention, reduction="sum") / num_nouns
            self.log(f"{style}_loss", caption_loss)
            loss = loss + self.hparams["caption_weight"] * caption_loss
            loss = loss + self.hparams["attention_weight"] * attention_loss
        if not targets.captions:
            loss = loss + zero_loss(self.captioner)
        self.log_training_loss(loss)
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Score the object map and next-word prediction. The validation loss is that of the object map alone."""
        batch = self._unpack_with_mask(batch)
        logits, branches = self.forward_all(batch["image"])
        masks = self.update_metrics(batch, logits)
        for captions in self._build_targets(batch, masks, branches.grid).captions.values():
            token_logits, true_tokens, _ = self._teacher_force(branches.memory, captions)
            self.word_accuracy.update(100 * (token_logits.argmax(dim=1) == true_tokens).float().mean())

    def compute_scores(self) -> dict[str, float]:
        """Add "word_accuracy", of next-word prediction, and "overall", the mean of that and the mIoU."""
        scores = super().compute_scores()
        scores["word_accuracy"] = compute_and_reset(self.word_accuracy)
        scores["overall"] = (scores["miou"] + scores["word_accuracy"]) / 2
        return scores

    def _build_targets(self, batch: Mapping[str, Any], masks: Tensor, grid: tuple[int, int]) -> "Targets":
        from zoo.models.msrin.targets import build_targets  # torch.hub users may lack scipy

        if not self.hparams["words"]:
            if self.training and any(batch.get("captions", ())):
                raise ZooError(
                    "The batch has captions, and the model no words. Give `words`, a list of them, to zoo.load."
                )
            batch = {key: value for key, value in batch.items() if key != "captions"}
        return build_targets(batch, masks, grid, self.info.classes, self.vocabulary, self.lexicon)

    def _region_loss(self, logits: Tensor, regions: Tensor) -> Tensor:
        if isinstance(self.loss, SegmentationLoss):  # the class weights are the objects', and do not suit regions
            return self.loss(logits, regions, REGION_STRIDE)
        return self.pixel_loss(logits, regions, REGION_STRIDE)

    def _teacher_force(self, memory: Memory, captions: "CaptionTargets") -> tuple[Tensor, Tensor, Tensor]:
        """Run the LSTM on the true captions. Return M×V logits, the M true tokens, and B×S×T×N log-attention."""
        inputs, next_tokens = captions.tokens[..., :-1], captions.tokens[..., 1:]
        logits, log_attention = self.captioner(memory, inputs.clamp(min=0))
        is_token = next_tokens >= 0
        return logits[is_token].float(), next_tokens[is_token], log_attention.float()
