"""Folder layouts: finding a dataset's images and labels by its description's patterns, or where tools export them.

A pattern is a path without a suffix, such as `{split}/images/{name}`. What its placeholders match, joined by slashes,
is the file's id.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from zoo.data.config import SPLIT_PATTERN, DatasetConfig, Split, folder_patterns, parse_split
from zoo.data.labels.formats import ANNOTATION_SUFFIXES, LAYER_SUFFIXES, is_annotation_file, read_collection
from zoo.data.labels.formats.csv_boxes import CSV_SUFFIXES
from zoo.data.labels.formats.yolo import DATA_FILES
from zoo.geo.rasters import RASTER_SUFFIXES
from zoo.geo.sources import filter_scenes
from zoo.utils.errors import ZooError, format_list
from zoo.utils.names import normalize_name

FilesById = dict[str, Path]

# Where labelling tools and other frameworks put their files
_BESIDE_IMAGES = ["obj_{split}_data/{name}", "{split}/{name}", "{name}"]
_TOOL_IMAGES = [*folder_patterns("JPEGImages", "img_dir"), *_BESIDE_IMAGES]
_VOC_MASKS = folder_patterns("SegmentationClass", "SegmentationClassPNG")
_TOOL_MASKS = [
    *_VOC_MASKS,
    *folder_patterns("ann_dir", "annotations"),
    "{split}annot/{name}",
    "{split}/{name}_mask",
    "{name}_mask",
    *(pattern.replace("{name}", "{folder}/{name}") for pattern in folder_patterns("masks", "labels")),  # by class
]
_TOOL_ANNOTATIONS = folder_patterns("labels", "labelTxt", "annotations", "Annotations")
_YOLO_LAYOUTS = (
    ("images/{folder}/{name}", "labels/{folder}/{name}"),
    ("{folder}/images/{name}", "{folder}/labels/{name}"),
)

# CSV is tried last, as such a file is often a summary of other files, or no labels at all.
_NON_CSV_SUFFIXES = ANNOTATION_SUFFIXES - set(CSV_SUFFIXES)
# Beside another file of the same name, these are taken for a copy of it.
_COPY_SUFFIXES = (".zip", ".kmz", ".kml")
_COCO_EXTRAS = re.compile(r"(captions|person_keypoints|panoptic|stuff|image_info)_.*\.json")
_SIDECAR = re.compile(
    r"^\.|\.aux\.|\.ovr\.|^(classes|class_names|labels|labelmap|readme.*|licen[cs]e)\.txt$|^_?classes\.csv$",
    re.IGNORECASE,
)
_ROLE_WORD = re.compile(r"(?<![a-z])(images?|img|sat|rgb|masks?|msk|labels?|lbl|gt|seg|box(es)?)(?![a-z])")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def infer_layout(root: Path, description: DatasetConfig) -> DatasetConfig:
    """Set the patterns of a tool's layout, if the description has none and the default folders hold no labels."""
    if description.is_set("masks", "labels") or _find_masks_or_layers(root, description):
        return description
    boxes = _find_boxes(root, description, search_tools=True)
    if boxes and description.is_set("boxes", "outlines"):
        return description

    annotations = match_files(root, _TOOL_ANNOTATIONS, _NON_CSV_SUFFIXES) if boxes else {}
    for pattern in _TOOL_MASKS:
        masks = match_files(root, [pattern], RASTER_SUFFIXES | (LAYER_SUFFIXES - {".json", ".zip"}))
        are_previews = pattern not in _VOC_MASKS and len(masks) <= len(annotations)
        if not masks or are_previews:
            continue
        if boxes and description.as_boxes:  # Pascal VOC has both: a run trains on the boxes and is scored on the masks
            return description.updated(masks=pattern, boxes=[*description.boxes, *_TOOL_ANNOTATIONS])
        return description.updated(masks=pattern)

    if not description.is_set("images") and any((root / name).is_file() for name in DATA_FILES):
        for images, labels in _YOLO_LAYOUTS:  # a data.yaml may list folders of any name
            if len(match_files(root, [labels], {".txt"})) > len(boxes):
                return description.updated(images=images, labels=labels)
    return description


