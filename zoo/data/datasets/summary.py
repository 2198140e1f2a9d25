"""Telling the user what was found in a dataset."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from zoo.core.errors import some
from zoo.core.text import table
from zoo.data.datasets.description import Description, Split
from zoo.data.datasets.sources import Source
from zoo.data.imagery.scaling import describe_ranges
from zoo.data.labels.boxes.placing import describe_repairs
from zoo.data.loading.chips import Chips


def summarize_pseudo_labels(source: Source) -> str:
    labelled, unlabelled = len({sample.id for sample in source.samples["train"]}), len(source.unlabelled)
    return f"{source.description.name}: the teacher labels {unlabelled} images, and fills in the labels of {labelled}."


def summarize(description: Description, chips: Mapping[Split, Chips], notes: list[str]) -> str:
    """The imagery, each class's code and share in each split, and the notes on what was guessed."""
    totals = {split: own.counts.sum(axis=0) for split, own in chips.items()}
    images = [f"{len({sample.id for sample in own.samples})} {split}" for split, own in chips.items()]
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
    if any(own.boxes for own in chips.values()):
        counts = [f"{sum(len(box.labels) for box in own.boxes.values()):,} {split}" for split, own in chips.items()]
        repairs = {name: found for own in chips.values() for name, found in own.repairs.items()}
        facts.append(("boxes", ", ".join(counts) + describe_repairs(sum(repairs.values(), Counter[str]()))))
        notes = [*notes, "The shares are those of filled boxes, and validation scores the objects' extents by them."]
    if any(own.captions for own in chips.values()):
        counts = [f"{sum(map(len, own.captions.values())):,} {split}" for split, own in chips.items()]
        facts.append(("captions", ", ".join(counts)))
    facts += [(f"{name} stands for", ", ".join(words)) for name, words in description.stands_for.items()]
    codes = {index: str(value) for value, index in description.values.items()}
    in_masks = all(own.samples[0].has_mask for own in chips.values())
    rows = [("map value", "class", "in masks" * in_masks, *totals)]
    for index, label in enumerate(description.classes):
        shares = (f"{own[index] / max(own.sum(), 1):.2%}" for own in totals.values())
        rows.append((str(index), label.name, codes.get(index, str(label.color)) * in_masks, *shares))
    rows.append(("", "labelled pixels", "", *(f"{own.sum():,}" for own in totals.values())))
    absences = [
        f"The {split} split has no {some(np.array(description.class_names)[own == 0].tolist())}."
        for split, own in totals.items()
        if not own.all()
    ]
    parts = [
        table(facts, "<<"),
        table(rows, "><<" + ">" * len(totals)),
        "\n".join(f"note: {n}" for n in notes + absences),
    ]
    return "\n\n".join(filter(None, parts))
