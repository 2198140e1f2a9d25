"""Running a segmentation network that was not written for this zoo."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from zoo.core.errors import ZooError
from zoo.nn.blocks import resize


def plain_logits(network: nn.Module, images: Tensor, num_classes: int) -> Tensor:
    """A network's B×K×H×W logits for B×C×H×W images.

    It may return them at any resolution: bare, first in a tuple, or as "out" or "logits" in a dict.
    """
    logits: Any = network(images)
    if isinstance(logits, Mapping):
        logits = logits.get("out", logits.get("logits"))
    elif isinstance(logits, tuple | list) and logits:
        logits = logits[0]
    if not isinstance(logits, Tensor) or logits.ndim != 4 or logits.shape[:2] != (len(images), num_classes):
        found = f"the shape {tuple(logits.shape)}" if isinstance(logits, Tensor) else "no tensor"
        raise ZooError(
            f"{type(network).__name__}: returns {found} for {len(images)} image(s), and the data has {num_classes} "
            f"classes. Return logits of shape B×{num_classes}×H×W."
        )
    return resize(logits, images.shape[-2:])
