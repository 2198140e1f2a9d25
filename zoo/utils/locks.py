"""Workspaces: the hidden folders in which commands stage their outputs and claim them against other commands.

Each writer makes a workspace in `.partial-zoo`, beside its outputs, with two files:

- `lock`, which it holds through filelock. The system releases it however the process ends.
- `owner`, which names its host, its process and the outputs that it claims.

It then looks once at the other workspaces there. One whose lock is free was left by a killed writer, and is deleted.
One whose lock is held and that claims the same output is a conflict. A lock for each output would be simpler, but a
command may have more outputs than a process may have open files.
"""

import json
import os
import platform
import random
import shutil
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from zoo.utils.errors import BusyError, WriteError, ZooError

WORKSPACES_FOLDER = ".partial-zoo"
MAX_ATTEMPTS = 5
MAX_BACKOFF_SECONDS = 0.03
_LOCK_FILE, _OWNER_FILE = "lock", "owner"  # with no suffix, or a dataset around them might read them as labels


@contextmanager
def lock_outputs(paths: Iterable[Path], name: object = None) -> Iterator[None]:
    """Claim these files until the block ends, or raise a `BusyError` if another command has claimed one.

    Args:
        name: What error messages call the files. By default, the file at fault.
    """
    by_folder = defaultdict(list)
    for path in paths:
        by_folder[os.path.realpath(path.parent)].append(path)
    with ExitStack() as stack:
        for files in by_folder.values():
            stack.enter_context(workspace(files[0].parent, name, claims=files))
        yield


@contextmanager
def workspace(folder: Path, name: object, claims: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield a new workspace in `folder`. It is deleted afterwards, as is `folder` if that is new and still empty.

    Args:
        name: What error messages call the output. If None, the claimed file at fault.
        claims: Files in `folder` that no other workspace may claim meanwhile.
    """
    # Each writer publishes its claims before it reads the others', so two can never both go on. If they start together
    # both may back off, and the random pause then lets one of them win.
    for _ in range(MAX_ATTEMPTS):
        with ExitStack() as cleanup:
            try:
                own = _create(folder, cleanup)
                claimed = _by_file_name(claims)
                _write_owner(own, list(claimed))
            except OSError as error:
                raise WriteError.of(name or claims[0], error) from error
            others = _sweep(own)
            owners = [_read_owner(other) for other in others] if claims else []
            rivals = [owner for owner in owners if owner and claimed.keys() & owner["files"]]
            if not rivals:
                yield own
                return
        time.sleep(random.SystemRandom().uniform(0, MAX_BACKOFF_SECONDS))  # the global generator may be seeded
    rival = rivals[0]
    contested = claimed[min(claimed.keys() & rival["files"])]
    raise BusyError(
        f"{name or contested}: another command is writing it (process {rival['process']} on {rival['host']}). "
        "Wait for that one, stop it, or choose another name."
    )


def is_empty_folder(folder: Path) -> bool:
    """Return whether a folder is missing, or holds nothing but workspaces."""
    if not folder.exists():
        return True
    return folder.is_dir() and all(path.name == WORKSPACES_FOLDER for path in folder.iterdir())


def _create(folder: Path, cleanup: ExitStack) -> Path:
    """Create and lock a workspace. `cleanup` gets the steps that undo this."""
    shared = folder / WORKSPACES_FOLDER
    own = shared / uuid.uuid4().hex[:8]
    new_folders = list(takewhile(lambda path: not path.exists(), (folder, *folder.parents)))
    cleanup.callback(_remove, own, [shared, *new_folders])
    for attempt in range(1, MAX_ATTEMPTS + 1):
        try:
            _make_shared_folder(shared)
            own.mkdir()
            break
        except FileNotFoundError:  # a writer that has just finished removed the shared folder
            if attempt == MAX_ATTEMPTS:
                raise
    with suppress(OSError, NotImplementedError):  # some network drives have no locks, and writing must go on
        cleanup.enter_context(_file_lock(own))
    return own


def _make_shared_folder(shared: Path) -> None:
    shared.parent.mkdir(parents=True, exist_ok=True)
    try:
        shared.mkdir()
    except FileExistsError:
        return
    with suppress(OSError):  # whoever may write to the outputs' folder must be able to write here
        shutil.copymode(shared.parent, shared)


def _remove(own: Path, folders_if_empty: list[Path]) -> None:
    shutil.rmtree(own, ignore_errors=True)
    for folder in folders_if_empty:
        with suppress(OSError):
            folder.rmdir()


def _file_lock(folder: Path) -> Any:
    import filelock  # slow to import, and `zoo --help` does not need it

    return filelock.FileLock(folder / _LOCK_FILE, timeout=0, mode=0o666, thread_local=False)


def _by_file_name(paths: Sequence[Path]) -> dict[str, Path]:
    """Key the files of one folder by name, as its file system compares names. Raise if two are the same file."""
    ignores_case = bool(paths) and paths[0].with_name(WORKSPACES_FOLDER.upper()).exists()  # as on macOS and Windows
    by_name: dict[str, Path] = {}
    for path in paths:
        name = path.name.casefold() if ignores_case else path.name
        if name in by_name:
            raise ZooError(f"{path}: is also an input or another output. Choose another name or folder.")
        by_name[name] = path
    return by_name


def _write_owner(own: Path, file_names: list[str]) -> None:
    owner = {"host": platform.node(), "process": os.getpid(), "files": file_names}
    draft = own / f"{_OWNER_FILE}.new"
    draft.write_text(json.dumps(owner), encoding="utf-8")
    draft.replace(own / _OWNER_FILE)


def _read_owner(other: Path) -> dict[str, Any] | None:
    try:
        return json.loads((other / _OWNER_FILE).read_bytes())
    except (OSError, ValueError):  # its writer has just finished
        return None


def _sweep(own: Path) -> list[Path]:
    """Delete the workspaces that killed writers left beside `own`, and return those of running writers."""
    running = []
    for other in set(own.parent.iterdir()) - {own}:
        try:
            if not (other / _OWNER_FILE).exists():  # its writer is starting, and may not hold the lock yet
                continue
            with _file_lock(other):
                owner = _read_owner(other)
        except TimeoutError:
            running.append(other)
        except (OSError, NotImplementedError):  # without locks, nothing shows that its writer has ended
            continue
        else:
            # A network drive may not show one machine the locks of another.
            if owner is None or owner["host"] == platform.node():
                shutil.rmtree(other, ignore_errors=True)
    return running
