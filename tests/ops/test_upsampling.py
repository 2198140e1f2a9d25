import numpy as np
import pytest
from scipy import ndimage

from zoo.ops import upsampling


@pytest.mark.parametrize("seed", range(10))
def test_numpy_and_numba_agree_with_each_other_and_with_scipy(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    cells = ndimage.gaussian_filter(rng.normal(size=rng.integers(1, 20, 3)), (1, 1, 0)).astype(np.float32)
    rows, columns = (rng.uniform(0, side - 1, 40).round(seed % 3) for side in cells.shape[:2])
    positions = np.meshgrid(rows, columns, np.arange(cells.shape[2]), indexing="ij")
    expected = ndimage.map_coordinates(cells, positions, order=1)

    results = []
    for calls_before_compiling in (np.inf, 0):
        monkeypatch.setattr(upsampling, "CALLS_BEFORE_COMPILING", calls_before_compiling)
        logits = upsampling.upsample(cells, rows, columns)
        np.testing.assert_allclose(logits, expected, atol=1e-6)
        np.testing.assert_array_equal(upsampling.upsample_labels(cells, rows, columns), logits.argmax(axis=2))
        results.append(logits)
    np.testing.assert_array_equal(*results, strict=True)
