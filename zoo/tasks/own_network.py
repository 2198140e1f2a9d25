"""A user's own `nn.Module`, as a model that maps classes."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor, nn

from zoo.core.errors import ZooError
from zoo.nn.plain import plain_logits
from zoo.tasks.semantic import SemanticSegmenter

_CLASS_COUNTS = ("num_classes", "classes", "n_classes", "out_channels")
_BAND_COUNTS = ("in_channels", "in_chans", "n_channels", "num_channels")


class OwnNetworkSegmenter(SemanticSegmenter):
    """A subclass sets `create`, which is called with the numbers of classes and bands and any other `arguments`."""

    create: ClassVar[Callable[..., nn.Module]]

    def __init__(self, num_classes: int, in_channels: int, pixel_width: int = 0, **arguments: Any) -> None:
        options = {name: arguments[name] for name in self.training_option_names() if name in arguments}
        super().__init__(num_classes, in_channels, pixel_width, **options)
        self.save_hyperparameters(ignore="loss")
        create = type(self).create
        known = inspect.signature(create).parameters
        keywords = {name: value for name, value in arguments.items() if name not in options}
        for names, count in ((_CLASS_COUNTS, num_classes), (_BAND_COUNTS, in_channels)):
            if name := next((name for name in names if name in known), None):
                keywords[name] = count
        module = create(**keywords)
        if not isinstance(module, nn.Module):
            raise ZooError(f"it gives a {type(module).__name__}. Name a torch.nn.Module, or a function that makes one.")
        self.network = _OwnNetwork(module, num_classes)


class _OwnNetwork(nn.Module):
    stride = 1

    def __init__(self, module: nn.Module, num_classes: int) -> None:
        super().__init__()
        self.module, self._num_classes = module, num_classes

    @property
    def encoder(self) -> nn.Module:
        """The part that `encoder_lr` and freezing apply to."""
        parts = dict(self.module.named_children())
        return parts.get("encoder", parts.get("backbone", nn.Identity()))

    def forward(self, images: Tensor) -> Tensor:
        return plain_logits(self.module, images, self._num_classes)
