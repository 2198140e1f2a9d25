"""Which runtime and precision map a scene. The choice does not depend on the other scenes of a job."""

import logging
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import nn

from zoo.core.errors import ZooError, warn
from zoo.data.imagery.base import Imagery
from zoo.inference.interfaces import Exportable, Mappable
from zoo.inference.onnx import GraphError
from zoo.inference.runtime import Runtime, TorchRuntime
from zoo.inference.tiling import Axis, read_tile
from zoo.nn.devices import choose_device

if TYPE_CHECKING:
    from zoo.inference.interfaces import Traceable
    from zoo.inference.onnx.graph import Graph
    from zoo.inference.onnx.runtimes import GraphRuntimes

log = logging.getLogger(__name__)

LEAST_PIXELS = 2048**2
"""Below this many working pixels, getting the fast runtime ready takes longer than it saves."""
LEAST_AGREEMENT = 0.97
_CHECKED_TILES = 8
# A scene with hardly any data gains little from int8, and searching it would take long.
_MOST_TRIED_TILES = 512


def has_fast_extra() -> bool:
    return all(map(find_spec, ("onnx", "onnxscript", "openvino")))


def require_fast_extra(subject: object) -> None:
    if not has_fast_extra():
        raise ZooError(f"{subject}: needs ONNX and OpenVINO. Install them with `pip install 'nadir-zoo[fast]'`.")


class Runtimes:
    """The runtimes of one model or `Graph`, each made on first use. The arguments are fields of `Options`."""

    def __init__(self, model: Mappable, runtime: str, device: str, precision: str, tta: bool) -> None:
        self._model, self._precision, self._tta = model, precision, tta
        is_graph = not isinstance(model, nn.Module)
        self._needs_openvino = is_graph or runtime == "openvino" or precision == "int8"
        self.device = choose_device("cpu" if self._needs_openvino and device == "auto" else device)
        fully_exportable = is_graph or (isinstance(model, Exportable) and model.exportable() is model)
        if self._needs_openvino:
            if is_graph:
                subject = cast("Graph", model).name
            else:
                subject = "--precision int8" if precision == "int8" else "--runtime openvino"
            require_fast_extra(subject)
            if runtime == "torch" or self.device.type != "cpu":
                raise ZooError(f"{subject}: runs in OpenVINO, on the CPU. Leave out --runtime and --device.")
            if not fully_exportable:
                raise ZooError(f"{subject}: cannot run all of {type(model).__name__}. Leave it out, to use PyTorch.")
        self._may_use_openvino = (
            runtime == "auto" and self.device.type == "cpu" and fully_exportable and has_fast_extra()
        )

    def for_scene(self, scene: Imagery, rows: Axis, columns: Axis) -> Runtime:
        is_large = rows.working * columns.working >= LEAST_PIXELS
        if self._needs_openvino or (self._may_use_openvino and is_large):
            try:
                precision = self._precision
                if precision == "auto" and is_large and self._int8_agrees(scene, rows, columns):
                    precision = "int8"
                log.info("%s: runs in OpenVINO%s", scene.name, " as int8" if precision == "int8" else "")
                return self._openvino.of(precision)
            except GraphError as error:
                if self._needs_openvino:
                    raise
                warn(f"{error} PyTorch maps the scene, more slowly.")
                self._may_use_openvino = False
        return self._torch

    def plain(self) -> Runtime:
        """The runtime that a small scene would get."""
        return self._openvino.of(self._precision) if self._needs_openvino else self._torch

    @cached_property
    def _torch(self) -> Runtime:
        return TorchRuntime(self._model, str(self.device), self._precision, self._tta)

    @cached_property
    def _openvino(self) -> "GraphRuntimes":
        from zoo.inference.onnx.runtimes import GraphRuntimes  # the extra is slow to import

        return GraphRuntimes(cast("Graph | Traceable", self._model), self._tta)

    def _int8_agrees(self, scene: Imagery, rows: Axis, columns: Axis) -> bool:
        """Whether int8 gives nearly the labels that floats give, on tiles from all over the scene."""
        tiles = []
        for index in np.random.default_rng(0).permutation(len(rows.starts) * len(columns.starts))[:_MOST_TRIED_TILES]:
            row, column = divmod(index, len(columns.starts))
            if (pixels := read_tile(scene, rows, columns, rows.starts[row], columns.starts[column])) is not None:
                tiles.append(torch.from_numpy(pixels)[None])
            if len(tiles) == _CHECKED_TILES:
                break
        if not tiles:
            return False

        def labels(precision: str) -> torch.Tensor:
            futures = [self._openvino.of(precision).submit(tile) for tile in tiles]
            return torch.cat([future.result() for future in futures]).argmax(dim=1)

        agreement = (labels("auto") == labels("int8")).float().mean().item()
        if agreement < LEAST_AGREEMENT:
            log.info("%s: int8 would change %.1f%% of the labels, and is not used", scene.name, 100 - 100 * agreement)
        return agreement >= LEAST_AGREEMENT
