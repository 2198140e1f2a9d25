"""CRFAS: the generator's encoder-decoder (Figure 3), the patch discriminator, and their alternating training."""

import copy
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LearningRateFinder
from torch import Tensor, nn

from zoo.nn.blocks import FeatureInfo, conv_bn_relu, to_pixels
from zoo.nn.crf import DenseCRF
from zoo.nn.devices import memory_format
from zoo.nn.encoders import TimmEncoder
from zoo.registry import register
from zoo.tasks.base import zero_loss
from zoo.tasks.semantic import SemanticSegmenter
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA

PLAIN_WIDTHS = (64, 128, 256, 512, 512)
# Section 2.5.
DISCRIMINATOR_LR = 2e-4
DISCRIMINATOR_BETAS = (0.5, 0.99)
# The layer's own defaults would swamp an untrained network's logits.
INITIAL_CRF_WEIGHTS = {"appearance_weight": 2.0, "smoothness_weight": 1.0}


class PlainEncoder(nn.ModuleList):
    """The paper's encoder, after pix2pix: 4×4 convolutions that each halve the resolution."""

    feature_info = FeatureInfo(PLAIN_WIDTHS, (2, 4, 8, 16, 32))

    def __init__(self, in_channels: int) -> None:
        super().__init__()
        for fine, coarse in pairwise([in_channels, *PLAIN_WIDTHS]):
            conv = nn.Conv2d(fine, coarse, 4, stride=2, padding=1, bias=False)
            self.append(nn.Sequential(conv, nn.BatchNorm2d(coarse), nn.LeakyReLU(0.2, inplace=True)))

    def load_pretrained(self) -> None:
        raise ZooError("The plain encoder has no pretrained weights. Choose a timm one, such as resnet18.")

    def forward(self, images: Tensor) -> list[Tensor]:
        features = [images]
        for stage in self:
            features.append(stage(features[-1]))
        return features[1:]


class SkipConnectedNetwork(nn.Module):
    """The unary potential (section 2.2.2). Each decoder layer doubles the resolution, and gets a skip connection."""

    def __init__(self, num_classes: int, in_channels: int, encoder: str, decoder_widths: Sequence[int]) -> None:
        super().__init__()
        self.encoder = PlainEncoder(in_channels) if encoder == "plain" else TimmEncoder(encoder, in_channels)
        channels, strides = self.encoder.feature_info
        num_layers = len(channels) - 1
        if len(decoder_widths) < num_layers:
            raise ZooError(f"{encoder} has {len(channels)} feature maps. Give {num_layers} decoder_widths.")
        self.stride = strides[0] // 2

        widths = decoder_widths[-num_layers:]
        concatenated = [skip + width for skip, width in zip(channels, [*widths, 0], strict=True)]
        self.decoder = nn.ModuleList(
            nn.Sequential(_upsampling_conv(coarse, fine, bias=False), nn.BatchNorm2d(fine), nn.ReLU(inplace=True))
            for coarse, fine in zip(concatenated[1:], widths, strict=True)
        )
        self.classifier = _upsampling_conv(concatenated[0], num_classes, bias=True)

    def forward(self, images: Tensor) -> Tensor:
        *skips, features = self.encoder(images)
        for layer, skip in zip(reversed(self.decoder), reversed(skips), strict=True):
            features = torch.cat([skip, layer(features)], dim=1)
        return self.classifier(features)


def _upsampling_conv(in_channels: int, out_channels: int, bias: bool) -> nn.ConvTranspose2d:
    conv = nn.ConvTranspose2d(in_channels, out_channels, 4, stride=2, padding=1, bias=bias)
    # Kernels that start as multiples of the bilinear one cause no checkerboard artefacts.
    bilinear = torch.tensor([0.25, 0.75, 0.75, 0.25])
    kernels = torch.randn(in_channels, out_channels, 1, 1) * bilinear.outer(bilinear)
    with torch.no_grad():
        conv.weight.copy_(kernels / (3 * in_channels) ** 0.5)
    return conv


