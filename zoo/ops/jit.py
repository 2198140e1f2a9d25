"""Compile kernels with numba, and run them in as many threads as torch uses.

Numba's own thread pools abort the process when two threads use one, or when a forked data loader does. So kernels
release the GIL, and Python threads run them.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

import numba

from zoo.utils.system import thread_count

T = TypeVar("T")


def kernel(function: Callable[..., Any]) -> Any:
    """Decorator: compile at the first call, and cache on disk. The cache notices edits to the kernel's file only."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(function, **options)


def thread_map(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Apply `function` to each item in parallel, and return the results in order."""
    threads = thread_count()
    if threads == 1:
        return [function(item) for item in items]
    return list(_thread_pool(threads, os.getpid()).map(function, items))


@lru_cache(maxsize=1)
def _thread_pool(threads: int, pid: int) -> ThreadPoolExecutor:
    """Return the shared pool. `pid` is part of the cache key, as a forked process does not inherit the threads."""
    return ThreadPoolExecutor(threads, "zoo-kernel")
