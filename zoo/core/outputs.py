"""The checks that every command makes on its outputs, before any work.

A command holds `reserved` for as long as it runs, and writes each file through `zoo.core.files.staged`.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from zoo.core.errors import ZooError
from zoo.core.files import PathLike, sidecars_of
from zoo.core.locks import locked


class Output(NamedTuple):
    """A file to write.

    Attributes:
        kind: What messages call it.
        suffixes: Those that it may have. With none, it may have any.
        is_earlier: For a command whose inputs are a whole folder: whether a file there is only an earlier output.
    """

    path: Path
    kind: str
    suffixes: Sequence[str] = ()
    overwrite: bool = False
    is_earlier: Callable[[Path], bool] | None = None


def destination(place: PathLike, stem: str, ending: str, images: int) -> Path:
    """The output file: `place` itself or, if that is a folder, the image's stem plus `ending` inside it."""
    path = Path(place)
    if path.is_dir() or os.fspath(place).endswith(("/", os.sep)) or not path.suffix:
        return path / (stem + ending)
    if images > 1:
        raise ZooError(f"{path}: is one file, and there are {images} images. Give a folder.")
    return path


@contextmanager
def reserved(outputs: Iterable[Output], inputs: Iterable[Path] = ()) -> Iterator[None]:
    """Refuse outputs that would damage anything, and keep other commands off them until the block ends.

    Args:
        inputs: Every file that the command reads. They are gone through only if some output exists, so a generator
            may be slow.
    """
    outputs = list(outputs)
    for output in outputs:
        _check_name(output)
    _check_inputs([output.path for output in outputs if not _renews(output)], inputs)
    with locked(output.path for output in outputs):
        for output in outputs:
            if os.path.lexists(output.path) and not output.overwrite:
                raise ZooError(f"{output.path}: exists. Choose another name, or replace it with --overwrite.")
        yield


def _check_name(output: Output) -> None:
    path, kind, suffixes = output.path, output.kind, output.suffixes
    is_special = os.path.exists(path) and not os.path.isfile(path)  # noqa: PTH110, PTH113 (pathlib's may raise)
    if is_special or (suffixes and path.suffix.lower() not in suffixes):
        ending = f" ending in {' or '.join(suffixes)}" if suffixes else ""
        raise ZooError(f"{path}: cannot hold the {kind}. Name a file{ending}.")


def _renews(output: Output) -> bool:
    return bool(output.is_earlier and _identity(output.path) and output.is_earlier(output.path))


def _check_inputs(paths: list[Path], inputs: Iterable[Path]) -> None:
    replaced = {
        identity: path for path in paths for file in (path, *sidecars_of(path)) if (identity := _identity(file))
    }
    if not replaced:
        return
    for file in inputs:
        if path := replaced.get(_identity(file)):
            other_name = "" if file.absolute() == path.absolute() else f" ({file})"
            raise ZooError(f"{path}: is also an input, or a part of one{other_name}. Choose another name or folder.")


def _identity(path: Path) -> object:
    """What all the names of one file have in common, through links and in any case. None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()  # some drives number no files
