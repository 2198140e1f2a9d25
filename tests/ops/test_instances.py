import numpy as np
import pytest
from scipy import ndimage

from zoo.ops.instances import find_cores, split_by_heat

ROWS, COLUMNS = np.indices((90, 110))


def scatter(seed):
    """Returns centres at least 10 pixels apart, their peaks, the distance to each, and a heatmap of them."""
    rng = np.random.default_rng(seed)
    centres = []
    for centre in rng.integers(0, ROWS.shape, (40, 2)):
        if all(np.hypot(*(centre - other)) >= 10 for other in centres):
            centres.append(centre)
    peaks = rng.uniform(0.3, 1, len(centres))
    distances = np.array([np.hypot(ROWS - row, COLUMNS - column) for row, column in centres])
    heat = (peaks[:, None, None] * np.exp(-(distances**2) / 12)).max(axis=0)
    return np.array(centres), peaks, distances, heat.astype(np.float32)


@pytest.mark.parametrize("seed", range(8))
def test_each_peak_over_the_limit_becomes_one_piece_with_its_confidence(seed):
    centres, peaks, distances, heat = scatter(seed)
    mask = distances.min(axis=0) < 8
    confidences = split_by_heat(mask, 0.81 * mask, heat, 0.6)
    pieces, count = ndimage.label(confidences > 0)
    expected = 0.9 * np.sqrt(peaks)
    is_kept = expected >= 0.6
    assert count == is_kept.sum() == len(set(pieces[tuple(centres[is_kept].T)]) - {0})
    np.testing.assert_allclose(confidences[tuple(centres[is_kept].T)], expected[is_kept], rtol=1e-5)
    assert not confidences[~mask].any()
    for centre, own in zip(centres[is_kept], distances[is_kept], strict=True):
        piece = pieces == pieces[tuple(centre)]
        assert (own[piece] <= distances[is_kept].min(axis=0)[piece] + 3).all()
        assert piece[own < 3].all()


@pytest.mark.parametrize(("level", "ripple"), [(0.35, 0.02), (0.75, 0.25)])
def test_ripples_on_a_bus_and_dips_on_a_roof_do_not_split_it(level, ripple):
    heat = np.exp(-((ROWS - 40) ** 2) / 8) * (level + ripple * np.sin(COLUMNS / 2))
    assert len(find_cores(heat, np.ones_like(heat)).confidences) == 1 + 1


def test_an_object_needs_both_a_peak_and_the_maps_class():
    heat = sum(np.exp(-((ROWS - 20) ** 2 + (COLUMNS - column) ** 2) / 12) for column in (20, 80))
    mask = (COLUMNS > 60) & (abs(ROWS - 45) > 15)
    confidences = split_by_heat(mask, 1.0 * mask, heat, 0.5)
    assert confidences[[20, 20, 70], [80, 20, 80]] == pytest.approx([1, 0, 0], abs=1e-4)


@pytest.mark.parametrize("faintness", [10, 50])
def test_faint_peaks_count_where_all_are_faint_and_not_beside_clear_ones(faintness):
    centres, _, distances, heat = scatter(0)
    mask = distances.min(axis=0) < 6
    assert ndimage.label(split_by_heat(mask, 1.0 * mask, heat / faintness, 0.25))[1] == len(centres)
    is_faint = distances.argmin(axis=0) == 0
    confidences = split_by_heat(mask, 1.0 * mask, np.where(is_faint, heat / faintness, heat), 0.4)
    assert (confidences[tuple(centres.T)] > 0).tolist() == [False] + [True] * (len(centres) - 1)
