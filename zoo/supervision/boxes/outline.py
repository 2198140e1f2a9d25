"""One object's mask, updated level by level (section 3.2.2 of the box paper, Niu 2021)."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from zoo.ops.boxes import Patch
from zoo.ops.mixture import Mixture
from zoo.supervision.boxes.levels import Level
from zoo.supervision.boxes.settings import GeneratorSettings

_EM_STEPS, _VARIANCE_FLOOR = 2, 2e-3
# A mixture needs this many cells for each component, and is fitted to no more than the second number.
_CELLS_PER_COMPONENT, _MAX_CELLS = 8, 512
# The log-likelihood ratio at which evidence begins to level off.
_CLEAR_RATIO = 2.0
_MIN_PEAK, _UNDECIDED = 0.5, 1e-3


def outline(
    corners: np.ndarray,
    levels: Sequence[Level],
    prior: tuple[Patch, np.ndarray],
    alike: Callable[[Patch], np.ndarray],
    settings: GeneratorSettings,
) -> np.ndarray:
    """The log-odds of a box's object.

    Args:
        prior: The box's patch of pixels, and the log-odds there before any level is seen. The result covers that patch.
        alike: Called with a patch, it says which cells lie in any box of this one's class.
    """
    pixels, odds = prior
    coarser: tuple[Patch, np.ndarray, np.ndarray] | None = None
    for (values, stride), components in zip(levels, settings.components[-len(levels) :], strict=True):
        margin = max(values.shape[1:]) * stride if settings.context is None else settings.context
        patch = Patch(corners, values.shape[1:], stride, margin)
        expected = resample(prior[1], pixels, patch)
        mask = patch.inside & (expected >= 0)
        if coarser:
            mask = patch.inside & (resample(coarser[1], coarser[0], patch) > 0.5)
            if mask.sum() < _CELLS_PER_COMPONENT:  # the object is lost, so it starts again
                mask, coarser = patch.inside, None
        background = ~mask if settings.context is None else ~mask & (patch.inside | ~alike(patch))
        if min(mask.sum(), background.sum()) < _CELLS_PER_COMPONENT:
            continue

        evidence = _evidence(values[:, patch.slices[0], patch.slices[1]], mask, background, patch.inside, components)
        evidence = ndimage.gaussian_filter(evidence, settings.blur, truncate=2) if settings.blur else evidence
        remembered = resample(coarser[2], coarser[0], patch) if coarser else 0
        total = evidence + settings.memory * remembered + expected
        wanted = patch.inside & (total > 0)
        mask = follow_boundary(mask, wanted) if coarser and settings.work_list else wanted
        coarser = patch, mask.astype(np.float32), evidence + remembered
        # Cells that the boundary never reached keep their class against the evidence, with log-odds near 0.
        odds = resample(np.where(mask == wanted, total, np.where(mask, _UNDECIDED, -_UNDECIDED)), patch, pixels)
    # Where nothing speaks either way, as in a box that leaves no background to fit, the mask stays the filled box.
    odds = np.where(odds == 0, np.float32(_UNDECIDED), odds)
    return tighten(odds, pixels) if settings.tight else odds


def _evidence(
    values: np.ndarray, mask: np.ndarray, background: np.ndarray, inside: np.ndarray, components: int
) -> np.ndarray:
    """The evidence for the object in the cells `inside`: -1 to 1, and above 0 where the paper's G_f(S) > G_b(S)."""
    densities, inside_values = [], values[:, inside]
    for region in (mask, background):
        rows, columns = np.nonzero(region)
        chosen = np.linspace(0, len(rows) - 1, min(len(rows), _MAX_CELLS)).astype(np.intp)
        count = min(components, len(chosen) // _CELLS_PER_COMPONENT)
        mixture = Mixture.fit(values[:, rows[chosen], columns[chosen]], count, _EM_STEPS, _VARIANCE_FLOOR)
        densities.append(mixture.log_density(inside_values))
    evidence = np.zeros(inside.shape, np.float32)
    evidence[inside] = np.tanh((densities[0] - densities[1]) / _CLEAR_RATIO)
    return evidence


def follow_boundary(mask: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Apply the work list of Figure 3: boundary cells take their `wanted` class, and each that flips adds its
    neighbours to the list. In any order, that flips exactly those wrong regions that touch the boundary.
    """
    boundary = np.zeros_like(mask)
    for marked, cells in ((boundary, mask), (boundary.T, mask.T)):
        differs = cells[1:] != cells[:-1]
        marked[1:] |= differs
        marked[:-1] |= differs
    regions, count = ndimage.label(mask != wanted)
    is_reached = np.zeros(count + 1, bool)
    is_reached[regions[boundary]] = True
    return np.where(is_reached[regions], wanted, mask)


def line_peaks(odds: np.ndarray, patch: Patch) -> list[tuple[np.ndarray, np.ndarray]]:
    """For both directions across a box, return each inside cell's line, and each line's peak odds (NaN if cut)."""
    directions = []
    for lines, is_whole in patch.lines():
        peaks = np.full(len(is_whole), -np.inf, odds.dtype)
        np.maximum.at(peaks, lines, odds[patch.inside])
        directions.append((lines, np.where(is_whole & (peaks > -np.inf), peaks, np.nan)))
    return directions


def tighten(odds: np.ndarray, patch: Patch) -> np.ndarray:
    """Raise the log-odds on each line across the box, until its likeliest pixels belong to the object."""
    raises = [np.fmax(_MIN_PEAK - peaks, 0)[lines] for lines, peaks in line_peaks(odds, patch)]
    raised = odds.copy()
    raised[patch.inside] += np.maximum(*raises)
    return raised


def resample(values: np.ndarray, source: Patch, target: Patch) -> np.ndarray:
    """Resample values bilinearly from one patch to another, repeating the source's edge beyond it."""
    scale = target.stride / source.stride
    offset = [
        (new.start + 0.5) * scale - 0.5 - old.start for new, old in zip(target.slices, source.slices, strict=True)
    ]
    if scale == 1:
        rows, columns = (
            np.arange(side) + round(shift) for side, shift in zip(target.inside.shape, offset, strict=True)
        )
        return values.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip")
    for axis, (side, start) in enumerate(zip(target.inside.shape, offset, strict=True)):
        positions = (np.arange(side, dtype=np.float32) * scale + start).clip(0, values.shape[axis] - 1)
        first = positions.astype(np.intp)
        low, high = (values.take(index, axis=axis, mode="clip") for index in (first, first + 1))
        values = low + (high - low) * np.expand_dims(positions % 1, 1 - axis)
    return values
