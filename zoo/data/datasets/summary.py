"""Telling the user what was found in a dataset."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from zoo.data.datasets.description import BACKGROUND, DatasetConfig, Split
from zoo.data.datasets.sources import Source
from zoo.data.labels.boxes import describe_repairs
from zoo.data.loading.chips import Chips
from zoo.geo.scaling import describe_ranges
from zoo.utils.errors import some
from zoo.utils.text import table


def summarize_pseudo_labels(source: Source) -> str:
    labelled, unlabelled = len({sample.id for sample in source.samples["train"]}), len(source.unlabelled)
    return f"{source.description.name}: the teacher labels {unlabelled} images, and fills in the labels of {labelled}."


def summarize(description: DatasetConfig, chips: Mapping[Split, Chips], notes: list[str]) -> str:
    """The imagery, each class's code and share in each split, and the notes on what was guessed."""
    totals = {split: chips[split].counts.sum(axis=0) for split in chips}
    images = [f"{len({sample.id for sample in chips[split].samples})} {split}" for split in chips]
    facts = [
        ("dataset", description.name),
        ("images", ", ".join(images)),
        ("bands", ", ".join(description.bands)),
        ("values", describe_ranges(description.ranges) if description.ranges else "by each image's bit depth"),
        ("pixel size", f"{description.resolution:g} m" if description.resolution else "unknown"),
        ("ignored", ", ".join(map(str, description.ignore)) or "nothing"),
    ]
    if description.field:
        facts.append(("class field", description.field))
    if description.line_width:
        widths = description.line_width if isinstance(description.line_width, dict) else {"": description.line_width}
        facts.append(("line width", ", ".join(f"{name} {width:g}".strip() for name, width in widths.items())))
    if any(chips[split].boxes for split in chips):
        counts = [f"{sum(len(box.labels) for box in chips[split].boxes.values()):,} {split}" for split in chips]
        repairs = {name: tally for split in chips for name, tally in chips[split].repairs.items()}
        facts.append(("boxes", ", ".join(counts) + describe_repairs(sum(repairs.values(), Counter[str]()))))
        notes = [*notes, "The shares are those of filled boxes, and validation scores the objects' extents by them."]
    if any(chips[split].captions for split in chips):
        counts = [f"{sum(map(len, chips[split].captions.values())):,} {split}" for split in chips]
        facts.append(("captions", ", ".join(counts)))
    facts += [(f"{name} stands for", ", ".join(words)) for name, words in description.stands_for.items()]
    codes = {index: str(value) for value, index in description.values.items()}
    in_masks = all(chips[split].samples[0].has_mask and not chips[split].samples[0].class_files for split in chips)
    rows = [("map value", "class", "in masks" if in_masks else "", *totals)]
    for index, label in enumerate(description.classes):
        shares = (f"{pixels[index] / max(pixels.sum(), 1):.2%}" for pixels in totals.values())
        code = codes.get(index, str(label.color)) if in_masks else ""
        rows.append((str(index), label.name, code, *shares))
    rows.append(("", "labelled pixels", "", *(f"{pixels.sum():,}" for pixels in totals.values())))
    absences = [
        f"The {split} split has no {some(np.array(description.class_names)[pixels == 0].tolist())}."
        for split, pixels in totals.items()
        if not pixels.all()
    ]
    parts = [
        table(facts, "<<"),
        table(rows, "><<" + ">" * len(totals)),
        "\n".join(f"note: {note}" for note in notes + absences),
    ]
    return "\n\n".join(filter(None, parts))


def missing_background(chips: Chips) -> str:
    """What is wrong if only things are labelled, and nothing around them. Else ""."""
    description, pixels = chips.description, chips.counts.sum(axis=0)
    if BACKGROUND not in description.class_names or chips.class_sets is not None or chips.boxes:
        return ""
    area = sum(window.height * window.width for _, window in chips.chips)
    if pixels[description.class_names.index(BACKGROUND)] or not 0 < pixels.sum() < 0.9 * area:
        return ""
    return (
        "No background is labelled, so a model learns to paint everything as one of the other classes, and its scores "
        "cannot show that. Label some background: in `zoo annotate`, finish a view and press B."
    )
