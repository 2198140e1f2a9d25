"""Entry points for `torch.hub`, generated from the registry. Every other name here starts with an underscore."""

import importlib as _importlib
import pathlib as _pathlib

dependencies = ["huggingface_hub", "lightning", "pydantic", "safetensors", "timm", "torch", "torchmetrics", "yaml"]


def _contents(package: _pathlib.Path) -> dict[_pathlib.Path, bytes]:
    """The code of a copy of the package, and the checksums of its weights."""
    paths = [*package.rglob("*.py"), *package.rglob("config.json")]
    return {path.relative_to(package): path.read_bytes().replace(b"\r\n", b"\n") for path in paths}


def _check_package() -> None:
    """Python keeps one module per name, so a `zoo` that is already imported would stand in for ours."""
    ours = _pathlib.Path(__file__).resolve().parent / "zoo"
    file = getattr(_importlib.import_module("zoo"), "__file__", None)
    found = _pathlib.Path(file).resolve().parent if file else None
    if found == ours:
        return
    if not (found and (found / "hub" / "entry_points.py").is_file()):
        raise ImportError(
            f"Another module called 'zoo' is already imported, from {file or 'no file'}, and hides {ours}. "
            "Rename it, or load the model in a process that does not import it."
        )
    if _contents(found) != _contents(ours):
        raise ImportError(
            f"Another version of nadir-zoo is already imported, from {found}, and hides {ours}. "
            "Use that version through zoo.load, or call torch.hub in a process that does not import it."
        )


_check_package()
globals().update(_importlib.import_module("zoo.hub.entry_points").entry_points())
