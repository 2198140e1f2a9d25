"""Graphs without their weights. One template serves every model of an architecture.

Filling one needs neither torch nor `onnx`, whose import takes longer than mapping a tile. Protobuf merges messages
that follow each other, so each weight is appended to the graph's bytes as a model that holds nothing else.
"""

import json
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import onnx

_PREFIX = "model."  # that the tracer puts before each weight's name
# From onnx.proto: the numbers of fields in a ModelProto, a GraphProto and a TensorProto, and of the type float32.
_GRAPH, _INITIALIZER = 7, 5
_DIMS, _DATA_TYPE, _NAME, _RAW_DATA = 1, 2, 8, 9
_FLOAT = 1


class Template:
    """A graph from images to coarse logits. Its `content` is a line of JSON, and then the graph.

    Attributes:
        stride: Pixels per cell of the logits.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content
        header, _, self._graph = content.partition(b"\n")
        facts = json.loads(header)
        self.stride: int = facts["stride"]
        self._classes: int = facts["classes"]
        self._shapes: dict[str, list[int]] = facts["weights"]

    @classmethod
    def of(cls, proto: "onnx.ModelProto", weight_names: Collection[str], stride: int, classes: int) -> "Template":
        """Take the weights out of a graph that was traced with no folding of constants. `proto` is changed."""
        shapes, tensors = {}, proto.graph.initializer
        for index in reversed(range(len(tensors))):
            name = tensors[index].name.removeprefix(_PREFIX)
            if name in weight_names and tensors[index].data_type == _FLOAT:
                shapes[name] = list(tensors[index].dims)
                del tensors[index]
        del proto.metadata_props[:]
        header = json.dumps({"stride": stride, "classes": classes, "weights": shapes})
        return cls(header.encode() + b"\n" + proto.SerializeToString())

    def fits(self, weights: Mapping[str, np.ndarray], classes: int) -> bool:
        """Whether these weights, of a model with this many classes, fill it."""
        for name, traced in self._shapes.items():
            if name not in weights or weights[name].ndim != len(traced):
                return False
            sizes = zip(traced, weights[name].shape, strict=True)
            if any(old != new and (old, new) != (self._classes, classes) for old, new in sizes):
                return False
        return True

    def filled(self, weights: Mapping[str, np.ndarray]) -> bytes:
        """The bytes of an ONNX file."""
        pieces: list[bytes | memoryview] = [self._graph]
        for name in self._shapes:
            values, label = np.asarray(weights[name], "<f4", order="C"), (_PREFIX + name).encode()
            head = b"".join(_number_field(_DIMS, side) for side in values.shape) + _number_field(_DATA_TYPE, _FLOAT)
            head += _bytes_field(_NAME, len(label)) + label + _bytes_field(_RAW_DATA, values.nbytes)
            for field in (_INITIALIZER, _GRAPH):
                head = _bytes_field(field, len(head) + values.nbytes) + head
            pieces += [head, values.data]
        return b"".join(pieces)


def _number_field(field: int, number: int) -> bytes:
    return _varint(field << 3) + _varint(number)


def _bytes_field(field: int, length: int) -> bytes:
    """What goes before a field's `length` bytes."""
    return _varint(field << 3 | 2) + _varint(length)


def _varint(number: int) -> bytes:
    """Seven bits to a byte, the lowest first. The top bit says that more follow."""
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
