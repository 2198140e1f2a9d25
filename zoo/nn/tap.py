"""Capturing an encoder's features during a forward pass."""

from typing import Any

from torch import Tensor, nn


class FeatureTap:
    """Keeps the `features` of an encoder's latest forward pass, until it is removed or its `with` block ends."""

    def __init__(self, encoder: nn.Module) -> None:
        self.features: list[Tensor] = []
        self._hook = encoder.register_forward_hook(self._keep)

    def _keep(self, encoder: nn.Module, images: Any, features: list[Tensor]) -> None:
        self.features = features

    def remove(self) -> None:
        self._hook.remove()

    def __enter__(self) -> "FeatureTap":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()
