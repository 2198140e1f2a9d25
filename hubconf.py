"""Entry points for `torch.hub`, one for each model and general tag. Every other name starts with an underscore."""

import importlib as _importlib
import inspect as _inspect
import pathlib as _pathlib
import typing as _typing

dependencies = ["huggingface_hub", "lightning", "pydantic", "safetensors", "timm", "torch", "torchmetrics", "yaml"]

_GENERAL_TAGS = ("world", "world_fast")
_USAGE = """\
Returns a LightningModule in eval mode:
    model(images): float B×C×H×W in 0..1, any H and W → logits B×K×H×W.
    model.predict(path or H×W×C array): maps a whole scene (needs rasterio and scipy).
    model.info: classes, bands, resolution, scores, license, recipe, citation.

Another num_classes resets only the head, and another in_channels keeps the filters of the known bands."""


class _EntryPoint:
    """Calls `zoo.load` for one model. It is no function, so that its help is written only when it is asked for."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *args: _typing.Any, **options: _typing.Any) -> _typing.Any:
        return _zoo.load(self.__name__, *args, **options)

    @property
    def __doc__(self) -> str:  # type: ignore[override]
        from zoo import registry
        from zoo.hub.catalog import models_tagged, shipped_weights
        from zoo.hub.config import read_config

        if self.__name__ in _GENERAL_TAGS:
            (source,) = models_tagged(self.__name__)
            name, tag = source.split(":")
            return f"{source}: {read_config(shipped_weights(name)[tag]).info.summary}\n\n{_USAGE}"
        entry = registry.entry(self.__name__)
        try:
            about = _inspect.getdoc(registry.model_class(self.__name__))
        except _zoo.ZooError as error:  # a package that it needs is missing
            about = f"{entry.summary}\n\n{error}"
        tags = []
        for tag, folder in shipped_weights(self.__name__).items():
            title = f"{tag} (default)" if tag == entry.default_weights else tag
            tags.append(f"    {title}: {read_config(folder).info.summary}")
        weights = "\n".join(tags) or "    none; pass weights=None"
        return f'{about}\n\nWeights, to choose with weights="tag" (None is untrained):\n{weights}\n\n{_USAGE}'


def _import_zoo() -> _typing.Any:
    """Import the package beside this file. Python would hand us any other `zoo` that is already imported."""
    ours = _pathlib.Path(__file__).resolve().parent / "zoo"
    module = _importlib.import_module("zoo")
    file = getattr(module, "__file__", None)
    found = _pathlib.Path(file).resolve().parent if file else None
    if found == ours:
        return module
    if found is None or not (found / "hub" / "weights").is_dir():
        raise ImportError(
            f"Another module called 'zoo' is already imported, from {file or 'no file'}, and hides {ours}. "
            "Rename it, or load the model in a process that does not import it."
        )
    if _contents(found) != _contents(ours):
        raise ImportError(
            f"Another version of nadir-zoo is already imported, from {found}, and hides {ours}. "
            "Use that version through zoo.load, or call torch.hub in a process that does not import it."
        )
    return module


def _contents(package: _pathlib.Path) -> dict[_pathlib.Path, bytes]:
    """Return the code of a copy of the package, and the configs that hold its weights' checksums."""
    paths = [*package.rglob("*.py"), *package.rglob("config.json")]
    return {path.relative_to(package): path.read_bytes().replace(b"\r\n", b"\n") for path in paths}


_zoo = _import_zoo()
globals().update({name: _EntryPoint(name) for name in (*_GENERAL_TAGS, *_zoo.list_models())})
