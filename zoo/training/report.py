"""A run's `report.html`: curves, scores and samples. The markup is in `zoo/viz/templates/run*.html`."""

import math
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from rasterio.windows import Window

from zoo.data.chips import Chips
from zoo.data.config import Split
from zoo.data.datamodule import DataModule
from zoo.data.reader import SampleReader
from zoo.data.summary import background_warning
from zoo.evaluation.clicks import score_clicks
from zoo.evaluation.counts import ObjectComparer
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.inference.runtime import Runtime
from zoo.inference.torch_runtime import TorchRuntime
from zoo.metrics.clicks import iou, select_objects, simulate_clicks
from zoo.metrics.confusion import ConfusionMatrix, SetConfusionMatrix, fill_box_extents, score
from zoo.metrics.objects import ObjectCounts
from zoo.nn.blocks import resize
from zoo.nn.devices import choose_device
from zoo.tasks.base import ZooModel
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Session, iter_selection_targets
from zoo.training.callbacks import Curves
from zoo.utils.errors import format_list, warn
from zoo.utils.files import write_text
from zoo.utils.info import NODATA
from zoo.viz.objects import draw_matches
from zoo.viz.pictures import Panel, plot_contact_sheet, to_rgb_image
from zoo.viz.reports import plot_clicks, plot_training, render_page

MAX_TRAINING_CHIPS = 32
SAMPLES_SHOWN = 4
OBJECTS_SHOWN = 6
CLICKS_SHOWN = (1, 3, 5)
MAX_COUNTED_PIXELS, MAX_COUNTED_SIDE = 2**22, 2048
MIN_RECALL = 0.01  # below this, a class counts as never found


class Gallery(NamedTuple):
    """A section of samples: a figure with numbered images, and their names in that order."""

    heading: str
    sheet: Figure
    names: list[str]


def write_report(
    path: Path, model: ZooModel, datamodule: DataModule, curves: Curves, data_summary: str, device: str
) -> None:
    """Score the model on the run's validation chips, or else on some training chips, and write the page."""
    is_validated = bool(datamodule.samples["val"])
    chips = datamodule.chips("val" if is_validated else "train")
    indices = chips.select_chips(datamodule.settings.val_chips if is_validated else MAX_TRAINING_CHIPS)
    extent = f"{len(indices)} chips"
    missed_classes: list[str] = []
    score_curve = {"Validation mIoU": curves["val_miou"]}
    if isinstance(model, InteractiveSegmenter):
        template = "run_clicks.html"
        results = _click_results(model, chips, indices, device)
    elif model.info.objects and datamodule.object_classes:
        template = "run_objects.html"
        results, num_images = _object_results(model, datamodule, "val" if is_validated else "train", device)
        extent = f"{num_images} image(s)"
        score_curve = {"Validation F1": curves.get("val_overall", [])}
    else:
        template = "run_segmentation.html"
        results, missed_classes = _segmentation_results(model, chips, indices, device)

    warnings = []
    no_background = background_warning(datamodule.chips("train"))
    if missed_classes:
        message = (
            f"The model never finds {format_list(missed_classes)}, whatever its accuracy says. "
            "Label more of it, or train for longer."
        )
        warn(message)
        warnings.append(message)
    if no_background:
        warnings.append(no_background)
    page = render_page(
        template,
        info=model.info,
        warnings=warnings,
        is_validated=is_validated,
        extent=extent,
        curves=plot_training({"Training loss": curves["loss"], **score_curve}),
        data_summary=data_summary,
        **results,
    )
    write_text(path, page)


def _segmentation_results(
    model: ZooModel, chips: Chips, indices: list[int], device: str
) -> tuple[dict[str, Any], list[str]]:
    """Return the variables of `run_segmentation.html`, and the classes that the model never finds."""
    classes = model.info.classes
    runtime = TorchRuntime(model, device, "auto", tta=False)
    confusion = ConfusionMatrix(len(classes))
    set_confusion = SetConfusionMatrix()
    true_positives = torch.zeros(len(classes), dtype=torch.long)
    accuracies = {}
    for index in indices:
        _, predicted, truth = _predict_chip(runtime, chips, index)
        boxes = chips.boxes_of(index)
        if boxes:
            predicted = torch.from_numpy(fill_box_extents(predicted.numpy(), boxes))
        labelled = truth != NODATA
        if chips.class_sets is None:
            confusion.update(predicted, truth)
            is_correct = predicted[labelled] == truth[labelled]
        else:
            sample_index, _ = chips.chips[index]
            set_confusion.update(predicted, truth, chips.class_sets, chips.dataset_of(sample_index))
            is_correct = chips.class_sets[truth[labelled].long(), predicted[labelled]]
        true_positives += predicted[labelled][is_correct].bincount(minlength=len(classes))
        accuracies[index] = 100 * int(is_correct.sum()) / max(len(is_correct), 1)

    results: dict[str, Any] = {"scores": None, "galleries": _make_galleries(runtime, chips, accuracies)}
    if chips.class_sets is None:
        results["scores"] = score(confusion.counts, classes, chips.description.unscored)
        results["against_boxes"] = bool(chips.boxes)
    else:
        label_names = [" or ".join(np.array(classes)[members]) for members in chips.class_sets.numpy()]
        results["set_miou"] = set_confusion.headline()["miou"]
        results["set_rows"] = [
            (dataset, label_names[label], value)
            for dataset, ious in set_confusion.ious().items()
            for label, value in ious.items()
        ]
    true_pixels = chips.counts[indices].sum(axis=0)
    missed = [name for index, name in enumerate(classes) if true_positives[index] < MIN_RECALL * true_pixels[index]]
    return results, missed


