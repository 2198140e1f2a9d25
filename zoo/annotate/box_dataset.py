"""A dataset of boxes as a dataset of masks, in the annotator's form, so that they can be corrected."""

import glob
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from zoo.annotate.box_masks import mask_blocks
from zoo.annotate.labels import Labels, Region
from zoo.annotate.project import FIELD, link_image
from zoo.data.datasets.description import FILE_NAME, SPLITS, UNLABELLED, DatasetConfig, as_model_reads, read_description
from zoo.data.datasets.discovery import discover
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.data.labels.boxes import describe_repairs
from zoo.data.labels.classes import outside_label
from zoo.geo.rasters import small_gdal_cache
from zoo.geo.sources import copy_suffix
from zoo.geo.vectors.geometry import trace
from zoo.inference.outputs import class_map
from zoo.inference.scenes import use_trained_range
from zoo.tasks.base import ZooModel
from zoo.utils.errors import ZooError
from zoo.utils.files import staged, writing
from zoo.utils.info import NODATA, ModelInfo
from zoo.utils.locks import is_empty, locked
from zoo.utils.progress import progress
from zoo.viz.overlays import Preview, draw_overview

OVERVIEW_FILE = "preview.png"
_KEPT_KEYS = {"name", "credit", "terms", "bands", "band_numbers", "value_range", "scale_offset", "nodata", "resolution"}
_PREVIEWS_SHOWN = 6


def write_masks(model: ZooModel, root: Path, folder: Path, dataset: str | None = None, **overrides: Any) -> str:
    """Write the dataset, which appears only once it is whole, and return a line on what it holds."""
    with locked([folder / FILE_NAME], folder):
        if not is_empty(folder):
            raise ZooError(f"{folder}: is not empty. Choose a new folder.")
        # The folder's entries are moved one by one, since Windows cannot put a folder over an empty one.
        with writing(folder), staged(folder / FILE_NAME) as description_file:
            return _write_dataset(model, root, description_file.parent, dataset, overrides)


def _write_dataset(model: ZooModel, root: Path, folder: Path, dataset: str | None, overrides: dict[str, Any]) -> str:
    description, splits, _ = discover(root, read_description(root, dataset).updated(**overrides, as_boxes=True), False)
    samples = {sample.id: replace(sample, region=None) for split_samples in splits.values() for sample in split_samples}
    names = _file_names(samples)
    # The annotator wants the background first.
    order = sorted(range(len(description.classes)), key=lambda index: index != outside_label(description))
    info = ModelInfo(
        classes=[description.class_names[index] for index in order],
        colors=[description.display_colors[index] for index in order],
        bands=model.info.bands,
    )
    reading = _reading(description, model.info)
    values = np.full(NODATA + 1, NODATA, np.uint8)
    values[order] = range(len(order))

    count, repairs, previews = 0, Counter[str](), list[Preview]()
    preview_every = math.ceil(len(samples) / _PREVIEWS_SHOWN)
    for number, (key, sample) in enumerate(progress(samples.items(), desc="Making masks", unit="image")):
        link_image(sample.image, folder / "images" / (names[key] + copy_suffix(sample.image)))
        with small_gdal_cache(), Pair(sample, reading) as pair:
            if not reading.value_range:
                use_trained_range(pair.scene, model.info)
            preview = _write_one(model, pair, folder, names[key], info, values)
        count += len(preview.boxes.labels)
        repairs += pair.repairs
        if number % preview_every == 0:
            previews.append(preview)
    draw_overview(previews, info, folder / OVERVIEW_FILE)
    ids = {split: {sample.id for sample in splits[split] if not sample.region} for split in SPLITS}
    (folder / FILE_NAME).write_text(_description(description, info, names, ids).to_yaml(), encoding="utf-8")
    return f"{len(samples):,} image(s), {count:,} box(es){describe_repairs(repairs)}"


def _write_one(model: ZooModel, pair: Pair, folder: Path, name: str, info: ModelInfo, values: np.ndarray) -> Preview:
    assert pair.boxes
    scene = pair.scene
    boxes = pair.boxes._replace(labels=values[pair.boxes.labels])
    regions: list[Region] = []
    preview = Preview(name, scene, boxes)
    (folder / "masks").mkdir(exist_ok=True)
    with class_map(folder / "masks" / f"{name}.tif", scene, info) as write:
        for window, mask in mask_blocks(model, scene, boxes, 0):
            labels = np.where(pair.read(window)[1] == NODATA, NODATA, mask).astype(np.uint8)
            write(labels[None], window)
            preview.add(window, labels)
            regions += [Region(polygon, value, "boxes") for polygon, value in trace(labels, labels != NODATA, window)]
    labels_file = folder / "labels" / f"{name}.gpkg"
    Labels(labels_file, scene.georeference, dict(enumerate(info.classes))).save(_joined(regions), keep_empty=True)
    preview.save(folder / "previews" / f"{name}.jpg", info)
    return preview


def _joined(regions: list[Region]) -> list[Region]:
    """Merge the parts of objects that span blocks. The background stays in pieces, which are quicker to edit."""
    joined = [region for region in regions if not region.value]
    for value in {region.value for region in regions} - {0}:
        union = shapely.disjoint_subset_union_all([region.polygon for region in regions if region.value == value])
        joined += [Region(part, value, "boxes") for part in shapely.get_parts(union)]
    return joined


def _reading(description: DatasetConfig, info: ModelInfo) -> DatasetConfig:
    """Describe how to read the images for the model. Bands that the data lacks are chosen as in `zoo predict`."""
    if set(info.bands) <= set(description.bands):
        return as_model_reads(description, info)
    return description.updated(bands=info.bands, band_numbers=None, value_range=None)


def _file_names(samples: dict[str, Sample]) -> dict[str, str]:
    for names in (
        {key: sample.image.stem for key, sample in samples.items()},
        {key: key.replace("/", "_") for key in samples},
    ):
        if len({name.casefold() for name in names.values()}) == len(names):
            return names
    raise ZooError(f"{next(iter(samples.values())).image.parent}: holds names that differ only in case. Rename them.")


def _description(old: DatasetConfig, info: ModelInfo, names: dict[str, str], ids: dict[Any, set[str]]) -> DatasetConfig:
    """Describe the new dataset. Its labels are the polygons, not the masks, since the annotator edits those."""
    classes = zip(range(NODATA), info.classes, info.colors, strict=False)
    content = old.model_dump(include=_KEPT_KEYS & old.model_fields_set) | {
        "classes": [{"name": name, "value": value, "display": color} for value, name, color in classes],
        "masks": [],
        "field": FIELD,
        "outside": UNLABELLED[0],
    }
    if held := {split: sorted(glob.escape(names[key]) for key in ids[split]) for split in SPLITS[1:] if ids[split]}:
        content["splits"] = held
    if old.regions:
        content["regions"] = {
            split: {names[key]: box for key, box in boxes.items() if key in names}
            for split, boxes in old.regions.items()
        }
    return DatasetConfig.parse(content, old.name)
