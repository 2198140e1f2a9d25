"""The sections of a report on an interactive model."""

from itertools import islice

import numpy as np

from zoo.data.loading.chips import Chips
from zoo.evaluation.clicks import score_clicks
from zoo.metrics.clicks import corrective_clicks, iou, scored_objects
from zoo.nn.devices import choose_device
from zoo.plots.charts import plot_clicks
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
    scores = score_clicks(model.to(choose_device(device)), tiles)
    panels: list[Panel] = []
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
