"""Pairing images with their labels: by name, never by order."""

import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from zoo.core.errors import ZooError
from zoo.core.text import normal_name
from zoo.data.datasets.layouts import Files
from zoo.data.datasets.patterns import plain_name, split_named, split_of_id
from zoo.data.imagery.rasters import SUFFIXES, open_raster
from zoo.data.labels.formats import is_layer, is_listing, listed_images
from zoo.data.labels.layers import NamedFiles

_ROLE_AT_END = re.compile(r"^(masks?|labels?|gt)[ _.-]+|[ _.-]+(masks?|labels?|gt)$", re.IGNORECASE)


class Partner(NamedTuple):
    """An image's labels, with the fields that a `Sample` has for them."""

    labels: Path
    shared: bool = False
    class_files: NamedFiles = ()


def pair(root: Path, images: Files, labels: Files) -> dict[str, Partner]:
    """The labels of each image that has any, by the first rule that pairs some."""
    return (
        _by_lists(root, images, labels)
        or _by_name(images, labels)
        or _by_name_and_class(images, labels)
        or _by_place(images, labels)
    )


def missing_images(images: Files, labels: Files) -> list[str]:
    """The images that the label files list objects for, and that are not there."""
    stems = {normal_name(image.stem) for image in images.values()}
    return [
        file.stem
        for path in labels.values()
        for stem, listings in (listed_images(path) or {}).items()
        for file, listing in listings.items()
        if listing.entries and stem not in stems
    ]


def _by_lists(root: Path, images: Files, labels: Files) -> dict[str, Partner]:
    """Pair each image with the file that lists it. Among several, take the one named for its split."""
    lists = {path: listed for path in labels.values() if (listed := listed_images(path)) is not None}
    listing = defaultdict(list)
    for path, stems in lists.items():
        for stem in stems:
            listing[stem].append(path)
    partners = {}
    for key, image in images.items():
        files = listing[normal_name(image.stem)]
        if len(files) > 1:
            split = split_of_id(key) or "/"
            for_split = [path for path in files if split in "|".join(path.relative_to(root).parts).lower()]
            if len(for_split) != 1:
                raise ZooError(f"{files[0]} and {files[1]} both list {image.name}. Remove it from one of them.")
            files = for_split
        if files:
            partners[key] = Partner(files[0])
    if lists and not partners:
        raise ZooError(f"{next(iter(lists))}: lists none of the images in {root}. Check its file names.")
    return partners


def _by_name(images: Files, labels: Files) -> dict[str, Partner]:
    """Pair by name, then by name without words such as "mask"."""
    spare_images, spare_labels = _by_plain_name(images.keys() - labels), _by_plain_name(labels.keys() - images)
    keys = {key: key for key in images.keys() & labels}
    keys |= {spare_images[name]: spare_labels[name] for name in spare_images.keys() & spare_labels}
    return {image: Partner(labels[key]) for image, key in keys.items()}


def _by_plain_name(keys: Collection[str]) -> dict[str, str]:
    """Each id under its plain name. Names that then clash are left out."""
    groups = defaultdict(list)
    for key in keys:
        groups[plain_name(key)].append(key)
    return {name: group[0] for name, group in groups.items() if len(group) == 1}


def _by_name_and_class(images: Files, labels: Files) -> dict[str, Partner]:
    """Pair `a` with `a_roof` and `a_pool`, with `roof/a` and `pool/a`, and the like."""
    by_name, files = _by_plain_name(images), defaultdict(list)
    for key, path in labels.items():
        if not is_listing(path) and (match := _image_and_class(key, by_name)):
            files[match[0]].append((match[1], path))
    names = {name for named in files.values() for name, _ in named}
    are_single = all(len(named) == 1 for named in files.values())
    if are_single and (len(names) == 1 or any(re.search(r"\d", name) for name in names)):  # "truth", or a date
        return {image: Partner(named[0][1]) for image, named in files.items()}
    return {image: Partner(named[0][1], class_files=tuple(named)) for image, named in files.items()}


def _image_and_class(key: str, images: dict[str, str]) -> tuple[str, str] | None:
    """Cut a label's id into the longest part that names an image, and the rest."""
    folder, name = key.split("/", 1) if split_of_id(key) else ("", key)
    cuts = [(name[: match.start()], name[match.end() :]) for match in re.finditer(r"[/ _.-]+", name)]
    for image, rest in [*reversed(cuts), *(cut[::-1] for cut in cuts)]:
        if plain_name(rest) and (image_id := images.get(plain_name(f"{folder} {image}"))):
            return image_id, normal_name(_ROLE_AT_END.sub("", rest))
    return None


def _by_place(images: Files, labels: Files) -> dict[str, Partner]:
    """Let one file on the map serve all images, or those of its split; or one such file for each class."""
    folders = defaultdict(list)
    for key, path in labels.items():
        folders[split_of_id(key) if len(labels) > 1 else None].append(path)
    partners: dict[str, Partner] = {}
    for split, paths in folders.items():
        served = [key for key in images if split in (None, split_of_id(key))]
        are_classes = not any(re.search(r"\d", path.stem) or split_named(path.stem) for path in paths)
        if len(paths) > 1 and not (are_classes and not any(map(is_listing, paths))):
            continue
        if len(images) == 1 or all(map(_is_on_map, paths)):
            class_files = tuple((normal_name(path.stem), path) for path in paths) if len(paths) > 1 else ()
            partners |= dict.fromkeys(served, Partner(paths[0], len(images) > 1, class_files))
    return partners


def _is_on_map(path: Path) -> bool:
    if path.suffix.lower() in SUFFIXES:
        with suppress(ZooError), open_raster(path) as dataset:
            return not dataset.transform.is_identity
    return is_layer(path)