class PatchDiscriminator(nn.Module):
    """Section 2.3: maps B×C×H×W images and B×K×H×W label maps to B×1×(H/4)×(W/4) logits that a patch is real."""

    def __init__(self, in_channels: int, num_classes: int, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            conv_bn_relu(in_channels + num_classes, width),
            conv_bn_relu(width, width),
            conv_bn_relu(width, width),
            nn.MaxPool2d(2),
            conv_bn_relu(width, 2 * width),
            conv_bn_relu(2 * width, 2 * width),
            nn.MaxPool2d(2),
            conv_bn_relu(2 * width, 4 * width),
            nn.Conv2d(4 * width, 1, 3, padding=1),  # the sigmoid is part of the loss
        )

    def forward(self, images: Tensor, label_maps: Tensor) -> Tensor:
        inputs = torch.cat([images, label_maps], dim=1)
        return self.layers(inputs.contiguous(memory_format=memory_format(images.device)))


@register("crfas")
class CRFAS(SemanticSegmenter):
    """A skip-connected encoder-decoder and a dense CRF, trained end to end against a patch discriminator.

    Args:
        num_classes: Number of classes.
        in_channels: Number of bands.
        encoder: "plain", as in the paper, or a timm architecture.
        decoder_widths: Channels of the decoding layers, fine to coarse. A shallower encoder takes the last ones.
        crf: Whether the generator ends in the CRF.
        crf_arguments: Further arguments of `zoo.nn.DenseCRF`, such as `iterations` and `theta_alpha`.
        adversarial: Whether a discriminator takes part in training. It is never part of a saved model.
        adversarial_weight: Weight of the adversarial loss: the paper's λ.
        l1_weight: Weight of the L1 loss between the label maps: the paper's γ.
        discriminator_width: Channels of the discriminator's first layers.
        alone: Fraction of training, at its start, in which the encoder-decoder trains without CRF and discriminator.
        pixel_width: Channels of a per-pixel branch beside the network, which fine-tuning adds. 0 for none.
        **training_options: See `ZooModel`: `lr`, `loss`, `ignore_index` and others.

    Examples:
        >>> import torch, zoo
        >>> model = zoo.load("crfas")
        >>> images = torch.rand(1, 3, 64, 64)
        >>> model(images).shape == model.unary(images).shape  # with and without the CRF
        True
    """

    citation = (
        "C. He, P. Fang, Z. Zhang, D. Xiong and M. Liao. An End-to-End Conditional Random Fields and Skip-Connected "
        "Generative Adversarial Segmentation Network for Remote Sensing Images. Remote Sensing, 2019."
    )
    training_only = ("discriminator.",)

    def __init__(
        self,
        num_classes: int = 5,
        in_channels: int = 3,
        encoder: str = "plain",
        decoder_widths: Sequence[int] = (64, 128, 256, 512),
        crf: bool = True,
        crf_arguments: Mapping[str, Any] | None = None,
        adversarial: bool = True,
        adversarial_weight: float = 0.01,
        l1_weight: float = 1.0,
        discriminator_width: int = 32,
        alone: float = 0.0,
        pixel_width: int = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(num_classes, in_channels, pixel_width, **training_options)
        self.save_hyperparameters(ignore="loss")
        if not (0 <= alone <= 1 and adversarial_weight >= 0 and l1_weight >= 0 and 1 <= discriminator_width <= 1024):
            raise ZooError("Give `alone` from 0 to 1, no negative weight, and a discriminator_width from 1 to 1024.")
        self.automatic_optimization = False
        self.network = SkipConnectedNetwork(num_classes, in_channels, encoder, decoder_widths)
        crf_arguments = {**INITIAL_CRF_WEIGHTS, **(crf_arguments or {})}
        self.crf = DenseCRF(num_classes, **crf_arguments) if crf else None
        self.discriminator: PatchDiscriminator | None = None  # created only for training
        self.not_exported = ("the CRF",) if crf else ()

    # The generator

    @property
    def stride(self) -> int:
        return 1

    def unary(self, images: Tensor) -> Tensor:
        """Return the B×K×H×W logits before the CRF."""
        return to_pixels(super().coarse_logits(images), images, super().stride)

    def coarse_logits(self, images: Tensor) -> Tensor:
        logits = self.unary(images)
        return logits if self.crf is None else self.crf(logits, images)

    def exportable(self) -> SemanticSegmenter:
        if self.crf is None:
            return self
        without_crf = copy.deepcopy(self)
        without_crf.crf = None
        return without_crf

    # Adversarial training

    def configure_model(self) -> None:
        hparams = self.hparams
        if hparams["adversarial"] and self.discriminator is None:
            self.discriminator = PatchDiscriminator(
                hparams["in_channels"], hparams["num_classes"], hparams["discriminator_width"]
            ).to(self.mean)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        optimizers = [self.create_optimizer()]
        if self.discriminator is not None and not self._is_finding_lr():
            optimizers.append(torch.optim.Adam(self.discriminator.parameters(), DISCRIMINATOR_LR, DISCRIMINATOR_BETAS))
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                group["initial_lr"] = group["lr"]
        return optimizers

    def _is_finding_lr(self) -> bool:
        """Return whether `Tuner.lr_find` is running. It supports one optimiser, so it tunes the generator alone."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return any(isinstance(callback, LearningRateFinder) and callback._early_exit for callback in callbacks)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = self.unpack_batch(batch)
        progress = self.training_progress(self.global_step)
        if not self.trainer.lr_scheduler_configs:  # only `Tuner.lr_find` adds a scheduler
            self._set_learning_rates(progress)
        is_pretraining = progress < self.hparams["alone"]
        is_adversarial = len(self.trainer.optimizers) > 1

        logits, masks, loss, _ = self.supervise(batch, self.unary if is_pretraining else self.coarse_logits)
        real, fake = _label_maps(masks, logits)
        l1_loss = (real - fake).abs().sum() / real.sum().clamp(min=1)
        loss = loss + self.hparams["l1_weight"] * l1_loss
        self.log_training_loss(loss)

        if self.discriminator is not None and is_adversarial and not is_pretraining:
            images = (batch["image"] - self.mean) / self.std
            self._step_discriminator(self.discriminator, images, real, fake.detach())
            # Equation 7, with the non-saturating term of section 2.5.
            self.discriminator.requires_grad_(False)
            adversarial_loss = _gan_loss(self.discriminator(images, fake), is_real=True)
            self.discriminator.requires_grad_(True)
            self.log("adversarial_loss", adversarial_loss)
            loss = loss + self.hparams["adversarial_weight"] * adversarial_loss

        self._step_generator(loss)
        return loss.detach()

    def _set_learning_rates(self, progress: float) -> None:
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = group["initial_lr"] * self.optimization.lr_factor(progress)

    def _step_discriminator(self, discriminator: nn.Module, images: Tensor, real: Tensor, fake: Tensor) -> None:
        """Take one step on the discriminator's loss: equation 6, halved."""
        real_loss = _gan_loss(discriminator(images, real), is_real=True)
        fake_loss = _gan_loss(discriminator(images, fake), is_real=False)
        loss = (real_loss + fake_loss) / 2
        self.log("discriminator_loss", loss)
        self._backward(loss)
        # Stepping through `self.optimizers()` would count a second step towards `max_steps`.
        self.trainer.strategy.optimizer_step(self.trainer.optimizers[1], lambda: None)

    def _step_generator(self, loss: Tensor) -> None:
        optimizers = self.optimizers()
        optimizer = optimizers[0] if isinstance(optimizers, list) else optimizers
        self._backward(loss)
        optimizer.step()
        for config in self.trainer.lr_scheduler_configs:
            config.scheduler.step()  # type: ignore[call-arg]

    def _backward(self, loss: Tensor) -> None:
        if self.trainer.world_size > 1:
            loss = loss + zero_loss(self)
        self.zero_grad()
        self.manual_backward(loss)


def _label_maps(masks: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the one-hot and the predicted B×K×H×W label maps. Both are 0 at unlabelled pixels, to look alike there."""
    classes = torch.arange(logits.shape[1], device=masks.device)[:, None, None]
    probabilities = logits.softmax(dim=1, dtype=torch.promote_types(logits.dtype, torch.float32))
    one_hot = (masks[:, None] == classes).to(probabilities)
    return one_hot, probabilities * (masks[:, None] != NODATA)


def _gan_loss(logits: Tensor, is_real: bool) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits, torch.full_like(logits, float(is_real)))
