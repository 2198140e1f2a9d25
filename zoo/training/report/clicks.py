"""The sections of a report on an interactive model."""

from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np
from matplotlib.figure import Figure

from zoo.data.loading.chips import Chips
from zoo.evaluation.clicks import score_clicks
from zoo.metrics.clicks import GOOD_IOU, corrective_clicks, iou, scored_objects
from zoo.nn.devices import choose_device
from zoo.plots.pictures import as_picture, image_tag
from zoo.plots.sheets import Panel, contact_sheet
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.session import Session
from zoo.tasks.interactive.trials import trials
from zoo.training.report.parts import Findings

_SAMPLES_SHOWN, _CLICKS_SHOWN = 6, (1, 3, 5)


def findings(model: InteractiveSegmenter, chips: Chips, numbers: list[int], device: str) -> Findings:
    tiles = [(pixels.numpy(), labels.numpy()) for pixels, labels in (chips.read(*chips.chips[n]) for n in numbers)]
    if not any(scored_objects(labels) for _, labels in tiles):
        return Findings("No object is of a size to score", {})
    scores, panels = score_clicks(model.to(choose_device(device)), tiles), list[Panel]()
    for pixels, selection, truth in islice(trials(model, tiles), 0, 2 * _SAMPLES_SHOWN, 2):
        panels += [("image", as_picture(pixels, model.info.bands)), ("truth", truth.view(np.uint8))]
        for clicks, mask in enumerate(corrective_clicks(Session(selection), truth, _CLICKS_SHOWN[-1]), 1):
            if clicks in _CLICKS_SHOWN:
                panels.append((f"click {clicks}: IoU {iou(truth, mask):.0f}", mask.view(np.uint8)))
    model.cpu()
    sheet = contact_sheet(panels, 2 + len(_CLICKS_SHOWN), model.info.classes, model.info.colors)
    sections = {
        "IoU by clicks": image_tag(plot_clicks({"": scores.iou_by_clicks}), "IoU by the number of clicks"),
        "Samples": image_tag(sheet, "Objects, and the masks after some clicks"),
    }
    return Findings(f"<b>NoC@85 {scores.noc85:.2f}</b>, and IoU {scores.marks_iou:.1f} with all marks,", sections)


def plot_clicks(curves: Mapping[str, Sequence[float]]) -> Figure:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker=".", label=name)
    axes.axhline(GOOD_IOU, color="0.5", linestyle=":")
    axes.set(xlabel="clicks", ylabel="mean IoU", xticks=[1, 3, 5, 10, 15, 20], ylim=(None, 100))
    axes.grid(alpha=0.3)
    if any(curves):
        axes.legend(frameon=False)
    return figure
