"""The disk cache of compiled graphs. One that is damaged, full or read-only costs only time."""

import json
import zipfile
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from zoo.utils.errors import ZooError
from zoo.utils.files import digest, file_digest, stage_file
from zoo.utils.system import hub_folder
from zoo.utils.versions import __version__

MAX_CACHE_BYTES = 2**29


class CompiledGraph(NamedTuple):
    """A graph that is ready for OpenVINO.

    Attributes:
        content: The bytes of an ONNX file whose one output is the coarse logits.
        stride: Pixels per cell of those logits.
        error: Why the model has no graph, in which case `content` is empty.
    """

    content: bytes = b""
    stride: int = 1
    error: str = ""


def cached(key: object, compile_graph: Callable[[], CompiledGraph]) -> CompiledGraph:
    """Return the graph that is stored under `key`, or else compile and store it."""
    # The code that compiles graphs decides them too.
    code = [file_digest(Path(__file__).with_name(name)) for name in ("export.py", "quantization.py")]
    libraries = [metadata.version(name) for name in ("torch", "timm", "onnxscript")]
    path = hub_folder() / "nadir-zoo" / f"{digest(__version__, code, libraries, key)}.zip"
    graph = _read(path)
    if graph is None:
        graph = compile_graph()
        with suppress(OSError, ZooError):
            _write(path, graph)
            _evict(path.parent, keep=path)
    return graph


def _read(path: Path) -> CompiledGraph | None:
    try:
        with zipfile.ZipFile(path) as archive:  # which verifies each member's checksum
            graph = CompiledGraph(archive.read("graph.onnx"), **json.loads(archive.read(f"{path.stem}.json")))
    except Exception:  # zipfile has no one error for a damaged archive
        return None
    with suppress(OSError):
        path.touch()
    return graph


def _write(path: Path, graph: CompiledGraph) -> None:
    fields = graph._asdict()
    with stage_file(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr("graph.onnx", fields.pop("content"))
        archive.writestr(f"{path.stem}.json", json.dumps(fields))  # named so that no entry passes for another


def _evict(folder: Path, keep: Path) -> None:
    """Delete the least recently used entries of a full cache."""
    entries = [path for path in folder.iterdir() if path.is_file()]
    total = 0
    for entry in sorted(entries, key=lambda path: path.stat().st_mtime, reverse=True):
        total += entry.stat().st_size
        if total > MAX_CACHE_BYTES and entry != keep:
            entry.unlink()
