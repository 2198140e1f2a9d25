"""The LightningModule that every model builds on, whatever its job."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import lightning
import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn
from torchmetrics import MeanMetric

from zoo import registry
from zoo.nn.blocks import FeatureInfo, crop_padding, mirror_to_multiple
from zoo.nn.losses import Loss, SegmentationLoss, keep_loss_tensors, loss_from, loss_to_dict
from zoo.tasks.optimization import Optimization
from zoo.tasks.supervision.box_settings import BoxSettings
from zoo.tasks.supervision.labels import Batch
from zoo.utils.errors import ZooError
from zoo.utils.info import MAX_BANDS, MAX_CLASSES, NODATA, RGB, ModelInfo, default_bands, default_color

if TYPE_CHECKING:
    from zoo.data.datamodule import DataModule

_IMAGENET_STATISTICS = dict(zip(RGB, [(0.485, 0.229), (0.456, 0.224), (0.406, 0.225)], strict=True))
_OTHER_STATISTICS = (0.449, 0.226)
_SIZE_MULTIPLE = 32
# The mean of standardised images and bright reflectances stays below this, and that of images in 0..255 exceeds it.
_MAX_MEAN = 3
_TRAINING_OPTIONS = (
    "lr",
    "loss",
    "ignore_index",
    "optimization",
    "box_supervision",
    "background",
    "class_weights",
    "unscored_classes",
)


class ZooModel(lightning.LightningModule):
    """A network with its info, its normalisation and its training options. Subclass the class of a task, not this.

    A model takes `in_channels` and other JSON-like arguments, passes `**training_options` on to `super().__init__`,
    calls `self.save_hyperparameters(ignore="loss")`, and sets `self.network`. That has the attributes `stride` and
    `encoder`, which maps normalised B×C×H×W images to feature maps and has a `feature_info`.

    The training options are hyperparameters, so a checkpoint holds them. One that is None keeps its default.

    Args:
        num_classes: Number of classes, K.
        in_channels: Number of bands, C.
        lr: The learning rate, by default 1e-3. The encoder's is a tenth of it, unless `optimization` sets another.
        loss: A module or function of B×K×H×W logits and B×H×W masks, or the keys of a recipe's `loss`.
        ignore_index: A mask value to leave out of the loss and the scores, as 255 always is.
        optimization: The keys of a recipe's `optimizer`.
        box_supervision: The keys of a recipe's `boxes`, for batches that hold boxes.
        background: The class of what lies outside all boxes.
        class_weights: K weights for the cross-entropy.
        unscored_classes: The names of classes that the mean scores leave out.

    Attributes:
        info: Classes, bands, resolution, scores and provenance.
        job: "map", "select" or "describe".
    """

    job: ClassVar[str]
    task: ClassVar[str]  # "semantic" if it maps classes, and else "interactive"
    describes: ClassVar[bool] = False
    usage: ClassVar[tuple[str, ...]] = ()  # the calls that its card shows
    citation: ClassVar[str] = ""
    training_only: ClassVar[tuple[str, ...]] = ()  # prefixes of tensors that a saved model leaves out
    network: Any
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        num_classes: int,
        in_channels: int,
        *,
        lr: float | None = None,
        loss: nn.Module | dict[str, Any] | None = None,
        ignore_index: int | None = None,
        optimization: dict[str, Any] | None = None,
        box_supervision: dict[str, Any] | None = None,
        background: int | None = None,
        class_weights: list[float] | None = None,
        unscored_classes: list[str] | None = None,
    ) -> None:
        super().__init__()
        for name, value, maximum in (
            ("num_classes", num_classes, MAX_CLASSES),
            ("in_channels", in_channels, MAX_BANDS),
        ):
            if not isinstance(value, int) or not 1 <= value <= maximum:
                raise ZooError(f"{name} is {value!r}. Give a whole number from 1 to {maximum}.")
        self.info = ModelInfo(
            classes=[f"class{index}" for index in range(num_classes)],
            colors=[default_color(index) for index in range(num_classes)],
            bands=default_bands(in_channels),
            citation=self.citation,
        )
        mean, std = imagenet_statistics(self.info.bands)
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)
        self.register_load_state_dict_pre_hook(keep_loss_tensors)
        self.share_done: float | None = None  # set by a run that goes by its own clock
        self._has_checked_range = False
        self._mean_loss = MeanMetric(nan_strategy="ignore")
        self._dataloader_index = 0
        self._scores_by_dataloader: dict[int, dict[str, float]] = {}

        self.loss: Loss = SegmentationLoss()
        self.ignore_index = NODATA
        self.optimization = Optimization(encoder_lr=1e-4)
        self.box_supervision = BoxSettings()
        self.background = 0
        self.class_weights: Tensor | None = None
        self.unscored_classes: Sequence[str] = ()
        self._default_options = self.training_options()
        self.set_training_options(
            lr=lr,
            loss=loss,
            ignore_index=ignore_index,
            optimization=optimization,
            box_supervision=box_supervision,
            background=background,
            class_weights=class_weights,
            unscored_classes=unscored_classes,
        )

    @classmethod
    def training_option_names(cls) -> list[str]:
        """The names of the training options, except any that this class's constructor declares itself."""
        return [name for name in _TRAINING_OPTIONS if name not in inspect.signature(cls.__init__).parameters]

    @classmethod
    def arguments_for(cls, data: "DataModule") -> dict[str, Any]:
        """The arguments that follow from a run's data, other than the numbers of classes and bands."""
        return {}

    @property
    def arguments(self) -> dict[str, Any]:
        """The hyperparameters that decide the network: all but the training options and LightningCLI's notes."""
        options = self.training_option_names()
        return {name: value for name, value in self.hparams.items() if name not in options and name[0] != "_"}

    @property
    def lr(self) -> float:
        """The learning rate. Setting it scales those of the encoder and of other parts with it."""
        return self.optimization.lr

    @lr.setter
    def lr(self, lr: float) -> None:
        self.optimization = self.optimization.scaled_to(lr)

    def training_options(self) -> dict[str, Any]:
        """The present options as plain values, which load with no code being run."""
        options = {
            "lr": self.lr,
            "loss": loss_to_dict(self.loss),
            "ignore_index": self.ignore_index,
            "optimization": self.optimization.model_dump(mode="json"),
            "box_supervision": self.box_supervision.model_dump(mode="json"),
            "background": self.background,
            "class_weights": None if self.class_weights is None else self.class_weights.tolist(),
            "unscored_classes": list(self.unscored_classes),
        }
        return {name: options[name] for name in self.training_option_names()}

    def set_training_options(self, **options: Any) -> None:
        """Change any of the constructor's training options. A value of None leaves its option as it is."""
        changes = {name: value for name, value in options.items() if value is not None}
        if "optimization" in changes:
            kept = {"lr": changes.get("lr", self.lr), "never_frozen": self.optimization.never_frozen}
            self.optimization = Optimization.parse(kept | dict(changes["optimization"]), "optimization")
        if "lr" in changes:
            self.lr = changes["lr"]
        if "loss" in changes:
            loss = loss_from(changes["loss"])
            del self.loss  # torch lets only a module take the place of a module
            self.loss = loss
        if "box_supervision" in changes:
            self.box_supervision = BoxSettings.parse(changes["box_supervision"], "box_supervision")
        if "class_weights" in changes:
            self.class_weights = torch.as_tensor(changes["class_weights"], dtype=torch.float32)
        for name in changes.keys() & {"ignore_index", "background", "unscored_classes"}:
            setattr(self, name, changes[name])
        self.hparams.update({name: value for name, value in self.training_options().items() if name in changes})

    @property
    def feature_info(self) -> FeatureInfo:
        """The `.channels` and `.strides` of the maps that `features` returns."""
        return self.network.encoder.feature_info

    @property
    def stride(self) -> int:
        """Pixels per cell of the network's output."""
        return self.network.stride

    @property
    def pretrainable(self) -> nn.Module:
        """The part of the encoder that pretrained weights fill, and that `encoder_lr` applies to."""
        return getattr(self.network.encoder, "body", self.network.encoder)

    def load_pretrained_encoder(self) -> None:
        """Download the encoder's ImageNet or DINOv2 weights, and put them in place."""
        self.network.encoder.load_pretrained()

    def features(self, images: Tensor) -> list[Tensor]:
        """Map float B×C×H×W images in 0..1 to the encoder's maps, fine to coarse: B×c×⌈H/stride⌉×⌈W/stride⌉."""
        levels = self.network.encoder(self.normalize(images))
        strides = self.feature_info.strides
        return [crop_padding(level, images, stride) for level, stride in zip(levels, strides, strict=True)]

    def normalize(self, images: Tensor) -> Tensor:
        """Check float B×C×H×W images in 0..1, standardise them, and pad H and W to multiples of 32."""
        bands = self.info.bands
        if images.ndim != 4 or images.shape[1] != len(bands) or not images.is_floating_point():
            raise ZooError(
                f"Got {images.dtype} images of shape {tuple(images.shape)}. Give floats in 0..1 of shape "
                f"B×{len(bands)}×H×W ({', '.join(bands)}), or pass an H×W×C array to model.predict."
            )
        self._check_range(images)
        return (mirror_to_multiple(images, _SIZE_MULTIPLE) - self.mean) / self.std

    def _check_range(self, images: Tensor) -> None:
        """Refuse images whose values are far above 1. This stalls a GPU, so there it is checked only once."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or images.is_meta or not images.numel():
            return
        if images.is_cpu or not self._has_checked_range:
            self._has_checked_range = not images.is_cpu
            if images[:, :, ::16, ::16].mean(dim=(1, 2, 3)).amax() > _MAX_MEAN:
                raise ZooError("The model takes 0..1, and these images are far above. Divide 8-bit values by 255.")

    def as_batch(self, batch: Batch | Sequence[Tensor] | Tensor) -> dict[str, Any]:
        """Turn images, an (images, masks) pair or a dict into a dict, whose B×H×W masks have 255 to ignore."""
        if isinstance(batch, Tensor):
            return {"image": batch}
        batch = dict(batch) if isinstance(batch, Mapping) else dict(zip(("image", "mask"), batch, strict=False))
        if "mask" in batch:
            masks = batch["mask"].long()
            masks = masks.squeeze(1) if masks.ndim == 4 else masks
            for ignored in {self.ignore_index, getattr(self.loss, "ignore_index", None)} - {NODATA, None}:
                masks = masks.masked_fill(masks == ignored, NODATA)
            batch["mask"] = masks
        return batch

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.train()  # Lightning keeps the mode that it finds, and loaded models are in eval mode
            self.optimization.freeze(self.pretrainable)
            if self.optimization.frozen_encoder:
                self.network.encoder.requires_grad_(False).eval()
            for name, parameter in self.named_parameters():
                if name in self.optimization.never_frozen:
                    parameter.requires_grad_(True)
                    self.get_submodule(name.rpartition(".")[0]).training = True  # a norm learns its statistics too

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        if self.optimization.frozen_norms:
            self.optimization.freeze_batch_norm(self, self.training_progress(self.global_step))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["info"] = self.info.model_dump()
        checkpoint["model"] = registry.find_name(type(self))
        key = self.CHECKPOINT_HYPER_PARAMS_KEY
        checkpoint[key] = {**checkpoint.get(key, {}), **self.training_options()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = ModelInfo.parse(checkpoint["info"], "The checkpoint")
        if self.info.recipe and (stored.classes, stored.bands) != (self.info.classes, self.info.bands):
            raise ZooError("The checkpoint has other classes or bands than the data. Start a new run, with --from.")
        self.info = stored
        # An option that the user has set, by a keyword or as an attribute, wins over the checkpoint's.
        options = self.training_options()
        unset = {name for name in options if name not in self.hparams and options[name] == self._default_options[name]}
        saved = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
        if "lr" in self.hparams or "optimization" not in unset:  # the two overlap
            unset -= {"lr", "optimization"}
        self.set_training_options(**{name: saved.get(name) for name in unset})

    def log_training_loss(self, loss: Tensor) -> Tensor:
        """Log a step's loss as `loss`, for the progress bar, and as `train_loss`. Return it."""
        self.log("loss", loss, prog_bar=True)
        self.log("train_loss", loss)
        return loss

    def add_validation_loss(self, loss: Tensor, weight: Tensor | float) -> None:
        """Count a batch's loss towards `val_loss` or `test_loss`."""
        self._mean_loss.update(loss.detach(), weight)

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_index)

    def predict_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> Tensor:
        """The B×K×H×W logits of a batch."""
        return self(self.as_batch(batch)["image"])

    def on_validation_batch_start(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        if dataloader_idx != self._dataloader_index:
            self._finish_dataloader()
            self._dataloader_index = dataloader_idx

    def on_test_batch_start(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self.on_validation_batch_start(batch, batch_index, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def scores(self) -> dict[str, float]:
        """The scores since the last call. A run keeps the model with the best "overall", or else the best "miou"."""
        raise NotImplementedError

    def _finish_dataloader(self) -> None:
        # A metric that is reset in inference mode could not be updated in a later `fit`.
        with torch.inference_mode(False):
            self._scores_by_dataloader[self._dataloader_index] = self.scores() | {"loss": take_mean(self._mean_loss)}

    def _log_scores(self, split: str) -> None:
        self._finish_dataloader()
        for index, scores in self._scores_by_dataloader.items():
            suffix = f"/dataloader_idx_{index}" if len(self._scores_by_dataloader) > 1 else ""
            for name, value in scores.items():
                self.log(
                    f"{split}_{name}{suffix}", value, prog_bar=name == "miou", sync_dist=True, add_dataloader_idx=False
                )
        self._scores_by_dataloader, self._dataloader_index = {}, 0

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer()
        if not self.optimization.has_schedule:
            return optimizer

        def lr_factor(step: int) -> float:
            return self.optimization.lr_factor(self.training_progress(step))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lr_factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def make_optimizer(self) -> torch.optim.Optimizer:
        """The optimiser of all parameters that a saved model keeps."""
        # Fusing saves a tenth of a CPU step, but Lightning's own gradient clipping refuses it.
        fused = self.device.type == "cpu" and not self.trainer.gradient_clip_val
        kept = {name: tensor for name, tensor in self.named_parameters() if not name.startswith(self.training_only)}
        return self.optimization.optimizer(kept, self.pretrainable, fused)

    def training_progress(self, step: int) -> float:
        """How much of the run is over at this step, from 0 to 1: by its steps or its time, whichever is further."""
        if self.share_done is not None:
            return self.share_done
        shares = []
        if 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            shares.append(step / steps)
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, Timer) and (remaining := callback.time_remaining()) is not None:
                elapsed = callback.time_elapsed()
                shares.append(self.trainer.strategy.broadcast(elapsed / max(elapsed + remaining, 1e-9)))
        if not shares and self.optimization.has_schedule:
            raise ZooError("A learning-rate schedule needs an end. Set max_epochs, max_steps or max_time.")
        return max(shares, default=0.0)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.optimization.clip_norm:
            parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
            nn.utils.clip_grad_norm_(parameters, self.optimization.clip_norm)


def imagenet_statistics(bands: Sequence[str]) -> tuple[Tensor, Tensor]:
    """The 1×C×1×1 mean and standard deviation of these bands in ImageNet. Other bands get those of grey."""
    mean, std = zip(*(_IMAGENET_STATISTICS.get(band, _OTHER_STATISTICS) for band in bands), strict=True)
    return torch.tensor(mean).view(1, -1, 1, 1), torch.tensor(std).view(1, -1, 1, 1)


def take_mean(metric: MeanMetric) -> float:
    """The metric's mean over all processes, or 0 if it has no values. The metric is then reset."""
    metric.update(0, weight=1e-9)
    mean = float(metric.compute())
    metric.reset()
    return mean
