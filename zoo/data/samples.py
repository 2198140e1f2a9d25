"""A dataset's samples: pairing each image with its labels, and assigning it to a split."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rasterio.windows import Window, intersect

from zoo.data.config import SPLITS, DatasetConfig, Split, parse_split
from zoo.data.labels.formats import is_annotation_file, is_layer, read_collection
from zoo.data.labels.layers import NamedFiles
from zoo.data.layouts import (
    FilesById,
    find_images,
    find_labels,
    infer_layout,
    is_split_list,
    pairing_key,
    split_of_id,
)
from zoo.geo.rasters import RASTER_SUFFIXES, open_raster
from zoo.utils.errors import ZooError, format_list, warn
from zoo.utils.names import normalize_name

_ROLE_AFFIX = re.compile(r"^(masks?|labels?|gt)[ _.-]+|[ _.-]+(masks?|labels?|gt)$", re.IGNORECASE)


@dataclass(frozen=True)
class Sample:
    """The files of an image and of its mask, polygons or boxes.

    Attributes:
        id: What the placeholders in the image's pattern matched, joined by slashes.
        shared: Whether the label file also covers other images.
        region: The part of the image that belongs to the split, or None for all of it.
        boxed: Whether the labels are read as boxes.
        labelled: False if it has no labels. `labels` is then the file of its `captions`, or the image itself.
        class_files: If each class has a file of its own, the (class name, file) pairs. `labels` is then the first file.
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
        return self.labels.suffix.lower() in RASTER_SUFFIXES

    @property
    def named_files(self) -> NamedFiles:
        """(class name, file) for each label file. The name is "" for a file that may hold any class."""
        return self.class_files or (("", self.labels),)

    @property
    def label_files(self) -> list[Path]:
        return [path for _, path in self.named_files]


SamplesBySplit = dict[Split, list[Sample]]


def find_samples(root: Path, description: DatasetConfig, warn_unpaired: bool = True) -> list[Sample]:
    """Return a sample for each image under `root` that has labels, sorted by id."""
    description = infer_layout(root, description)
    labels, may_be_boxes = find_labels(root, description)
    images = find_images(root, description, labels, search_tools=bool(labels))
    if not (images and labels):
        role = "labels" if images else "images"
        patterns = [*description.masks, *description.labels] if images else description.images
        raise ZooError(
            f"{root}: holds no {role} like {' or '.join(patterns)}. Give a folder with images/ and masks/, "
            "labels/ or boxes/, or name a description of this layout with --dataset."
        )

    boxed = description.as_boxes or (may_be_boxes and not description.outlines)
    samples = [replace(sample, boxed=boxed) for sample in _pair_files(root, images, labels)]
    samples.sort(key=lambda sample: sample.id)

    paired = {path for sample in samples for path in (sample.image, *sample.label_files)}
    assigner = _SplitAssigner(description)
    unpaired = [
        path.relative_to(root)
        for key, path in (*images.items(), *labels.items())
        if path not in paired and assigner.assign(key) and not is_split_list(path)
    ]
    if not samples:
        raise ZooError(
            f"{root}: no image has labels of the same name: {format_list(unpaired)}. Name them a.tif and a.png."
        )
    if warn_unpaired:
        if unpaired:
            warn(f"{root}: skipped for want of a matching image or labels: {format_list(unpaired)}.")
        missing = _find_missing_images(images, labels)
        if missing:
            warn(f"{root}: skipped the labels of images that are not there: {format_list(missing)}.")
    return samples


def has_labels(root: Path, description: DatasetConfig) -> bool:
    labels, _ = find_labels(root, infer_layout(root, description))
    return bool(labels)


def find_unlabelled(root: Path, description: DatasetConfig) -> list[Sample]:
    """Return a sample for each training image under `root` that has no labels."""
    labels, _ = find_labels(root, infer_layout(root, description))
    labelled = find_samples(root, description, warn_unpaired=False) if labels else []
    labelled_images = {sample.image for sample in labelled}
    images = find_images(root, description, labels, search_tools=True)
    assigner = _SplitAssigner(description)
    samples = [
        Sample(key, image, image, labelled=False)
        for key, image in sorted(images.items())
        if image not in labelled_images and assigner.assign(key) == "train"
    ]
    if not samples and not labels:
        patterns = " or ".join(description.images)
        raise ZooError(f"{root}: holds no training images like {patterns}. Give the folder that does.")
    return samples


def _find_missing_images(images: FilesById, labels: FilesById) -> list[str]:
    """Return the stems of the images that have annotations but no file."""
    present = {normalize_name(image.stem) for image in images.values()}
    missing = []
    for path in labels.values():
        for stem, by_file in (read_collection(path) or {}).items():
            if stem not in present:
                missing += [file.stem for file, annotations in by_file.items() if annotations.entries]
    return missing


