"""Opening what maps a scene: a model, or an ONNX file."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.core.files import PathLike
from zoo.core.info import ModelInfo
from zoo.hub.loading import load
from zoo.inference.choosing import require_fast_extra
from zoo.tasks.base import ZooModel

if TYPE_CHECKING:
    from zoo.inference.onnx.graph import Graph


def load_for_mapping(source: PathLike, assume: Callable[[], ModelInfo] | None = None) -> "ZooModel | Graph":
    """Load a model as `load` does, or the `Graph` in an ONNX file. `assume` gives the info of a file without any."""
    if Path(source).suffix.lower() != ".onnx" or Path(source).is_dir():
        return load(source)
    require_fast_extra(source)
    from zoo.inference.onnx.graph import read_graph  # ONNX is an extra

    return read_graph(Path(source), assume)
