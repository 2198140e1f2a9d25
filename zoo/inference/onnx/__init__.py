"""The fast CPU runtime: networks are exported to ONNX, quantised, cached on disk and run by OpenVINO."""

from importlib.util import find_spec

from zoo.utils.errors import ZooError


class GraphError(ZooError):
    """A network cannot be exported, or its graph does not run."""


def is_available() -> bool:
    """Return whether ONNX and OpenVINO are installed."""
    return all(find_spec(package) for package in ("onnx", "onnxscript", "openvino"))


def require(subject: object) -> None:
    """Raise an error that names `subject` if ONNX or OpenVINO is missing."""
    if not is_available():
        raise ZooError(f"{subject}: needs ONNX and OpenVINO. Install them with `pip install 'nadir-zoo[fast]'`.")
