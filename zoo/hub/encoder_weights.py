"""Filling a model's encoder from a checkpoint that another project trained."""

import inspect
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import timm
from torch import Tensor

from zoo.core.errors import ZooError, some
from zoo.data.imagery.sensors import SENTINEL_2
from zoo.hub.encoder_files import named_tensors
from zoo.hub.transfer import rearrange_bands
from zoo.nn.encoders import TimmEncoder
from zoo.nn.pretrained import transformers_to_timm
from zoo.tasks.base import ZooModel

# ResNet-18 fills over half of a ResNet-34.
_LEAST_SHARE = 0.75
# A checkpoint does not name its bands. These are the field's conventions, by their number.
_USUAL_BANDS = {
    3: ["red", "green", "blue"],
    4: ["red", "green", "blue", "nir"],
    10: [band for band in SENTINEL_2.values() if band not in ("coastal", "nir09", "cirrus")],
    12: [band for band in SENTINEL_2.values() if band != "cirrus"],
    13: list(SENTINEL_2.values()),
}
Tensors = dict[str, Tensor]


def fill_encoder(model: ZooModel, checkpoint: Mapping[str, Any], source: object) -> None:
    """Copy the part of a checkpoint that fits the model's encoder best, say how much that was, and refuse little."""
    state = model.pretrainable.state_dict()
    wanted = {_plain_name(name): name for name in state if not name.endswith("num_batches_tracked")}
    tensors, convert = dict(named_tensors(checkpoint)), _timm_converter(model)
    best_prefix, best = "", Tensors()
    for prefix in _prefixes(tensors, len(wanted) // 4):
        part = {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}
        fitting = {}
        for name, tensor in convert(transformers_to_timm(part)).items():
            target = wanted.get(_plain_name(name))
            if target and (tensor.shape == state[target].shape or _is_other_stem(tensor, state[target], model)):
                fitting[target] = tensor
        if len(fitting) > len(best):
            best_prefix, best = prefix, fitting

    missing = [name for name in wanted.values() if name not in best]
    if not best or len(best) < _LEAST_SHARE * len(wanted):
        raise ZooError(
            f"{source}: fills only {len(best)} of the encoder's {len(wanted)} tensors. It has "
            f"{some(list(tensors), 2)}, and lacks {some(missing, 2)} in that shape. Set `encoder` to the architecture "
            "that it was trained as."
        )
    notes = [f"{source}: filled {len(best)} of the encoder's {len(wanted)} tensors"]
    notes += [f"from those under {best_prefix.rstrip('.')}"] if best_prefix else []
    for name, tensor in best.items():
        if tensor.shape != state[name].shape:
            count = tensor.shape[1]
            bands = _USUAL_BANDS.get(count) or [f"unnamed{number}" for number in range(count)]
            best[name] = rearrange_bands(tensor.float(), state[name], bands, model.info.bands)
            shared = [band for band in model.info.bands if band in bands]
            notes.append(f"with the filters of {', '.join(shared) or 'the mean'} of its {count} bands")
    notes += [f"and not {some(missing, 3)}"] if missing else []
    model.pretrainable.load_state_dict(best, strict=False)
    print(", ".join(notes) + ".", file=sys.stderr)


def _plain_name(name: str) -> str:
    """Undo what timm's feature extractors do to names: they wrap a `model`, or flatten `layers.0` to `layers_0`."""
    return re.sub(r"_(\d+)\.", r".\1.", re.sub(r"^(model\.)+", "", name))


def _prefixes(tensors: Mapping[str, Tensor], least_tensors: int) -> Iterator[str]:
    """The wrappers that may hold the encoder, such as `state_dict.module.encoder_q.`, and the likeliest first."""
    counts = Counter(name[: dot.end()] for name in tensors for dot in re.finditer(r"\.", name))
    prefixes = [prefix for prefix, count in counts.items() if count >= least_tensors]
    # Of twins, DINO's authors use the teacher, and MoCo's the query encoder.
    yield from sorted(["", *prefixes], key=lambda prefix: not re.search("teacher|encoder_q", prefix))


def _is_other_stem(tensor: Tensor, target: Tensor, model: ZooModel) -> bool:
    """Whether `target` is the first convolution, and `tensor` the same for another number of bands."""
    first = next((weight for weight in model.pretrainable.parameters() if weight.ndim == 4), None)
    is_stem = first is not None and first.data_ptr() == target.data_ptr()
    return is_stem and tensor.ndim == 4 and tensor[:, 0].shape == target[:, 0].shape


def _timm_converter(model: ZooModel) -> Callable[[Tensors], Tensors]:
    """timm's own reader of the architecture's checkpoints. It knows their authors' names, and resizes embeddings."""
    encoder = model.network.encoder
    if not isinstance(encoder, TimmEncoder):
        return dict
    family = inspect.getmodule(timm.model_entrypoint(encoder.name))
    if not (read := getattr(family, "checkpoint_filter_fn", None)):
        return dict
    whole = encoder.whole_model()

    def convert(tensors: Tensors) -> Tensors:
        with suppress(AttributeError, AssertionError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
            return read(dict(tensors), whole)
        return tensors  # of another architecture, so few will fit

    return convert
