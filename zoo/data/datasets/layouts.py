"""Finding a dataset's images and labels: where its description says, or where labelling tools leave them."""

import re
from pathlib import Path

from zoo.data.datasets.description import DatasetConfig, usual_places
from zoo.data.datasets.patterns import is_split_list, match_files, match_scenes, plain_name
from zoo.data.labels.formats import LAYER_SUFFIXES, LISTING_SUFFIXES, is_listing, listed_images
from zoo.data.labels.formats.csv_boxes import CSV_SUFFIXES
from zoo.data.labels.formats.yolo import DATA_FILES
from zoo.geo.rasters import SUFFIXES
from zoo.utils.errors import ZooError
from zoo.utils.text import normal_name

Files = dict[str, Path]
"""Id → file."""


def _places(*folders: str) -> list[str]:
    return [place for folder in folders for place in usual_places(folder)]


_BESIDE_IMAGES = ["obj_{split}_data/{name}", "{split}/{name}", "{name}"]
_OTHER_IMAGES = [*_places("JPEGImages", "img_dir"), *_BESIDE_IMAGES]
_VOC_MASKS = _places("SegmentationClass", "SegmentationClassPNG")
_OTHER_MASKS = [
    *_places("ann_dir", "annotations"),
    "{split}annot/{name}",
    "{split}/{name}_mask",
    "{name}_mask",
    *(place.replace("{name}", "{folder}/{name}") for place in _places("masks", "labels")),  # a folder for each class
]
_LISTING_FOLDERS = _places("labels", "labelTxt", "annotations", "Annotations")
# A table comes last, as it is often a summary of other files, or no labels at all.
_NOT_TABLES = LISTING_SUFFIXES - set(CSV_SUFFIXES)
_YOLO_FOLDERS = ("{role}/{{folder}}/{{name}}", "{{folder}}/{role}/{{name}}")
_COCO_EXTRAS = re.compile(r"(captions|person_keypoints|panoptic|stuff|image_info)_.*\.json")


def with_layout(root: Path, description: DatasetConfig) -> DatasetConfig:
    """Add the patterns of a tool's layout, if the description has none and the usual folders hold no labels."""
    if any(map(description.says, ("masks", "labels"))) or _masks_or_layers(root, description):
        return description
    boxes = _find_boxes(root, description, loose=True)
    if boxes and (description.says("boxes") or description.says("outlines")):
        return description
    listings = match_files(root, _LISTING_FOLDERS, _NOT_TABLES) if boxes else {}
    for pattern in [*_VOC_MASKS, *_OTHER_MASKS]:
        masks = match_files(root, [pattern], SUFFIXES | (LAYER_SUFFIXES - {".json", ".zip"}))
        if len(masks) > (0 if pattern in _VOC_MASKS else len(listings)):  # else they are previews of those
            # Pascal VOC has both: a run on boxes takes the drawn ones, and is scored against the masks.
            drawn = [*description.boxes, *_LISTING_FOLDERS] if boxes and description.as_boxes else None
            return description.updated(masks=pattern, **{"boxes": drawn} if drawn else {})
    if not description.says("images") and any((root / name).is_file() for name in DATA_FILES):
        for pattern in _YOLO_FOLDERS:  # its data.yaml may list folders of any name
            images, labels = pattern.format(role="images"), pattern.format(role="labels")
            if len(match_files(root, [labels], {".txt"})) > len(boxes):
                return description.updated(images=images, labels=labels)
    return description


def find_labels(root: Path, description: DatasetConfig) -> tuple[Files, bool]:
    """The label files, and whether they are of a kind or in a place that may hold boxes."""
    labels = _masks_or_layers(root, description)
    are_listings = bool(labels) and is_listing(next(iter(labels.values())))
    if description.as_boxes or are_listings or not labels:
        boxes = _find_boxes(root, description, loose=not labels)
        labels, are_listings = boxes or labels, are_listings or bool(boxes)
    if any(path.name.startswith("instances") for path in labels.values()):
        labels = {key: path for key, path in labels.items() if not _COCO_EXTRAS.fullmatch(path.name)}
    return labels, are_listings


def has_box_folder(root: Path, description: DatasetConfig) -> bool:
    return bool(_find_boxes(root, description, loose=False))


def find_images(root: Path, description: DatasetConfig, labels: Files, loose: bool) -> Files:
    """The images. With `loose`, also search the places where tools leave them."""
    patterns = description.images + (_OTHER_IMAGES if loose and not description.says("images") else [])
    label_files = set(labels.values())
    for pattern in patterns:
        files = match_files(root, [pattern], SUFFIXES, without=label_files)
        scenes = match_scenes(root, pattern, without=label_files)
        band_files = {key: path for key, path in files.items() if key not in scenes}
        if images := files if not scenes or (band_files and _any_labelled(band_files, labels)) else scenes:
            return images
    return {}


def _any_labelled(images: Files, labels: Files) -> bool:
    """Files that are named as bands are, and have labels of their own, are images."""
    names = set(map(plain_name, labels))
    stems = {stem for path in labels.values() for stem in listed_images(path) or ()}
    return any(plain_name(key) in names or normal_name(path.stem) in stems for key, path in images.items())


def _masks_or_layers(root: Path, description: DatasetConfig) -> Files:
    patterns = [*description.masks, *description.labels]
    files = match_files(root, patterns, SUFFIXES | LAYER_SUFFIXES)
    are_archives = all(path.suffix.lower() == ".zip" for path in files.values())
    return {} if files and are_archives and match_files(root, patterns, {".txt", ".xml"}) else files


def _find_boxes(root: Path, description: DatasetConfig, loose: bool) -> Files:
    """Find the box files. With `loose`, also search the folders where detection tools leave them."""
    files = match_files(root, description.boxes, _NOT_TABLES | LAYER_SUFFIXES)
    files = files or match_files(root, description.boxes, CSV_SUFFIXES)
    if files or not loose or description.says("boxes"):
        return files
    folders = [*description.labels, *_LISTING_FOLDERS] if description.says("labels") else _LISTING_FOLDERS
    files = match_files(root, folders, _NOT_TABLES) or match_files(root, _BESIDE_IMAGES, _NOT_TABLES)
    if any(not is_split_list(path) and is_listing(path) for path in files.values()):
        return files
    tables = match_files(root, folders, CSV_SUFFIXES)
    beside_images = {} if tables else match_files(root, _BESIDE_IMAGES, CSV_SUFFIXES)
    return tables or {key: path for key, path in beside_images.items() if _holds_boxes(path)} or files


def _holds_boxes(path: Path) -> bool:
    try:
        return bool(listed_images(path))
    except ZooError:
        return False
