"""The functions that `hubconf.py` offers, one per registered model."""

from collections.abc import Callable
from typing import Any

from zoo import registry
from zoo.hub.catalog import shipped_weights
from zoo.hub.config import read_config

_USAGE = """\
Returns a LightningModule in eval mode:
    model(images): float B×C×H×W in 0..1, any H and W → logits B×K×H×W.
    model.predict(path or H×W×C array): maps a whole scene (needs rasterio and scipy).
    model.info: classes, bands, resolution, scores, license, recipe, citation.

Pass weights="tag" to choose weights, or weights=None for an untrained network. With trained weights, another
num_classes resets only the head, and another in_channels keeps the filters of the known bands."""


def entry_points() -> dict[str, Callable[..., Any]]:
    return {name: _entry_point(entry) for name, entry in registry.entries().items()}


def _entry_point(entry: registry.Entry) -> Callable[..., Any]:
    def create(*args: Any, **options: Any) -> Any:
        from zoo.hub.loading import load  # so that torch.hub.list imports no model

        return load(entry.name, *args, **options)

    tags = [
        f"    {tag}{' (default)' if tag == entry.default_weights else ''}: {read_config(folder).info.summary}"
        for tag, folder in shipped_weights(entry.name).items()
    ]
    create.__name__ = create.__qualname__ = entry.name
    create.__doc__ = "\n".join([entry.doc, "", "Weights:", *(tags or ["    none; pass weights=None"]), "", _USAGE])
    return create
