"""Short hashes that tell whether files and settings have changed."""

import hashlib
import json
from pathlib import Path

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