def find_labels(root: Path, description: DatasetConfig) -> tuple[FilesById, bool]:
    """Return the label files, and whether their format or their folder is one for boxes."""
    labels = _find_masks_or_layers(root, description)
    may_be_boxes = bool(labels) and is_annotation_file(next(iter(labels.values())))
    if description.as_boxes or may_be_boxes or not labels:
        boxes = _find_boxes(root, description, search_tools=not labels)
        if boxes:
            labels, may_be_boxes = boxes, True
    if any(path.name.startswith("instances") for path in labels.values()):
        labels = {key: path for key, path in labels.items() if not _COCO_EXTRAS.fullmatch(path.name)}
    return labels, may_be_boxes


def find_images(root: Path, description: DatasetConfig, labels: FilesById, search_tools: bool) -> FilesById:
    """Return the images. With `search_tools`, also look where labelling tools put them.

    Files that are named as the bands of one scene count as one image, unless they have labels of their own.
    """
    patterns = description.images
    if search_tools and not description.is_set("images"):
        patterns = [*patterns, *_TOOL_IMAGES]
    label_files = set(labels.values())
    for pattern in patterns:
        files = match_files(root, [pattern], RASTER_SUFFIXES, exclude=label_files)
        scenes = _key_by_id(root, pattern, filter_scenes(_glob(root, pattern, label_files)))
        band_files = {key: path for key, path in files.items() if key not in scenes}
        if scenes and not (band_files and _any_labelled(band_files, labels)):
            return scenes
        if files:
            return files
    return {}


def has_box_folder(root: Path, description: DatasetConfig) -> bool:
    return bool(_find_boxes(root, description, search_tools=False))


def _any_labelled(images: FilesById, labels: FilesById) -> bool:
    label_keys = {pairing_key(key) for key in labels}
    listed_stems = {stem for path in labels.values() for stem in read_collection(path) or ()}
    return any(
        pairing_key(key) in label_keys or normalize_name(path.stem) in listed_stems for key, path in images.items()
    )


def _find_masks_or_layers(root: Path, description: DatasetConfig) -> FilesById:
    patterns = [*description.masks, *description.labels]
    files = match_files(root, patterns, RASTER_SUFFIXES | LAYER_SUFFIXES)
    are_archives = bool(files) and all(path.suffix.lower() == ".zip" for path in files.values())
    if are_archives and match_files(root, patterns, {".txt", ".xml"}):  # a download beside its unpacked files
        return {}
    return files


def _find_boxes(root: Path, description: DatasetConfig, search_tools: bool) -> FilesById:
    for suffixes in (_NON_CSV_SUFFIXES | LAYER_SUFFIXES, CSV_SUFFIXES):
        files = match_files(root, description.boxes, suffixes)
        if files:
            return files
    if not search_tools or description.is_set("boxes"):
        return {}

    folders = [*description.labels, *_TOOL_ANNOTATIONS] if description.is_set("labels") else _TOOL_ANNOTATIONS
    files = match_files(root, [*folders, *_BESIDE_IMAGES], _NON_CSV_SUFFIXES)
    if any(not is_split_list(path) and is_annotation_file(path) for path in files.values()):
        return files
    csv_files = match_files(root, folders, CSV_SUFFIXES)
    if not csv_files:
        beside_images = match_files(root, _BESIDE_IMAGES, CSV_SUFFIXES)
        csv_files = {key: path for key, path in beside_images.items() if _has_box_columns(path)}
    return csv_files or files


def _has_box_columns(path: Path) -> bool:
    try:
        return bool(read_collection(path))
    except ZooError:
        return False


# Patterns


def match_files(
    root: Path, patterns: Sequence[str], suffixes: Collection[str], exclude: Collection[Path] = ()
) -> FilesById:
    """Return the files of the first pattern that matches any with one of these suffixes."""
    for pattern in patterns:
        paths = [path for path in _glob(root, pattern, exclude) if path.suffix.lower() in suffixes]
        files = _key_by_id(root, pattern, paths)
        if files:
            return files
    return {}


