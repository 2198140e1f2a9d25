"""Importing a class that the user names. A saved model's config never gets here: its name has to be trusted first."""

import pkgutil
import sys
from pathlib import Path

from zoo import registry
from zoo.core.errors import ZooError, first_line
from zoo.tasks.base import ZooModel
from zoo.tasks.own_network import OwnNetworkSegmenter


def trust(path: str) -> str:
    """Import a network by its path, such as `my_package.MyNet`, and return its name as a model."""
    if registry.is_trusted(path):
        return path
    if str(Path.cwd()) not in sys.path:  # as with `python -m`, but behind what is installed
        sys.path.append(str(Path.cwd()))
    try:
        target = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ZooError(
            f"{path}: cannot be imported ({first_line(error)}). Write module.Class, for a module in the working "
            "folder or on PYTHONPATH."
        ) from error
    if isinstance(target, type) and issubclass(target, ZooModel):
        if name := registry.find_name(target):
            return name
        cls = target
    elif callable(target):
        cls = type(path.rpartition(".")[2], (OwnNetworkSegmenter,), {"create": staticmethod(target)})
    else:
        raise ZooError(f"{path}: is a {type(target).__name__}. Name a torch.nn.Module, or a function that makes one.")
    registry.add_trusted(path, cls)
    return path
