"""The text summary of a dataset that `zoo inspect` and `zoo fit` print."""

from collections import Counter
from collections.abc import Mapping

from zoo.data.chips import Chips, FileChips
from zoo.data.config import BACKGROUND, DatasetConfig, Split
from zoo.data.labels.shapes import format_repairs
from zoo.data.sources import Source
from zoo.geo.scaling import format_ranges
from zoo.utils.errors import format_list
from zoo.utils.text import format_table

MIN_LABELLED_SHARE = 0.9  # a dataset that is labelled this densely needs no background

ChipsBySplit = Mapping[Split, FileChips]


def summarize(source: Source, splits: ChipsBySplit) -> str:
    """Return a dataset's properties, each class's share of each split, and the notes on what was guessed."""
    description = source.description
    notes = list(source.notes)
    if any(chips.boxes for chips in splits.values()):
        notes.append("The shares are those of filled boxes, and validation scores the objects' extents by them.")
    for split, chips in splits.items():
        totals = chips.counts.sum(axis=0)
        absent = [name for name, total in zip(description.class_names, totals, strict=True) if not total]
        if absent:
            notes.append(f"The {split} split has no {format_list(absent)}.")
    sections = [_format_properties(description, splits), _format_classes(description, splits)]
    if notes:
        sections.append("\n".join(f"note: {note}" for note in notes))
    return "\n\n".join(sections)


def _format_properties(description: DatasetConfig, splits: ChipsBySplit) -> str:
    images = [f"{len({sample.id for sample in chips.samples})} {split}" for split, chips in splits.items()]
    rows = [
        ("dataset", description.name),
        ("images", ", ".join(images)),
        ("bands", ", ".join(description.bands)),
        ("values", format_ranges(description.ranges) if description.ranges else "by each image's bit depth"),
        ("pixel size", f"{description.resolution:g} m" if description.resolution else "unknown"),
        ("ignored", ", ".join(map(str, description.ignore)) or "nothing"),
    ]
    if description.field:
        rows.append(("class field", description.field))
    if description.line_width:
        widths = description.line_width if isinstance(description.line_width, dict) else {"": description.line_width}
        rows.append(("line width", ", ".join(f"{name} {width:g}".strip() for name, width in widths.items())))
    if any(chips.boxes for chips in splits.values()):
        counts = {split: sum(len(boxes.labels) for boxes in chips.boxes.values()) for split, chips in splits.items()}
        # An image with regions is in several splits, and counts once.
        by_image = {key: repairs for chips in splits.values() for key, repairs in chips.repairs.items()}
        rows.append(("boxes", _format_counts(counts) + format_repairs(sum(by_image.values(), Counter[str]()))))
    if any(chips.captions for chips in splits.values()):
        counts = {split: sum(map(len, chips.captions.values())) for split, chips in splits.items()}
        rows.append(("captions", _format_counts(counts)))
    rows += [(f"{name} stands for", ", ".join(terms)) for name, terms in description.stands_for.items()]
    return format_table(rows, "<<")


def _format_counts(counts: Mapping[Split, int]) -> str:
    return ", ".join(f"{count:,} {split}" for split, count in counts.items())


def _format_classes(description: DatasetConfig, splits: ChipsBySplit) -> str:
    totals = [chips.counts.sum(axis=0) for chips in splits.values()]
    first_samples = [chips.samples[0] for chips in splits.values()]
    has_codes = all(sample.has_mask and not sample.class_files for sample in first_samples)
    values = {index: value for value, index in description.values.items()}
    rows = [("map value", "class", "in masks" if has_codes else "", *splits)]
    for index, label in enumerate(description.classes):
        code = str(values.get(index, label.color)) if has_codes else ""
        shares = [f"{pixels[index] / max(pixels.sum(), 1):.2%}" for pixels in totals]
        rows.append((str(index), label.name, code, *shares))
    rows.append(("", "labelled pixels", "", *(f"{pixels.sum():,}" for pixels in totals)))
    return format_table(rows, "><<" + ">" * len(splits))


def summarize_pseudo_labels(source: Source) -> str:
    labelled = len({sample.id for sample in source.samples["train"]})
    unlabelled = len(source.unlabelled)
    return f"{source.description.name}: the teacher labels {unlabelled} images, and fills in the labels of {labelled}."


def background_warning(chips: Chips) -> str:
    """Return a warning if only objects are labelled and no background around them, or else ""."""
    names = chips.description.class_names
    if BACKGROUND not in names or chips.class_sets is not None or chips.boxes:
        return ""
    pixels = chips.counts.sum(axis=0)
    area = sum(window.height * window.width for _, window in chips.chips)
    is_sparse = 0 < pixels.sum() < MIN_LABELLED_SHARE * area
    if pixels[names.index(BACKGROUND)] or not is_sparse:
        return ""
    return (
        "No background is labelled, so a model learns to paint everything as one of the other classes, and its scores "
        "cannot show that. Label some background: in `zoo annotate`, finish a view and press B."
    )
