"""A dataset's natural captions."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from zoo.core.errors import ZooError, first_line, some, warn
from zoo.core.text import read_text, tokenize
from zoo.data.datasets.description import Description
from zoo.data.datasets.patterns import is_raster, match_files
from zoo.data.datasets.samples import Sample, Samples, split_samples
from zoo.data.imagery.rasters import SUFFIXES


def with_captions(root: Path, description: Description, splits: Samples) -> Samples:
    """The samples with their captions; and among those that train, the images that have captions and no labels."""
    settings = description.captions
    path = next(iter(sorted(root.glob(settings.file))), None)
    if not path:
        if description.says("captions"):
            warn(f"{root}: has no {settings.file}, so there are no natural captions.")
        return splits
    images = match_files(root, description.images, SUFFIXES) | {s.id: s.image for own in splits.values() for s in own}
    captions = _by_id(path, images, list(_expanded(settings.numbered)))
    captions = {key: texts for key, texts in captions.items() if key not in settings.skip}
    unlabelled = sorted(captions.keys() - {sample.id for own in splits.values() for sample in own})
    more = split_samples([Sample(key, images[key], path, labelled=False) for key in unlabelled], description)["train"]
    return {
        split: [
            replace(s, captions=() if s.region else captions.get(s.id, ())) for s in [*own, *more * (split == "train")]
        ]
        for split, own in splits.items()
    }


def _by_id(path: Path, images: dict[str, Path], numbered: Sequence[str]) -> dict[str, tuple[str, ...]]:
    by_stem, captions = defaultdict[str, list[str]](list), defaultdict[str, tuple[str, ...]](tuple)
    for key, image in images.items():
        by_stem[image.stem].append(key)
    missing, empty = list[str](), 0
    for name, texts in _read(path):
        file = PurePosixPath(name.replace("\\", "/"))
        stem = file.stem if is_raster(Path(file)) else file.name
        stem = numbered[int(stem) - 1] if stem.isdecimal() and 0 < int(stem) <= len(numbered) else stem
        keys = by_stem.get(stem, [])
        keys = keys if len(keys) < 2 else [key for key in keys if set(file.parts[:-1]) <= set(images[key].parts)]
        if len(keys) > 1:
            raise ZooError(f"{path}: {name} could be {some(keys)}. Name its folder too, as in train/{file.name}.")
        kept = tuple(text for text in texts if tokenize(text))
        empty += len(texts) - len(kept)
        if not keys:
            missing.append(name)
        elif kept:
            captions[keys[0]] += kept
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
    """Image names with their captions: from a plain mapping, a COCO file, or one as UCM-Captions and RSICD have."""
    try:
        content = json.loads(read_text(path), object_pairs_hook=lambda pairs: _without_repeats(pairs, path))
        if "annotations" in content:
            names = {image["id"]: image["file_name"] for image in content["images"]}
            pairs = [(names.get(own["image_id"], own["image_id"]), own["caption"]) for own in content["annotations"]]
        elif "images" in content:
            pairs = [(own["filename"], [line["raw"] for line in own["sentences"]]) for own in content["images"]]
        else:
            pairs = list(content.items())
        return [
            (str(name), [(own or "").strip() for own in (texts if isinstance(texts, list) else [texts])])
            for name, texts in pairs
        ]
    except json.JSONDecodeError as error:
        raise ZooError(f"{path}: is damaged at line {error.lineno} ({error.msg}). Correct that line.") from error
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
    """As a shell does it: a{08..10} is a08, a09, a10."""
    for text in ranges:
        if found := re.fullmatch(r"(.*)\{(\d{1,7})\.\.(\d{1,7})\}", text):
            yield from (f"{found[1]}{number:0{len(found[2])}}" for number in range(int(found[2]), int(found[3]) + 1))
        else:
            yield text
