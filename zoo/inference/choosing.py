"""Which runtime and precision map a scene. The choice does not depend on the other scenes of a job."""

import logging
from functools import cached_property
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from zoo.core.errors import ZooError, warn
from zoo.data.imagery.scene import Scene
from zoo.inference.interfaces import Exportable
from zoo.inference.onnx import GraphError
from zoo.inference.runtime import Runtime, TorchRuntime
from zoo.inference.tiling import Axis, read_tile
from zoo.nn.devices import choose_device

if TYPE_CHECKING:
    from zoo.inference.onnx.runtimes import GraphRuntimes

log = logging.getLogger(__name__)

LEAST_PIXELS = 2048**2
"""Below this many working pixels, getting the fast runtime ready takes longer than it saves."""
LEAST_AGREEMENT = 0.97
_CHECKED_TILES = 8


def has_fast_extra() -> bool:
    return all(map(find_spec, ("onnx", "onnxscript", "openvino")))


def require_fast_extra(subject: object) -> None:
    if not has_fast_extra():
        raise ZooError(f"{subject}: needs ONNX and OpenVINO. Install them with `pip install 'nadir-zoo[fast]'`.")


class Runtimes:
    """Those of one model or `Graph`, each made when it is first needed. The arguments are fields of `Options`."""

    def __init__(self, model: Any, runtime: str, device: str, precision: str, tta: bool) -> None:
        self._model, self._precision, self._tta = model, precision, tta
        is_graph = not isinstance(model, nn.Module)
        self._must = is_graph or runtime == "openvino" or precision == "int8"
        self.device = choose_device("cpu" if self._must and device == "auto" else device)
        is_whole = is_graph or (isinstance(model, Exportable) and model.exportable() is model)
        if self._must:
            subject = model.name if is_graph else "--precision int8" if precision == "int8" else "--runtime openvino"
            require_fast_extra(subject)
            if runtime == "torch" or self.device.type != "cpu":
                raise ZooError(f"{subject}: runs in OpenVINO, on the CPU. Leave out --runtime and --device.")
            if not is_whole:
                raise ZooError(f"{subject}: cannot run all of {type(model).__name__}. Leave it out, to use PyTorch.")
        self._may = runtime == "auto" and self.device.type == "cpu" and is_whole and has_fast_extra()

    def for_scene(self, scene: Scene, rows: Axis, columns: Axis) -> Runtime:
        is_large = rows.working * columns.working >= LEAST_PIXELS
        if self._must or (self._may and is_large):
            try:
                precision = self._precision
                if precision == "auto" and is_large and self._int8_suits(scene, rows, columns):
                    precision = "int8"
                log.info("%s: runs in OpenVINO%s", scene.name, " as int8" * (precision == "int8"))
                return self._fast.of(precision)
            except GraphError as error:
                if self._must:
                    raise
                warn(f"{error} PyTorch maps the scene, more slowly.")
                self._may = False
        return self._torch

    def plain(self) -> Runtime:
        """That of a small scene."""
        return self._fast.of(self._precision) if self._must else self._torch

    @cached_property
    def _torch(self) -> Runtime:
        return TorchRuntime(self._model, str(self.device), self._precision, self._tta)

    @cached_property
    def _fast(self) -> "GraphRuntimes":
        from zoo.inference.onnx.runtimes import GraphRuntimes  # the extra is slow to import

        return GraphRuntimes(self._model, self._tta)

    def _int8_suits(self, scene: Scene, rows: Axis, columns: Axis) -> bool:
        """Whether it gives the labels that floats give, on tiles from all over the scene."""
        places, tiles = list(product(rows.starts, columns.starts)), []
        for index in np.random.default_rng(0).permutation(len(places)):
            if (pixels := read_tile(scene, rows, columns, *places[index])) is not None:
                tiles.append(torch.from_numpy(pixels)[None])
            if len(tiles) == _CHECKED_TILES:
                break
        if not tiles:
            return False
        exact, rounded = (
            torch.cat([own.result() for own in list(map(self._fast.of(precision).submit, tiles))]).argmax(dim=1)
            for precision in ("auto", "int8")
        )
        agreement = (exact == rounded).float().mean().item()
        if agreement < LEAST_AGREEMENT:
            log.info("%s: int8 would change %.1f%% of the labels, and is not used", scene.name, 100 - 100 * agreement)
        return agreement >= LEAST_AGREEMENT
