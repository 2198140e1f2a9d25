"""Graphs without their weights. One template serves every model of an architecture, and filling it needs no torch."""

from collections.abc import Collection, Mapping

import numpy as np
import onnx
from onnx import helper

from zoo.inference.onnx import GraphError

_PREFIX = "model."  # that the tracer puts before each weight's name


class Template:
    """A graph from images to coarse logits, whose weights are named and empty.

    Attributes:
        stride: Pixels per cell of the logits.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content
        self._proto = onnx.load_model_from_string(content)
        facts = {entry.key: entry.value for entry in self._proto.metadata_props}
        self.stride, self._classes = int(facts["stride"]), int(facts["classes"])

    @classmethod
    def of(cls, proto: onnx.ModelProto, weight_names: Collection[str], stride: int, classes: int) -> "Template":
        """Empty a graph that was traced with no folding of constants. `proto` is changed."""
        for tensor in proto.graph.initializer:
            if tensor.name.removeprefix(_PREFIX) in weight_names:
                tensor.CopyFrom(onnx.TensorProto(name=tensor.name, dims=tensor.dims, data_type=tensor.data_type))
                tensor.doc_string = "weight"
        helper.set_model_props(proto, {"stride": str(stride), "classes": str(classes)})
        return cls(proto.SerializeToString())

    def fits(self, shapes: Mapping[str, tuple[int, ...]], classes: int) -> bool:
        """Whether weights of these shapes, for this many classes, fill it."""

        def is_alike(traced: Collection[int], shape: tuple[int, ...] | None) -> bool:
            if shape is None or len(shape) != len(traced):
                return False
            return all(
                old == new or (old, new) == (self._classes, classes) for old, new in zip(traced, shape, strict=True)
            )

        return all(is_alike(tensor.dims, shapes.get(name)) for name, tensor in _weights(self._proto).items())

    def filled(self, weights: Mapping[str, np.ndarray]) -> onnx.ModelProto:
        proto = onnx.load_model_from_string(self.content)
        for name, tensor in _weights(proto).items():
            if name not in weights:
                raise GraphError(f"The model has no {name}, which its graph needs.")
            tensor.dims[:] = weights[name].shape
            dtype = helper.tensor_dtype_to_np_dtype(tensor.data_type).newbyteorder("<")
            tensor.raw_data = weights[name].astype(dtype, copy=False).tobytes()
        return proto


def _weights(proto: onnx.ModelProto) -> dict[str, onnx.TensorProto]:
    return {tensor.name.removeprefix(_PREFIX): tensor for tensor in proto.graph.initializer if tensor.doc_string}
