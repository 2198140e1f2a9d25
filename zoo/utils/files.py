"""Files: finding the packaged ones, writing outputs so that a failure damages nothing, and hashing.

A command reserves its outputs before any work and holds them while it runs. It writes each file to a staging folder,
and renames it into place once it is complete.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from zoo.utils.errors import WriteError, ZooError
from zoo.utils.locks import lock_outputs, workspace
from zoo.utils.system import deferred_signals

PathLike = str | os.PathLike[str]

PACKAGE = Path(__file__).resolve().parents[1]
# The wheel holds the recipes inside the package; a checkout holds them beside it.
RECIPES = PACKAGE / "recipes" if (PACKAGE / "recipes").is_dir() else PACKAGE.parent / "recipes"

# What GDAL, SQLite and GIS programs append to a file's name. A stale one would be read as part of the new file.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf", ".vat.cpg", "-wal", "-shm", "-journal")
_WORLD_FILES = {".tif": ".tfw", ".tiff": ".tfw", ".png": ".pgw", ".jpg": ".jgw", ".jpeg": ".jgw"}


def shipped_recipes() -> dict[str, Path]:
    """Return the file of each packaged recipe, by a name such as `scattnet_v2/dlrsd`."""
    paths = [path for path in sorted(RECIPES.rglob("*.yaml")) if path.parent.name != "datasets"]
    return {path.relative_to(RECIPES).with_suffix("").as_posix(): path for path in paths}


def shipped_descriptions() -> dict[str, Path]:
    """Return the file of each packaged dataset description, by the dataset's name."""
    return {path.stem: path for path in sorted(RECIPES.glob("datasets/*.yaml"))}


# Before the work: naming, checking and locking outputs


class Output(NamedTuple):
    """A file that a command will write.

    Attributes:
        kind: What error messages call it, such as "map".
        suffixes: The allowed suffixes. If empty, any is allowed.
        is_earlier: For a command whose input is a whole folder: tells whether the file at `path` is an output of an
            earlier run, and so no input.
    """

    path: Path
    kind: str
    suffixes: Sequence[str] = ()
    overwrite: bool = False
    is_earlier: Callable[[Path], bool] | None = None


def output_path_for(output: PathLike, stem: str, suffix: str, num_images: int) -> Path:
    """Return the file to write for an image: `output` itself, or `stem + suffix` inside it if it names a folder."""
    path = Path(output)
    if path.is_dir() or os.fspath(output).endswith(("/", os.sep)) or not path.suffix:
        return path / (stem + suffix)
    if num_images > 1:
        raise ZooError(f"{path}: is one file, and there are {num_images} images. Give a folder.")
    return path


@contextmanager
def reserve_outputs(outputs: Iterable[Output], inputs: Iterable[Path] = ()) -> Iterator[None]:
    """Check that the outputs would damage nothing, and lock them until the block ends.

    Args:
        inputs: Every file that the command reads. It is iterated only if an output exists, so it may be slow.
    """
    outputs = list(outputs)
    for output in outputs:
        _check_output_path(output)
    _check_not_inputs([output.path for output in outputs if not _replaces_earlier_output(output)], inputs)
    with lock_outputs(output.path for output in outputs):
        for output in outputs:
            if os.path.lexists(output.path) and not output.overwrite:
                raise ZooError(f"{output.path}: exists. Choose another name, or replace it with --overwrite.")
        yield


def _check_output_path(output: Output) -> None:
    path, suffixes = output.path, output.suffixes
    is_special = os.path.exists(path) and not os.path.isfile(path)  # noqa: PTH110, PTH113 (pathlib's may raise)
    if is_special or (suffixes and path.suffix.lower() not in suffixes):
        ending = f" ending in {' or '.join(suffixes)}" if suffixes else ""
        raise ZooError(f"{path}: cannot hold the {output.kind}. Name a file{ending}.")


def _replaces_earlier_output(output: Output) -> bool:
    if output.is_earlier is None or _file_id(output.path) is None:
        return False
    return output.is_earlier(output.path)


def _check_not_inputs(outputs: list[Path], inputs: Iterable[Path]) -> None:
    replaced = {_file_id(file): output for output in outputs for file in (output, *_find_sidecars(output))}
    replaced.pop(None, None)
    if not replaced:
        return
    for file in inputs:
        output = replaced.get(_file_id(file))
        if output:
            alias = "" if file.absolute() == output.absolute() else f" ({file})"
            raise ZooError(f"{output}: is also an input, or a part of one{alias}. Choose another name or folder.")


def _file_id(path: Path) -> object:
    """Return a key that is equal for all names of one file, including links, or None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()  # some drives have no inode numbers


def _find_sidecars(path: Path) -> list[Path]:
    """Return the existing files that describe `path`, and so must go when it is replaced."""
    candidates = [path.with_name(path.name + ending) for ending in _SIDECARS]
    suffix = path.suffix.lower()
    if suffix in _WORLD_FILES and os.path.lexists(path):
        candidates.append(path.with_name(path.name + "w"))
        world_suffix = _WORLD_FILES[suffix]
        siblings = [other for other in _WORLD_FILES if other != suffix and _WORLD_FILES[other] == world_suffix]
        if not any(path.with_suffix(other).exists() for other in siblings):  # a.tif and a.tiff share a.tfw
            candidates.append(path.with_suffix(world_suffix))
    return list(filter(os.path.isfile, candidates))


# Writing


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically."""
    write_texts({path: text})


