"""What is known of the machine without importing torch, which takes seconds."""

import os
import platform
import shutil
import sys
from pathlib import Path

# NVIDIA, AMD, and Windows' Linux subsystem.
_GPU_FILES = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")


def thread_count() -> int:
    """As many threads as torch uses, or would."""
    if torch := sys.modules.get("torch"):
        return torch.get_num_threads()
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def may_have_gpu() -> bool:
    """False only if torch would surely find none."""
    if sys.platform == "darwin":
        return platform.machine() == "arm64"
    return "torch" in sys.modules or any(map(os.path.exists, _GPU_FILES)) or shutil.which("nvidia-smi") is not None


def hub_folder() -> Path:
    """`torch.hub.get_dir()`."""
    if torch := sys.modules.get("torch"):
        return Path(torch.hub.get_dir())
    home = os.environ.get("TORCH_HOME") or Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "torch")
    return Path(os.path.expanduser(home), "hub")  # noqa: PTH111 (pathlib's raises for a user with no home)
