"""Networks as ONNX graphs: tracing, quantising and running them. The modules in here need the extra `fast`."""

from zoo.core.errors import ZooError


class GraphError(ZooError):
    """A network cannot be traced, or its graph does not run as it does."""
