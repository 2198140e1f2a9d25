"""Exporting a segmenter as an ONNX graph that takes any batch size, height and width."""

import copy
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import onnx
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from zoo.inference.onnx import GraphError
from zoo.inference.onnx.engine import Engine
from zoo.inference.onnx.graph import METADATA_KEY, Metadata, OnnxModel
from zoo.nn.blocks import to_pixels
from zoo.utils.errors import first_line, is_out_of_memory

OPSET = 18
# At no stride is a side here 1 or equal to another, which the tracer would take for a rule.
EXAMPLE_BATCH, EXAMPLE_SIZE = 2, (150, 180)
CHECKED_SHAPES = [(1, 256, 256), (3, 45, 98), (1, 9, 20)]
TOLERANCE = 1e-4  # of the mean error, as a share of the logits' range


def export_onnx(model: Any, name: str) -> OnnxModel:
    """Export a `SemanticSegmenter` with its normalisation and info, and check the graph against PyTorch.

    Args:
        name: What error messages call the model.
    """
    # The TorchScript exporter is deprecated and knows fewer operators, but takes 1 s where the other takes 25.
    try:
        return _export(model, name, dynamo=False)
    except GraphError:
        return _export(model, name, dynamo=True)


def _export(model: Any, name: str, dynamo: bool) -> OnnxModel:
    module = copy.deepcopy(model.exportable()).to("cpu", torch.float32).eval()
    try:
        with _quiet():
            proto = _run_exporter(module, dynamo)
    except Exception as error:  # tracing runs the model's own code, which may raise anything
        if is_out_of_memory(error):
            raise
        raise GraphError(f"{name}: cannot be exported ({first_line(error.__cause__ or error):.200}).") from error

    metadata = Metadata(
        info=model.info,
        stride=module.stride,
        coarse_logits=proto.graph.output[1].name,
        object_logits=proto.graph.output[2].name if model.info.objects else None,
        object_stride=module.object_stride if model.info.objects else 1,
        left_out=list(model.not_exported),
    )
    del proto.graph.output[1:]  # other programs expect one output
    _tidy(proto, len(model.info.classes))
    onnx.helper.set_model_props(proto, {METADATA_KEY: metadata.model_dump_json()})
    _check_against_torch(proto, module, name)
    return OnnxModel(name, proto, metadata)


def _run_exporter(module: Any, dynamo: bool) -> onnx.ModelProto:
    wrapped = _BothLogits(module).eval()
    example = (torch.zeros(EXAMPLE_BATCH, len(module.info.bands), *EXAMPLE_SIZE),)
    options: dict[str, Any] = {
        "input_names": ["images"],
        "output_names": ["logits", "coarse_logits", "object_logits"][: 3 if module.info.objects else 2],
        "opset_version": OPSET,
        "dynamo": dynamo,
    }
    if dynamo:
        free_axes = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
        program = torch.onnx.export(wrapped, example, dynamic_shapes=[free_axes], verbose=False, **options)
        assert program is not None
        return program.model_proto
    file: Any = io.BytesIO()
    axes = {0: "batch", 2: "height", 3: "width"}
    with torch.no_grad():
        torch.onnx.export(wrapped, example, file, dynamic_axes={"images": axes, "logits": axes}, **options)
    return onnx.load_model_from_string(file.getvalue())


class _BothLogits(nn.Module):
    """Returns a model's logits at full size, for other programs, and before upsampling, for our own blending."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        model = self.model
        with _ExportableOps():
            outputs = model.object_logits(images) if model.info.objects else [model.coarse_logits(images)]
        return to_pixels(outputs[0], images, model.stride), *outputs


class _ExportableOps(TorchFunctionMode):
    """Replaces a few calls by equivalent ones that export well."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # Transformers resize their position embeddings with antialiasing, on which ONNX runtimes disagree.
        if function is F.interpolate and kwargs["antialias"] and kwargs["mode"] == "bicubic" and kwargs["size"]:
            maps = args[0]
            height, width = kwargs["size"]
            return _bicubic_matrix(maps.shape[-2], height) @ maps @ _bicubic_matrix(maps.shape[-1], width).T
        # The TorchScript exporter needs a norm's number of channels as a constant.
        if function is F.layer_norm:
            args = (args[0], [int(side) for side in args[1]])
        if function is F.batch_norm and kwargs["weight"] is None and args[1] is not None:
            running_mean = args[1]
            kwargs = kwargs | {"weight": torch.ones_like(running_mean), "bias": torch.zeros_like(running_mean)}
        return function(*args, **kwargs)


def _bicubic_matrix(old_size: int, new_size: int) -> Tensor:
    """Return the new×old resizing matrix of Keys' kernel with a = −½. The kernel widens when downsampling."""
    new_centres = torch.arange(new_size) + 0.5
    old_centres = torch.arange(old_size) + 0.5
    scale = old_size / (new_centres.max() + 0.5)
    distances = (old_centres - new_centres[:, None] * scale).abs()
    x = (distances / scale.clamp(min=1)).clamp(max=2)
    weights = torch.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    return weights / weights.sum(dim=1, keepdim=True)


@torch.inference_mode()
def _check_against_torch(proto: onnx.ModelProto, module: Any, name: str) -> None:
    """Compare at sizes other than the traced one: a tracer follows only one side of each `if`."""
    engine = Engine(proto.SerializeToString(), name)
    generator = torch.Generator().manual_seed(0)
    for batch, height, width in CHECKED_SHAPES:
        images = torch.rand(batch, len(module.info.bands), height, width, generator=generator)
        expected = module(images)
        actual = torch.from_numpy(engine(images.numpy())[0])
        # The mean error, since a tie in a max pool can move an unpooled index, and with it a patch of logits.
        allowed = TOLERANCE * max(float(expected.max() - expected.min()), 1)
        if actual.shape != expected.shape or not (actual - expected).abs().mean() < allowed:
            raise GraphError(f"{name}: cannot be exported (its graph is unlike PyTorch at {height}×{width}).")


def _tidy(proto: onnx.ModelProto, num_classes: int) -> None:
    """Name the axes, and drop the tracer's notes, which hold paths of this machine."""
    graph = proto.graph
    for value in (*graph.input, *graph.output):
        batch, _, height, width = value.type.tensor_type.shape.dim
        batch.dim_param, height.dim_param, width.dim_param = "batch", "height", "width"
    graph.output[0].type.tensor_type.shape.dim[1].dim_value = num_classes
    del graph.value_info[:]
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]
        part.ClearField("doc_string")


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the exporter's logs and warnings, which are about its internals."""
    disabled_before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        # On a failure, the TorchScript exporter prints the whole graph to stdout through this function.
        with warnings.catch_warnings(), mock.patch("torch._C._jit_onnx_log", create=True):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled_before)
