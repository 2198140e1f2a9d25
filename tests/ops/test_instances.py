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
    confidences = split_by_heat(mask, heat, 0.5)
    pieces, count = ndimage.label(confidences > 0)
    is_kept = peaks >= 0.5
    assert count == is_kept.sum() == len(set(pieces[tuple(centres[is_kept].T)]) - {0})
    np.testing.assert_allclose(confidences[tuple(centres[is_kept].T)], peaks[is_kept], rtol=1e-5)
    assert not confidences[~mask].any()
    for centre, own in zip(centres[is_kept], distances[is_kept], strict=True):
        piece = pieces == pieces[tuple(centre)]
        assert (own[piece] <= distances[is_kept].min(axis=0)[piece] + 3).all()
        assert piece[own < 3].all()


def test_ripples_on_a_long_object_do_not_split_it():
    heat = np.exp(-((ROWS - 40) ** 2) / 8) * (0.8 + 0.05 * np.sin(COLUMNS / 2))
    assert len(find_cores(heat).confidences) == 1 + 1


def test_a_peak_that_the_mask_misses_is_kept_and_a_blob_with_no_peak_is_not():
    heat = np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 20) ** 2) / 12)
    mask = (ROWS > 60) & (COLUMNS > 60)
    confidences = split_by_heat(mask, heat, 0.5)
    assert confidences[20, 20] == 1
    assert not confidences[mask].any()
    assert not split_by_heat(mask, heat * 0.4, 0.5).any()
