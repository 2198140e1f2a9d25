"""Post-training quantisation of a graph's convolutions and linear layers to int8."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper
from PIL import Image

from zoo.inference.onnx.engine import Engine
from zoo.inference.onnx.graph import with_outputs
from zoo.utils.files import PACKAGE
from zoo.utils.info import RGB

MIN_FILTERS = 8  # a narrower convolution, or a grouped one, gains little speed and loses much accuracy
MIN_FEATURES = 128
SAMPLES_PER_TILE = 20_000
CLIP_FRACTIONS = np.linspace(0.3, 1, 29)
HEADROOM = 1.5  # for what real scenes hold and the calibration tiles do not
SMOOTHING = 0.6
# Without VNNI, a CPU adds two products in 16 bits, which overflow if the input is centred on 128.
MAX_WEIGHT, MAX_WEIGHT_IF_CENTRED = 127, 63
CALIBRATION_TILES, VALIDATION_TILES, TILE_SIDE = 16, 3, 256
MAX_PATCHES = 30
MAX_RELATIVE_ERROR = 0.15


class Statistics(NamedTuple):
    """A random sample of a tensor's values on the calibration tiles, and their bounds along its last axis."""

    samples: np.ndarray
    lows: np.ndarray
    highs: np.ndarray


def quantize(proto: ModelProto, bands: Sequence[str], name: str) -> ModelProto:
    """Quantise the graph of a model with these bands in place, and return it. `name` is for error messages."""
    graph = proto.graph
    constants = {tensor.name: tensor for tensor in graph.initializer}
    producers = {output: node for node in graph.node for output in node.output}
    convolutions = {node.output[0]: node for node in graph.node if _is_wide_convolution(node, constants)}
    linear_weights = {}
    for node in graph.node:
        weights = _linear_weights(node, constants, producers)
        if weights is not None:
            linear_weights[node.output[0]] = weights
    if not convolutions and not linear_weights:
        return proto

    # The activations to round: each convolution's input, and what a max pool makes that input from.
    activations = [node.input[0] for node in convolutions.values()]
    sources = [producers[tensor] for tensor in activations if tensor in producers]
    activations += [node.input[0] for node in sources if node.op_type == "MaxPool"]
    observed = sorted({*activations, *(producers[output].input[0] for output in linear_weights)})
    statistics = _calibrate(proto, observed, sample_tiles(bands, CALIBRATION_TILES, seed=0), name)

    nodes = []
    for node in graph.node:
        output = node.output[0]
        if output in linear_weights:
            nodes += _linear_as_convolution(graph, node, linear_weights[output], statistics[node.input[0]])
            continue
        if output in convolutions:
            is_centred = statistics[node.input[0]].samples.min() < 0
            max_weight = MAX_WEIGHT_IF_CENTRED if is_centred else MAX_WEIGHT
            nodes.append(_quantize_weights(graph, node, numpy_helper.to_array(constants[node.input[1]]), max_weight))
        node.input[:] = [f"{tensor}.rounded" if tensor in activations else tensor for tensor in node.input]
        nodes.append(node)
        for tensor in node.output:
            if tensor in activations:
                nodes += _quantize_activation(graph, tensor, *_scale_and_zero_point(statistics[tensor].samples))
    _replace_nodes(graph, nodes)
    return proto


def is_accurate(quantized: bytes, floats: bytes, bands: Sequence[str], name: str) -> bool:
    """Return whether a quantised graph gives nearly the float graph's logits, on tiles that it was not calibrated on.

    It compares logits, since labels would agree trivially if the tiles held only one of the model's classes.
    """
    tiles = sample_tiles(bands, VALIDATION_TILES, seed=1)
    actual, expected = (Engine(graph, name)(tiles)[0] for graph in (quantized, floats))
    # Softmax ignores what all of a pixel's logits have in common.
    actual -= actual.mean(axis=1, keepdims=True)
    expected -= expected.mean(axis=1, keepdims=True)
    spread = expected.std(axis=(0, 2, 3)).mean()
    return bool(np.sqrt(np.mean((actual - expected) ** 2)) < MAX_RELATIVE_ERROR * spread)


