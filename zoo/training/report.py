"""A run's report: one HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from zoo.core.files import write_text
from zoo.core.info import NODATA, ModelInfo
from zoo.data.chips import Chips
from zoo.data.datamodule import DataModule
from zoo.inference.pictures import as_picture, save_figure
from zoo.inference.runtime import Runtime
from zoo.inference.sheets import Panel, contact_sheet
from zoo.metrics.confusion import Confusion, Scores, score
from zoo.models.segmenter import Segmenter
from zoo.nn.blocks import resize
from zoo.training.callbacks import Points

_SAMPLES_SHOWN = 4
_TRAINING_CHIPS = 32
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 64rem; margin: 2rem auto;
       padding: 0 1rem }
img { max-width: 100% } section, pre { overflow-x: auto } pre { background: #f5f5f5; padding: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4 } th:first-child { text-align: left }
i { display: inline-block; width: .8em; height: .8em; margin-right: .5em; border: 1px solid #777 }
"""


def write_report(path: Path, model: Segmenter, data: DataModule, points: Points, summary: str, device: str) -> None:
    """Score the model on the chips that the run validated on, or else on some that it trained on, and show it."""
    info, validated = model.info, bool(data.samples["val"])
    chips = data.chips("val" if validated else "train")
    numbers = chips.spread(data.settings.val_chips if validated else _TRAINING_CHIPS)
    runtime, total, accuracies = Runtime(model, device, "auto", tta=False), Confusion(len(info.classes)), {}
    for number in numbers:
        _, predicted, truth = _map_chip(runtime, chips, number)
        total.update(predicted, truth)
        accuracies[number] = 100 * int((predicted == truth).sum()) / max(int((truth != NODATA).sum()), 1)
    scores = score(total.counts, info.classes, data.description.unscored)

    # A sliver with a few labels is trivially best or worst.
    sizes = chips.counts[numbers].sum(axis=1)
    ranked = sorted(np.array(numbers)[sizes >= np.median(sizes) / 4].tolist(), key=accuracies.__getitem__)
    shown = min(_SAMPLES_SHOWN, -(-len(ranked) // 2))

    def samples(chosen: list[int]) -> str:
        panels = [panel for n in chosen for panel in _panels(runtime, chips, n, accuracies[n])]
        return _image(contact_sheet(panels, 6, info.classes, info.colors), "Images, truth and predictions")

    where = "validation chips" if validated else "chips that it was trained on, so expect less elsewhere"
    sections = {
        "Curves": _image(_curves(points), "Training loss and validation mIoU"),
        "Scores by class": _class_table(scores, info),
        "Confusion": "<p>Of each true class (row), the percentage given to each class (column).</p>"
        + _confusion_table(scores, info),
        "Best samples": samples(ranked[::-1][:shown]),
        "Worst samples": samples(ranked[:shown]),
        "Data": f"<pre>{escape(summary)}</pre>",
    }
    title = escape(f"{info.dataset}: {info.recipe}")
    origin = f", from {info.started_from}" if info.started_from else ""
    run = (
        f"The best model is that of minute {info.training_minutes}, on {info.hardware}, with seed {info.seed}{origin}."
    )
    page = [
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>',
        f"<p><b>mIoU {scores.miou:.1f}</b>, mean F1 {scores.mean_f1:.1f} and overall accuracy "
        f"{scores.overall_accuracy:.1f} on {len(numbers)} {where}.<br>{escape(run)}</p>",
        *(f"<section><h2>{heading}</h2>{body}</section>" for heading, body in sections.items()),
        "</html>\n",
    ]
    write_text(path, "\n".join(page))


def _map_chip(runtime: Runtime, chips: Chips, number: int) -> tuple[torch.Tensor, ...]:
    """A chip's C×h×w pixels, and its h×w predicted and true labels."""
    pixels, truth = chips.read(*chips.chips[number])
    logits = runtime(pixels[None])
    logits = resize(logits, [side * runtime.stride for side in logits.shape[-2:]])
    return pixels, logits[0, :, : truth.shape[0], : truth.shape[1]].max(dim=0).indices, truth


def _panels(runtime: Runtime, chips: Chips, number: int, accuracy: float) -> Iterator[Panel]:
    pixels, predicted, truth = map(np.asarray, _map_chip(runtime, chips, number))
    yield chips.name(number), as_picture(pixels, runtime.info.bands)
    yield "truth", truth
    yield f"prediction, {accuracy:.0f}% right", predicted


def _curves(points: Points) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, (key, title) in zip(
        figure.subplots(1, 2), {"loss": "Training loss", "val_miou": "Validation mIoU"}.items(), strict=True
    ):
        axes.plot(*np.reshape(points[key], (-1, 2)).T, marker="o" if len(points[key]) < 20 else "")
        axes.set(title=title, xlabel="step", xlim=(0, None))
        axes.grid(alpha=0.3)
    return figure


def _image(figure: Figure, text: str) -> str:
    picture = io.BytesIO()
    save_figure(figure, picture)
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _class_table(scores: Scores, info: ModelInfo) -> str:
    def cells(values: Iterable[float | None]) -> str:
        return "".join("<td>–</td>" if value is None else f"<td>{value:.1f}</td>" for value in values)

    rows = [f"{cells((c.iou, c.f1, c.precision, c.recall))}<td>{c.pixels:,}</td>" for c in scores.classes.values()]
    return _table(["IoU", "F1", "precision", "recall", "pixels"], rows, info)


def _confusion_table(scores: Scores, info: ModelInfo) -> str:
    def cell(share: float) -> str:
        return f'<td style="background:rgba(60,141,219,{0.8 * share:.2f})">{100 * share:.0f}</td>'

    rows = ["".join(cell(count / max(sum(row), 1)) for count in row) for row in scores.confusion]
    return _table(info.classes, rows, info)


def _table(headings: Sequence[str], rows: Sequence[str], info: ModelInfo) -> str:
    """A table with one row of cells, already in HTML, for each class."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in ("", *headings))
    body = "".join(
        f'<tr><th><i style="background:{color}"></i>{escape(name)}</th>{row}</tr>'
        for name, color, row in zip(info.classes, info.colors, rows, strict=True)
    )
    return f"<table><tr>{head}</tr>{body}</table>"
