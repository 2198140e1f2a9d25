"""Masks from boxes: for one scene of any size, or for a whole dataset, in the form that the annotator can correct."""

import glob
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import shapely
import torch
from rasterio.windows import Window, intersect

from zoo.annotate.labels import LabelLayer, Region
from zoo.annotate.project import VALUE_FIELD, link_image
from zoo.data.config import BACKGROUND, DESCRIPTION_FILE, UNLABELLED, DatasetConfig, adapt_to_model, read_description
from zoo.data.discovery import discover
from zoo.data.labels.classes import outside_index
from zoo.data.labels.shapes import clip_boxes, crop_boxes, format_repairs
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample, SamplesBySplit
from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import iter_windows, limit_gdal_cache, pad_window, window_slices
from zoo.geo.scene import Scene
from zoo.geo.sources import copy_suffix
from zoo.inference.outputs import class_map
from zoo.inference.scenes import use_trained_range
from zoo.nn.blocks import FeatureTap, eval_mode
from zoo.nn.devices import memory_format
from zoo.ops.boxes import Boxes, Patch
from zoo.tasks.base import ZooModel
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Stroke
from zoo.tasks.semantic import SemanticSegmenter
from zoo.tasks.supervision.box_masks import NetworkOutputs, generate_masks
from zoo.tasks.supervision.box_settings import GeneratorSettings
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import guarded_write, stage_file
from zoo.utils.info import NODATA, ModelInfo
from zoo.utils.locks import is_empty_folder, lock_outputs
from zoo.utils.progress import progress
from zoo.utils.system import check_array_size
from zoo.viz.overlays import BoxPreview, plot_box_previews
from zoo.viz.pictures import save_figure

GENERATOR_SETTINGS = GeneratorSettings(prediction=0.25, crf=True)
BLOCK_SIZE = 768
BLOCK_MARGIN = 128


def mask_for_scene(model: ZooModel, scene: Scene, boxes: Boxes) -> np.ndarray:
    """Return the H×W labels of the objects in a scene's boxes. See `zoo.masks_from_boxes`."""
    clipped, repairs = clip_boxes(boxes, scene.shape)
    if repairs:
        warn(f"{scene.name}: has {len(boxes.labels)} box(es){format_repairs(repairs)}.")
    dtype = np.min_scalar_type(boxes.labels.max(initial=1))
    check_array_size(scene.shape, dtype.itemsize, f"{scene.name}: its mask", "Write it to a file with `zoo masks`.")
    mask = np.zeros(scene.shape, dtype)
    for window, block_labels in mask_blocks(model, scene, clipped):
        mask[window.toslices()] = block_labels
    return mask


def parse_boxes(boxes: Any, labels: Any) -> Boxes:
    try:
        corners = _to_float_array(boxes)
        values = _to_float_array(labels)
    except (TypeError, ValueError):
        raise ZooError("The boxes and their labels are no arrays of numbers. Give N×4 and N numbers.") from None
    if not corners.size:
        corners = np.zeros((0, 4))
    if corners.shape[1:] not in ((4,), (4, 2)) or values.shape != corners.shape[:1] or not np.isfinite(corners).all():
        raise ZooError(
            f"Got boxes of shape {corners.shape} and labels of shape {values.shape}. Give N×4 finite (x0, y0, x1, y1) "
            "or N×4×2 corners, and N labels."
        )
    if corners.ndim == 2:
        is_inverted = (corners[:, 2:] < corners[:, :2]).any(axis=1)
        if is_inverted.any():
            raise ZooError(f"The box {corners[is_inverted][0].tolist()} ends before it starts. Give (x0, y0, x1, y1).")
    is_valid = (values >= 1) & (values < 2**31) & (values == values.round())
    if not is_valid.all():
        raise ZooError(f"A box has the label {values[~is_valid][0]:g}. Give whole numbers from 1 up: 0 is the outside.")
    return Boxes.from_array(corners, values)


def _to_float_array(array: Any) -> np.ndarray:
    return np.asarray(array.cpu() if torch.is_tensor(array) else array, float)