# Pairing


def _pair_files(root: Path, images: FilesById, labels: FilesById) -> list[Sample]:
    """Pair images with labels by the first rule that pairs any."""
    return (
        _pair_by_contents(root, images, labels)
        or _pair_by_name(images, labels)
        or _pair_by_name_and_class(images, labels)
        or _pair_by_location(images, labels)
    )


def _pair_by_contents(root: Path, images: FilesById, labels: FilesById) -> list[Sample]:
    """Pair each image with the file, such as COCO's, that lists it. Among several, take the one named for its split."""
    collection_files = []
    files_by_stem = defaultdict(list)
    for path in labels.values():
        collection = read_collection(path)
        if collection is not None:
            collection_files.append(path)
            for stem in collection:
                files_by_stem[stem].append(path)

    samples = []
    for key, image in images.items():
        files = files_by_stem[normalize_name(image.stem)]
        if len(files) > 1:
            split = split_of_id(key)
            for_split = [path for path in files if split and split in path.relative_to(root).as_posix().lower()]
            if len(for_split) != 1:
                raise ZooError(f"{files[0]} and {files[1]} both list {image.name}. Remove it from one of them.")
            files = for_split
        if files:
            samples.append(Sample(key, image, files[0]))
    if collection_files and not samples:
        raise ZooError(f"{collection_files[0]}: lists none of the images in {root}. Check its file names.")
    return samples


def _pair_by_name(images: FilesById, labels: FilesById) -> list[Sample]:
    """Pair equal ids, and then ids that differ only in case, separators and words such as "mask"."""
    label_ids = {key: key for key in images.keys() & labels}
    other_images = _index_by_pairing_key(images.keys() - labels)
    other_labels = _index_by_pairing_key(labels.keys() - images)
    for name in other_images.keys() & other_labels:
        label_ids[other_images[name]] = other_labels[name]
    return [Sample(key, images[key], labels[label_id]) for key, label_id in label_ids.items()]


def _index_by_pairing_key(ids: Collection[str]) -> dict[str, str]:
    """Return pairing key → id, for the keys that only one id has."""
    groups = defaultdict(list)
    for key in ids:
        groups[pairing_key(key)].append(key)
    return {name: group[0] for name, group in groups.items() if len(group) == 1}


def _pair_by_name_and_class(images: FilesById, labels: FilesById) -> list[Sample]:
    """Pair `a` with `a_roof` and `a_pool`, with `roof/a` and `pool/a`, and the like."""
    image_ids = _index_by_pairing_key(images)
    class_files = defaultdict(list)
    for label_id, path in labels.items():
        parsed = None if is_annotation_file(path) else _parse_label_id(label_id, image_ids)
        if parsed:
            key, class_name = parsed
            class_files[key].append((class_name, path))

    # With one file for each image, the extra word is no class if it is constant, as "truth" is, or a date.
    words = {name for files in class_files.values() for name, _ in files}
    one_file_each = all(len(files) == 1 for files in class_files.values())
    are_classes = not one_file_each or (len(words) > 1 and not any(re.search(r"\d", word) for word in words))
    return [
        Sample(key, images[key], files[0][1], class_files=tuple(files) if are_classes else ())
        for key, files in class_files.items()
    ]


def _parse_label_id(label_id: str, image_ids: dict[str, str]) -> tuple[str, str] | None:
    """Split a label's id into the id of an image, taking the longest match, and the name of a class."""
    folder, name = label_id.split("/", 1) if split_of_id(label_id) else ("", label_id)
    cuts = [(name[: match.start()], name[match.end() :]) for match in re.finditer(r"[/ _.-]+", name)]
    image_first = cuts[::-1]
    class_first = [(tail, head) for head, tail in cuts]
    for image_part, class_part in image_first + class_first:
        key = image_ids.get(pairing_key(f"{folder} {image_part}"))
        if key and pairing_key(class_part):
            return key, normalize_name(_ROLE_AFFIX.sub("", class_part))
    return None


def _pair_by_location(images: FilesById, labels: FilesById) -> list[Sample]:
    """Let one georeferenced file, or one for each class, label all images or all those of its split."""
    by_split = defaultdict(list)
    for key, path in labels.items():
        split = split_of_id(key) if len(labels) > 1 else None
        by_split[split].append(path)

    samples = {}
    for split, paths in by_split.items():
        if len(paths) > 1 and not all(map(_may_be_class_file, paths)):
            continue
        if len(images) > 1 and not all(map(_is_georeferenced, paths)):
            continue
        class_files = tuple((normalize_name(path.stem), path) for path in paths) if len(paths) > 1 else ()
        for key, image in images.items():
            if split in (None, split_of_id(key)):
                samples[key] = Sample(key, image, paths[0], shared=len(images) > 1, class_files=class_files)
    return list(samples.values())


