"""The shipped weights, and what a model's name or path stands for. Nothing here imports torch."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from zoo import registry
from zoo.hub.config import CONFIG_FILE, WEIGHTS_FILE, read_config, read_config_and_weights
from zoo.utils.errors import ZooError, suggest_name
from zoo.utils.files import PathLike, file_digest
from zoo.utils.info import ModelInfo

if TYPE_CHECKING:
    from zoo.inference.onnx.graph import OnnxModel
    from zoo.inference.runtime import Model
    from zoo.tasks.base import ZooModel

SHIPPED = Path(__file__).parent / "weights"
DEFAULT_MODEL = "world"
DEFAULT: Literal["default"] = "default"


def shipped_weights(name: str) -> dict[str, Path]:
    """Return the folders of a model's shipped weights, by tag."""
    return {path.parent.name: path.parent for path in sorted((SHIPPED / name).glob(f"*/{CONFIG_FILE}"))}


def shipped_names() -> list[str]:
    """Return the `name:tag` of each shipped set of weights."""
    return [f"{name}:{tag}" for name in registry.entries() for tag in shipped_weights(name)]


def models_tagged(tag: str) -> list[str]:
    """Return the `name:tag` of all shipped weights that have this tag."""
    return [name for name in shipped_names() if name.endswith(f":{tag}")]


def resolve(source: PathLike, weights: str | None = DEFAULT) -> Path | str:
    """Return the folder or checkpoint that `source` stands for, or with `weights=None` the model's registered name.

    A string may be a name, `name:tag`, a tag, a path or `hf://user/repo`, which is downloaded. A `Path` is only a path.
    """
    if not isinstance(source, str):
        return _resolve_path(os.fspath(source), weights)
    # A tag may stand alone, but the user's own saved model of that name goes first.
    if source not in registry.entries() and not Path(source, CONFIG_FILE).exists():
        tagged = models_tagged(source)
        if len(tagged) > 1:
            raise ZooError(f"{source}: is a tag of several models. Choose from: {', '.join(tagged)}.")
        source = tagged[0] if tagged else source
    name, _, tag = source.partition(":")
    if name not in registry.entries():
        return _resolve_path(source, weights)

    if tag and weights not in (DEFAULT, tag):
        raise ZooError(f"{source} and weights={weights!r} disagree. Give only one of them.")
    if weights is None:
        return name
    if weights == DEFAULT:
        weights = tag or registry.entry(name).default_weights
    shipped = shipped_weights(name)
    if not shipped:
        raise ZooError(f"{name} has no trained weights. Train it with `zoo fit`, or load it with weights=None.")
    if weights not in shipped:
        raise ZooError(f"{name} has no weights tagged {weights!r}. {suggest_name(weights, shipped)}")
    return shipped[weights]


def _resolve_path(source: str, weights: str | None) -> Path:
    is_remote = source.startswith("hf://")
    if not is_remote and not Path(source).exists():
        tags = [name.partition(":")[2] for name in shipped_names()]
        known = [*registry.entries(), *shipped_names(), *(tag for tag in tags if tags.count(tag) == 1)]
        raise ZooError(f"{source}: is neither a model's name nor a folder. {suggest_name(source, known)}")
    if _is_onnx(source):
        raise ZooError(f"{source}: is a graph, which only `zoo predict` and `zoo evaluate` take. Give its model.")
    if weights != DEFAULT:
        raise ZooError(f"{source}: a saved model has only its own weights. Leave out `weights`.")
    if is_remote:
        from zoo.hub.remote import download  # the Hub's client is slow to import

        return download(source)
    return Path(source)


def open_model(source: PathLike) -> "Model":
    """Open a model for mapping. The module of a saved one is loaded only if its compiled graph is not cached."""
    from zoo.inference.runtime import LazyModel

    if _is_onnx(source):
        return load_module_or_onnx(source)
    path = Path(resolve(source))
    if path.is_file():
        return _load(path)
    config, _ = read_config_and_weights(path)
    entry = registry.BUILT_IN.get(config.model)
    if entry is None:  # another's code may have changed since its graph was cached
        return _load(path)
    return LazyModel(os.fspath(source), config.info, config.digest(), entry.job, load=lambda: _load(path))


def load_module_or_onnx(
    source: PathLike, default_info: Callable[[], ModelInfo] | None = None
) -> "ZooModel | OnnxModel":
    """Load a model, or read an ONNX file. `default_info` gives the info of a file from another program."""
    if _is_onnx(source):
        from zoo.inference.onnx.graph import read_onnx

        return read_onnx(Path(source), default_info)
    return _load(source)


def model_files(source: PathLike) -> list[Path]:
    """Return the files that a model may be read from, if `source` is a path."""
    return [Path(source), Path(source, CONFIG_FILE), Path(source, WEIGHTS_FILE)]


def model_digest(source: PathLike) -> str:
    """Hash all that decides a model's maps, whatever it is called and wherever it lies."""
    is_onnx_file = _is_onnx(source) and Path(source).is_file()
    path = Path(source if is_onnx_file else resolve(source))
    return file_digest(path) if path.is_file() else read_config(path).digest()


def _is_onnx(source: PathLike) -> bool:
    is_remote = os.fspath(source).startswith("hf://")
    return Path(source).suffix.lower() == ".onnx" and not is_remote and not Path(source).is_dir()


def _load(source: PathLike) -> Any:
    from zoo.hub.loading import load  # it imports torch

    return load(source)
