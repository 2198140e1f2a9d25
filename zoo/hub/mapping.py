"""Opening what maps a scene: a model, or an ONNX file."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zoo import registry
from zoo.core.files import PathLike
from zoo.core.info import ModelInfo
from zoo.hub.catalog import resolve
from zoo.hub.config import Config, read_config
from zoo.inference.choosing import has_fast_runtime, is_fully_exportable, require_fast_runtime
from zoo.inference.interfaces import Mappable
from zoo.inference.onnx import GraphError
from zoo.inference.onnx.cache import read_cached, write_cached

if TYPE_CHECKING:
    from zoo.inference.onnx.graph import Graph
    from zoo.tasks.base import ZooModel


def load_for_mapping(source: PathLike, runtime: str = "auto") -> Mappable:
    """Open a model in the way that starts soonest: without torch if its architecture has a template."""
    if runtime == "torch" or _is_graph(source) or not has_fast_runtime():
        return load_module_or_graph(source)
    folder = Path(resolve(source))
    if folder.is_file() or not registry.is_built_in((config := read_config(folder)).model):
        return load_module_or_graph(source)
    from zoo.hub.stored import open_stored

    if stored := open_stored(folder):
        return stored
    could_spare_torch = "torch" not in sys.modules
    model = load_module_or_graph(source)
    if could_spare_torch and is_fully_exportable(model):
        _compile_if_used_before(model, config)
    return model


def load_module_or_graph(source: PathLike, assume: Callable[[], ModelInfo] | None = None) -> "ZooModel | Graph":
    """Load a model as `load` does, or the `Graph` in an ONNX file. `assume` gives the info of a file without any."""
    if not _is_graph(source):
        from zoo.hub.loading import load

        return load(source)
    require_fast_runtime(source)
    from zoo.inference.onnx.graph import read_graph

    return read_graph(Path(source), assume)


def _is_graph(source: PathLike) -> bool:
    return Path(source).suffix.lower() == ".onnx" and not Path(source).is_dir()


def _compile_if_used_before(model: Any, config: Config) -> None:
    """Tracing takes as long as a few starts of torch, so it waits for the second use. It is tried only once."""
    from zoo.hub.stored import cache_key
    from zoo.inference.onnx.runtimes import template_of

    uses_key = "uses", cache_key(config)
    uses = read_cached(uses_key)
    if uses is None:
        write_cached(uses_key, b"once")
    elif uses == b"once" and write_cached(uses_key, b"tried"):
        with suppress(GraphError):
            write_cached(cache_key(config), template_of(model).content)
            write_cached(uses_key, b"once")  # so that a template that gets lost is made again