def _predict_chip(runtime: Runtime, chips: Chips, index: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return a chip's C×h×w pixels, and its h×w predicted and true labels."""
    pixels, truth = chips.read_chip(index)
    logits = torch.from_numpy(runtime(pixels[None].numpy()))
    logits = resize(logits, [side * runtime.stride for side in logits.shape[-2:]])
    height, width = truth.shape
    return pixels, logits[0, :, :height, :width].max(dim=0).indices, truth


def _make_galleries(runtime: Runtime, chips: Chips, accuracies: dict[int, float]) -> list[Gallery]:
    """Plot the best and the worst chips by accuracy. No chip is shown as both."""
    ranked = sorted(_representative_chips(chips, list(accuracies)), key=lambda index: accuracies[index])
    count = min(SAMPLES_SHOWN, len(ranked) // 2)
    groups = {"Best samples": ranked[::-1][:count], "Worst samples": ranked[:count]} if count else {"Sample": ranked}
    info = runtime.info
    galleries = []
    for heading, indices in groups.items():
        panels: list[Panel] = []
        for number, index in enumerate(indices, 1):
            pixels, predicted, truth = map(np.asarray, _predict_chip(runtime, chips, index))
            panels.append((str(number), to_rgb_image(pixels, info.bands)))
            panels.append(("boxes" if chips.boxes else "truth", truth))
            panels.append((f"prediction, {accuracies[index]:.0f}% right", predicted))
        sheet = plot_contact_sheet(panels, 6, info.classes, info.colors, with_legend=False)
        galleries.append(Gallery(heading, sheet, [chips.name(index) for index in indices]))
    return galleries


def _representative_chips(chips: Chips, indices: list[int]) -> list[int]:
    """Leave out slivers, which show little, and chips with few labels, which are trivially best or worst."""
    windows = [chips.chips[index][1] for index in indices]
    sides = np.array([min(window.height, window.width) for window in windows])
    wide = np.array(indices)[sides >= sides.max() / 2]
    labelled_pixels = chips.counts[wide].sum(axis=1)
    return wide[labelled_pixels >= np.median(labelled_pixels) / 4].tolist()


def _object_results(model: ZooModel, datamodule: DataModule, split: Split, device: str) -> tuple[dict[str, Any], int]:
    """Return the variables of `run_objects.html`, and the number of images that they are from."""
    counts = dict.fromkeys(model.info.objects, ObjectCounts())
    views = []
    sources = [source for source in datamodule.sources if source.description.objects]
    for source in sources:
        options = PredictOptions(resolution=source.description.resolution, runtime="torch", device=device)
        comparer = ObjectComparer(Predictor(model, options), source.description)
        pixels_left = MAX_COUNTED_PIXELS // len(sources)
        for sample in source.samples[split]:
            with SampleReader(sample, source.description) as reader:
                height, width = np.minimum(reader.scene.shape, MAX_COUNTED_SIDE).tolist()
                reader.scene.restrict(reader.scene.file_window(Window(0, 0, width, height)))
                image = to_rgb_image(reader.scene.read()[0], model.info.bands)
                for comparison in comparer.compare(reader):
                    counts[comparison.name] += comparison.counts
                    views.append((sample, image, comparison))
            pixels_left -= height * width
            if pixels_left <= 0:
                break

    views.sort(key=lambda view: 2 * len(view[2].pairs) - len(view[2].truth) - len(view[2].predicted))
    shown = np.unique(np.linspace(0, len(views) - 1, OBJECTS_SHOWN).round().astype(int))
    rows = math.ceil(len(shown) / 3)
    sheet = Figure(figsize=(12, 4.4 * rows), layout="constrained")
    for position, (sample, image, comparison) in enumerate((views[index] for index in shown), 1):
        axes = sheet.add_subplot(rows, 3, position)
        draw_matches(axes, comparison.predicted, comparison.truth, comparison.pairs, image)
        axes.set_title(f"{comparison.name:.24} in {sample.image.name:.32}", fontsize=9, parse_math=False)
    results = {"counts": counts, "total": sum(counts.values(), ObjectCounts()), "sheet": sheet}
    return results, len({sample for sample, _, _ in views})


def _click_results(model: InteractiveSegmenter, chips: Chips, indices: list[int], device: str) -> dict[str, Any]:
    """Return the variables of `run_clicks.html`."""
    tiles = []
    for index in indices:
        image, labels = chips.read(*chips.chips[index])
        tiles.append((image.numpy(), labels.numpy()))
    if not any(select_objects(tile_labels) for _, tile_labels in tiles):
        return {"scores": None}

    model.to(choose_device(device))
    scores = score_clicks(model, tiles)
    panels: list[Panel] = []
    # A tile has up to two objects, so taking every second one shows more tiles.
    for pixels, selection, truth in islice(iter_selection_targets(model, tiles), 0, 2 * OBJECTS_SHOWN, 2):
        panels.append(("image", to_rgb_image(pixels, model.info.bands)))
        panels.append(("truth", truth.view(np.uint8)))
        for clicks, mask in enumerate(simulate_clicks(Session(selection), truth, max(CLICKS_SHOWN)), 1):
            if clicks in CLICKS_SHOWN:
                panels.append((f"click {clicks}: IoU {iou(truth, mask):.0f}", mask.view(np.uint8)))
    model.cpu()
    return {
        "scores": scores,
        "iou_curve": plot_clicks({"": scores.iou_by_clicks}),
        "sheet": plot_contact_sheet(panels, 2 + len(CLICKS_SHOWN), model.info.classes, model.info.colors),
    }
