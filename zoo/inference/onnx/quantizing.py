"""Quantising a graph's convolutions to 8 bits, calibrated on sample tiles."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

from zoo.inference.onnx.engine import Engine

_LEAST_FILTERS = 8  # a narrower convolution, or a grouped one, gains little and loses much
_SAMPLED_VALUES = 50_000
_CLIPPINGS = np.linspace(0.3, 1, 29)
_HEADROOM = 1.5  # for what real scenes hold and the tiles do not


def quantize(proto: onnx.ModelProto, tiles: np.ndarray, name: str) -> onnx.ModelProto:
    """Change the graph in place, and return it. `tiles` are float32 N×C×H×W in 0..1."""
    graph = proto.graph
    constants = {tensor.name: tensor for tensor in graph.initializer}
    producers = {output: node for node in graph.node for output in node.output}
    convolutions = [
        node
        for node in graph.node
        if node.op_type == "Conv"
        and node.input[1] in constants
        and constants[node.input[1]].dims[0] >= _LEAST_FILTERS
        and not any(attribute.name == "group" and attribute.i > 1 for attribute in node.attribute)
    ]
    if not convolutions:
        return proto
    inputs = [node.input[0] for node in convolutions]
    input_nodes = [producers[tensor_name] for tensor_name in inputs if tensor_name in producers]
    pooled = [node.input[0] for node in input_nodes if node.op_type == "MaxPool"]
    samples = _sample(proto, list(dict.fromkeys(inputs + pooled)), tiles, name)

    nodes = []
    for node in graph.node:
        if node in convolutions:
            # Without VNNI, a CPU adds two products in 16 bits, which overflow if the input is centred on 128.
            largest_int = 127 if samples[node.input[0]].min() >= 0 else 63
            nodes.append(_round_weights(graph, node, numpy_helper.to_array(constants[node.input[1]]), largest_int))
        node.input[:] = [
            f"{tensor_name}.rounded" if tensor_name in samples else tensor_name for tensor_name in node.input
        ]
        nodes.append(node)
        for output in samples.keys() & node.output:
            scale_and_zero = _add_constants(graph, output, *_scale_and_zero_point(samples[output]))
            nodes.append(helper.make_node("QuantizeLinear", [output, *scale_and_zero], [f"{output}.bytes"]))
            nodes.append(
                helper.make_node("DequantizeLinear", [f"{output}.bytes", *scale_and_zero], [f"{output}.rounded"])
            )
    used = {tensor_name for node in nodes for tensor_name in node.input}
    kept = [tensor for tensor in graph.initializer if tensor.name in used]
    graph.CopyFrom(helper.make_graph(nodes, graph.name, graph.input, graph.output, kept))
    return proto


def _sample(proto: onnx.ModelProto, tensors: list[str], tiles: np.ndarray, name: str) -> dict[str, np.ndarray]:
    """Run the graph on the tiles, and return a random sample of each named tensor's values."""
    probe = onnx.ModelProto()
    probe.CopyFrom(proto)
    del probe.graph.output[:]
    probe.graph.output.extend(map(helper.make_empty_tensor_value_info, tensors))
    engine = Engine(probe, name)
    rng = np.random.default_rng(0)
    samples = [[rng.choice(output.ravel(), _SAMPLED_VALUES) for output in engine(tile[None])] for tile in tiles]
    return dict(zip(tensors, np.concatenate(samples, axis=1), strict=True))


def _scale_and_zero_point(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the zero point at which clipping and rounding together cost the least squared error."""
    zero = 0 if values.min() >= 0 else 128
    counts, edges = np.histogram(np.abs(values[values != 0]), 2048, (0, max(np.abs(values).max(), 1e-6)))
    limits = edges[-1] * _CLIPPINGS[:, None]
    errors = np.where(edges[1:] > limits, (edges[1:] - limits) ** 2, (limits / (255 - zero)) ** 2 / 12) @ counts
    return np.array(_HEADROOM * limits[errors.argmin(), 0] / (255 - zero), np.float32), np.array(zero, np.uint8)


def _round_weights(
    graph: onnx.GraphProto, node: onnx.NodeProto, weights: np.ndarray, largest_int: int
) -> onnx.NodeProto:
    """Round a convolution's weights to int8, with a scale per filter. Shipped weights, stored so, lose nothing."""
    largest = np.abs(weights).max(axis=(1, 2, 3))
    scales = np.where(largest > 0, largest / largest_int, 1).astype(np.float32)
    rounded = (weights / scales[:, None, None, None]).round().astype(np.int8)
    node.input[1] = f"{node.output[0]}.weights"
    stored = _add_constants(graph, node.input[1], rounded, scales, np.zeros_like(scales, np.int8))
    return helper.make_node("DequantizeLinear", stored, [node.input[1]], axis=0)


def _add_constants(graph: onnx.GraphProto, prefix: str, *arrays: np.ndarray) -> list[str]:
    names = [f"{prefix}.{index}" for index in range(len(arrays))]
    graph.initializer.extend(map(numpy_helper.from_array, arrays, names))
    return names
