"""Downloading a dataset from its public git repository, at a pinned commit.

Git fetches the commit's list of files, and then our files alone, in batches, into a hidden repository. A rerun finds
the finished batches there. The dataset's folder gets its name only once it is complete.
"""

import hashlib
import json
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import NamedTuple

from zoo.utils.errors import ZooError, format_list, suggest_name
from zoo.utils.files import RECIPES, guarded_write, shipped_descriptions, sync_files
from zoo.utils.locks import lock_outputs
from zoo.utils.progress import progress
from zoo.utils.text import read_json, read_yaml

MANIFEST_FILE = ".download"  # the commit, and each file's git hash
BATCH_MEGABYTES = 20
GIT_OPTIONS = [
    *("-c", "remote.origin.promisor=true"),  # allows a fetch without the files
    *("-c", "fetch.negotiationAlgorithm=noop"),  # or the server would take the commit's files as sent
    *("-c", "http.lowSpeedLimit=1", "-c", "http.lowSpeedTime=60"),
    *("-c", "core.autocrlf=false", "-c", f"core.attributesFile={os.devnull}"),  # the bytes as they are published
]
# GID has no splits. Ours end train and val at these file numbers: 70% and 80% of each class.
GID_END = {"builtup": (202, 231), "farmland": (280, 320), "forest": (124, 142), "meadow": (59, 68), "water": (311, 355)}


class Source(NamedTuple):
    """A dataset on GitHub. `paths` are globs of the files to take. `description` defaults to the dataset's name."""

    summary: str
    megabytes: int
    repository: str
    commit: str
    paths: list[str]
    description: str = ""


_TABLE = read_json(RECIPES / "datasets" / "downloads.json")
SOURCES = {name: Source(**row) for name, row in _TABLE["sources"].items()}


def data_access(name: str) -> str:
    """Say how anybody gets a benchmark's data, or that they cannot."""
    how = f'Get the data with "zoo download {name}".' if name in SOURCES else "Its data has no download here."
    return f"{how} {_TABLE['notes'].get(name, '')}".strip()


def download_dataset(name: str, folder: Path) -> None:
    """Download a dataset into `folder`, or check the copy that is there."""
    if name not in SOURCES:
        raise ZooError(f"{name}: is no dataset that can be downloaded. {suggest_name(name, SOURCES)}")
    source = SOURCES[name]
    description = shipped_descriptions()[source.description or name]
    about = read_yaml(description)
    # Not logged, as a Python caller must see the terms too.
    print(f"{name}: {source.megabytes} MB from github.com/{source.repository}", file=sys.stderr)
    print(f"credit: {about['credit']}\nterms: {about['terms']}", file=sys.stderr)
    if (folder / MANIFEST_FILE).is_file():
        _check_files(source, folder)
        return

    target = folder.resolve()
    with lock_outputs([target], folder), guarded_write(folder):
        if target.exists() and (any(target.iterdir()) or target.is_mount() or target == Path.cwd()):
            raise ZooError(f"{folder}: is in use. Give the dataset a folder of its own, such as {folder / name}.")
        staging = target.with_name(f".{target.name}.download")
        files = staging / "files"
        shutil.rmtree(files, ignore_errors=True)
        files.mkdir(parents=True)
        hashes = _fetch_files(source, staging / "git", files)
        shutil.copyfile(description, files / "dataset.yaml")
        (files / MANIFEST_FILE).write_text(json.dumps({"format": 1, "commit": source.commit, "files": hashes}))
        sync_files(files)
        _check_files(source, files)
        files.replace(target)
        shutil.rmtree(staging, ignore_errors=True)


def _fetch_files(source: Source, repository: Path, folder: Path) -> dict[str, str]:
    """Write the source's files into `folder` through a bare `repository`. Return each one's git hash, by its path."""
    git = partial(_git, f"https://github.com/{source.repository}.git", repository)
    fetch = partial(git, "fetch", "--quiet", "--no-tags", "--no-auto-gc", "--filter=blob:none", "origin")
    for stale in [*repository.rglob("*.lock"), *repository.glob("index")]:  # of an earlier attempt
        stale.unlink()
    git("init", "--bare", "--quiet")
    fetch("--depth=1", source.commit)

    hashes = {}
    for entry in git("ls-tree", "-r", "-z", source.commit).split("\0")[:-1]:
        _, _, blob, path = entry.split(maxsplit=3)
        if any(fnmatchcase(path, glob) for glob in source.paths):
            hashes[_gid_path(path) if path.startswith("GID-MTL5/") else path] = blob
    objects = git("rev-list", "--objects", "--missing=print", source.commit).splitlines()
    missing = sorted({line[1:] for line in objects if line.startswith("?")}.intersection(hashes.values()))
    size = math.ceil(len(hashes) * BATCH_MEGABYTES / source.megabytes)
    for start in progress(range(0, len(missing), size), immediate=True, desc="Downloading", unit="batch"):
        fetch("--stdin", lines=missing[start : start + size])

    git("update-index", "--index-info", lines=(f"100644 {blob}\t{path}" for path, blob in hashes.items()))
    git(f"--work-tree={folder}", "checkout-index", "--all")
    return hashes


def _gid_path(path: str) -> str:
    """Move `GID-MTL5/image/water/7.tif` to `train/images/water_0007.tif`."""
    _, kind, scene, file = path.split("/")
    number = int(file.removesuffix(".tif"))
    last_train, last_val = GID_END[scene]
    split = "train" if number <= last_train else "val" if number <= last_val else "test"
    return f"{split}/{'images' if kind == 'image' else 'masks'}/{scene}_{number:04}.tif"


def _git(url: str, repository: Path, *words: str, lines: Iterable[str] = ()) -> str:
    """Run a git command with these `lines` as its input, and return its output."""
    if not shutil.which("git"):
        raise ZooError(f"{url}: is downloaded by git, which is not installed. Install it.")
    command = ["git", f"--git-dir={repository}", *GIT_OPTIONS, "-c", f"remote.origin.url={url}", *words]
    environment = os.environ | {"GIT_TERMINAL_PROMPT": "0"}  # GitHub asks for a password if a repository is gone
    done = subprocess.run(command, input="\n".join(lines).encode(), capture_output=True, env=environment)
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().partition("\n")[0].removeprefix("fatal: ")
        raise ZooError(f"{url}: cannot be downloaded ({reason}). Check the network, and run it again to carry on.")
    return done.stdout.decode(errors="replace")


def _check_files(source: Source, folder: Path) -> None:
    """Raise unless a download's files are the published ones."""
    manifest = read_json(folder / MANIFEST_FILE)
    if manifest["commit"] != source.commit:
        raise ZooError(f"{folder}: holds another download. Choose another folder.")
    files = progress(manifest["files"].items(), desc="Checking", unit="file")
    changed = [path for path, blob in files if not (folder / path).is_file() or _git_hash(folder / path) != blob]
    if changed:
        raise ZooError(f"{folder}: has changed or lost {format_list(changed, 3)}. Move it away, and download again.")


def _git_hash(path: Path) -> str:
    content = path.read_bytes()
    return hashlib.sha1(b"blob %d\0" % len(content) + content, usedforsecurity=False).hexdigest()
