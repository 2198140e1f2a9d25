"""The registered MSRIN, and its joint training."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchmetrics import MeanMetric

from zoo.core.errors import ZooError
from zoo.core.files import PathLike
from zoo.core.info import NODATA
from zoo.models.msrin.captioner import Captioner, Memory
from zoo.models.msrin.network import REGION_STRIDE, FCNHead, UNet
from zoo.models.msrin.vocabulary import Lexicon, Vocabulary, common_words
from zoo.models.segmenter import Segmenter
from zoo.nn.blocks import crop_padding, to_pixels
from zoo.nn.encoders import TimmEncoder
from zoo.nn.tap import FeatureTap
from zoo.registry import register

if TYPE_CHECKING:
    import numpy as np

    from zoo.models.msrin.results import Described
    from zoo.models.msrin.targets import Sentences, Targets

_CAPTION_STRIDE = 16


class Branches(NamedTuple):
    """B×K×⌈H/8⌉×⌈W/8⌉ logits of the regions, the LSTM's memory, and the height and width of its grid."""

    regions: Tensor
    memory: Memory
    grid: tuple[int, ...]


@register("msrin", default_weights="dlrsd")
class MSRIN(Segmenter):
    """A U-Net for objects, an FCN for regions, and an attention LSTM whose nouns are tied to masks.

    Beside "image", a batch may hold "mask"; "captions" and "relations", each a list of strings for every image; and
    "regions", like a mask. Regions and relation captions that a sample lacks are derived from its mask by a rule.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        encoder: The U-Net's: "plain", as in the paper, or a timm architecture.
        decoder_widths: Channels of its expanding path, fine to coarse.
        region_encoder: The FCN's, from timm. None shares the U-Net's.
        region_width: Channels of the FCN's head.
        caption_encoder: The LSTM's, from timm, which is never trained. None shares the U-Net's.
        hidden: Size of the LSTM's state, and `embedding` that of its words and cells.
        sees_maps: Whether the LSTM sees both maps as well as the features.
        dropout: In the LSTM's inputs and outputs.
        words: The natural captions' vocabulary, and `lexicon` the classes that its nouns name. `zoo fit` sets both.
        region_weight: Of the FCN's loss beside the U-Net's, and `caption_weight` of each style's.
        attention_weight: Of a loss which draws a noun's attention to its object. The paper has none.
        pixel_width: Channels of a per-pixel path beside the network, which fine-tuning adds. 0 for none.
    """

    citation = (
        "W. Cui et al. Multi-Scale Semantic Segmentation and Spatial Relationship Recognition of Remote Sensing "
        "Images Based on an Attention Model. Remote Sensing, 2019."
    )
    describes = True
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
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width)
        self.save_hyperparameters()
        self.network, self.vocabulary = (
            UNet(num_classes, in_channels, encoder, decoder_widths),
            Vocabulary(words, num_classes),
        )
        self.region_encoder = TimmEncoder(region_encoder, in_channels) if region_encoder else None
        self.caption_encoder = (
            TimmEncoder(caption_encoder, in_channels).requires_grad_(False) if caption_encoder else None
        )
        self.regions = FCNHead(num_classes, (self.region_encoder or self).feature_info, region_width)
        channels, strides = (self.caption_encoder or self).feature_info
        self._level = max(level for level, stride in enumerate(strides) if stride <= _CAPTION_STRIDE)
        sizes = channels[self._level], len(self.vocabulary.words), num_classes, embedding, hidden
        self.captioner = Captioner(*sizes, sees_maps, dropout)
        self.word_accuracy = MeanMetric()

    @classmethod
    def arguments_for(cls, data: Any) -> dict[str, Any]:
        captions = [text for texts in data.chips("train").captions.values() for text in texts]
        return {"words": common_words(captions), "lexicon": data.description.captions.lexicon if captions else None}

    @property
    def named_rows(self) -> dict[str, list[str]]:
        tensors = ("words.weight", "word_scores.weight", "word_scores.bias")
        return {f"captioner.{name}": self.vocabulary.words for name in tensors}

    @property
    def lexicon(self) -> Lexicon:
        return Lexicon(self.info.classes, self.hparams["lexicon"] or {})

    def load_pretrained_encoder(self) -> None:
        for encoder in filter(None, (self.network.encoder, self.region_encoder, self.caption_encoder)):
            encoder.load_pretrained()

    def train(self, mode: bool = True) -> "MSRIN":
        (super().train(mode).caption_encoder or nn.Module()).eval()
        return self

    def describe(self, image: "PathLike | np.ndarray", style: str | None = None, **options: Any) -> "Described":
        """Say what is in a scene, and where. A large one is described tile by tile.

        Args:
            image: A raster file, or an H×W×C (or H×W) array. It is read as for `zoo predict`.
            style: "natural", the default if the model learned it, or "relations".
            **options: `bands`, counted from 1, `value_range`, `resolution` in metres, and the search's `beams`.

        Returns:
            `.caption`; `.objects`, one for each noun, with `.noun`, `.label`, `.mask`, `.attention` and `.outline`;
            `.triples` of (subject, relation, object); and `.tiles`, with the same for each.
        """
        from zoo.models.msrin.describing import describe  # rasterio is not needed until here

        return describe(self, image, style, **options)

    def look(self, images: Tensor) -> tuple[Tensor, Branches]:
        """B×C×H×W images → the objects' B×K×H×W logits, and the other branches."""
        with FeatureTap(self.network.encoder) as tap:
            logits = self.coarse_logits(images)
        return to_pixels(logits, images, self.stride), self._branches(images, tap.features, logits)

    def _branches(self, images: Tensor, shared: list[Tensor], logits: Tensor) -> Branches:
        prepared = self._prepare(images)
        for_regions, for_captions = (
            own(prepared) if own else shared for own in (self.region_encoder, self.caption_encoder)
        )
        regions = self.regions(for_regions, [side // REGION_STRIDE for side in prepared.shape[2:]])
        regions, stride = (
            crop_padding(regions, images, REGION_STRIDE),
            (self.caption_encoder or self).feature_info.strides,
        )
        features = crop_padding(for_captions[self._level], images, stride[self._level])
        memory = self.captioner.remember(features, *(own.detach().softmax(dim=1) for own in (logits, regions)))
        return Branches(regions, memory, tuple(features.shape[2:]))

    def training_step(self, batch: Mapping[str, Any], batch_index: int) -> Tensor:
        batch = self._with_a_mask(batch)
        with FeatureTap(self.network.encoder) as tap:
            logits, masks, objects_loss = self._supervised(batch, self.coarse_logits)
        seen, weights = self._branches(batch["image"], tap.features, logits), self.hparams
        targets = self._targets(batch, masks, seen)
        losses = {"objects": objects_loss, "regions": self.loss(seen.regions, targets.regions, REGION_STRIDE)}
        loss = losses["objects"] + weights["region_weight"] * losses["regions"]
        for style, sentences in targets.sentences.items():
            scores, attention, truth = self._read(seen.memory, sentences)
            losses[style] = F.cross_entropy(scores, truth)
            divergence = F.kl_div(attention, sentences.attention, reduction="sum") / sentences.attention.sum().clamp(
                min=1
            )
            loss = loss + weights["caption_weight"] * losses[style] + weights["attention_weight"] * divergence
        if not targets.sentences:  # DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(parameter.sum() for parameter in self.captioner.parameters())
        self.log_dict({f"{name}_loss": own for name, own in losses.items()})
        self.log("loss", loss, prog_bar=True)
        return loss + self.extra_loss(batch["image"], logits) if self.extra_loss else loss

    def validation_step(self, batch: Mapping[str, Any], batch_index: int) -> None:
        batch = self._with_a_mask(batch)
        logits, seen = self.look(batch["image"])
        masks = self._count(batch, logits.max(dim=1).indices)
        for sentences in self._targets(batch, masks, seen).sentences.values():
            scores, _, truth = self._read(seen.memory, sentences)
            self.word_accuracy.update(100 * (scores.argmax(dim=1) == truth).float().mean())

    def _scores(self) -> dict[str, float]:
        """The share of next words that are guessed right counts as much as the mIoU."""
        self.word_accuracy.update(0, weight=1e-9)  # a split may have no captions
        scores = super()._scores() | {"word_accuracy": float(self.word_accuracy.compute())}
        self.word_accuracy.reset()
        return scores | {"overall": (scores["miou"] + scores["word_accuracy"]) / 2}

    def _with_a_mask(self, batch: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"mask": torch.full_like(batch["image"][:, 0], NODATA, dtype=torch.long), **batch}

    def _targets(self, batch: Mapping[str, Any], masks: Tensor, seen: Branches) -> "Targets":
        from zoo.models.msrin.targets import make_targets  # scipy is not needed until here

        known = {key: own for key, own in batch.items() if key != "captions" or self.hparams["words"]}
        if self.training and len(known) < len(batch) and any(batch["captions"]):
            raise ZooError("The batch has captions, and the model no words. Give `words`, a list of them, to zoo.load.")
        return make_targets(known, masks, seen.grid, self.info.classes, self.vocabulary, self.lexicon)

    def _read(self, memory: Memory, sentences: "Sentences") -> tuple[Tensor, Tensor, Tensor]:
        """M×V logits of all the sentences' tokens, the log-attention, and the M true tokens."""
        scores, attention = self.captioner(memory, sentences.tokens[..., :-1].clamp(min=0))
        truth = sentences.tokens[..., 1:]
        return scores[truth >= 0].float(), attention.float(), truth[truth >= 0]
