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
from zoo.tasks.semantic import SemanticSegmenter
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA

_PLAIN_WIDTHS = (64, 128, 256, 512, 512)
# Section 2.5.
_DISCRIMINATOR_ADAM: dict[str, Any] = {"lr": 2e-4, "betas": (0.5, 0.99)}
# The layer's own defaults would drown an untrained network's logits.
_FIRST_CRF_WEIGHTS = {"appearance_weight": 2.0, "smoothness_weight": 1.0}


class PlainEncoder(nn.ModuleList):
    """Convolutions that each halve the size, as in pix2pix, which the paper follows."""

    def __init__(self, in_channels: int) -> None:
        super().__init__(
            nn.Sequential(nn.Conv2d(fine, coarse, 4, 2, 1, bias=False), nn.BatchNorm2d(coarse), nn.LeakyReLU(0.2, True))
            for fine, coarse in pairwise([in_channels, *_PLAIN_WIDTHS])
        )
        self.feature_info = FeatureInfo(_PLAIN_WIDTHS, tuple(2 ** (level + 1) for level in range(len(self))))

    def load_pretrained(self) -> None:
        raise ZooError("The plain encoder has no pretrained weights. Choose a timm one, such as resnet18.")

    def forward(self, images: Tensor) -> list[Tensor]:
        features = [images]
        for stage in self:
            features.append(stage(features[-1]))
        return features[1:]


class SkipConnectedNetwork(nn.Module):
    """Section 2.2.2: the unary potential. Each decoding layer doubles the size, and is joined by its mirror layer."""

    def __init__(self, num_classes: int, in_channels: int, encoder: str, decoder_widths: Sequence[int]) -> None:
        super().__init__()
        self.encoder = PlainEncoder(in_channels) if encoder == "plain" else TimmEncoder(encoder, in_channels)
        channels, strides = self.encoder.feature_info
        if len(decoder_widths) < len(channels) - 1:
            raise ZooError(f"{encoder} has {len(channels)} feature maps. Give {len(channels) - 1} decoder_widths.")
        widths = decoder_widths[1 - len(channels) :]
        joined = [skip + width for skip, width in zip(channels, [*widths, 0], strict=True)]
        self.decoder = nn.ModuleList(
            nn.Sequential(_doubling(coarse, fine, bias=False), nn.BatchNorm2d(fine), nn.ReLU(inplace=True))
            for coarse, fine in zip(joined[1:], widths, strict=True)
        )
        self.classifier = _doubling(joined[0], num_classes, bias=True)
        self.stride = strides[0] // 2

    def forward(self, images: Tensor) -> Tensor:
        *skips, path = self.encoder(images)
        for layer, skip in zip(reversed(self.decoder), reversed(skips), strict=True):
            path = torch.cat([skip, layer(path)], dim=1)
        return self.classifier(path)


class PatchDiscriminator(nn.Module):
    """Section 2.3: B×C×H×W images and B×K×H×W label maps → B×1×(H/4)×(W/4) logits that a patch's map is true."""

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
        return self.layers(
            torch.cat([images, label_maps], dim=1).contiguous(memory_format=memory_format(images.device))
        )


def _doubling(in_channels: int, out_channels: int, bias: bool) -> nn.ConvTranspose2d:
    layer = nn.ConvTranspose2d(in_channels, out_channels, 4, 2, 1, bias=bias)
    # Kernels that start out bilinear draw no checkerboard.
    tent = torch.tensor([0.25, 0.75, 0.75, 0.25])
    with torch.no_grad():
        layer.weight.copy_(torch.randn(in_channels, out_channels, 1, 1) * tent.outer(tent) / (3 * in_channels) ** 0.5)
    return layer


