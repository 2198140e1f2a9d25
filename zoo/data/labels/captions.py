"""A dataset's natural captions."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.layouts import find_images
from zoo.data.datasets.patterns import ImageIndex
from zoo.data.datasets.samples import Sample, Samples, split_samples
from zoo.data.labels.formats.base import image_file
from zoo.data.labels.formats.coco import as_id, by_id
from zoo.utils.errors import ZooError, first_line, some, warn
from zoo.utils.text import read_json, tokenize


def with_captions(root: Path, description: DatasetConfig, splits: Samples) -> Samples:
    """Attach captions to the samples, and add the training images that have captions but no labels."""
    settings = description.captions
    path = next(iter(sorted(root.glob(settings.file))), None)
    if not path:
        if description.says("captions"):
            warn(f"{root}: has no {settings.file}, so there are no natural captions.")
        return splits
    labelled = {sample.id: sample.image for samples in splits.values() for sample in samples}
    images = find_images(root, description, {}, loose=False) | labelled
    captions = _by_id(path, images, list(_expanded(settings.numbered)))
    captions = {key: texts for key, texts in captions.items() if key not in settings.skip}
    unlabelled = sorted(captions.keys() - labelled.keys())
    more = split_samples([Sample(key, images[key], path, labelled=False) for key in unlabelled], description)["train"]
    splits = {**splits, "train": splits["train"] + more}
    return {
        split: [replace(sample, captions=() if sample.region else captions.get(sample.id, ())) for sample in samples]
        for split, samples in splits.items()
    }


def _by_id(path: Path, images: dict[str, Path], numbered: Sequence[str]) -> dict[str, tuple[str, ...]]:
    index, captions = ImageIndex(images), defaultdict[str, tuple[str, ...]](tuple)
    missing, empty = list[str](), 0
    for name, texts in _read(path):
        stem = image_file(name).stem
        is_number = stem.isdecimal() and 0 < int(stem) <= len(numbered)
        key = index.find(numbered[int(stem) - 1] if is_number else name, path)
        kept = tuple(text for text in texts if tokenize(text))
        empty += len(texts) - len(kept)
        if key is None:
            missing.append(name)
        elif kept:
            captions[key] += kept
    if not captions:
        raise ZooError(
            f"{path}: has no caption for any image of the dataset. Check its names: {some(missing) or 'none'}."
        )
    if missing:
        warn(f"{path}: skipped the captions of images that are not there: {some(list(dict.fromkeys(missing)))}.")
    if empty:
        warn(f"{path}: skipped {empty} empty caption(s).")
    return captions


def _read(path: Path) -> list[tuple[str, list[str]]]:
    """Read image names and their captions from a plain mapping, a COCO file, or a UCM-Captions or RSICD file."""
    content = read_json(path, "Correct that line.", object_pairs_hook=lambda pairs: _without_repeats(pairs, path))
    try:
        if "annotations" in content:
            names, rows = by_id(path, content["images"], "file_name"), content["annotations"]
            pairs = [(names.get(as_id(row["image_id"]), row["image_id"]), row["caption"]) for row in rows]
        elif "images" in content:
            pairs = [(row["filename"], [line["raw"] for line in row["sentences"]]) for row in content["images"]]
        else:
            pairs = list(content.items())
        return [
            (str(name), [(text or "").strip() for text in (texts if isinstance(texts, list) else [texts])])
            for name, texts in pairs
        ]
    except (KeyError, TypeError, AttributeError) as error:
        raise ZooError(
            f'{path}: holds no captions that can be read ({first_line(error)}). Write {{"a.tif": ["A caption."]}}.'
        ) from error


def _without_repeats(pairs: list[tuple[str, Any]], path: Path) -> dict[str, Any]:
    if len(content := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ZooError(f"{path}: has {max(keys, key=keys.count)!r} twice. Put its captions into one list.")
    return content


def _expanded(ranges: Sequence[str]) -> Iterator[str]:
    """Expand ranges as a shell does: a{08..10} gives a08, a09, a10."""
    for text in ranges:
        if match := re.fullmatch(r"(.*)\{(\d{1,7})\.\.(\d{1,7})\}", text):
            yield from (f"{match[1]}{number:0{len(match[2])}}" for number in range(int(match[2]), int(match[3]) + 1))
        else:
            yield text