def write_texts(texts: Mapping[Path, str]) -> None:
    """Write several UTF-8 files, or none of them if one fails."""
    with stage_files({str(path): path for path in texts}) as temporary:
        for path, text in texts.items():
            temporary[str(path)].write_text(text, encoding="utf-8")


@contextmanager
def stage_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the file name of `path`, and move it to `path` if the block succeeds.

    Any other file written beside the temporary one moves too, and the old file's sidecars are removed.
    An `OSError` in the block becomes a `WriteError` that names `path`.
    """
    with stage_files({"file": path}) as temporary:
        yield temporary["file"]


@contextmanager
def stage_files(paths: Mapping[str, Path]) -> Iterator[dict[str, Path]]:
    """Stage several files, and yield their temporary paths under the same keys. If one fails, none is replaced."""
    with ExitStack() as stack:
        temporary = {}
        for key, path in paths.items():
            folder = stack.enter_context(scratch_folder(path.parent, path))
            temporary[key] = folder / path.name
        with guarded_write(", ".join(map(str, paths.values()))):
            yield dict(temporary)
            for file in temporary.values():
                sync_files(file.parent)
            with deferred_signals(), ExitStack() as rollback:
                for key, path in paths.items():
                    _move_into_place(temporary[key], path, rollback)
                rollback.pop_all()


@contextmanager
def scratch_folder(folder: Path, name: object) -> Iterator[Path]:
    """Yield an empty temporary folder whose files can be renamed into `folder`. Errors call the output `name`."""
    with workspace(folder, name) as parent:
        temporary = parent / "new"
        with guarded_write(name):
            temporary.mkdir()
        yield temporary


@contextmanager
def guarded_write(name: object) -> Iterator[None]:
    """Re-raise a write failure in the block as a `WriteError` that names the output, and not a temporary file."""
    try:
        yield
    except OSError as error:
        raise WriteError.of(name, error) from error
    except WriteError as error:
        raise WriteError.of(name, error.__cause__ or error) from error.__cause__


def sync_files(folder: Path) -> None:
    """Sync a folder's files to disk, so that a power cut cannot empty them. Network drives report a full disk here."""
    for path in folder.rglob("*"):
        # A hard link is to one of the user's files, which must not be opened for writing.
        if path.is_file() and path.stat().st_nlink <= 1:
            mode = "rb+" if os.access(path, os.W_OK) else "rb"  # Windows syncs only files that are open for writing
            with path.open(mode) as file:
                os.fsync(file.fileno())


def _move_into_place(temporary: Path, path: Path, rollback: ExitStack) -> None:
    """Move a staged file and its companions into place. `rollback` gets the steps that restore the old files."""
    backups = temporary.parent.with_name("old")
    backups.mkdir()
    for sidecar in _find_sidecars(path):
        backup = backups / sidecar.name
        sidecar.replace(backup)
        rollback.callback(backup.replace, sidecar)

    # A kill must leave neither a new file without its companions, nor the old file with the new one's.
    companions = sorted(set(temporary.parent.iterdir()) - {temporary})
    sources = [temporary, *companions] if path.exists() else [*companions, temporary]
    for source in sources:
        target = path.with_name(source.name)
        if os.path.lexists(target):
            backup = backups / target.name
            with suppress(OSError):  # on a drive with no hard links, only this step cannot be rolled back
                os.link(target, backup)
                rollback.callback(backup.replace, target)
            source.replace(target)
        else:
            source.replace(target)
            rollback.callback(target.replace, source)


DIGEST_LENGTH = 16
READ_BYTES = 2**20
QUICK_SAMPLES, QUICK_SAMPLE_BYTES = 16, 4096


def digest(*values: object) -> str:
    """Hash JSON-like values. The order of a dictionary's keys does not matter."""
    text = json.dumps(values, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:DIGEST_LENGTH]


def file_digest(path: Path) -> str:
    """Hash all of a file's bytes."""
    hasher = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(READ_BYTES):
            hasher.update(chunk)
    return hasher.hexdigest()[:DIGEST_LENGTH]


def quick_digest(path: Path) -> str:
    """Hash a file's size and 64 KiB sampled evenly from it. This tells two images apart, but may miss a small edit."""
    size = path.stat().st_size
    last_offset = max(size - QUICK_SAMPLE_BYTES, 0)
    hasher = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for index in range(QUICK_SAMPLES):
            file.seek(last_offset * index // (QUICK_SAMPLES - 1))
            hasher.update(file.read(QUICK_SAMPLE_BYTES))
    return hasher.hexdigest()[:DIGEST_LENGTH]
