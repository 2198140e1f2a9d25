"""The optimiser, its learning rates and their schedule: the `optimizer` section of a recipe."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Literal

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat
from timm.optim import Muon
from torch import nn

from zoo.utils.errors import ZooError, suggest_name
from zoo.utils.settings import Settings

MIN_WARMUP_FACTOR = 0.01
SLOW_BATCH_NORM_MOMENTUM = 0.02
POLY_POWER = 0.9
Beta = Annotated[float, Field(ge=0, lt=1)]


class Optimization(Settings):
    """Settings of the optimiser and its schedule.

    Attributes:
        algorithm: "adamw", which is Adam when `weight_decay` is 0; "muon", with AdamW for biases and norms; or "sgd".
        lr: Learning rate.
        encoder_lr: Learning rate of the encoder's last block. None means `lr`.
        transformer_lr: Replaces `encoder_lr` if the encoder is a vision transformer, which needs a far lower rate.
        part_lr: Learning rates of submodules by name, such as "captioner". They override the rates above.
        layer_decay: Layer-wise decay: each encoder block's learning rate is this times the next block's.
        frozen_blocks: Number of encoder blocks to freeze, counted from the input. The stem is the first.
        frozen_encoder: Whether to freeze the whole encoder, including its batch statistics.
        frozen_network: Whether to freeze the decoder and the classifier too, so that only an object head trains.
        never_frozen: Names of parameters that train even in a frozen block or encoder. Loading pretrained encoder
            weights adds the parameters that they do not cover.
        frozen_norms: Fraction of training, at its end, in which all batch statistics are frozen. Statistics vary
            between small batches, and this adapts the network to the running averages that inference uses.
        betas: Adam's betas. The first is also the momentum of Muon and SGD.
        weight_decay: Weight decay of matrices and kernels. Biases and norms have none.
        schedule: "constant"; "cosine", "linear" or "poly" (DeepLab's, with a power of 0.9), which decay to zero;
            or "step", which drops to a tenth for the last third.
        warmup: Fraction of training in which the learning rate rises linearly.
        clip_norm: Maximum gradient norm.
    """

    algorithm: Literal["adamw", "muon", "sgd"] = "adamw"
    lr: PositiveFloat = 1e-3
    encoder_lr: PositiveFloat | None = None
    transformer_lr: PositiveFloat | None = None
    part_lr: dict[str, PositiveFloat] = Field(default_factory=dict)
    layer_decay: float = Field(default=1.0, gt=0, le=1)
    frozen_blocks: NonNegativeInt = 0
    frozen_encoder: bool = False
    frozen_network: bool = False
    never_frozen: list[str] = Field(default_factory=list)
    frozen_norms: float = Field(default=0.0, ge=0, le=1)
    betas: tuple[Beta, Beta] = (0.9, 0.999)
    weight_decay: NonNegativeFloat = 0.0
    schedule: Literal["constant", "cosine", "linear", "poly", "step"] = "constant"
    warmup: float = Field(default=0.0, ge=0, lt=1)
    clip_norm: PositiveFloat | None = None

    @property
    def has_schedule(self) -> bool:
        return self.schedule != "constant" or self.warmup > 0

    def scaled_to(self, lr: float) -> "Optimization":
        """Return a copy with this `lr`, and with all other learning rates scaled by the same factor."""
        settings = self.parse(self.model_dump() | {"lr": lr}, "lr")
        factor = settings.lr / self.lr
        rates = {
            "encoder_lr": None if self.encoder_lr is None else factor * self.encoder_lr,
            "transformer_lr": None if self.transformer_lr is None else factor * self.transformer_lr,
            "part_lr": {part: factor * rate for part, rate in self.part_lr.items()},
        }
        return settings.model_copy(update=rates)

    def lr_factor(self, progress: float) -> float:
        """Return the schedule's multiplier of every learning rate, at a training `progress` in 0..1."""
        if progress < self.warmup:
            return max(progress / self.warmup, MIN_WARMUP_FACTOR)
        progress = min((progress - self.warmup) / (1 - self.warmup), 1.0)
        if self.schedule == "cosine":
            return (1 + math.cos(math.pi * progress)) / 2
        if self.schedule == "linear":
            return 1 - progress
        if self.schedule == "poly":
            return (1 - progress) ** POLY_POWER
        if self.schedule == "step" and progress >= 2 / 3:
            return 0.1
        return 1.0

    def freeze_blocks(self, encoder: nn.Module) -> None:
        """Freeze the encoder's first `frozen_blocks` blocks."""
        for block in _parameters_by_block(encoder)[: self.frozen_blocks]:
            for parameter in block:
                parameter.requires_grad_(False)

    def freeze_batch_norm(self, model: nn.Module, progress: float) -> None:
        """Average batch statistics over many steps, and freeze them in the last `frozen_norms` of training."""
        for module in model.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.momentum = SLOW_BATCH_NORM_MOMENTUM
                if progress >= 1 - self.frozen_norms:
                    module.eval()

    def create_optimizer(
        self, parameters: Mapping[str, nn.Parameter], encoder: nn.Module, fused: bool
    ) -> torch.optim.Optimizer:
        """Create the optimiser, with a parameter group for each pair of learning rate and weight decay."""
        rates = self._encoder_rates(encoder) | self._part_rates(parameters)
        grouped: dict[tuple[float, float], list[nn.Parameter]] = {}
        for parameter in parameters.values():
            if parameter.requires_grad:
                lr = rates.get(parameter, self.lr)
                decay = self.weight_decay if parameter.ndim > 1 else 0.0
                grouped.setdefault((lr, decay), []).append(parameter)
        groups = [{"params": members, "lr": lr, "weight_decay": decay} for (lr, decay), members in grouped.items()]

        if self.algorithm == "muon":  # scaled so that a learning rate gives steps of the same size as with AdamW
            return Muon(groups, momentum=self.betas[0], nesterov=True, normalize_spatial=False, betas=self.betas)
        if self.algorithm == "sgd":
            return torch.optim.SGD(groups, momentum=self.betas[0])
        # With fused=False, torch would not choose its foreach implementation on a GPU either.
        return torch.optim.AdamW(groups, betas=self.betas, fused=True if fused else None)

    def _encoder_rates(self, encoder: nn.Module) -> dict[nn.Parameter, float]:
        is_transformer = any(name.endswith("attn") for name, _ in encoder.named_modules())
        last_block_lr = self.encoder_lr or self.lr
        if is_transformer and self.transformer_lr:
            last_block_lr = self.transformer_lr
        rates = {}
        for depth, block in enumerate(reversed(_parameters_by_block(encoder))):
            rates.update(dict.fromkeys(block, last_block_lr * self.layer_decay**depth))
        return rates

    def _part_rates(self, parameters: Mapping[str, nn.Parameter]) -> dict[nn.Parameter, float]:
        rates = {}
        for part, lr in self.part_lr.items():
            members = [parameter for name, parameter in parameters.items() if name.startswith(f"{part}.")]
            if not members:
                parts = {name.partition(".")[0] for name in parameters}
                raise ZooError(f"part_lr: the model has no {part!r}. {suggest_name(part, parts)}")
            rates.update(dict.fromkeys(members, lr))
        return rates


def _parameters_by_block(encoder: nn.Module) -> list[list[nn.Parameter]]:
    """Group an encoder's parameters: the stem, then each numbered submodule, such as `layer1.0` or `blocks.3`."""
    blocks: dict[str, list[nn.Parameter]] = {}
    current = "stem"
    for name, parameter in encoder.named_parameters():
        if match := re.match(r".*?\.\d+\.", name):
            current = match.group()
        blocks.setdefault(current, []).append(parameter)
    return list(blocks.values())
