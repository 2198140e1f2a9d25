"""The versions of this package and of the libraries that affect results."""

import platform
from importlib import metadata

__version__ = "0.2.0"
LIBRARIES = ("torch", "lightning", "timm", "kornia", "rasterio", "numpy")


def versions() -> dict[str, str]:
    """Return name → version, to record with a run or a score."""
    own = {"nadir-zoo": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in LIBRARIES}