@register("crfas", default_weights="gid")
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
        adversarial_weight: The paper's λ.
        l1_weight: The paper's γ.
        discriminator_width: Channels of the discriminator's first layers.
        alone: Share of a run, from 0 to 1, in which the encoder-decoder first trains without CRF and discriminator.
        pixel_width: Channels of a per-pixel path beside the network, which fine-tuning adds. 0 for none.
        **training_options: Those of `ZooModel`, such as `lr`, `loss` and `ignore_index`.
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
        self.crf = DenseCRF(num_classes, **{**_FIRST_CRF_WEIGHTS, **(crf_arguments or {})}) if crf else None
        self.discriminator: PatchDiscriminator | None = None
        self.not_exported = ("the CRF",) if crf else ()

    @property
    def stride(self) -> int:
        return 1

    def unary(self, images: Tensor) -> Tensor:
        """The B×K×H×W logits before the CRF."""
        return to_pixels(super().coarse_logits(images), images, super().stride)

    def coarse_logits(self, images: Tensor) -> Tensor:
        return self.crf(self.unary(images), images) if self.crf else self.unary(images)

    def exportable(self) -> SemanticSegmenter:
        if self.crf is None:
            return self
        generator = copy.deepcopy(self)
        generator.crf = None
        return generator

    def configure_model(self) -> None:
        if self.hparams["adversarial"] and self.discriminator is None:
            sizes = (self.hparams[name] for name in ("in_channels", "num_classes", "discriminator_width"))
            self.discriminator = PatchDiscriminator(*sizes).to(self.mean)

    def configure_optimizers(self) -> Any:
        optimizers = [self.make_optimizer()]
        # Lightning's search for a learning rate takes one optimiser, so it searches the generator's alone.
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        is_search = any(isinstance(callback, LearningRateFinder) and callback._early_exit for callback in callbacks)
        if self.discriminator and not is_search:
            optimizers.append(torch.optim.Adam(self.discriminator.parameters(), **_DISCRIMINATOR_ADAM))
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                group["initial_lr"] = group["lr"]
        return optimizers

    def _set_learning_rates(self, share_done: float) -> None:
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = group["initial_lr"] * self.optimization.lr_factor(share_done)

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        batch = self.as_batch(batch)
        share_done = self.training_progress(self.global_step)
        if not self.trainer.lr_scheduler_configs:
            self._set_learning_rates(share_done)
        images = batch["image"]
        is_alone = share_done < self.hparams["alone"]
        is_adversarial = len(self.trainer.optimizers) > 1

        logits, masks, loss = self.supervise(batch, self.unary if is_alone else self.coarse_logits)
        truth, generated = label_maps(masks, logits)
        distance = (truth - generated).abs().sum() / truth.sum().clamp(min=1)
        loss = loss + self.hparams["l1_weight"] * distance
        self.log_training_loss(loss)
        if self.discriminator and is_adversarial and not is_alone:
            condition = (images - self.mean) / self.std
            self._train_discriminator(self.discriminator, condition, truth, generated.detach())
            # Equation 7, with the non-saturating term of section 2.5.
            adversarial = _cross_entropy(self.discriminator.requires_grad_(False)(condition, generated), 1)
            self.discriminator.requires_grad_(True)
            self.log("adversarial_loss", adversarial)
            loss = loss + self.hparams["adversarial_weight"] * adversarial

        optimizers: Any = self.optimizers()
        self._backward(loss)
        (optimizers[0] if is_adversarial else optimizers).step()
        for config in self.trainer.lr_scheduler_configs:  # there is one only in Lightning's search for a rate
            config.scheduler.step()  # type: ignore[call-arg]
        return loss.detach()

    def _train_discriminator(
        self, discriminator: PatchDiscriminator, images: Tensor, truth: Tensor, generated: Tensor
    ) -> None:
        """Take one step on the discriminator's loss: equation 6, halved."""
        loss = (
            _cross_entropy(discriminator(images, truth), 1) + _cross_entropy(discriminator(images, generated), 0)
        ) / 2
        self.log("discriminator_loss", loss)
        self._backward(loss)
        # Not through `self.optimizers()`, which would count a second step against the run's limit.
        self.trainer.strategy.optimizer_step(self.trainer.optimizers[1], lambda: None)

    def _backward(self, loss: Tensor) -> None:
        if self.trainer.world_size > 1:  # in each backward pass, DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters() if parameter.requires_grad)
        self.zero_grad()
        self.manual_backward(loss)


def label_maps(masks: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    """The true and the generated B×K×H×W label maps. Unlabelled pixels are 0 in both, so they give nothing away."""
    classes = torch.arange(logits.shape[1], device=masks.device)[:, None, None]
    generated = logits.softmax(dim=1, dtype=torch.promote_types(logits.dtype, torch.float32))
    return (masks[:, None] == classes).to(generated), generated * (masks[:, None] != NODATA)


def _cross_entropy(logits: Tensor, target: int) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits, torch.full_like(logits, target))
