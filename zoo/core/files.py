"""Finding packaged files, and writing outputs so that a failure damages nothing."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from zoo.core.errors import ZooError

PathLike = str | os.PathLike[str]

PACKAGE = Path(__file__).resolve().parents[1]
# The wheel holds the recipes inside the package; a checkout holds them beside it.
RECIPES = PACKAGE / "recipes" if (PACKAGE / "recipes").is_dir() else PACKAGE.parent / "recipes"


def shipped_recipes() -> dict[str, Path]:
    """The file of each packaged recipe, by a name such as `scattnet_v2/dlrsd`."""
    paths = (path for path in sorted(RECIPES.rglob("*.yaml")) if path.parent.name != "datasets")
    return {path.relative_to(RECIPES).with_suffix("").as_posix(): path for path in paths}


def shipped_descriptions() -> dict[str, Path]:
    """The file of each packaged dataset description, by the dataset's name."""
    return {path.stem: path for path in sorted(RECIPES.glob("datasets/*.yaml"))}


def check_output(path: Path, kind: str, suffixes: Sequence[str], taken: set[Path], overwrite: bool) -> None:
    """Check that `path` suits this kind of output and is not in use, and then add it to `taken`."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ZooError(f"{path}: cannot hold the {kind}. Name a file ending in {' or '.join(suffixes)}.")
    if path.resolve() in taken:
        raise ZooError(f"{path}: is also an input or another output. Choose another name or folder.")
    if path.exists() and not overwrite:
        raise ZooError(f"{path}: exists. Choose another name, or replace it with --overwrite.")
    taken.add(path.resolve())


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the name of `path`, and move it there if the block succeeds.

    Files written beside the temporary one, such as sidecars, move too, and before it.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        stage = tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent)
    except OSError as error:
        raise ZooError(f"{path}: cannot write here ({error.strerror}). Choose another place.") from error
    with stage as folder:
        yield Path(folder, path.name)
        for written in sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name):
            _flush(written)
            written.replace(path.parent / written.name)


def _flush(path: Path) -> None:
    """Sync a file to disk, so that a power cut cannot leave it empty. Network drives report a full disk only now."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    with staged(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
