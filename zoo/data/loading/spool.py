"""Decoded pixels, kept in a temporary file so that memory does not grow with the dataset."""

import os
import tempfile
import threading
import weakref
from collections.abc import Hashable
from typing import Any

import numpy as np

from zoo.core.errors import ZooError


class Spool:
    """A cache of arrays on disk. The system's file cache makes reading them about as fast as memory.

    The file has no name, so nothing is left behind, however the process ends. A loader worker starts its own.

    Args:
        budget: The size in bytes past which `make_room` drops everything.
    """

    def __init__(self, budget: float) -> None:
        self.budget, self.size = budget, 0
        self.lock = threading.Lock()  # for callers, since a loader reads ahead in a thread
        self._process: int | None = None
        self._entries: dict[Hashable, tuple[int, tuple[int, ...], np.dtype[Any]]] = {}

    def __reduce__(self) -> tuple[type["Spool"], tuple[float]]:
        return Spool, (self.budget,)

    def __contains__(self, key: Hashable) -> bool:
        return self._process == os.getpid() and key in self._entries

    def __getitem__(self, key: Hashable) -> np.ndarray:
        offset, shape, dtype = self._entries[key]
        array = np.empty(shape, dtype)
        self._file.seek(offset)
        self._file.readinto(array.data)
        return array

    def __setitem__(self, key: Hashable, array: np.ndarray) -> None:
        try:
            if self._process != os.getpid():
                self._file: Any = tempfile.TemporaryFile()  # noqa: SIM115 (open for as long as we are)
                weakref.finalize(self, self._file.close)
                self._process, self._entries, self.size = os.getpid(), {}, 0
            self._file.seek(self.size)
            self._file.write(array.tobytes())
            self._file.flush()
        except OSError as error:
            raise ZooError(
                f"{tempfile.gettempdir()}: cannot hold decoded imagery ({error.strerror}). "
                "Lower --data.cache_mb, or set TMPDIR to a folder with more room."
            ) from error
        self._entries[key] = self.size, array.shape, array.dtype
        self.size += array.nbytes

    def make_room(self) -> None:
        if self.size > self.budget:
            self._entries, self.size = {}, 0
