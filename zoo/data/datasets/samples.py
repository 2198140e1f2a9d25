"""A dataset's samples: images paired with their labels by name, and split."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from rasterio.windows import Window, intersect

from zoo.data.datasets.description import SPLITS, DatasetConfig, Split
from zoo.data.datasets.layouts import Files, find_images, find_labels, with_layout
from zoo.data.datasets.patterns import is_split_list, plain_name, split_named, split_of_id
from zoo.data.labels.formats import is_layer, is_listing, listed_images
from zoo.data.labels.layers import NamedFiles
from zoo.geo.rasters import SUFFIXES, open_raster
from zoo.utils.errors import ZooError, some, warn
from zoo.utils.text import normal_name

_ROLE_AT_END = re.compile(r"^(masks?|labels?|gt)[ _.-]+|[ _.-]+(masks?|labels?|gt)$", re.IGNORECASE)
Samples = dict[Split, list["Sample"]]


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


@dataclass(frozen=True)
class Sample:
    """An image and its mask, polygons or boxes.

    Attributes:
        id: What the placeholders in the image's pattern matched, joined by slashes.
        shared: Whether other images have the same file of labels.
        region: The part of the image that belongs to the split; None for all of it.
        boxed: Whether the labels are read as boxes.
        labelled: False if it has no labels. `labels` is then the file of its `captions`, or the image itself.
        class_files: If each class has a file of its own, their names and files. `labels` is then the first.
    """

    id: str
    image: Path
    labels: Path
    shared: bool = False
    region: Window | None = None
    boxed: bool = False
    labelled: bool = True
    captions: tuple[str, ...] = ()
    class_files: NamedFiles = ()

    @property
    def has_mask(self) -> bool:
        return self.labels.suffix.lower() in SUFFIXES

    @property
    def named_files(self) -> NamedFiles:
        """Each label file, after the name of its class, or "" if it may hold any."""
        return self.class_files or (("", self.labels),)

    @property
    def label_files(self) -> list[Path]:
        return [path for _, path in self.named_files]


def find_samples(root: Path, description: DatasetConfig, warn_unpaired: bool = True) -> list[Sample]:
    """Every image under `root` that has labels, in the order of their ids."""
    description = with_layout(root, description)
    labels, may_be_boxes = find_labels(root, description)
    images = find_images(root, description, labels, loose=bool(labels))
    label_patterns = [*description.masks, *description.labels]
    for role, files, patterns in (("images", images, description.images), ("labels", labels, label_patterns)):
        if not files:
            raise ZooError(
                f"{root}: holds no {role} like {' or '.join(patterns)}. Give a folder with images/ and masks/, "
                "labels/ or boxes/, or name a description of this layout with --dataset."
            )
    boxed = description.as_boxes or (may_be_boxes and not description.outlines)
    partners = sorted(pair(root, images, labels).items())
    samples = [Sample(key, images[key], boxed=boxed, **partner._asdict()) for key, partner in partners]
    used = {path for sample in samples for path in (sample.image, *sample.label_files)}
    split_of = _split_chooser(description)
    unpaired = [
        path.relative_to(root)
        for key, path in (*images.items(), *labels.items())
        if path not in used and split_of(key) and not is_split_list(path)
    ]
    if not samples:
        raise ZooError(f"{root}: no image has labels of the same name: {some(unpaired)}. Name them a.tif and a.png.")
    if unpaired and warn_unpaired:
        warn(f"{root}: skipped for want of a matching image or labels: {some(unpaired)}.")
    if warn_unpaired and (missing := missing_images(images, labels)):
        warn(f"{root}: skipped the labels of images that are not there: {some(missing)}.")
    return samples


def has_labels(root: Path, description: DatasetConfig) -> bool:
    return bool(find_labels(root, with_layout(root, description))[0])


def unlabelled_images(root: Path, description: DatasetConfig) -> list[Sample]:
    """The training images under `root` that have no labels."""
    labels = find_labels(root, with_layout(root, description))[0]
    paired = {sample.image for sample in find_samples(root, description, False)} if labels else set()
    split_of = _split_chooser(description)
    samples = [
        Sample(key, image, image, labelled=False)
        for key, image in sorted(find_images(root, description, labels, loose=True).items())
        if image not in paired and split_of(key) == "train"
    ]
    if not samples and not labels:
        patterns = " or ".join(description.images)
        raise ZooError(f"{root}: holds no training images like {patterns}. Give the folder that does.")
    return samples


def split_samples(samples: Sequence[Sample], description: DatasetConfig) -> Samples:
    splits: Samples = {split: [] for split in SPLITS}
    split_of = _split_chooser(description)
    for sample in samples:
        if split := split_of(sample.id):
            for part_split, part in _parts(sample, split, description):
                splits[part_split].append(part)
    return splits


def require_split(root: Path, splits: Samples, split: str, advice: str) -> list[Sample]:
    """The samples of one split, or of "all". `advice` ends the error if there are none."""
    if chosen := [sample for name, samples in splits.items() if split in (name, "all") for sample in samples]:
        return chosen
    present = ", ".join(name for name, samples in splits.items() if samples) or "none"
    raise ZooError(f"{root}: has no {split!r} split (it has: {present}). {advice}")


def _split_chooser(description: DatasetConfig) -> Callable[[str], Split | None]:
    """A function from id to split: by the listed ids, else by folder. The rest trains, unless `train` is listed."""

    def matcher(patterns: Sequence[str]) -> Callable[[str], bool]:
        ids, globs = set(patterns), [pattern for pattern in patterns if re.search(r"[*?[]", pattern)]
        return lambda key: key in ids or any(fnmatch.fnmatchcase(key, glob) for glob in globs)

    lists = [(None, matcher(description.skip))] + [
        (split, matcher(description.splits[split])) for split in reversed(SPLITS) if split in description.splits
    ]

    def choose(key: str) -> Split | None:
        by_folder = split_of_id(key) or "train"
        unlisted = None if by_folder == "train" and "train" in description.splits else by_folder
        return next((split for split, matches in lists if matches(key)), unlisted)

    return choose


def _parts(sample: Sample, split: Split, description: DatasetConfig) -> Iterator[tuple[Split, Sample]]:
    """The regions of an image that are held out, and what is left of it."""
    boxes = {name: by_id[sample.id] for name, by_id in description.regions.items() if sample.id in by_id}
    if not boxes:
        yield split, sample
        return
    with open_raster(sample.labels if description.resize_images and sample.has_mask else sample.image) as image:
        height, width = image.shape
    rest, held = [Window(0, 0, width, height)], list[Window]()
    for name, (x0, y0, x1, y1) in boxes.items():
        fits = x0 < x1 <= width and y0 < y1 <= height
        if not fits or any(intersect(Window(x0, y0, x1 - x0, y1 - y0), other) for other in held):
            raise ZooError(
                f"{sample.image}: its {name} region {[x0, y0, x1, y1]} is not inside its {width}×{height} pixels, "
                "or overlaps another. Correct it in the description, as [x0, y0, x1, y1]."
            )
        held.append(Window(x0, y0, x1 - x0, y1 - y0))
        rest = [piece for window in rest for piece in _without(window, held[-1])]
        yield name, replace(sample, region=held[-1])
    yield from ((split, replace(sample, region=window)) for window in rest)


def _without(window: Window, hole: Window) -> list[Window]:
    if not intersect(window, hole):
        return [window]
    (top, bottom), (left, right) = window.toranges()
    (y0, y1), (x0, x1) = window.intersection(hole).toranges()
    boxes = [(left, top, right, y0), (left, y1, right, bottom), (left, y0, x0, y1), (x1, y0, right, y1)]
    return [Window(x, y, x_end - x, y_end - y) for x, y, x_end, y_end in boxes if x < x_end and y < y_end]
