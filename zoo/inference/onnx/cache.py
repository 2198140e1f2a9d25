"""Graphs that were compiled before. A cache that is damaged, read-only or shared costs only time."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from zoo.core.digests import digest
from zoo.core.errors import ZooError
from zoo.core.files import staged
from zoo.core.machine import hub_folder
from zoo.core.versions import __version__

_MOST_BYTES = 2**29
_CHECKSUM_BYTES = 32


def cached(key: object, make: Callable[[], bytes]) -> bytes:
    """What `make` returned for this key, which must hold all that decides it."""
    content = read_cached(key)
    if content is None:
        content = make()
        write_cached(key, content)
    return content


def read_cached(key: object) -> bytes | None:
    path = _path(key)
    with suppress(OSError), path.open("rb") as file:
        checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if checksum == _checksum(path, content):
            with suppress(OSError):
                path.touch()
            return content
    return None


def write_cached(key: object, content: bytes) -> bool:
    """Store an entry, and say if that worked. In a full cache, those that were used longest ago are dropped."""
    path = _path(key)
    with suppress(OSError, ZooError):
        with staged(path) as temporary:
            temporary.write_bytes(_checksum(path, content) + content)
        total = 0
        for entry in sorted(filter(Path.is_file, path.parent.iterdir()), key=lambda file: -file.stat().st_mtime):
            total += entry.stat().st_size
            if total > _MOST_BYTES and entry != path:
                entry.unlink()
        return True
    return False


def _path(key: object) -> Path:
    return hub_folder() / "nadir-zoo" / f"{digest(__version__, key)}.cache"


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name too, so that no entry passes for another."""
    checksum = hashlib.sha256(path.name.encode())
    checksum.update(content)
    return checksum.digest()
