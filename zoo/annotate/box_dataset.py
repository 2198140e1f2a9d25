"""`zoo masks`: converting a dataset of boxes into a dataset of masks."""

import glob
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from zoo.annotate.box_masks import mask_blocks
from zoo.annotate.labels import LabelLayer, Region
from zoo.annotate.project import VALUE_FIELD, link_image
from zoo.data.datasets.description import FILE_NAME, UNLABELLED, DatasetConfig, as_model_reads, read_description
from zoo.data.datasets.discovery import discover
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample, Samples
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
from zoo.viz.overlays import BoxPreview, plot_box_previews
from zoo.viz.pictures import save_figure

OVERVIEW_FILE = "preview.png"
PREVIEWS_SHOWN = 6
# The keys of the old description that hold for the new dataset too.
COPIED_KEYS = {
    "name",
    "credit",
    "terms",
    "bands",
    "band_numbers",
    "value_range",
    "scale_offset",
    "nodata",
    "resolution",
}


def write_masks(model: ZooModel, root: Path, folder: Path, dataset: str | None = None, **overrides: Any) -> str:
    """Convert the box dataset at `root` into `folder`, which appears only once it is whole. Return a summary line."""
    with locked([folder / FILE_NAME], folder):
        if not is_empty(folder):
            raise ZooError(f"{folder}: is not empty. Choose a new folder.")
        # The folder's entries are moved one by one, since Windows cannot put a folder over an empty one.
        with writing(folder), staged(folder / FILE_NAME) as staged_file:
            stated = read_description(root, dataset).updated(**overrides, as_boxes=True)
            config, splits, _ = discover(root, stated, False)
            return _convert_dataset(model, config, splits, staged_file.parent)


def _convert_dataset(model: ZooModel, config: DatasetConfig, splits: Samples, folder: Path) -> str:
    samples = {sample.id: replace(sample, region=None) for split in splits.values() for sample in split}
    stems = _unique_stems(samples)
    # The annotator needs the background first.
    order = sorted(range(len(config.classes)), key=lambda index: index != outside_label(config))
    new_values = np.full(NODATA + 1, NODATA, np.uint8)
    new_values[order] = range(len(order))
    info = ModelInfo(
        classes=[config.class_names[index] for index in order],
        colors=[config.display_colors[index] for index in order],
        bands=model.info.bands,
    )
    if set(info.bands) <= set(config.bands):
        reading_config = as_model_reads(config, model.info)
    else:  # choose the bands as `zoo predict` does
        reading_config = config.updated(bands=info.bands, band_numbers=None, value_range=None)

    num_boxes = 0
    repairs: Counter[str] = Counter()
    previews = []
    preview_interval = math.ceil(len(samples) / PREVIEWS_SHOWN)
    for index, sample in enumerate(progress(samples.values(), desc="Making masks", unit="image")):
        stem = stems[sample.id]
        link_image(sample.image, folder / "images" / (stem + copy_suffix(sample.image)))
        with small_gdal_cache(), Pair(sample, reading_config) as pair:
            if not reading_config.value_range:
                use_trained_range(pair.scene, model.info)
            preview = _convert_image(model, pair, folder, stem, info, new_values)
        num_boxes += len(preview.boxes.labels)
        repairs += pair.repairs
        if index % preview_interval == 0:
            previews.append(preview)
    save_figure(plot_box_previews(previews, info), folder / OVERVIEW_FILE)
    (folder / FILE_NAME).write_text(_converted_config(config, info, stems, splits).to_yaml(), encoding="utf-8")
    return f"{len(samples):,} image(s), {num_boxes:,} box(es){describe_repairs(repairs)}"


def _convert_image(
    model: ZooModel, pair: Pair, folder: Path, stem: str, info: ModelInfo, new_values: np.ndarray
) -> BoxPreview:
    """Write an image's mask, polygons and preview."""
    assert pair.boxes
    scene = pair.scene
    boxes = pair.boxes._replace(labels=new_values[pair.boxes.labels])
    regions: list[Region] = []
    preview = BoxPreview(stem, scene, boxes)
    (folder / "masks").mkdir(exist_ok=True)
    with class_map(folder / "masks" / f"{stem}.tif", scene, info) as write:
        for window, mask in mask_blocks(model, scene, boxes):
            _, filled_boxes = pair.read(window)
            labels = np.where(filled_boxes == NODATA, NODATA, mask).astype(np.uint8)
            write(labels[None], window)
            preview.add(window, labels)
            regions += [Region(polygon, value, "boxes") for polygon, value in trace(labels, labels != NODATA, window)]
    layer = LabelLayer(folder / "labels" / f"{stem}.gpkg", scene.georeference, dict(enumerate(info.classes)))
    layer.save(_dissolve_objects(regions), keep_empty=True)
    preview.save(folder / "previews" / f"{stem}.jpg", info)
    return preview


def _dissolve_objects(regions: list[Region]) -> list[Region]:
    """Merge the parts of objects that span blocks. The background stays in pieces, which are quicker to edit."""
    dissolved = [region for region in regions if region.value == 0]
    for value in {region.value for region in regions} - {0}:
        union = shapely.disjoint_subset_union_all([region.polygon for region in regions if region.value == value])
        dissolved += [Region(part, value, "boxes") for part in shapely.get_parts(union)]
    return dissolved


def _unique_stems(samples: dict[str, Sample]) -> dict[str, str]:
    """Name each sample's files for its image's stem or, if stems repeat, for its whole id."""
    by_stem = {sample_id: sample.image.stem for sample_id, sample in samples.items()}
    by_id = {sample_id: sample_id.replace("/", "_") for sample_id in samples}
    for stems in (by_stem, by_id):
        if len({stem.casefold() for stem in stems.values()}) == len(stems):
            return stems
    first = next(iter(samples.values()))
    raise ZooError(f"{first.image.parent}: holds names that differ only in case. Rename them.")


def _converted_config(old: DatasetConfig, info: ModelInfo, stems: dict[str, str], splits: Samples) -> DatasetConfig:
    """Describe the new dataset. Its labels are the polygons, not the masks, since the annotator edits those."""
    content = old.model_dump(include=COPIED_KEYS & old.model_fields_set)
    content["classes"] = [
        {"name": name, "value": value, "display": color}
        for value, (name, color) in enumerate(zip(info.classes, info.colors, strict=True))
    ]
    content |= {"masks": [], "field": VALUE_FIELD, "outside": UNLABELLED[0]}
    for split, samples in splits.items():
        patterns = {glob.escape(stems[sample.id]) for sample in samples if not sample.region}
        if split != "train" and patterns:
            content.setdefault("splits", {})[split] = sorted(patterns)
    if old.regions:
        content["regions"] = {
            split: {stems[sample_id]: box for sample_id, box in boxes.items() if sample_id in stems}
            for split, boxes in old.regions.items()
        }
    return DatasetConfig.parse(content, old.name)
