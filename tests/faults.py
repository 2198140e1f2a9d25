"""Faults of the machine, and a way to see that they damaged nothing."""

import itertools
import os
from contextlib import contextmanager
from pathlib import Path

import pytest


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def files_of_at_most(size):
    """Stands in for a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def is_killed(work, at_step):
    """Do `work` in a child process that dies just before its n-th rename. Return False if it had fewer."""
    if not (child := os.fork()):
        steps = itertools.count()

        def dying(move):
            return lambda *paths: os._exit(9) if next(steps) == at_step else move(*paths)

        try:
            Path.replace, Path.rename = dying(Path.replace), dying(Path.rename)
            work()
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9