def _glob(root: Path, pattern: str, exclude: Collection[Path]) -> Iterator[Path]:
    """Yield the paths that a pattern may match, without sidecars and without hidden folders that it does not name."""
    named_folders = pattern.split("/")
    wildcards = _PLACEHOLDER.sub("*", pattern).rstrip("*") + "*"
    for path in root.glob(wildcards):
        folders = path.parts[len(root.parts) : -1]
        is_hidden = any(folder.startswith(".") and folder not in named_folders for folder in folders)
        if not (is_hidden or path in exclude or _SIDECAR.search(path.name)):
            yield path


def _key_by_id(root: Path, pattern: str, paths: Iterable[Path]) -> FilesById:
    def is_copy(path: Path) -> bool:
        return path.suffix.lower() in _COPY_SUFFIXES

    regex = _compile(pattern)
    files: FilesById = {}
    for path in sorted(paths, key=lambda path: (is_copy(path), path)):
        if match := regex.fullmatch(path.relative_to(root).with_suffix("").as_posix()):
            key = "/".join(match.groups())
            first = files.setdefault(key, path)
            if first != path and not is_copy(path):
                raise ZooError(f"{first} and {path} both stand for {key!r}. Remove or rename one.")
    return files


def _compile(pattern: str) -> re.Pattern[str]:
    """Translate a pattern to a regular expression with a group for each placeholder."""
    special = {"{split}": f"({SPLIT_PATTERN})", "**/": "(?:.*/)?", "*": "[^/]*"}

    def translate(match: re.Match[str]) -> str:
        token = match[0]
        if token in special:
            return special[token]
        return "([^/]+)" if _PLACEHOLDER.fullmatch(token) else re.escape(token)

    return re.compile(re.sub(r"\{\w+\}|\*\*/|.", translate, pattern))


# File names and ids


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in RASTER_SUFFIXES and not _SIDECAR.search(path.name)


def is_split_list(path: Path) -> bool:
    """Return whether a file is named like a list of a split's images, such as `val.txt`."""
    return path.suffix == ".txt" and (path.stem == "trainval" or parse_split(path.stem) is not None)


def split_of_id(key: str) -> Split | None:
    """Return the split that the first folder of an id names, or None."""
    folder, slash, _ = key.partition("/")
    return parse_split(folder) if slash else None


def pairing_key(key: str) -> str:
    """Reduce an id to what an image and its labels share: no case, no separators, and no words such as "mask"."""
    without_roles = _ROLE_WORD.sub(" ", normalize_name(key).lower())
    return " ".join(re.findall(r"[^\W_]+", without_roles))


class ImageIndex:
    """Looks up image ids by the names in a split list or a captions file: stems, or paths from any machine."""

    def __init__(self, images: Mapping[str, Path]) -> None:
        self._by_stem = defaultdict[str, FilesById](dict)
        for key, image in images.items():
            self._by_stem[normalize_name(image.stem)][key] = image

    def find(self, name: str, source: Path, split: Split | None = None) -> str | None:
        """Return the id of the named image, or None. Among equal stems the name's folders decide, and then `split`."""
        file = Path(normalize_name(name).replace("\\", "/"))
        stem = file.stem if is_raster(file) else file.name
        folders = file.parts[:-1]
        named_splits = [parse_split(folder) for folder in folders[-2:] if parse_split(folder)]
        scores = {}
        for key, image in self._by_stem[stem].items():
            image_split = split_of_id(key)
            if named_splits and image_split not in (None, named_splits[-1]):
                continue
            shared_folders = len(set(folders) & set(image.parts))
            scores[key] = (shared_folders, split is not None and image_split == split)
        if not scores:
            return None
        best_score = max(scores.values())
        best = [key for key, score in scores.items() if score == best_score]
        if len(best) > 1:
            raise ZooError(
                f"{source}: {name} could be {format_list(best)}. Name its folder too, as in train/{file.name}."
            )
        return best[0]
