"""A thread-safe wrapper around OpenVINO's CPU plugin."""

import sys
import threading
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from zoo.inference.onnx import GraphError
from zoo.utils.errors import is_out_of_memory

CONVERTER_MODULE = "openvino.tools.ovc"
MAX_COMPILED_SHAPES = 10  # each holds a copy of the weights
PRECISION_HINTS = {"fp32": "f32", "bf16": "bf16", "fp16": "f16"}
# OpenVINO's first calls set up C++ statics, and release the GIL while they do. A second thread that arrives then waits
# for the static with the GIL held, and both hang. So every first use takes this lock, for all engines of the process.
_FIRST_USE = threading.Lock()


class Engine:
    """An ONNX graph that `threads` threads may call at once.

    Each call takes one core, which is more efficient than splitting every layer across cores.

    Args:
        graph: The bytes of an ONNX file.
        name: What error messages call the model.
        precision: Of the float layers. "auto" is bf16 if the CPU has instructions for it, and otherwise fp32.
    """

    def __init__(self, graph: bytes, name: str, precision: str = "fp32", threads: int = 1) -> None:
        if precision == "auto":
            with _FIRST_USE:
                capabilities = _core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")
            precision = "bf16" if "BF16" in capabilities else "fp32"
        self.name = name
        self._graph = graph
        self._config = {
            "INFERENCE_PRECISION_HINT": PRECISION_HINTS[precision],
            "NUM_STREAMS": threads,
            "INFERENCE_NUM_THREADS": threads,
            "ENABLE_CPU_PINNING": False,  # or all processes would take the same cores
        }
        self._compiled: dict[tuple[int, ...], _Compiled] = {}

    def __call__(self, images: np.ndarray, static: bool = False) -> list[np.ndarray]:
        """Run the graph on float32 B×C×H×W images, and return its outputs.

        Args:
            static: Compile the graph for this shape alone. That takes a second or two, and it then runs faster.
        """
        shape = images.shape if static else (-1, images.shape[1], -1, -1)
        try:
            with _FIRST_USE:
                if shape not in self._compiled:
                    compiled = self._compile(shape)
                    return compiled.infer(compiled.take_request(), images)
                compiled = self._compiled[shape]
                request = compiled.take_request()
            return compiled.infer(request, images)
        except Exception as error:  # OpenVINO's errors have no base class of their own
            if is_out_of_memory(error):
                raise
            reason = str(error).strip().splitlines()[-1]
            raise GraphError(f"{self.name}: OpenVINO cannot run it ({reason:.200}).") from error

    def _compile(self, shape: tuple[int, ...]) -> "_Compiled":
        if len(self._compiled) == MAX_COMPILED_SHAPES:
            del self._compiled[next(iter(self._compiled))]
        model = _core().read_model(self._graph)
        model.reshape(list(shape))
        self._compiled[shape] = _Compiled(_core().compile_model(model, "CPU", self._config))
        return self._compiled[shape]


class _Compiled:
    """A compiled model, and a pool of its inference requests. A request serves one thread at a time."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._idle_requests: list[Any] = []

    def take_request(self) -> Any:
        return self._idle_requests.pop() if self._idle_requests else self._model.create_infer_request()

    def infer(self, request: Any, images: np.ndarray) -> list[np.ndarray]:
        outputs = list(request.infer(images).to_tuple())
        self._idle_requests.append(request)
        return outputs


@cache
def _core() -> Any:
    """Return the process's one `Core`. Each replaces the signal stack, and if two end out of turn, Ctrl-C crashes."""
    return import_openvino().Core()


def import_openvino() -> ModuleType:
    """Import OpenVINO without its model converter, which holds all its telemetry and reports even an import."""
    blocked: dict[str, Any] = {} if CONVERTER_MODULE in sys.modules else {CONVERTER_MODULE: None}
    sys.modules.update(blocked)
    try:
        import openvino
    finally:
        for name in blocked:
            del sys.modules[name]
    return openvino
