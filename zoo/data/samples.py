"""Finding a dataset's files, pairing them by name, and splitting them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from zoo.core.errors import ZooError, warn
from zoo.data.description import SPLITS, Description, Split
from zoo.data.rasters import SUFFIXES

_PLACEHOLDER = re.compile(r"\{(\w+)\}")


@dataclass(frozen=True)
class Sample:
    """An image and its mask. `id` is what the pattern's placeholders matched, joined by slashes."""

    id: str
    image: Path
    mask: Path


def find_samples(root: Path, description: Description) -> dict[Split, list[Sample]]:
    """Every pair of image and mask under `root`, by split and in the order of their ids."""
    images, masks = _match(root, description.images), _match(root, description.masks)
    for kind, found, patterns in (("images", images, description.images), ("masks", masks, description.masks)):
        if not found:
            raise ZooError(
                f"{root}: holds no {kind} like {' or '.join(patterns)}, where {description.name!r} has them. "
                "Check the folder, or name its description with --dataset."
            )
    splits: dict[Split, list[Sample]] = {split: [] for split in SPLITS}
    unpaired = []
    for key in sorted(images | masks):
        if not (split := _split_of(key, description)):
            continue
        if key in images and key in masks:
            splits[split].append(Sample(key, images[key], masks[key]))
        else:
            unpaired.append(str((images.get(key) or masks[key]).relative_to(root)))
    if unpaired:
        more = f" and {len(unpaired) - 5} more" if len(unpaired) > 5 else ""
        warn(f"{root}: skipped for want of a matching image or mask: {', '.join(unpaired[:5])}{more}.")
    return splits


def require_split(root: Path, splits: dict[Split, list[Sample]], split: str) -> list[Sample]:
    for name, samples in splits.items():
        if name == split and samples:
            return samples
    present = ", ".join(name for name, samples in splits.items() if samples) or "none"
    raise ZooError(f"{root}: has no {split!r} split (it has: {present}). Add one, or choose another.")


def _split_of(key: str, description: Description) -> Split | None:
    """By the description's lists, if it has any, else by folder. The rest trains, unless `train` is listed."""
    for split in reversed(SPLITS):
        patterns = description.splits.get(split, []) if description.splits else [f"{split}/*"]
        if any(fnmatchcase(key, pattern) for pattern in patterns):
            return split
    return None if "train" in description.splits else "train"


def _match(root: Path, patterns: Sequence[str]) -> dict[str, Path]:
    """Id → file, for the first of the patterns that matches anything."""
    for pattern in patterns:
        expression, found = _expression(pattern), dict[str, Path]()
        for path in sorted(root.glob(_PLACEHOLDER.sub("*", pattern).rstrip("*") + "*")):
            if path.suffix.lower() not in SUFFIXES or path.name.startswith("."):
                continue
            if match := expression.fullmatch(path.relative_to(root).with_suffix("").as_posix()):
                key = "/".join(match.groups())
                if key in found:
                    raise ZooError(f"{found[key]} and {path} both stand for {key!r}. Remove or rename one.")
                found[key] = path
        if found:
            return found
    return {}


def _expression(pattern: str) -> re.Pattern[str]:
    def translate(token: re.Match[str]) -> str:
        if token[0] == "{split}":
            return f"({'|'.join(SPLITS)})"
        if _PLACEHOLDER.fullmatch(token[0]):
            return "([^/]+)"
        return {"**/": "(?:.*/)?", "*": "[^/]*"}.get(token[0], re.escape(token[0]))

    return re.compile(re.sub(r"\{\w+\}|\*\*/|.", translate, pattern))
