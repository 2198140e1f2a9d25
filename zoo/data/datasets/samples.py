"""A dataset's samples, and their splits."""

import fnmatch
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rasterio.windows import Window, intersect

from zoo.core.errors import ZooError, some, warn
from zoo.data.datasets.description import SPLITS, Description, Split
from zoo.data.datasets.layouts import find_images, find_labels, with_layout
from zoo.data.datasets.pairing import missing_images, pair
from zoo.data.datasets.patterns import is_split_list, split_of_id
from zoo.data.imagery.rasters import SUFFIXES, open_raster
from zoo.data.labels.layers import NamedFiles

Samples = dict[Split, list["Sample"]]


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


def find_samples(root: Path, description: Description, warn_unpaired: bool = True) -> list[Sample]:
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


def has_labels(root: Path, description: Description) -> bool:
    return bool(find_labels(root, with_layout(root, description))[0])


def unlabelled_images(root: Path, description: Description) -> list[Sample]:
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


def split_samples(samples: Sequence[Sample], description: Description) -> Samples:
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


def _split_chooser(description: Description) -> Callable[[str], Split | None]:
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


def _parts(sample: Sample, split: Split, description: Description) -> Iterator[tuple[Split, Sample]]:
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
