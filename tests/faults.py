"""Simulated faults: a full disk and a killed process."""

import itertools
import os
from contextlib import contextmanager
from pathlib import Path

import pytest


def snapshot(folder):
    """Return the bytes of every file under a folder, to compare before and after a fault."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def files_of_at_most(size):
    """Simulate a full disk by limiting the size of files."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def is_killed(work, at_step):
    """Do `work` in a child process that dies just before its n-th rename. Return False if it had fewer."""
    child = os.fork()
    if not child:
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