def sample_tiles(bands: Sequence[str], count: int, seed: int) -> np.ndarray:
    """Return float32 N×C×H×W tiles in 0..1: the demo image at many scales and tones, with flat patches like roofs."""
    rng = np.random.default_rng(seed)
    tiles = []
    with Image.open(PACKAGE / "assets" / "demo.jpg") as demo:
        for number in range(count):
            side = min(demo.size) * rng.uniform(0.2, 1)
            x, y = rng.uniform(0, np.subtract(demo.size, side))
            crop = demo.resize((TILE_SIDE, TILE_SIDE), box=(x, y, x + side, y + side), reducing_gap=2)
            # Every other tile has its colours shuffled.
            channels = [RGB.index(band) if band in RGB and number % 2 else int(rng.integers(3)) for band in bands]
            tile = np.asarray(crop).transpose(2, 0, 1)[channels] / 255
            tile = np.rot90(tile, int(rng.integers(4)), (1, 2))
            for _ in range(rng.integers(MAX_PATCHES)):
                top, left = rng.integers(TILE_SIDE, size=2)
                height, width = rng.integers(4, 60, 2)
                patch = tile[:, top : top + height, left : left + width]
                patch[:] = 0.3 * patch + rng.uniform(-0.1, 0.8) + rng.normal(0, 0.08, (len(bands), 1, 1))
            contrast, brightness = rng.uniform(0.7, 1.6), rng.uniform(0.3, 0.6)
            tiles.append((tile - tile.mean()) * contrast + brightness)
    return np.clip(tiles, 0, 1).astype(np.float32)


def _is_wide_convolution(node: NodeProto, constants: dict[str, TensorProto]) -> bool:
    if node.op_type != "Conv" or node.input[1] not in constants:
        return False
    is_grouped = any(attribute.name == "group" and attribute.i > 1 for attribute in node.attribute)
    return constants[node.input[1]].dims[0] >= MIN_FILTERS and not is_grouped


def _linear_weights(
    node: NodeProto, constants: dict[str, TensorProto], producers: dict[str, NodeProto]
) -> np.ndarray | None:
    """Return the inputs×outputs weights of a wide linear layer, or None for any other node."""
    if node.op_type != "MatMul":
        return None
    name, is_transposed = node.input[1], False
    if name in producers and producers[name].op_type == "Transpose":
        name, is_transposed = producers[name].input[0], True
    tensor = constants.get(name)
    if tensor is None or len(tensor.dims) != 2 or min(tensor.dims) < MIN_FEATURES:
        return None
    weights = numpy_helper.to_array(tensor)
    return weights.T if is_transposed else weights


def _calibrate(proto: ModelProto, tensors: list[str], tiles: np.ndarray, name: str) -> dict[str, Statistics]:
    """Run the graph on the tiles, and gather statistics of the tensors with these names."""
    engine = Engine(with_outputs(proto, tensors).SerializeToString(), name)
    rng = np.random.default_rng(0)
    per_tile: dict[str, list[Statistics]] = {tensor: [] for tensor in tensors}
    for tile in tiles:
        for tensor, values in zip(tensors, engine(tile[None], static=True), strict=True):
            samples = rng.choice(values.ravel(), SAMPLES_PER_TILE)
            rows = values.reshape(-1, values.shape[-1])
            per_tile[tensor].append(Statistics(samples, rows.min(axis=0), rows.max(axis=0)))
    statistics = {}
    for tensor, parts in per_tile.items():
        all_samples, lows, highs = zip(*parts, strict=True)
        statistics[tensor] = Statistics(np.concatenate(all_samples), np.min(lows, axis=0), np.max(highs, axis=0))
    return statistics


def _scale_and_zero_point(values: np.ndarray) -> tuple[float, int]:
    """Return the scale and the zero point at which clipping and rounding together cost the least squared error."""
    zero_point = 0 if values.min() >= 0 else 128
    levels = 255 - zero_point
    magnitudes = np.abs(values[values != 0])
    counts, edges = np.histogram(magnitudes, 2048, (0, magnitudes.max(initial=1e-6)))
    limits = edges[-1] * CLIP_FRACTIONS[:, None]
    clipping_errors = (edges[1:] - limits) ** 2
    rounding_errors = (limits / levels) ** 2 / 12
    errors = np.where(edges[1:] > limits, clipping_errors, rounding_errors) @ counts
    return HEADROOM * limits[errors.argmin(), 0] / levels, zero_point


