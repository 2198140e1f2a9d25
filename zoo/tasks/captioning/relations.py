"""Derive regions and relation captions from a mask, by the rule that `docs/msrin.md` states."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import label

from zoo.tasks.captioning.grammar import AND, WITH, Token
from zoo.utils.info import NODATA

CELL_SIZE = 8  # regions are found on a grid of such cells
SMOOTHING_SIGMA = 0.1  # as a fraction of the tile's side
# Fractions of the tile's area.
MIN_LABELLED_FRACTION = 0.5
MIN_REGION_FRACTION = 0.15
MIN_OBJECT_FRACTION = 0.02

MAX_OBJECTS_PER_SUBJECT = 3
MAX_TOUCHING_GAP = 2  # pixels
MIN_SURROUNDED_FRACTION = 0.75  # of an object's outline
MIN_CROSSED_FRACTION = 0.25  # of an object's area, on each of two sides


class Regions(NamedTuple):
    """A tile's regions: an H×W map of their `ids`, from 0 for the largest, and each region's class."""

    ids: np.ndarray
    classes: np.ndarray

    @classmethod
    def from_cells(cls, cells: np.ndarray, shape: tuple[int, ...]) -> "Regions":
        """Build regions from one class per cell of 8×8 pixels. Small components merge into the nearest region."""
        components = label(cells + 1, connectivity=1)
        areas = np.bincount(components.ravel())
        is_small = areas[components] < min(MIN_REGION_FRACTION * cells.size, areas.max())
        rows, columns = ndimage.distance_transform_edt(is_small, return_distances=False, return_indices=True)
        cells = cells[rows, columns]

        components = label(cells + 1) - 1
        _, first_cells, areas = np.unique(components, return_index=True, return_counts=True)
        largest_first = np.argsort(-areas, kind="stable")
        ranks = np.argsort(largest_first)
        ids = ranks[components].repeat(CELL_SIZE, axis=0).repeat(CELL_SIZE, axis=1)
        return cls(ids[: shape[0], : shape[1]], cells.ravel()[first_cells[largest_first]])


class Caption(NamedTuple):
    """A caption's tokens, and the bool H×W mask of each noun's object."""

    tokens: list[Token]
    objects: list[np.ndarray]


def derive_regions(labels: np.ndarray) -> Regions | None:
    """Give each pixel the most common class around it. Return None if most of the H×W labels are missing."""
    if np.count_nonzero(labels != NODATA) < MIN_LABELLED_FRACTION * labels.size:
        return None
    present = np.flatnonzero(np.bincount(labels.ravel())[:NODATA])
    padded = np.pad(labels, [(0, -side % CELL_SIZE) for side in labels.shape], mode="edge")
    rows, columns = (side // CELL_SIZE for side in padded.shape)
    blocks = padded.reshape(rows, CELL_SIZE, columns, CELL_SIZE).swapaxes(1, 2).reshape(rows, columns, -1)
    counts = np.stack([(blocks == class_index).sum(axis=2) for class_index in present]).astype(np.float32)
    sigma = SMOOTHING_SIGMA * math.sqrt(labels.size) / CELL_SIZE
    smoothed = ndimage.gaussian_filter(counts, (0, sigma, sigma))
    return Regions.from_cells(present[smoothed.argmax(axis=0)], labels.shape)


def derive_caption(labels: np.ndarray, regions: Regions) -> Caption:
    """Write a clause for each region: its main object, and that object's relation to each of the largest others."""
    tokens: list[Token] = []
    objects = []
    for region_id, main_class in enumerate(regions.classes.tolist()):
        in_region = regions.ids == region_id
        areas = np.bincount(labels[in_region], minlength=NODATA)[:NODATA]
        if not areas[main_class]:
            continue
        subject = in_region & (labels == main_class)
        if tokens:
            tokens.append(WITH)
        tokens.append(main_class)
        objects.append(subject)

        largest_first = np.argsort(-areas, kind="stable").tolist()
        min_area = MIN_OBJECT_FRACTION * labels.size
        other_classes = [index for index in largest_first if index != main_class and areas[index] >= min_area]
        last_relation = None
        for other_class in other_classes[:MAX_OBJECTS_PER_SUBJECT]:
            other = in_region & (labels == other_class)
            relation = classify_relation(subject, other, labels == main_class, labels == other_class)
            if last_relation is not None:
                tokens.append(AND)
            if relation != last_relation:
                tokens.append(relation)
            tokens.append(other_class)
            objects.append(other)
            last_relation = relation
    return Caption(tokens, objects)


def classify_relation(
    subject: np.ndarray, other: np.ndarray, subject_class: np.ndarray, other_class: np.ndarray
) -> str:
    """Return the relation of `subject` to `other`. All are bool H×W; the last two mask their classes in the tile."""
    if _surrounded_fraction(other, other_class, subject_class) >= MIN_SURROUNDED_FRACTION:
        return "surround"
    if _surrounded_fraction(subject, subject_class, other_class) >= MIN_SURROUNDED_FRACTION:
        return "surround_by"
    if not (ndimage.maximum_filter(subject, 2 * MAX_TOUCHING_GAP + 1) & other).any():
        return "near"
    # The subject's class cuts the tile into parts. Those that reach the tile's edge are its sides.
    parts, count = ndimage.label(~subject_class)
    sides = np.unique(np.concatenate([parts[0], parts[-1], parts[:, 0], parts[:, -1]]))
    fractions = np.bincount(parts[other], minlength=count + 1)[sides] / np.count_nonzero(other)
    return "cross" if np.count_nonzero(fractions >= MIN_CROSSED_FRACTION) >= 2 else "next_to"


def _surrounded_fraction(inner: np.ndarray, inner_class: np.ndarray, outer_class: np.ndarray) -> float:
    """Return the fraction of an object's outline that borders the outer class. The tile's edge counts as outline."""
    height, width = inner.shape
    not_inner = ~np.pad(inner_class, 1)
    outer = np.pad(outer_class, 1)
    outline = bordering = 0
    for top, left in ((0, 1), (2, 1), (1, 0), (1, 2)):
        neighbours = np.s_[top : top + height, left : left + width]
        outline += int(np.count_nonzero(inner & not_inner[neighbours]))
        bordering += int(np.count_nonzero(inner & outer[neighbours]))
    return bordering / max(outline, 1)
