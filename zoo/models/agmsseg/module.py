"""The registered AGMSSeg, and its training on simulated users."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torchmetrics import MeanMetric

from zoo.core.errors import ZooError
from zoo.core.files import PathLike
from zoo.metrics.clicks import corrective_clicks, iou
from zoo.models.agmsseg.guidance import Guidance, coarsen
from zoo.models.agmsseg.network import AGMSSegNetwork, Encoded
from zoo.models.agmsseg.simulation import Random, corrected, draw_objects, paper_marks
from zoo.models.segmenter import Segmenter
from zoo.nn.blocks import to_pixels
from zoo.registry import register

if TYPE_CHECKING:
    from zoo.models.agmsseg.session import Session

_VALIDATION_CLICKS = 5
# With corrections: the shares of objects that start from the paper's clicks, and from those and its scribbles.
_CLICKED_STARTS, _SCRIBBLED_STARTS = 0.15, 0.15
_MARKS_PER_CORRECTION = (1, 1, 2, 3, 4)


@register("agmsseg", default_weights="mixed")
class AGMSSeg(Segmenter):
    """Outlines one object from clicks and scribbles, with a dilated cascade on frozen hypercolumns.

    It trains on class masks, whose connected regions are its objects.

    Args:
        in_channels: Number of bands.
        encoder: "vgg19", as in the paper, or a timm architecture. It is never trained.
        decoder_widths: Those of a SCAttNet V2's top-down path, whose output joins the hypercolumn. It is never trained
            either: a recipe's `pretrained_encoder` names the model to copy both from.
        stride: Pixels per cell of the network's finest grid: 1, 2 or 4.
        widths: Channels on that grid, and on those of half and a quarter its size.
        skips: Join the hypercolumn on the coarser grids, give the finest a small stem in its place, and add shortcuts
            around the cascade and its steps.
        feedback: Show the network its previous mask, and the nearness to each kind of mark.
        affinity_width: Channels of an embedding, in which each place is compared with the marked ones. 0 for none.
        attention: Whether each step of the cascade passes through AGC.
        objects: Objects to train on, for each image of a batch.
        corrections: Further rounds of training on each, with new marks where the last one erred.
        cross_entropy_weight: Of a cross-entropy beside the soft Jaccard loss.
        plain_guidance: Give two Euclidean distance maps in place of the paper's four maps, as its ablation does.
    """

    citation = (
        "K. Li, X. Hu, H. Jiang, Z. Shu and M. Zhang. Attention-Guided Multi-Scale Segmentation Neural Network for "
        "Interactive Extraction of Region Objects from High-Resolution Satellite Imagery. Remote Sensing, 2020."
    )
    task = "interactive"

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
    ) -> None:
        super().__init__(2, in_channels)
        self.save_hyperparameters()
        if stride not in (1, 2, 4) or len(widths) != 3 or objects < 1 or corrections < 0:
            raise ZooError("Give a stride of 1, 2 or 4, three widths, objects from 1 up, and corrections from 0 up.")
        if encoder == "vgg19" and in_channels != 3:
            raise ZooError(f"vgg19 takes 3 bands, not {in_channels}. Choose a timm encoder, such as resnet18.")
        self.info = self.info.replace(classes=["background", "object"], colors=["#DDDDDD", "#FF7A1A"])
        self.network = AGMSSegNetwork(
            in_channels, encoder, decoder_widths, stride, widths, skips, feedback, affinity_width, attention
        )
        self.network.frozen.requires_grad_(False)
        self.mean_iou = MeanMetric()

    def train(self, mode: bool = True) -> "AGMSSeg":
        super().train(mode).network.frozen.eval()
        return self

    def forward(self, images: Tensor, marks: Tensor | None = None) -> Tensor:
        """Float B×C×H×W images in 0..1 → B×2×H×W logits of background and object.

        Args:
            marks: Integer B×H×W: 1 on the object, -1 on the background, and 0 elsewhere.
        """
        encoded = self.encode(images)
        if marks is not None and marks.shape != images[:, 0].shape:
            raise ZooError(f"Got marks of shape {tuple(marks.shape)}. Give B×H×W, as {tuple(images[:, 0].shape)}.")
        guidance = [Guidance.blank(image, self.stride) for image in images]
        if marks is not None:
            coarse = (coarsen(own, self.stride) for own in marks.sign().to("cpu", torch.int8).numpy())
            guidance = [blank.given(own) for blank, own in zip(guidance, coarse, strict=True)]
        logits = to_pixels(self.respond(encoded, guidance), images, self.stride)
        return torch.cat([torch.zeros_like(logits), logits], dim=1)

    def encode(self, images: Tensor) -> Encoded:
        return self.network.encode(self._prepare(images), images)

    def respond(self, encoded: Encoded, guidance: Sequence[Guidance], previous: Tensor | None = None) -> Tensor:
        """The B×1×h×w logits of the object, on the network's grid. `previous` is an earlier result."""
        maps = torch.from_numpy(np.stack([own.maps(self.hparams["plain_guidance"]) for own in guidance])).to(self.mean)
        shown = torch.zeros_like(maps[:, :1]) if previous is None else previous.detach().sigmoid().to(maps)
        return self.network(encoded, torch.cat([maps, shown], dim=1))

    def session(
        self,
        image: PathLike | np.ndarray,
        bands: Sequence[int] | None = None,
        value_range: tuple[float, float] | None = None,
    ) -> "Session":
        """Start selecting an object.

        Args:
            image: A raster file of any size, or an H×W×C (or H×W) array. It is read as for `zoo predict`.
            bands: The numbers of the model's bands in it, counted from 1. By default they are found by name.
            value_range: The pixel values that stand for black and white.
        """
        from zoo.data.scene import Scene  # rasterio is not needed until here
        from zoo.models.agmsseg.selection import Selection
        from zoo.models.agmsseg.session import Session

        return Session(Selection(self, Scene(image, self.info.bands, bands, value_range)))

    def training_step(self, batch: Mapping[str, Tensor], batch_index: int) -> Tensor:
        random = np.random.default_rng([int(torch.randint(2**31, ())), self.global_rank])
        images, owners, targets = self._draw_targets(batch, random)
        if not owners:
            return self._logged(sum((0 * tensor.sum() for tensor in self.parameters()), self.mean.new_zeros(())))
        encoded = self.encode(images).of_images(torch.tensor(owners, device=self.device))
        blanks, truths = [Guidance.blank(image, self.stride) for image in images], (targets[:, 0] >= 0.5).cpu().numpy()
        guidance = [blanks[o].given(self._first_marks(t, random)) for o, t in zip(owners, truths, strict=True)]

        logits = self.respond(encoded, guidance)
        losses = [self._loss(logits, targets)]
        for _ in range(self.hparams["corrections"]):
            guidance = [
                own.given(corrected(own.marks, truth, mask, random.choice(_MARKS_PER_CORRECTION), random, self.stride))
                for own, truth, mask in zip(guidance, truths, (logits[:, 0] > 0).cpu().numpy(), strict=True)
            ]
            logits = self.respond(encoded, guidance, logits)
            losses.append(self._loss(logits, targets))
        return self._logged(torch.stack(losses).mean())

    def _draw_targets(self, batch: Mapping[str, Tensor], random: Random) -> tuple[Tensor, list[int], Tensor]:
        """The images that hold objects, each object's index among them, and the N×1×h×w share of each cell in it."""
        drawn = [draw_objects(labels, self.hparams["objects"], random) for labels in batch["mask"].cpu().numpy()]
        kept = [index for index, objects in enumerate(drawn) if objects]
        owners = [place for place, index in enumerate(kept) for _ in drawn[index]]
        masks = np.reshape([mask for objects in drawn for mask in objects], (-1, 1, *batch["mask"].shape[1:]))
        targets = F.avg_pool2d(torch.from_numpy(masks).to(self.device).float(), self.stride, ceil_mode=True)
        return batch["image"][kept], owners, targets

    def _first_marks(self, truth: np.ndarray, random: Random) -> np.ndarray:
        draw = random.random() if self.hparams["corrections"] else 0
        if draw < _SCRIBBLED_STARTS + _CLICKED_STARTS:
            return paper_marks(truth, random, self.stride, scribbles=draw < _SCRIBBLED_STARTS)
        return corrected(np.zeros(truth.shape, np.int8), truth, np.zeros_like(truth), 1, random, self.stride)

    def _loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        logits = logits.float()
        cross_entropy = F.binary_cross_entropy_with_logits(logits, targets)
        return soft_jaccard_loss(logits.sigmoid(), targets) + self.hparams["cross_entropy_weight"] * cross_entropy

    def _logged(self, loss: Tensor) -> Tensor:
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Mapping[str, Tensor], batch_index: int) -> None:
        from zoo.models.agmsseg.session import Session
        from zoo.models.agmsseg.trials import trials

        for trial in trials(self, zip(batch["image"].float().cpu().numpy(), batch["mask"].cpu().numpy(), strict=True)):
            for mask in corrective_clicks(Session(trial.selection), trial.truth, _VALIDATION_CLICKS):
                self.mean_iou.update(iou(trial.truth, mask))

    def _scores(self) -> dict[str, float]:
        """The mean IoU of objects, over their first five clicks."""
        self.mean_iou.update(0, weight=1e-9)  # a split may have no objects
        scores = {"miou": float(self.mean_iou.compute())}
        self.mean_iou.reset()
        return scores


def soft_jaccard_loss(probabilities: Tensor, targets: Tensor) -> Tensor:
    """Equation 9, averaged over a batch of B×1×h×w maps."""
    smaller, larger = (pick(probabilities, targets).sum(dim=(1, 2, 3)) for pick in (torch.minimum, torch.maximum))
    return (1 - smaller / larger.clamp(min=1e-6)).mean()