def _linear_as_convolution(
    graph: GraphProto, linear: NodeProto, weights: np.ndarray, inputs: Statistics
) -> list[NodeProto]:
    """Return the nodes of an int8 1×1 convolution that replaces a linear layer. Without VNNI, only that form is fast.

    A few of a transformer's channels dwarf the others. So each is first divided by a factor, which the weights take
    on (SmoothQuant, Xiao et al. 2023).
    """
    input_ranges = np.maximum(-inputs.lows, inputs.highs).clip(min=1e-4)
    weight_ranges = np.abs(weights).max(axis=1).clip(min=1e-6)
    factors = input_ranges**SMOOTHING / weight_ranges ** (1 - SMOOTHING)
    low = min((inputs.lows / factors).min(), 0)
    high = max((inputs.highs / factors).max(), 1e-6)
    scale = (high - low) / 255
    source, name = linear.input[0], linear.output[0]
    inverse_factors, row_shape, output_features = _add_constants(
        graph,
        name,
        (1 / factors).astype(np.float32),
        np.array([1, 1, -1, len(weights)], np.int64),
        np.array(weights.shape[1:], np.int64),
    )

    def node(operation: str, input_names: list[str], output: str, **attributes: Any) -> NodeProto:
        return helper.make_node(operation, input_names, [f"{name}.{output}"], **attributes)

    convolution = node("Conv", [f"{name}.input", ""], "output")
    filters = (weights.T * factors)[:, :, None, None]
    return [
        node("Mul", [source, inverse_factors], "smoothed"),
        *_quantize_activation(graph, f"{name}.smoothed", scale, round(-low / scale)),
        node("Reshape", [f"{name}.smoothed.rounded", row_shape], "row"),
        node("Transpose", [f"{name}.row"], "input", perm=[0, 3, 1, 2]),
        _quantize_weights(graph, convolution, filters, MAX_WEIGHT_IF_CENTRED),
        convolution,
        node("Transpose", [f"{name}.output"], "output_row", perm=[0, 2, 3, 1]),
        node("Shape", [source], "leading_shape", end=-1),
        node("Concat", [f"{name}.leading_shape", output_features], "shape", axis=0),
        helper.make_node("Reshape", [f"{name}.output_row", f"{name}.shape"], [name]),
    ]


def _quantize_activation(graph: GraphProto, tensor: str, scale: float, zero_point: int) -> list[NodeProto]:
    """Return the nodes that make `<tensor>.rounded`."""
    parameters = _add_constants(graph, tensor, np.array(scale, np.float32), np.array(zero_point, np.uint8))
    return [
        helper.make_node("QuantizeLinear", [tensor, *parameters], [f"{tensor}.bytes"]),
        helper.make_node("DequantizeLinear", [f"{tensor}.bytes", *parameters], [f"{tensor}.rounded"]),
    ]


def _quantize_weights(graph: GraphProto, convolution: NodeProto, weights: np.ndarray, max_weight: int) -> NodeProto:
    """Give a convolution int8 weights, with a scale for each filter, and return the node that dequantises them."""
    ranges = np.abs(weights).max(axis=(1, 2, 3))
    scales = np.where(ranges > 0, ranges / max_weight, 1).astype(np.float32)
    integers = (weights / scales[:, None, None, None]).round().astype(np.int8)
    name = f"{convolution.output[0]}.weights"
    convolution.input[1] = name
    inputs = _add_constants(graph, name, integers, scales, np.zeros_like(scales, np.int8))
    return helper.make_node("DequantizeLinear", inputs, [name], axis=0)


def _add_constants(graph: GraphProto, prefix: str, *arrays: np.ndarray) -> list[str]:
    """Add the arrays to the graph, and return their names."""
    names = [f"{prefix}.{index}" for index in range(len(arrays))]
    graph.initializer.extend(map(numpy_helper.from_array, arrays, names))
    return names


def _replace_nodes(graph: GraphProto, nodes: Sequence[NodeProto]) -> None:
    """Give the graph these nodes, less any nodes and constants that its outputs do not depend on."""
    kept, used = [], {output.name for output in graph.output}
    for node in reversed(nodes):
        if used.intersection(node.output):
            kept.append(node)
            used.update(node.input)
    constants = [tensor for tensor in graph.initializer if tensor.name in used]
    graph.CopyFrom(helper.make_graph(kept[::-1], graph.name, graph.input, graph.output, constants))