def mask_blocks(model: ZooModel, scene: Scene, boxes: Boxes) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield windows that cover the scene, each with its h×w labels, which are 0 outside the objects."""
    takes_prompts = isinstance(model, InteractiveSegmenter) and model.takes_boxes
    if not (takes_prompts or isinstance(model, SemanticSegmenter)):
        raise ZooError(f"{type(model).__name__}: takes no boxes, and maps no classes. Use agmsseg or boxgmm.")
    for window in progress(list(iter_windows(*scene.shape, BLOCK_SIZE)), desc="Outlining", unit="block"):
        if not len(crop_boxes(boxes, window).labels):
            yield window, np.zeros((window.height, window.width), int)
        elif isinstance(model, InteractiveSegmenter):
            yield window, _segment_by_prompts(model, scene, boxes, window)
        else:
            yield window, _segment_by_generator(cast(SemanticSegmenter, model), scene, boxes, window)


def _segment_by_prompts(model: InteractiveSegmenter, scene: Scene, boxes: Boxes, window: Window) -> np.ndarray:
    """Label a window by prompting a click model with each box that reaches into it."""
    labels = np.zeros((window.height, window.width), int)
    selection = Selection(model, scene)
    offset = np.array([window.col_off, window.row_off])
    for corners, label in zip(*crop_boxes(boxes, window), strict=True):
        selection.reset()
        with eval_mode(model):
            selection.add(Stroke.from_box(corners + offset, scene.shape))
        view, mask = selection.window_and_mask()
        if not mask.any():  # the box says that there is an object, so fill it
            patch = Patch(corners, labels.shape)
            labels[patch.slices][patch.inside] = label
        elif intersect(view, window):
            overlap = view.intersection(window)
            labels[window_slices(overlap, window)][mask[window_slices(overlap, view)]] = label
    return np.where(scene.valid(window), labels, 0)


def _segment_by_generator(model: SemanticSegmenter, scene: Scene, boxes: Boxes, window: Window) -> np.ndarray:
    """Label a window with the box paper's mask generator."""
    padded = pad_window(window, BLOCK_MARGIN, scene.shape)
    pixels, valid = scene.read(padded)
    images = torch.from_numpy(pixels)[None].to(model.mean)
    masks = generate_masks(
        images, [crop_boxes(boxes, padded)], compute_network_outputs(model, images), GENERATOR_SETTINGS
    )
    labels = np.where(valid, masks.labels(0)[0], 0)
    return labels[window_slices(window, padded)]


def compute_network_outputs(model: SemanticSegmenter, images: torch.Tensor) -> NetworkOutputs:
    """Compute the features and logits that the generator uses, from a model that need not know the boxes' classes."""
    with eval_mode(model), FeatureTap(model.network.encoder) as tap:
        logits = model.coarse_logits(images.contiguous(memory_format=memory_format(images.device)))
    background = model.info.classes.index(BACKGROUND) if BACKGROUND in model.info.classes else None
    return NetworkOutputs.from_model(model, images, tap.features, logits)._replace(
        has_box_classes=False, background=background
    )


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
    with lock_outputs([folder / DESCRIPTION_FILE], folder):
        if not is_empty_folder(folder):
            raise ZooError(f"{folder}: is not empty. Choose a new folder.")
        # The folder's entries are moved one by one, since Windows cannot put a folder over an empty one.
        with guarded_write(folder), stage_file(folder / DESCRIPTION_FILE) as staged_file:
            stated = read_description(root, dataset).updated(**overrides, as_boxes=True)
            config, splits, _ = discover(root, stated, False)
            return _convert_dataset(model, config, splits, staged_file.parent)


def _convert_dataset(model: ZooModel, config: DatasetConfig, splits: SamplesBySplit, folder: Path) -> str:
    samples = {sample.id: replace(sample, region=None) for split in splits.values() for sample in split}
    stems = _unique_stems(samples)
    # The annotator needs the background first.
    order = sorted(range(len(config.classes)), key=lambda index: index != outside_index(config))
    new_values = np.full(NODATA + 1, NODATA, np.uint8)
    new_values[order] = range(len(order))
    info = ModelInfo(
        classes=[config.class_names[index] for index in order],
        colors=[config.display_colors[index] for index in order],
        bands=model.info.bands,
    )
    if set(info.bands) <= set(config.bands):
        reading_config = adapt_to_model(config, model.info)
    else:  # choose the bands as `zoo predict` does
        reading_config = config.updated(bands=info.bands, band_numbers=None, value_range=None)

    num_boxes = 0
    repairs: Counter[str] = Counter()
    previews = []
    preview_interval = math.ceil(len(samples) / PREVIEWS_SHOWN)
    for index, sample in enumerate(progress(samples.values(), desc="Making masks", unit="image")):
        stem = stems[sample.id]
        link_image(sample.image, folder / "images" / (stem + copy_suffix(sample.image)))
        with limit_gdal_cache(), SampleReader(sample, reading_config) as pair:
            if not reading_config.value_range:
                use_trained_range(pair.scene, model.info)
            preview = _convert_image(model, pair, folder, stem, info, new_values)
        num_boxes += len(preview.boxes.labels)
        repairs += pair.repairs
        if index % preview_interval == 0:
            previews.append(preview)
    save_figure(plot_box_previews(previews, info), folder / OVERVIEW_FILE)
    (folder / DESCRIPTION_FILE).write_text(_converted_config(config, info, stems, splits).to_yaml(), encoding="utf-8")
    return f"{len(samples):,} image(s), {num_boxes:,} box(es){format_repairs(repairs)}"


def _convert_image(
    model: ZooModel, pair: SampleReader, folder: Path, stem: str, info: ModelInfo, new_values: np.ndarray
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
            regions += [
                Region(polygon, value, "boxes") for polygon, value in trace_regions(labels, labels != NODATA, window)
            ]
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


def _converted_config(
    old: DatasetConfig, info: ModelInfo, stems: dict[str, str], splits: SamplesBySplit
) -> DatasetConfig:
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
