"""The optimiser and its schedule."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Literal

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat
from timm.optim import Muon
from torch import nn

from zoo.utils.errors import ZooError, suggest
from zoo.utils.settings import Settings

_FIRST_FACTOR = 0.01
_SLOW_MOMENTUM = 0.02
_POLY_POWER = 0.9
_Beta = Annotated[float, Field(ge=0, lt=1)]


class Optimization(Settings):
    """The optimiser's settings.

    Attributes:
        algorithm: AdamW, which is Adam when `weight_decay` is 0; Muon, which leaves biases and norms to AdamW; or SGD.
        lr: Learning rate.
        encoder_lr: Learning rate of the encoder's last block; None for `lr`.
        transformer_lr: Takes the place of `encoder_lr` for a vision transformer, which needs a far lower rate.
        part_lr: Learning rates of parts of the model by name, such as "captioner", overriding the rates above.
        layer_decay: Factor on the learning rate from each encoder block to the one before it.
        frozen_blocks: How many encoder blocks stay fixed, counted from the input. The stem is the first.
        frozen_encoder: Whether all of the encoder stays fixed, with its batch statistics.
        never_frozen: Parameters that train in spite of both. Loading an encoder adds those that it did not fill.
        frozen_norms: Share of the run, at its end, in which all batch statistics stay fixed. Small batches of unlike
            images each have statistics of their own, and this fits the network to those that mapping uses.
        betas: Adam's decay rates of the gradient and its square. Muon's and SGD's momentum is the first.
        weight_decay: Applies to matrices and kernels, not to biases and norms.
        schedule: How the learning rate falls to zero over the run, if at all; or with "step" to a tenth, for
            the last third. "poly" is DeepLab's: the share of the run that is left, to the power of 0.9.
        warmup: Share of the run over which it first rises from zero.
        clip_norm: Largest gradient norm.
    """

    algorithm: Literal["adamw", "muon", "sgd"] = "adamw"
    lr: PositiveFloat = 1e-3
    encoder_lr: PositiveFloat | None = None
    transformer_lr: PositiveFloat | None = None
    part_lr: dict[str, PositiveFloat] = Field(default_factory=dict)
    layer_decay: float = Field(default=1.0, gt=0, le=1)
    frozen_blocks: NonNegativeInt = 0
    frozen_encoder: bool = False
    never_frozen: list[str] = Field(default_factory=list)
    frozen_norms: float = Field(default=0.0, ge=0, le=1)
    betas: tuple[_Beta, _Beta] = (0.9, 0.999)
    weight_decay: NonNegativeFloat = 0.0
    schedule: Literal["constant", "cosine", "linear", "poly", "step"] = "constant"
    warmup: float = Field(default=0.0, ge=0, lt=1)
    clip_norm: PositiveFloat | None = None

    @property
    def has_schedule(self) -> bool:
        return self.schedule != "constant" or self.warmup > 0

    def scaled_to(self, lr: float) -> "Optimization":
        """The same settings with this `lr`, and with all other learning rates changed in proportion."""
        settings = self.parse(self.model_dump() | {"lr": lr}, "lr")
        factor = settings.lr / self.lr
        rates = {name: factor * rate for name in ("encoder_lr", "transformer_lr") if (rate := getattr(self, name))}
        part_lr = {part: factor * rate for part, rate in self.part_lr.items()}
        return settings.model_copy(update={**rates, "part_lr": part_lr})

    def freeze(self, encoder: nn.Module) -> None:
        for block in _blocks(encoder)[: self.frozen_blocks]:
            for parameter in block:
                parameter.requires_grad_(False)

    def freeze_batch_norm(self, model: nn.Module, share_done: float) -> None:
        """Average the batch statistics over many steps, and fix them once only `frozen_norms` of the run is left."""
        for norm in model.modules():
            if isinstance(norm, nn.BatchNorm2d):
                norm.momentum = _SLOW_MOMENTUM
                if share_done >= 1 - self.frozen_norms:
                    norm.eval()

    def optimizer(
        self, parameters: Mapping[str, nn.Parameter], encoder: nn.Module, fused: bool
    ) -> torch.optim.Optimizer:
        is_transformer = any(name.endswith("attn") for name, _ in encoder.named_modules())
        last_block_lr = self.encoder_lr or self.lr
        if is_transformer and self.transformer_lr:
            last_block_lr = self.transformer_lr
        rates = {
            parameter: last_block_lr * self.layer_decay**depth
            for depth, block in enumerate(reversed(_blocks(encoder)))
            for parameter in block
        }
        for part, rate in self.part_lr.items():
            part_parameters = [tensor for name, tensor in parameters.items() if name.startswith(f"{part}.")]
            if not part_parameters:
                raise ZooError(
                    f"part_lr: the model has no {part!r}. {suggest(part, {n.split('.')[0] for n in parameters})}"
                )
            rates |= dict.fromkeys(part_parameters, rate)
        groups: dict[tuple[float, float], list[nn.Parameter]] = {}
        for parameter in parameters.values():
            if parameter.requires_grad:
                decay = self.weight_decay if parameter.ndim > 1 else 0.0
                groups.setdefault((rates.get(parameter, self.lr), decay), []).append(parameter)
        settings = [{"params": group, "lr": lr, "weight_decay": decay} for (lr, decay), group in groups.items()]
        if self.algorithm == "muon":  # scaled so that a rate means steps of AdamW's size
            return Muon(settings, momentum=self.betas[0], nesterov=True, normalize_spatial=False, betas=self.betas)
        if self.algorithm == "sgd":
            return torch.optim.SGD(settings, momentum=self.betas[0])
        return torch.optim.AdamW(settings, betas=self.betas, fused=fused or None)

    def lr_factor(self, share_done: float) -> float:
        """The factor on every learning rate when `share_done` (0..1) of the run is over."""
        if share_done < self.warmup:
            return max(share_done / self.warmup, _FIRST_FACTOR)
        done = min((share_done - self.warmup) / (1 - self.warmup), 1.0)
        cosine = (1 + math.cos(math.pi * done)) / 2
        step = 1.0 if done < 2 / 3 else 0.1
        poly = (1 - done) ** _POLY_POWER
        return {"constant": 1.0, "linear": 1 - done, "poly": poly, "cosine": cosine, "step": step}[self.schedule]


def _blocks(encoder: nn.Module) -> list[list[nn.Parameter]]:
    """The parameters by block: the stem, then each numbered child, such as `layer1.0` or `blocks.3`."""
    blocks: dict[str, list[nn.Parameter]] = {}
    current = "stem"
    for name, parameter in encoder.named_parameters():
        if numbered := re.match(r".*?\.\d+\.", name):
            current = numbered.group()
        blocks.setdefault(current, []).append(parameter)
    return list(blocks.values())
