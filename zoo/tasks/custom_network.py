"""Wrap a user's `nn.Module` as a `SemanticSegmenter`.

Only the user can ask for a network to be imported. A saved model's config cannot, since it may have been downloaded.
"""

import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor, nn

from zoo import registry
from zoo.nn.blocks import resize
from zoo.tasks.base import ZooModel
from zoo.tasks.semantic import SemanticSegmenter
from zoo.utils.errors import ZooError, first_line

# What other libraries call these two arguments. The first name that a constructor has is used.
NUM_CLASSES_NAMES = ("num_classes", "classes", "n_classes", "out_channels")
IN_CHANNELS_NAMES = ("in_channels", "in_chans", "n_channels", "num_channels")


def trust(path: str) -> str:
    """Import a network by its path, such as `my_package.MyNet`, register it, and return its name in the registry."""
    if registry.is_trusted(path):
        return path
    target = _import_object(path)
    if isinstance(target, type) and issubclass(target, ZooModel):
        registered_name = registry.find_name(target)
        if registered_name:
            return registered_name
        model_class = target
    elif callable(target):
        class_name = path.rpartition(".")[2]
        model_class = type(class_name, (CustomSegmenter,), {"factory": staticmethod(target)})
    else:
        raise ZooError(f"{path}: is a {type(target).__name__}. Name a torch.nn.Module, or a function that makes one.")
    registry.add_trusted(path, model_class)
    return path


def _import_object(path: str) -> Any:
    working_folder = str(Path.cwd())
    if working_folder not in sys.path:  # as with `python -m`, but installed packages come first
        sys.path.append(working_folder)
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ZooError(
            f"{path}: cannot be imported ({first_line(error)}). Write module.Class, for a module in the working "
            "folder or on PYTHONPATH."
        ) from error


class CustomSegmenter(SemanticSegmenter):
    """A segmenter around the module that `factory` returns. `trust` creates a subclass for each factory.

    The factory is called with `arguments`, and with the numbers of classes and bands if it has parameters for them.
    """

    factory: ClassVar[Callable[..., nn.Module]]

    def __init__(self, num_classes: int, in_channels: int, pixel_width: int = 0, **arguments: Any) -> None:
        options = {name: arguments[name] for name in self.training_option_names() if name in arguments}
        super().__init__(num_classes, in_channels, pixel_width, **options)
        self.save_hyperparameters(ignore="loss")

        factory = type(self).factory
        parameters = inspect.signature(factory).parameters
        keywords = {name: value for name, value in arguments.items() if name not in options}
        for names, count in ((NUM_CLASSES_NAMES, num_classes), (IN_CHANNELS_NAMES, in_channels)):
            accepted = [name for name in names if name in parameters]
            if accepted:
                keywords[accepted[0]] = count
        module = factory(**keywords)
        if not isinstance(module, nn.Module):
            raise ZooError(f"it gives a {type(module).__name__}. Name a torch.nn.Module, or a function that makes one.")
        self.network = CustomNetwork(module, num_classes)


class CustomNetwork(nn.Module):
    """Gives any module the `stride` and `encoder` that a `ZooModel` expects of its network."""

    stride = 1

    def __init__(self, module: nn.Module, num_classes: int) -> None:
        super().__init__()
        self.module = module
        self.num_classes = num_classes

    @property
    def encoder(self) -> nn.Module:
        """The submodule that `encoder_lr` and freezing apply to."""
        children = dict(self.module.named_children())
        for name in ("encoder", "backbone"):
            if name in children:
                return children[name]
        return nn.Identity()

    def forward(self, images: Tensor) -> Tensor:
        return compute_logits(self.module, images, self.num_classes)


def compute_logits(network: nn.Module, images: Tensor, num_classes: int) -> Tensor:
    """Run any segmentation network on B×C×H×W images, and return B×K×H×W logits.

    The network may return logits at any resolution: as a tensor, first in a tuple, or as "out" or "logits" in a dict.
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