def _may_be_class_file(path: Path) -> bool:
    return not (re.search(r"\d", path.stem) or parse_split(path.stem) or is_annotation_file(path))


def _is_georeferenced(path: Path) -> bool:
    if path.suffix.lower() not in RASTER_SUFFIXES:
        return is_layer(path)
    try:
        with open_raster(path) as dataset:
            return not dataset.transform.is_identity
    except ZooError:
        return False


# Splits


def split_samples(samples: Sequence[Sample], description: DatasetConfig) -> SamplesBySplit:
    """Sort samples into the description's splits. An image with `regions` gives one sample for each of its parts."""
    splits: SamplesBySplit = {split: [] for split in SPLITS}
    assigner = _SplitAssigner(description)
    for sample in samples:
        split = assigner.assign(sample.id)
        if split:
            for part_split, part in _cut_regions(sample, split, description):
                splits[part_split].append(part)
    return splits


def require_split(root: Path, splits: SamplesBySplit, split: str, advice: str) -> list[Sample]:
    """Return the samples of one split, or of "all". If there are none, raise an error that ends with `advice`."""
    chosen = [sample for name, samples in splits.items() if split in (name, "all") for sample in samples]
    if not chosen:
        present = ", ".join(name for name, samples in splits.items() if samples) or "none"
        raise ZooError(f"{root}: has no {split!r} split (it has: {present}). {advice}")
    return chosen


class _IdList:
    """A list of ids and globs, in which plain ids are looked up in constant time."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._ids = set(patterns)
        self._globs = [pattern for pattern in patterns if re.search(r"[*?[]", pattern)]

    def __contains__(self, key: str) -> bool:
        return key in self._ids or any(fnmatch.fnmatchcase(key, glob) for glob in self._globs)


class _SplitAssigner:
    """Assigns an id by the description's lists, or else by its folder. The rest trains, unless `train` is listed."""

    def __init__(self, description: DatasetConfig) -> None:
        self._skipped = _IdList(description.skip)
        self._listed = {split: _IdList(ids) for split, ids in description.splits.items()}

    def assign(self, key: str) -> Split | None:
        if key in self._skipped:
            return None
        for split in reversed(SPLITS):  # an image in several lists is never trained on
            if split in self._listed and key in self._listed[split]:
                return split
        split = split_of_id(key) or "train"
        return None if split == "train" and "train" in self._listed else split


def _cut_regions(sample: Sample, split: Split, description: DatasetConfig) -> Iterator[tuple[Split, Sample]]:
    """Yield the held-out regions of an image, and then rectangles that cover the rest of it."""
    regions = {name: by_id[sample.id] for name, by_id in description.regions.items() if sample.id in by_id}
    if not regions:
        yield split, sample
        return
    grid_file = sample.labels if description.resize_images and sample.has_mask else sample.image
    with open_raster(grid_file) as dataset:
        height, width = dataset.shape
    rest = [Window(0, 0, width, height)]
    held_out: list[Window] = []
    for name, (x0, y0, x1, y1) in regions.items():
        is_inside = x0 < x1 <= width and y0 < y1 <= height
        region = Window(x0, y0, x1 - x0, y1 - y0) if is_inside else None
        if region is None or any(intersect(region, other) for other in held_out):
            raise ZooError(
                f"{sample.image}: its {name} region {[x0, y0, x1, y1]} is not inside its {width}×{height} pixels, "
                "or overlaps another. Correct it in the description, as [x0, y0, x1, y1]."
            )
        held_out.append(region)
        rest = [piece for window in rest for piece in _subtract(window, region)]
        yield name, replace(sample, region=region)
    for window in rest:
        yield split, replace(sample, region=window)


def _subtract(window: Window, hole: Window) -> list[Window]:
    """Return up to four windows that cover `window` without `hole`."""
    if not intersect(window, hole):
        return [window]
    (top, bottom), (left, right) = window.toranges()
    (y0, y1), (x0, x1) = window.intersection(hole).toranges()
    pieces = [(left, top, right, y0), (left, y1, right, bottom), (left, y0, x0, y1), (x1, y0, right, y1)]
    return [Window(x, y, x_end - x, y_end - y) for x, y, x_end, y_end in pieces if x < x_end and y < y_end]
