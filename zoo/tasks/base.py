"""`ZooModel`, the LightningModule that every model of the zoo derives from."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import lightning
import torch
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchmetrics import MeanMetric

from zoo import registry
from zoo.nn.blocks import FeatureInfo, crop_padding, mirror_to_multiple
from zoo.nn.losses import Loss, SegmentationLoss, build_loss, keep_loss_tensors, loss_to_dict
from zoo.tasks.optimization import Optimization
from zoo.tasks.supervision.base import Batch
from zoo.tasks.supervision.box_settings import BoxSettings
from zoo.utils.errors import ZooError
from zoo.utils.info import MAX_BANDS, MAX_CLASSES, NODATA, ModelInfo, default_bands, default_color

if TYPE_CHECKING:
    from zoo.data.datamodule import DataModule

IMAGENET_MEAN_STD = {"red": (0.485, 0.229), "green": (0.456, 0.224), "blue": (0.406, 0.225)}
GREY_MEAN_STD = (0.449, 0.226)
SIZE_MULTIPLE = 32
# Standardised images and bright reflectances have a lower mean than this, and images in 0..255 a higher one.
MAX_INPUT_MEAN = 3
TRAINING_OPTIONS = (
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
    """Base class of all models: a network with its metadata, input normalisation, optimiser and logging.

    To write a model, subclass `SemanticSegmenter`, `InteractiveSegmenter` or `CaptioningSegmenter`. Its constructor:

    1. takes `in_channels` and any other JSON-serialisable arguments, and passes `**training_options` to `super()`;
    2. calls `self.save_hyperparameters(ignore="loss")`;
    3. sets `self.network`, a module with a `stride` and an `encoder`. The encoder maps normalised B×C×H×W images to
       a list of feature maps, and describes them in its `feature_info`.

    The arguments from `lr` on are the *training options*. They are saved in checkpoints, and None means the default.

    Args:
        num_classes: Number of classes, K.
        in_channels: Number of bands, C.
        lr: Learning rate, by default 1e-3. The encoder gets a tenth of it, unless `optimization` is given.
        loss: A module or function of B×K×H×W logits and B×H×W masks, or a dict with the keys of a recipe's `loss`.
        ignore_index: A mask value to leave out of the loss and the scores. 255 is always left out.
        optimization: A dict with the keys of a recipe's `optimizer`.
        box_supervision: A dict with the keys of a recipe's `boxes`, for batches that are labelled with boxes.
        background: Index of the class of pixels outside all boxes.
        class_weights: K weights for the cross-entropy.
        unscored_classes: Names of classes to leave out of the mean scores.

    Attributes:
        info: The `ModelInfo`: classes, bands, resolution, scores and provenance.
        job: "map", "select" or "describe".

    Examples:
        >>> import zoo
        >>> model = zoo.load("scattnet_v2", classes=["roof", "rest"], lr=2e-3)
        >>> isinstance(model, zoo.ZooModel), model.info.classes, model.lr
        (True, ['roof', 'rest'], 0.002)
    """

    job: ClassVar[str]
    usage: ClassVar[tuple[str, ...]] = ()  # example calls for the model card
    citation: ClassVar[str] = ""
    training_only: ClassVar[tuple[str, ...]] = ()  # prefixes of the tensors that `zoo.save` leaves out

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
        _check_count("num_classes", num_classes, MAX_CLASSES)
        _check_count("in_channels", in_channels, MAX_BANDS)
        self.info = ModelInfo(
            classes=[f"class{index}" for index in range(num_classes)],
            colors=[default_color(index) for index in range(num_classes)],
            bands=default_bands(in_channels),
            citation=self.citation,
        )

        mean, std = imagenet_statistics(self.info.bands)
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)
        self._range_checked_on_gpu = False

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
        self.register_load_state_dict_pre_hook(keep_loss_tensors)

        self.progress_override: float | None = None  # a callback may set this, to override `training_progress`
        self._eval_loss = MeanMetric(nan_strategy="ignore")
        self._dataloader_idx = 0
        self._dataloader_scores: dict[int, dict[str, float]] = {}

    # Inputs and features

    def features(self, images: Tensor) -> list[Tensor]:
        """Return the encoder's feature maps, from fine to coarse.

        Args:
            images: Float B×C×H×W in 0..1, of any height and width.

        Returns:
            A B×channels×⌈H/stride⌉×⌈W/stride⌉ tensor for each level of `feature_info`.

        Examples:
            >>> import torch, zoo
            >>> model = zoo.load("scattnet_v2", weights=None, encoder="resnet18", output_stride=None)
            >>> model.features(torch.rand(1, 3, 64, 64))[-1].shape
            torch.Size([1, 512, 2, 2])
        """
        levels = self.network.encoder(self.normalize(images))
        strides = self.feature_info.strides
        return [crop_padding(level, images, stride) for level, stride in zip(levels, strides, strict=True)]

    def normalize(self, images: Tensor) -> Tensor:
        """Validate float B×C×H×W images in 0..1, pad H and W to multiples of 32, and standardise each band."""
        bands = self.info.bands
        if images.ndim != 4 or images.shape[1] != len(bands) or not images.is_floating_point():
            raise ZooError(
                f"Got {images.dtype} images of shape {tuple(images.shape)}. Give floats in 0..1 of shape "
                f"B×{len(bands)}×H×W ({', '.join(bands)}), or pass an H×W×C array to model.predict."
            )
        self._check_range(images)
        padded = mirror_to_multiple(images, SIZE_MULTIPLE)
        return (padded - self.mean) / self.std

    def _check_range(self, images: Tensor) -> None:
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or images.is_meta or not images.numel():
            return
        if not images.is_cpu:  # reading a value stalls a GPU, so only the first batch is checked there
            if self._range_checked_on_gpu:
                return
            self._range_checked_on_gpu = True
        means = images[:, :, ::16, ::16].mean(dim=(1, 2, 3))
        if means.amax() > MAX_INPUT_MEAN:
            raise ZooError("The model takes 0..1, and these images are far above. Divide 8-bit values by 255.")

    def unpack_batch(self, batch: Batch | Sequence[Tensor] | Tensor) -> dict[str, Any]:
        """Convert images, an (images, masks) pair or a dict to a dict with "image" and, if labelled, "mask".

        The returned mask is int64 B×H×W, with 255 for every ignored pixel.
        """
        if isinstance(batch, Tensor):
            return {"image": batch}
        if not isinstance(batch, Mapping):
            batch = dict(zip(("image", "mask"), batch, strict=False))
        if "mask" not in batch:
            return dict(batch)

        masks = batch["mask"].long()
        if masks.ndim == 4:
            masks = masks.squeeze(1)
        for ignored in (self.ignore_index, getattr(self.loss, "ignore_index", None)):
            if ignored not in (None, NODATA):
                masks = masks.masked_fill(masks == ignored, NODATA)
        return {**batch, "mask": masks}

    # The network

    @property
    def feature_info(self) -> FeatureInfo:
        """The `.channels` and `.strides` of the maps that `features` returns."""
        return self.network.encoder.feature_info

    @property
    def stride(self) -> int:
        """The network's output stride, in input pixels."""
        return self.network.stride

    @property
    def pretrainable(self) -> nn.Module:
        """The part of the encoder that takes pretrained weights, and that `encoder_lr` applies to."""
        return getattr(self.network.encoder, "body", self.network.encoder)

    def load_pretrained_encoder(self) -> None:
        """Download and load the encoder's ImageNet or DINOv2 weights."""
        self.network.encoder.load_pretrained()

    # Hyperparameters

    @property
    def arguments(self) -> dict[str, Any]:
        """The hyperparameters that define the architecture, without training options or LightningCLI's own keys."""
        options = self.training_option_names()
        return {name: value for name, value in self.hparams.items() if name not in options and not name.startswith("_")}

    @classmethod
    def arguments_for(cls, data: "DataModule") -> dict[str, Any]:
        """Return constructor arguments that depend on the training data, besides the numbers of classes and bands."""
        return {}

    @property
    def lr(self) -> float:
        """The learning rate. Setting it scales the encoder's rate and all others by the same factor."""
        return self.optimization.lr

    @lr.setter
    def lr(self, lr: float) -> None:
        self.optimization = self.optimization.scaled_to(lr)

    @classmethod
    def training_option_names(cls) -> list[str]:
        """Return the names of the training options, except those that the subclass declares as its own arguments."""
        declared = inspect.signature(cls.__init__).parameters
        return [name for name in TRAINING_OPTIONS if name not in declared]

    def training_options(self) -> dict[str, Any]:
        """Return the current training options as plain values, which `torch.load(weights_only=True)` can read."""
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
        """Change training options, and record them in `hparams`. An option that is None stays as it is."""
        changes = {name: value for name, value in options.items() if value is not None}
        if "optimization" in changes:
            defaults = {"lr": changes.get("lr", self.lr), "never_frozen": self.optimization.never_frozen}
            self.optimization = Optimization.parse(defaults | dict(changes["optimization"]), "optimization")
        if "lr" in changes:
            self.lr = changes["lr"]
        if "loss" in changes:
            loss = build_loss(changes["loss"])
            del self.loss  # torch refuses to replace a submodule with a plain function
            self.loss = loss
        if "box_supervision" in changes:
            self.box_supervision = BoxSettings.parse(changes["box_supervision"], "box_supervision")
        if "class_weights" in changes:
            self.class_weights = torch.as_tensor(changes["class_weights"], dtype=torch.float32)
        self.ignore_index = changes.get("ignore_index", self.ignore_index)
        self.background = changes.get("background", self.background)
        self.unscored_classes = changes.get("unscored_classes", self.unscored_classes)
        self.hparams.update({name: value for name, value in self.training_options().items() if name in changes})

    # Training. The task classes define `training_step`.

    def setup(self, stage: str) -> None:
        """Before fitting, freeze the parameters that `optimization` says to freeze."""
        if stage != "fit":
            return
        self.train()  # Lightning keeps the mode that it finds, and `zoo.load` returns models in eval mode
        self.optimization.freeze_blocks(self.pretrainable)
        if self.optimization.frozen_encoder:
            self.network.encoder.requires_grad_(False).eval()
        if self.optimization.frozen_network:
            self.network.requires_grad_(False).eval()
        for name, parameter in self.named_parameters():
            if name in self.optimization.never_frozen:
                parameter.requires_grad_(True)
                layer = self.get_submodule(name.rpartition(".")[0])
                layer.training = True  # so that a batch norm updates its statistics too

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = self.create_optimizer()
        if not self.optimization.has_schedule:
            return optimizer

        def lr_factor(step: int) -> float:
            return self.optimization.lr_factor(self.training_progress(step))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lr_factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def create_optimizer(self) -> torch.optim.Optimizer:
        """Create the optimiser for all parameters except the `training_only` ones."""
        parameters = {name: value for name, value in self.named_parameters() if not name.startswith(self.training_only)}
        # Fused AdamW saves a tenth of a CPU step, but Lightning's gradient clipping does not support it.
        fused = self.device.type == "cpu" and not self.trainer.gradient_clip_val
        return self.optimization.create_optimizer(parameters, self.pretrainable, fused)

    def training_progress(self, step: int) -> float:
        """Return the completed fraction of training at `step`: of the steps or of `max_time`, whichever is larger."""
        if self.progress_override is not None:
            return self.progress_override
        fractions = []
        total_steps = self.trainer.estimated_stepping_batches
        if 0 < total_steps < math.inf:
            fractions.append(step / total_steps)
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            remaining = callback.time_remaining() if isinstance(callback, Timer) else None
            if remaining is not None:
                elapsed = callback.time_elapsed()
                fraction = elapsed / max(elapsed + remaining, 1e-9)
                fractions.append(self.trainer.strategy.broadcast(fraction))  # all ranks follow one clock
        if not fractions and self.optimization.has_schedule:
            raise ZooError("A learning-rate schedule needs an end. Set max_epochs, max_steps or max_time.")
        return max(fractions, default=0.0)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.optimization.frozen_norms:
            self.optimization.freeze_batch_norm(self, self.training_progress(self.global_step))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.optimization.clip_norm:
            parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
            nn.utils.clip_grad_norm_(parameters, self.optimization.clip_norm)

    def log_training_loss(self, loss: Tensor) -> None:
        """Log a step's loss as `train_loss`, and as `loss` for the progress bar."""
        self.log("loss", loss, prog_bar=True)
        self.log("train_loss", loss)

    # Evaluation. The task classes define `validation_step`, which updates their metrics, and `compute_scores`.

    def compute_scores(self) -> dict[str, float]:
        """Return the scores of the batches since the last call, and reset the metrics.

        `zoo.fit` keeps the weights with the best "overall" score, or the best "miou" if there is no such key.
        """
        raise NotImplementedError

    def update_eval_loss(self, loss: Tensor, weight: Tensor | float) -> None:
        """Add a batch's loss to the weighted mean that is logged as `val_loss` or `test_loss`."""
        self._eval_loss.update(loss.detach(), weight)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the B×K×H×W logits of a batch."""
        return self(self.unpack_batch(batch)["image"])

    def on_validation_batch_start(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        # One set of metrics serves all dataloaders, so it is read out whenever the next one starts.
        if dataloader_idx != self._dataloader_idx:
            self._finish_dataloader()
            self._dataloader_idx = dataloader_idx

    def on_test_batch_start(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.on_validation_batch_start(batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _finish_dataloader(self) -> None:
        # A metric that is reset in inference mode cannot be updated in a later `fit`.
        with torch.inference_mode(False):
            scores = self.compute_scores()
            scores["loss"] = compute_and_reset(self._eval_loss)
        self._dataloader_scores[self._dataloader_idx] = scores

    def _log_scores(self, split: str) -> None:
        self._finish_dataloader()
        for index, scores in self._dataloader_scores.items():
            suffix = f"/dataloader_idx_{index}" if len(self._dataloader_scores) > 1 else ""
            for name, value in scores.items():
                key = f"{split}_{name}{suffix}"
                self.log(key, value, prog_bar=name == "miou", sync_dist=True, add_dataloader_idx=False)
        self._dataloader_scores = {}
        self._dataloader_idx = 0

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["info"] = self.info.model_dump()
        checkpoint["model"] = registry.find_name(type(self))
        hparams = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**hparams, **self.training_options()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore `info`, and those training options that the user has not set by keyword or as an attribute."""
        info = ModelInfo.parse(checkpoint["info"], "The checkpoint")
        if self.info.recipe and (info.classes != self.info.classes or info.bands != self.info.bands):
            raise ZooError("The checkpoint has other classes or bands than the data. Start a new run, with --from.")
        self.info = info

        options = self.training_options()
        unset = {name for name in options if name not in self.hparams and options[name] == self._default_options[name]}
        if "lr" in self.hparams or "optimization" not in unset:  # `optimization` includes the learning rate
            unset -= {"lr", "optimization"}
        saved = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
        self.set_training_options(**{name: saved.get(name) for name in unset})


def imagenet_statistics(bands: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Return ImageNet's mean and standard deviation, each 1×C×1×1. Bands other than RGB get those of grey."""
    mean, std = zip(*(IMAGENET_MEAN_STD.get(band, GREY_MEAN_STD) for band in bands), strict=True)
    return torch.tensor(mean).view(1, -1, 1, 1), torch.tensor(std).view(1, -1, 1, 1)


def compute_and_reset(metric: MeanMetric) -> float:
    """Return the metric's mean over all processes, or 0 if it has seen no value, and reset it."""
    metric.update(0, weight=1e-9)  # avoids 0 / 0
    mean = float(metric.compute())
    metric.reset()
    return mean


def zero_loss(module: nn.Module) -> Tensor:
    """Return a loss of 0 that depends on every trainable parameter, as DDP waits for a gradient of each."""
    sums = [parameter.sum() for parameter in module.parameters() if parameter.requires_grad]
    return 0 * torch.stack(sums).sum()


def _check_count(name: str, count: int, maximum: int) -> None:
    if not isinstance(count, int) or not 1 <= count <= maximum:
        raise ZooError(f"{name} is {count!r}. Give a whole number from 1 to {maximum}.")
