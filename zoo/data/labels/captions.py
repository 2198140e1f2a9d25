"""Reading a dataset's captions, and attaching them to its samples."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from zoo.data.config import DatasetConfig
from zoo.data.labels.formats.base import posix_path
from zoo.data.labels.formats.coco import names_by_id, normalize_id
from zoo.data.layouts import FilesById, ImageIndex, find_images
from zoo.data.samples import Sample, SamplesBySplit, split_samples
from zoo.utils.errors import ZooError, first_line, format_list, warn
from zoo.utils.text import read_json, tokenize


def attach_captions(root: Path, description: DatasetConfig, splits: SamplesBySplit) -> SamplesBySplit:
    """Return the samples with their captions, and with the training images that have captions but no labels."""
    settings = description.captions
    path = min(root.glob(settings.file), default=None)
    if path is None:
        if description.is_set("captions"):
            warn(f"{root}: has no {settings.file}, so there are no natural captions.")
        return splits
    labelled = {sample.id: sample.image for samples in splits.values() for sample in samples}
    images = find_images(root, description, {}, search_tools=False) | labelled
    captions = _captions_by_id(path, images, list(_expand_ranges(settings.numbered)))
    captions = {key: texts for key, texts in captions.items() if key not in settings.skip}

    unlabelled = [Sample(key, images[key], path, labelled=False) for key in sorted(captions.keys() - labelled)]
    splits = {**splits, "train": splits["train"] + split_samples(unlabelled, description)["train"]}

    def attach(sample: Sample) -> Sample:
        if sample.region:  # a caption describes a whole image
            return sample
        return replace(sample, captions=captions.get(sample.id, ()))

    return {split: [attach(sample) for sample in samples] for split, samples in splits.items()}


def _captions_by_id(path: Path, images: FilesById, numbered: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Return image id → captions. A file named by a number n, counted from 1, is the n-th of `numbered`."""
    index = ImageIndex(images)
    captions = defaultdict[str, tuple[str, ...]](tuple)
    missing = []
    num_empty = 0
    for name, texts in _read_captions(path):
        stem = posix_path(name).stem
        is_numbered = stem.isdecimal() and 0 < int(stem) <= len(numbered)
        key = index.find(numbered[int(stem) - 1] if is_numbered else name, path)
        with_words = tuple(text for text in texts if tokenize(text))
        num_empty += len(texts) - len(with_words)
        if key is None:
            missing.append(name)
        elif with_words:
            captions[key] += with_words
    if not captions:
        names = format_list(missing) or "none"
        raise ZooError(f"{path}: has no caption for any image of the dataset. Check its names: {names}.")
    if missing:
        warn(f"{path}: skipped the captions of images that are not there: {format_list(list(dict.fromkeys(missing)))}.")
    if num_empty:
        warn(f"{path}: skipped {num_empty} empty caption(s).")
    return captions


def _read_captions(path: Path) -> list[tuple[str, list[str]]]:
    """Return (image name, captions) pairs."""
    content = read_json(path, "Correct that line.", object_pairs_hook=partial(_reject_repeated_keys, path))
    try:
        if "annotations" in content:  # COCO
            names = names_by_id(path, content["images"], "file_name")
            rows = content["annotations"]
            pairs = [(names.get(normalize_id(row["image_id"]), row["image_id"]), row["caption"]) for row in rows]
        elif "images" in content:  # UCM-Captions and RSICD
            pairs = [(row["filename"], [line["raw"] for line in row["sentences"]]) for row in content["images"]]
        else:
            pairs = list(content.items())
        return [(str(name), _as_texts(value)) for name, value in pairs]
    except (KeyError, TypeError, AttributeError) as error:
        raise ZooError(
            f'{path}: holds no captions that can be read ({first_line(error)}). Write {{"a.tif": ["A caption."]}}.'
        ) from error


def _as_texts(value: Any) -> list[str]:
    texts = value if isinstance(value, list) else [value]
    return [(text or "").strip() for text in texts]


def _reject_repeated_keys(path: Path, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        repeated, _ = Counter(key for key, _ in pairs).most_common(1)[0]
        raise ZooError(f"{path}: has {repeated!r} twice. Put its captions into one list.")
    return content


def _expand_ranges(names: Sequence[str]) -> Iterator[str]:
    """Expand ranges as a shell does: a{08..10} gives a08, a09, a10."""
    for name in names:
        if match := re.fullmatch(r"(.*)\{(\d{1,7})\.\.(\d{1,7})\}", name):
            prefix, first, last = match.groups()
            for number in range(int(first), int(last) + 1):
                yield prefix + str(number).zfill(len(first))
        else:
            yield name
