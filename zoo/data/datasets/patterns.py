"""Finding files by a description's patterns."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from zoo.core.errors import ZooError
from zoo.data.datasets.description import Split
from zoo.data.imagery.rasters import SUFFIXES

SPLIT_FOLDERS: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_SIDECAR = re.compile(r"^\.|\.aux\.|\.ovr\.|^(classes|readme.*|licen[cs]e)\.txt$", re.IGNORECASE)


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not _SIDECAR.search(path.name)


def match_files(root: Path, patterns: Sequence[str], suffixes: Collection[str]) -> dict[str, Path]:
    """Id → file, for the first of the patterns that matches anything."""
    for pattern in patterns:
        expression = _expression(pattern)
        files: dict[str, Path] = {}
        for path in sorted(root.glob(_PLACEHOLDER.sub("*", pattern).rstrip("*") + "*")):
            if path.suffix.lower() not in suffixes or _SIDECAR.search(path.name):
                continue
            if match := expression.fullmatch(path.relative_to(root).with_suffix("").as_posix()):
                key = "/".join(match.groups())
                if key in files:
                    raise ZooError(f"{files[key]} and {path} both stand for {key!r}. Remove or rename one.")
                files[key] = path
        if files:
            return files
    return {}


def _expression(pattern: str) -> re.Pattern[str]:
    def translate(token: re.Match[str]) -> str:
        if token[0] == "{split}":
            return f"({'|'.join(SPLIT_FOLDERS)})"
        if _PLACEHOLDER.fullmatch(token[0]):
            return "([^/]+)"
        return {"**/": "(?:.*/)?", "*": "[^/]*"}.get(token[0], re.escape(token[0]))

    return re.compile(re.sub(r"\{\w+\}|\*\*/|.", translate, pattern))
