"""The OpenVINO runtime. Each set of weights is exported and quantised once, and then comes from the cache."""

import hashlib
import os
import sys
import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from zoo.inference.onnx import GraphError
from zoo.inference.onnx.cache import CompiledGraph, cached
from zoo.inference.onnx.engine import Engine
from zoo.inference.onnx.graph import OnnxModel
from zoo.inference.runtime import LazyModel, Model, Runtime, RuntimeOptions
from zoo.utils.info import RGB
from zoo.utils.system import thread_count

MAX_LOADED_ENGINES = 2
# Loading a graph takes a second or two, which a loop over `model.predict` must not pay each time.
_loaded: OrderedDict[object, tuple[Engine, CompiledGraph]] = OrderedDict()
_loading = threading.Lock()


class OpenVINORuntime(Runtime):
    """Runs a model's graph on the CPU, one tile on each core."""

    def __init__(self, model: Model, options: RuntimeOptions, objects: bool = False) -> None:
        with _loading:
            self._engine, graph = _load_engine(model, options.precision, objects)
        super().__init__(model.info, graph.stride, "cpu", options.tta, thread_count(), objects)
        self._tile = options.tile or model.info.tile

    def forward(self, tiles: np.ndarray) -> np.ndarray:
        height, width = tiles.shape[2:]
        # A graph that is compiled for one shape runs faster, and rounds differently. So only the shape may decide this.
        is_common_shape = height == width and (height >= self._tile or height % 32 == 0)
        # One tile at a time, so that its feature maps stay in the core's cache.
        logits = np.concatenate([self._engine(tile[None], static=is_common_shape)[0] for tile in tiles])
        channels = len(self.info.classes) + self.num_heatmaps
        expected = (channels, -(-height // self.stride), -(-width // self.stride))
        if logits.shape[1:] != expected:
            raise GraphError(
                f"{self._engine.name}: gives {logits.shape[1:]} for a tile, where {expected} logits are needed. "
                "Export it with one for each class and pixel, and with a free height and width."
            )
        return logits


def _load_engine(model: Model, precision: str, objects: bool) -> tuple[Engine, CompiledGraph]:
    quantization = precision if precision in ("auto", "int8") else "none"
    weights = _weights_digest(model)
    key = weights, precision, objects, thread_count(), os.getpid()
    if key not in _loaded:
        graph = cached((weights, quantization, objects), lambda: _compile(model, quantization, objects))
        if graph.error:
            raise GraphError(graph.error)
        float_precision = "auto" if precision == "int8" else precision
        _loaded[key] = Engine(graph.content, _name(model), float_precision, thread_count()), graph
    _loaded.move_to_end(key)
    engine_and_graph = _loaded[key]
    if len(_loaded) > MAX_LOADED_ENGINES:
        _loaded.popitem(last=False)
    return engine_and_graph


def _compile(model: Model, quantization: str, objects: bool) -> CompiledGraph:
    """Export a model, and quantise it.

    Args:
        quantization: "int8", "none", or "auto" for int8 if it proves accurate.
        objects: Whether the graph includes the object head.
    """
    if isinstance(model, LazyModel):
        # Through the module's own entry, so that a command and a Python program compile it once between them.
        module = model.module
        key = _weights_digest(module), quantization, objects
        return cached(key, lambda: _compile(module, quantization, objects))

    from zoo.inference.onnx.quantization import is_accurate, quantize

    # Printed, as progress is: a Python caller sees no log, and would wait in silence.
    print("Compiling the model for this CPU. This is done once, and takes under a minute.", file=sys.stderr)
    if isinstance(model, OnnxModel):
        exported = model
    else:
        from zoo.inference.onnx.export import export_onnx

        try:
            exported = export_onnx(model, _name(model))
        except GraphError as error:
            return CompiledGraph(error=str(error))

    stride = exported.metadata.object_stride if objects else exported.metadata.stride
    bands = model.info.bands
    floats = exported.coarse_graph(objects).SerializeToString()
    # The calibration tiles are in colour, and so cannot vouch for int8 on other bands.
    if quantization == "int8" or (quantization == "auto" and set(bands) <= set(RGB)):
        quantized = quantize(exported.coarse_graph(objects), bands, exported.name).SerializeToString()
        if quantization == "int8" or is_accurate(quantized, floats, bands, exported.name):
            return CompiledGraph(quantized, stride)
    return CompiledGraph(floats, stride)


def _weights_digest(model: Model) -> str:
    """Hash all that decides a model's graph."""
    if isinstance(model, LazyModel):
        return model.digest
    if isinstance(model, OnnxModel):
        return hashlib.sha256(model.proto.SerializeToString() + str(model.info.bands).encode()).hexdigest()
    return _module_digest(model)


def _module_digest(module: Any) -> str:
    import torch

    from zoo.nn.blocks import eval_mode

    if not hasattr(module, "exportable") or module.exportable() is not module:
        raise GraphError(f"{_name(module)}: has parts that OpenVINO cannot run.")
    # An edit to a `forward`, a hook or a plain attribute shows only in what the module computes.
    probe = torch.rand(1, len(module.info.bands), 32, 32, generator=torch.Generator().manual_seed(0))
    with eval_mode(module):
        logits = module.coarse_logits(probe.to(module.device, module.dtype))
    hasher = hashlib.sha256(f"{module}{module.arguments}{module.info.bands}{list(module.info.objects)}".encode())
    for tensor in (logits, *module.state_dict().values()):
        hasher.update(tensor.detach().cpu().float().contiguous().numpy())
    return hasher.hexdigest()


def _name(model: Model) -> str:
    return model.name if isinstance(model, LazyModel | OnnxModel) else type(model).__name__
