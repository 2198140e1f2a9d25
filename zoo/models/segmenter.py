"""The LightningModule that every model builds on."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import lightning
import torch
from torch import Tensor, nn

from zoo.core.errors import ZooError
from zoo.core.files import PathLike
from zoo.core.info import MAX_BANDS, MAX_CLASSES, NODATA, RGB, ModelInfo, default_bands, default_color
from zoo.metrics.class_sets import SetConfusion
from zoo.metrics.confusion import Confusion, score
from zoo.models.boxgmm.settings import BoxSupervision
from zoo.models.optimization import Optimization
from zoo.nn.blocks import FeatureInfo, PixelPath, crop_padding, mirror_to_multiple, to_pixels
from zoo.nn.losses import SegmentationLoss
from zoo.nn.tap import FeatureTap

if TYPE_CHECKING:
    import numpy as np

    from zoo.inference.predictor import Prediction

_IMAGENET_STATISTICS = dict(zip(RGB, [(0.485, 0.229), (0.456, 0.224), (0.406, 0.225)], strict=True))
_OTHER_STATISTICS = (0.449, 0.226)
_SIZE_MULTIPLE = 32


class Segmenter(lightning.LightningModule):
    """A network with its normalisation, its info, and its training on masks or on boxes.

    A subclass takes `num_classes`, `in_channels` and other JSON-like arguments, calls `super().__init__` and
    `self.save_hyperparameters()`, and sets `self.network`: a module that maps normalised B×C×H×W images, with
    H and W multiples of 32, to B×K×(H/stride)×(W/stride) logits. The network has the attributes `stride`, and
    `encoder`, which maps the same images to feature maps and has a `feature_info`.

    Args:
        pixel_width: Channels of a `PixelPath`, whose logits are added to the network's. 0 for none.

    Attributes:
        info: Classes, bands, resolution, scores and provenance.
        box_supervision: How it learns from batches that hold boxes, outside which lies the class `background`.
    """

    citation: ClassVar[str] = ""
    task: ClassVar[str] = "semantic"  # or "interactive", for a model that selects one object of any class
    describes: ClassVar[bool] = False  # whether it writes captions too
    not_exported: tuple[str, ...] = ()  # in words, the parts that an ONNX file lacks
    training_only: ClassVar[tuple[str, ...]] = ()  # prefixes of tensors that a saved model leaves out
    network: Any
    mean: Tensor
    std: Tensor

    def __init__(self, num_classes: int, in_channels: int, pixel_width: int = 0) -> None:
        super().__init__()
        for name, value, most in (("num_classes", num_classes, MAX_CLASSES), ("in_channels", in_channels, MAX_BANDS)):
            if not isinstance(value, int) or not 1 <= value <= most:
                raise ZooError(f"{name} is {value!r}. Give a whole number from 1 to {most}.")
        self.info = ModelInfo(
            classes=[f"class{index}" for index in range(num_classes)],
            colors=[default_color(index) for index in range(num_classes)],
            bands=default_bands(in_channels),
            citation=self.citation,
        )
        statistics = torch.tensor([_IMAGENET_STATISTICS.get(band, _OTHER_STATISTICS) for band in self.info.bands])
        self.register_buffer("mean", statistics[:, 0].reshape(1, -1, 1, 1).clone())
        self.register_buffer("std", statistics[:, 1].reshape(1, -1, 1, 1).clone())
        self.pixel_path = PixelPath(in_channels, pixel_width, num_classes) if pixel_width else None
        self.loss = SegmentationLoss()
        self.box_supervision, self.background = BoxSupervision(), 0
        self._tap: FeatureTap | None = None
        self.class_weights: Tensor | None = None
        self.share_done: float | None = None  # set by a run that goes by the clock, and not by steps
        self.extra_loss: Callable[[Tensor, Tensor], Tensor] | None = None  # of the images and their coarse logits
        self.optimization = Optimization(encoder_lr=1e-4)
        self.unscored_classes: Sequence[str] = ()
        self.confusion = Confusion(num_classes)
        self._set_confusion = SetConfusion()

    @property
    def feature_info(self) -> FeatureInfo:
        """`.channels` and `.strides` of the maps that `features` returns."""
        return self.network.encoder.feature_info

    @property
    def stride(self) -> int:
        """Pixels per cell of `coarse_logits`."""
        return 1 if self.pixel_path else self.network.stride

    @property
    def pretrainable(self) -> nn.Module:
        """The part of the encoder that pretrained weights fill, and that `encoder_lr` applies to."""
        return getattr(self.network.encoder, "body", self.network.encoder)

    @property
    def named_rows(self) -> dict[str, list[str]]:
        """Tensors whose rows have names, by which they carry over to a model that has other such names."""
        return {}

    @classmethod
    def arguments_for(cls, data: Any) -> dict[str, Any]:
        """The arguments that follow from a run's `DataModule`, other than the numbers of classes and bands."""
        return {}

    def exportable(self) -> "Segmenter":
        """The model itself, or if its maps need a part that no graph can hold, a copy without that part."""
        return self

    def load_pretrained_encoder(self) -> None:
        """Download the encoder's ImageNet or DINOv2 weights, and put them in place."""
        self.network.encoder.load_pretrained()

    def forward(self, images: Tensor) -> Tensor:
        """Float B×C×H×W images in 0..1, of any height and width → B×K×H×W logits."""
        return to_pixels(self.coarse_logits(images), images, self.stride)

    def coarse_logits(self, images: Tensor) -> Tensor:
        """As `forward`, before the bilinear upsampling: B×K×⌈H/stride⌉×⌈W/stride⌉."""
        prepared = self._prepare(images)
        logits = crop_padding(self.network(prepared), images, self.network.stride)
        if self.pixel_path:
            detail = self.pixel_path(crop_padding(prepared, images, 1))
            logits = to_pixels(logits, images, self.network.stride) + detail
        return logits

    def features(self, images: Tensor) -> list[Tensor]:
        """Images as for `forward` → the encoder's maps, fine to coarse, each B×c×⌈H/stride⌉×⌈W/stride⌉."""
        levels = self.network.encoder(self._prepare(images))
        strides = self.feature_info.strides
        return [crop_padding(level, images, stride) for level, stride in zip(levels, strides, strict=True)]

    def _prepare(self, images: Tensor) -> Tensor:
        bands = self.info.bands
        if images.ndim != 4 or images.shape[1] != len(bands) or not images.is_floating_point():
            raise ZooError(
                f"Got {images.dtype} images of shape {tuple(images.shape)}. Give floats in 0..1 of shape "
                f"B×{len(bands)}×H×W ({', '.join(bands)}), or pass an H×W×C array to model.predict."
            )
        return (mirror_to_multiple(images, _SIZE_MULTIPLE) - self.mean) / self.std

    def predict(self, image: "PathLike | np.ndarray", output: PathLike | None = None, **options: Any) -> "Prediction":
        """Map a scene of any size.

        Args:
            image: A raster file, or an H×W×C (or H×W) array of integers or floats.
            output: A GeoTIFF to stream the map to. Without it, the result is held in memory.
            **options: The flags of `zoo predict`: further files (`probabilities`, `polygons`, `preview`,
                `heatmaps`), `cog` and `overwrite`; how to read the image (`bands`, counted from 1, `value_range`,
                `resolution` in metres); and how to run (`tile`, `overlap`, `tta`, `crf`, `device`,
                `batch_size`, `precision`, `runtime`). The device defaults to the model's own.

        Returns:
            `.labels` (uint8 H×W, 255 for no data), `.probabilities` (float32 K×H×W) and `.areas`.
        """
        from zoo.inference.predictor import predict  # rasterio is not needed until here

        return predict(self, image, output, **{"device": str(self.device), **options})

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.train()  # Lightning keeps the mode that it finds, and loaded models are in eval mode
            self.optimization.freeze(self.pretrainable)
            if self.optimization.frozen_encoder:
                self.network.encoder.requires_grad_(False).eval()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["info"] = self.info.model_dump()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = ModelInfo.parse(checkpoint["info"], "The checkpoint")
        if self.info.recipe and (stored.classes, stored.bands) != (self.info.classes, self.info.bands):
            raise ZooError("The checkpoint has other classes or bands than the data. Start a new run, with --from.")
        self.info = stored

    def training_step(self, batch: Mapping[str, Tensor], batch_index: int) -> Tensor:
        logits, _, loss = self._supervised(batch, self.coarse_logits)
        self.log("loss", loss, prog_bar=True)
        return loss + self.extra_loss(batch["image"], logits) if self.extra_loss else loss

    def _supervised(self, batch: Mapping[str, Tensor], forward: Callable[[Tensor], Tensor]) -> tuple[Tensor, ...]:
        """The coarse logits of `forward`, the masks that they are held to, and the loss."""
        if "boxes" not in batch:
            logits, masks = forward(batch["image"]), self._masks(batch)
            return logits, masks, self._mask_loss(logits, masks, batch)
        from zoo.models.boxgmm import supervision  # scipy is not needed until here

        settings, boxes = self.box_supervision, supervision.boxes_of(batch, len(self.info.classes))
        self._tap = self._tap or FeatureTap(self.network.encoder)
        logits = forward(batch["image"])
        # The stage follows from how much of the run is over, which a checkpoint holds.
        is_dynamic = settings.masks == "dynamic" and self._share_at(self.global_step) >= settings.first_stage
        self.log("stage", 1.0 + is_dynamic)
        seen = supervision.Seen.by(self, batch["image"], self._tap.features, logits) if is_dynamic else None
        masks = supervision.training_masks(batch, boxes, seen, settings, self.background)
        loss = self._mask_loss(logits, masks, batch)
        if settings.tightness and settings.masks != "filled":
            loss = loss + settings.tightness * supervision.tightness_loss(logits, self.stride, boxes, masks.shape[1:])
        return logits, masks, loss

    def _mask_loss(self, logits: Tensor, masks: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        class_sets = batch["class_sets"][0] if "class_sets" in batch else None
        gap_classes = [self.info.classes.index(name) for name in self.loss.gaps_of]
        return self.loss(logits, masks, self.stride, self.class_weights, class_sets, gap_classes)

    def teardown(self, stage: str) -> None:
        if self._tap:
            self._tap.remove()
        self._tap = None

    def validation_step(self, batch: Mapping[str, Tensor], batch_index: int) -> None:
        self._count(batch, self(batch["image"]).max(dim=1).indices)

    def _count(self, batch: Mapping[str, Any], predicted: Tensor) -> Tensor:
        """Add B×H×W labels to the confusion matrix, and return those that they were held to."""
        if "boxes" in batch:
            from zoo.models.boxgmm.supervision import boxes_of, scored_maps

            predicted, truth = scored_maps(batch, boxes_of(batch, len(self.info.classes)), predicted, self.background)
        else:
            truth = self._masks(batch)
        if "class_sets" in batch:
            for image in zip(predicted, truth, batch["class_sets"], batch["dataset"], strict=True):
                self._set_confusion.update(*image)
        else:
            self.confusion.update(predicted, truth)
        return truth

    def test_step(self, batch: Mapping[str, Tensor], batch_index: int) -> None:
        self.validation_step(batch, batch_index)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, split: str) -> None:
        for name, value in self._scores().items():
            self.log(f"{split}_{name}", value, prog_bar=name == "miou", sync_dist=True)

    def _scores(self) -> dict[str, float]:
        """Since the last call. A run keeps the model with the best "overall", or with none the best "miou"."""
        if self._set_confusion.members is not None:
            confusion, self._set_confusion = self._set_confusion, SetConfusion()
            confusion.gather()
            return confusion.headline()
        scores = score(self.confusion.compute(), self.info.classes, self.unscored_classes)
        self.confusion.reset()
        return scores.headline()

    def _masks(self, batch: Mapping[str, Tensor]) -> Tensor:
        masks, count = batch["mask"].long(), len(self.info.classes)
        values = batch["class_sets"].shape[1] if "class_sets" in batch else count
        stray = ((masks < 0) | (masks >= values)) & (masks != NODATA)
        if stray.any():
            raise ZooError(
                f"A mask holds the value {int(masks[stray][0])}, and the model has {count} classes. "
                f"Use 0..{count - 1} and {NODATA} to ignore, or load the model with another num_classes."
            )
        return masks

    def configure_optimizers(self) -> Any:
        settings, optimizer = self.optimization, self._optimizer()
        if not settings.has_schedule:
            return optimizer
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: settings.lr_factor(self._share_at(step)))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _optimizer(self) -> torch.optim.Optimizer:
        # Fusing saves a tenth of a CPU step, but Lightning's own gradient clipping refuses it.
        fused = self.device.type == "cpu" and not self.trainer.gradient_clip_val
        kept = {name: tensor for name, tensor in self.named_parameters() if not name.startswith(self.training_only)}
        return self.optimization.optimizer(kept, self.pretrainable, fused)

    def _share_at(self, step: int) -> float:
        """How much of the run is over, from 0 to 1: by the clock if it has one, or else by this step."""
        if self.share_done is not None:
            return self.share_done
        if 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            return step / steps
        if self.optimization.has_schedule:
            raise ZooError("A learning-rate schedule needs an end. Set the trainer's max_epochs or max_steps.")
        return 0.0

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.optimization.clip_norm:
            own = [parameter for group in optimizer.param_groups for parameter in group["params"]]
            nn.utils.clip_grad_norm_(own, self.optimization.clip_norm)
