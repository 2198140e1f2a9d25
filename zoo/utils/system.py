"""The machine and the process: threads, GPUs, memory, signals and pipes. Nothing here imports torch."""

import io
import math
import os
import platform
import shutil
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from zoo.utils.errors import ZooError

EXIT_INTERRUPTED = 130
"""The exit status after Ctrl-C."""
GRACE_SECONDS = 3
MAX_ARRAY_BYTES = 4 * 2**30
_GPU_DEVICE_FILES = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")  # NVIDIA, AMD and WSL


def thread_count() -> int:
    """Return the number of threads that torch uses, or would use if it were imported."""
    torch = sys.modules.get("torch")
    if torch:
        return torch.get_num_threads()
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdecimal() and int(requested) > 0:
        return int(requested)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def may_have_gpu() -> bool:
    """Return False only if torch would certainly find no GPU."""
    if sys.platform == "darwin":
        return platform.machine() == "arm64"
    if "torch" in sys.modules:
        return True
    return any(map(os.path.exists, _GPU_DEVICE_FILES)) or shutil.which("nvidia-smi") is not None


def hub_folder() -> Path:
    """Return `torch.hub.get_dir()` without importing torch."""
    torch = sys.modules.get("torch")
    if torch:
        return Path(torch.hub.get_dir())
    home = os.environ.get("TORCH_HOME") or Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "torch")
    return Path(os.path.expanduser(home), "hub")  # noqa: PTH111 (pathlib's raises for a user with no home)


def check_array_size(shape: Sequence[int], item_size: int, name: str, advice: str) -> None:
    """Raise if an array of this shape, with `item_size` bytes for each item, would take more than 4 GiB."""
    size = math.prod(shape) * item_size
    if size > MAX_ARRAY_BYTES:
        raise ZooError(f"{name} would take {size / 2**30:.0f} GiB of memory. {advice}")


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Delay Ctrl-C and SIGTERM until the block ends. Other threads than the main one get no signals anyway."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def record(number: int, frame: object) -> None:
        received.append(number)

    previous_handlers = {number: signal.signal(number, record) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
        for caught in received:
            signal.raise_signal(caught)


def exit_soon_after_ctrl_c() -> None:
    """Start a thread that ends the process a few seconds after Ctrl-C, if it has not ended by itself.

    Python raises KeyboardInterrupt only between calls into native code, and waits for worker threads at exit. A stalled
    server or a large tile would keep it alive for minutes. Outputs are staged, so an abrupt end damages none.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))

    def watch() -> None:
        while True:
            number = reader.recv(1)[0]
            # A training run installs its own handler, and needs time to finish its step and save.
            if number == signal.SIGINT and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                time.sleep(GRACE_SECONDS)
                os._exit(EXIT_INTERRUPTED)

    threading.Thread(target=watch, name="zoo-ctrl-c", daemon=True).start()


def ignore_broken_pipes() -> None:
    """Discard stdout and stderr once their reader, such as `head`, has exited, so that the work goes on."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        is_original = stream is getattr(sys, f"__{name}__")
        if stream and is_original and not stream.isatty():
            pipe = io.BufferedWriter(_TolerantPipe(stream.fileno(), "w", closefd=False))
            setattr(sys, name, io.TextIOWrapper(pipe, stream.encoding, stream.errors, line_buffering=True))


class _TolerantPipe(io.FileIO):
    def write(self, content: Any, /) -> int:
        try:
            return super().write(content)
        except BrokenPipeError:
            return len(content)
