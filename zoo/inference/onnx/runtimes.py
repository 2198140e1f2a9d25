"""Mapping with a graph, which is traced and quantised once and then kept on disk."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
import onnx
import safetensors.torch
import torch
from google.protobuf.message import DecodeError
from torch import Tensor

from zoo.core.errors import ZooError
from zoo.core.files import staged
from zoo.core.versions import __version__
from zoo.inference.interfaces import Mappable, Traceable
from zoo.inference.onnx import GraphError
from zoo.inference.onnx.calibration import calibration_tiles
from zoo.inference.onnx.engine import Engine
from zoo.inference.onnx.graph import Graph
from zoo.inference.onnx.quantizing import quantize
from zoo.inference.runtime import Runtime
from zoo.nn.blocks import cells
from zoo.nn.devices import float_precision

log = logging.getLogger(__name__)

_CPU = torch.device("cpu")
_MOST_CACHED_FILES = 8


class GraphRuntime(Runtime):
    def __init__(self, model: Mappable, proto: onnx.ModelProto, name: str, precision: str, tta: bool) -> None:
        super().__init__(model, _CPU, tta, torch.get_num_threads())
        self._engine, self._name = Engine(proto, name, precision, self.workers), name

    def _logits(self, tiles: Tensor) -> Tensor:
        # One at a time, a tile's maps stay in the core's cache.
        logits = np.concatenate([self._engine(tile[None])[0] for tile in tiles.contiguous().numpy()])
        expected = (len(self.info.classes), *(cells(side, self.stride) for side in tiles.shape[2:]))
        if logits.shape[1:] != expected:
            raise GraphError(
                f"{self._name}: gives {logits.shape[1:]} for a tile, where {expected} logits are needed. "
                "Export it with one for each class and pixel, and with a free height and width."
            )
        return torch.from_numpy(logits)


class GraphRuntimes:
    """The OpenVINO runtimes of a `SemanticSegmenter` or a `Graph`, one for each precision."""

    def __init__(self, model: Graph | Traceable, tta: bool) -> None:
        self._model, self._tta = model, tta
        self._name = model.name if isinstance(model, Graph) else type(model).__name__
        self._by_precision: dict[str, GraphRuntime] = {}

    def of(self, precision: str) -> GraphRuntime:
        if precision not in self._by_precision:
            proto = _cached(f"{self._key}-int8", self._quantized) if precision == "int8" else self._float_graph()
            floats = float_precision("auto" if precision == "int8" else precision, _CPU)
            self._by_precision[precision] = GraphRuntime(self._model, proto, self._name, floats, self._tta)
        return self._by_precision[precision]

    def _float_graph(self) -> onnx.ModelProto:
        return self._model.coarse() if isinstance(self._model, Graph) else _cached(self._key, self._traced)

    def _traced(self) -> onnx.ModelProto:
        from zoo.inference.onnx.tracing import trace  # the exporter is slow to import

        assert not isinstance(self._model, Graph)
        log.info("Compiling the model, once. `--runtime torch` starts at once, and runs more slowly.")
        return trace(self._model, self._name).coarse()

    def _quantized(self) -> onnx.ModelProto:
        return quantize(self._float_graph(), calibration_tiles(self._model.info.bands), self._name)

    @cached_property
    def _key(self) -> str:
        model = self._model
        digest = hashlib.sha256(__version__.encode())
        if isinstance(model, Graph):
            digest.update(model.proto.SerializeToString())
        else:
            digest.update(f"{type(model)} {model.hparams} {model.info.bands} {model}".encode())
            for name, tensor in model.state_dict().items():
                digest.update(safetensors.torch.save({name: tensor.cpu().contiguous()}))
        return digest.hexdigest()[:32]


def _cached(key: str, make: Callable[[], onnx.ModelProto]) -> onnx.ModelProto:
    """Load a graph from the cache, or make and store it. A damaged or unwritable cache costs only time."""
    path = Path(torch.hub.get_dir(), "nadir-zoo", f"{key}.onnx")
    with suppress(OSError, DecodeError):
        proto = onnx.load_model_from_string(path.read_bytes())
        if proto.graph.output and proto.opset_import:
            with suppress(OSError):
                path.touch()
            return proto
    proto = make()
    with suppress(OSError, ZooError):
        with staged(path) as temporary:
            temporary.write_bytes(proto.SerializeToString())
        for old in sorted(path.parent.glob("*.onnx"), key=lambda file: -file.stat().st_mtime)[_MOST_CACHED_FILES:]:
            old.unlink()
    return proto
