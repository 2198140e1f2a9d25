"""What a result was made with."""

import platform
from importlib import metadata

from zoo import __version__

_LIBRARIES = ("torch", "lightning", "timm", "kornia", "rasterio", "numpy")


def versions() -> dict[str, str]:
    ours = {"nadir-zoo": __version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _LIBRARIES}
