"""Finding a dataset's files, pairing them by name, and sorting them into splits."""

import fnmatch
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rasterio.windows import Window, intersect

from zoo.core.errors import ZooError, some, warn
from zoo.data.datasets.description import SPLITS, Description, Split, usual_places
from zoo.data.datasets.patterns import SPLIT_FOLDERS, match_files
from zoo.data.imagery.rasters import SUFFIXES, open_raster
from zoo.data.labels.boxes.formats import SUFFIXES as BOX_SUFFIXES
from zoo.data.labels.boxes.formats import coco_images, is_listing

POLYGON_SUFFIXES = frozenset({".geojson", ".json", ".gpkg", ".shp", ".fgb"})
_ROLE = re.compile(r"(?<![a-z])(images?|img|sat|rgb|masks?|msk|labels?|lbl|gt|seg|box(es)?)(?![a-z])")
_OTHER_IMAGES = ["JPEGImages/{name}", "{split}/{name}", "{name}"]
_OTHER_BOXES = [
    *(place for folder in ("labels", "labelTxt", "annotations", "Annotations") for place in usual_places(folder)),
    "{split}/{name}",
    "{name}",
]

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
    """

    id: str
    image: Path
    labels: Path
    shared: bool = False
    region: Window | None = None
    boxed: bool = False
    labelled: bool = True
    captions: tuple[str, ...] = ()

    @property
    def has_mask(self) -> bool:
        return self.labels.suffix.lower() in SUFFIXES


def find_samples(root: Path, description: Description, warn_unpaired: bool = True) -> list[Sample]:
    """Every image under `root` that has labels, in the order of their ids."""
    label_patterns, image_patterns = [*description.masks, *description.labels], description.images
    labels = match_files(root, label_patterns, SUFFIXES | POLYGON_SUFFIXES)
    boxed = description.as_boxes or not labels or is_listing(next(iter(labels.values())))
    if boxed and (boxes := _find_boxes(root, description, loose=not labels)):
        labels = boxes
        image_patterns = image_patterns + ([] if description.says("images") else _OTHER_IMAGES)
    images = match_files(root, image_patterns, SUFFIXES)
    for role, files, patterns in (("images", images, description.images), ("labels", labels, label_patterns)):
        if not files:
            raise ZooError(
                f"{root}: holds no {role} like {' or '.join(patterns)}. Give a folder with images/ and masks/, "
                "labels/ or boxes/, or name a description of this layout with --dataset."
            )
    listed = _pair_by_lists(root, images, labels) if boxed else []
    samples = [replace(sample, boxed=boxed) for sample in listed or _pair(images, labels)]
    used = {path for sample in samples for path in (sample.image, sample.labels)}
    split_of = _split_chooser(description)
    unpaired = [
        path.relative_to(root) for key, path in (*images.items(), *labels.items()) if path not in used and split_of(key)
    ]
    if not samples:
        raise ZooError(f"{root}: no image has labels of the same name: {some(unpaired)}. Name them a.tif and a.png.")
    if unpaired and warn_unpaired:
        warn(f"{root}: skipped for want of a matching image or labels: {some(unpaired)}.")
    return samples


def has_labels(root: Path, description: Description) -> bool:
    patterns = [*description.masks, *description.labels]
    return bool(match_files(root, patterns, SUFFIXES | POLYGON_SUFFIXES) or _find_boxes(root, description, loose=True))


def unlabelled_images(root: Path, description: Description) -> list[Sample]:
    """The training images under `root` that have no labels."""
    is_labelled = has_labels(root, description)
    paired = {sample.image for sample in find_samples(root, description, False)} if is_labelled else set()
    patterns = description.images + ([] if is_labelled or description.says("images") else _OTHER_IMAGES)
    split_of = _split_chooser(description)
    samples = [
        Sample(key, image, image, labelled=False)
        for key, image in sorted(match_files(root, patterns, SUFFIXES).items())
        if image not in paired and split_of(key) == "train"
    ]
    if not samples and not is_labelled:
        raise ZooError(f"{root}: holds no training images like {' or '.join(patterns)}. Give the folder that does.")
    return samples


def _find_boxes(root: Path, description: Description, loose: bool) -> dict[str, Path]:
    """Find the box files. With `loose`, also search the folders where detection tools leave them."""
    files = match_files(root, description.boxes, BOX_SUFFIXES | POLYGON_SUFFIXES)
    if files or not loose or description.says("boxes"):
        return files
    return match_files(root, _OTHER_BOXES, BOX_SUFFIXES)


def _pair_by_lists(root: Path, images: dict[str, Path], labels: dict[str, Path]) -> list[Sample]:
    """Pair each image with the COCO file that lists it. Among several, take the one named for its split."""
    lists = {path: listed for path in labels.values() if (listed := coco_images(path)) is not None}
    samples = []
    for key, image in sorted(images.items()):
        files = [path for path, listed in lists.items() if image.stem in listed]
        if len(files) > 1:
            split = SPLIT_FOLDERS.get(key.partition("/")[0], "/")
            for_split = [path for path in files if split in "|".join(path.relative_to(root).parts)]
            if len(for_split) != 1:
                raise ZooError(f"{files[0]} and {files[1]} both list {image.name}. Remove it from one of them.")
            files = for_split
        samples += [Sample(key, image, path) for path in files]
    if lists and not samples:
        raise ZooError(f"{next(iter(lists))}: lists none of the images in {root}. Check its file names.")
    return samples


def split_samples(samples: Sequence[Sample], description: Description) -> Samples:
    splits: Samples = {split: [] for split in SPLITS}
    split_of = _split_chooser(description)
    for sample in samples:
        if split := split_of(sample.id):
            for part_split, part in _parts(sample, split, description):
                splits[part_split].append(part)
    return splits


def require_split(root: Path, splits: Samples, split: str) -> list[Sample]:
    """The samples of one split, or of "all"."""
    if chosen := [sample for name, samples in splits.items() if split in (name, "all") for sample in samples]:
        return chosen
    present = ", ".join(name for name, samples in splits.items() if samples) or "none"
    raise ZooError(f"{root}: has no {split!r} split (it has: {present}). Add one, or choose another with --split.")


def _split_chooser(description: Description) -> Callable[[str], Split | None]:
    """A function from id to split: by the listed ids, else by folder. The rest trains, unless `train` is listed."""

    def matcher(patterns: Sequence[str]) -> Callable[[str], bool]:
        ids, globs = set(patterns), [pattern for pattern in patterns if re.search(r"[*?[]", pattern)]
        return lambda key: key in ids or any(fnmatch.fnmatchcase(key, glob) for glob in globs)

    lists = [(None, matcher(description.skip))] + [
        (split, matcher(description.splits[split])) for split in reversed(SPLITS) if split in description.splits
    ]

    def choose(key: str) -> Split | None:
        by_folder = SPLIT_FOLDERS.get(key.partition("/")[0], "train") if "/" in key else "train"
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


def _pair(images: dict[str, Path], labels: dict[str, Path]) -> list[Sample]:
    """Pair by name, then by name without words such as "mask", else with one georeferenced label file for all."""
    spare_images, spare_labels = _by_plain_name(images.keys() - labels), _by_plain_name(labels.keys() - images)
    partners = {key: key for key in images.keys() & labels}
    partners |= {spare_images[name]: spare_labels[name] for name in spare_images.keys() & spare_labels}
    if not partners and len(labels) == 1:
        (only,) = labels.values()
        if len(images) == 1 or only.suffix.lower() in POLYGON_SUFFIXES or _is_georeferenced(only):
            return [Sample(key, images[key], only, shared=len(images) > 1) for key in sorted(images)]
    return [Sample(key, images[key], labels[partners[key]]) for key in sorted(partners)]


def _by_plain_name(keys: Collection[str]) -> dict[str, str]:
    """Each id under its name without case, separators and role words. Names that then clash are left out."""
    groups: dict[str, list[str]] = {}
    for key in keys:
        groups.setdefault(" ".join(re.findall(r"[^\W_]+", _ROLE.sub(" ", key.lower()))), []).append(key)
    return {name: group[0] for name, group in groups.items() if len(group) == 1}


def _is_georeferenced(path: Path) -> bool:
    if path.suffix.lower() not in SUFFIXES:
        return False
    with open_raster(path) as dataset:
        return not dataset.transform.is_identity
