import numpy as np
import pytest
from scipy import ndimage

from zoo.ops import upsampling, upsampling_kernels


@pytest.mark.parametrize("seed", range(10))
def test_against_scipy_and_the_kernels(seed, monkeypatch):
    monkeypatch.setattr(upsampling, "_kernels", lambda: None)
    random = np.random.default_rng(seed)
    cells = ndimage.gaussian_filter(random.normal(size=random.integers(1, 20, 3)), (1, 1, 0)).astype(np.float32)
    rows, columns = (random.uniform(0, side - 1, 40).round(seed % 3) for side in cells.shape[:2])
    places = np.meshgrid(rows, columns, np.arange(cells.shape[2]), indexing="ij")
    found = upsampling.upsample(cells, rows, columns)
    np.testing.assert_allclose(found, ndimage.map_coordinates(cells, places, order=1), atol=1e-6)
    assert np.array_equal(upsampling_kernels.upsample(cells, rows, columns), found)
    for module in (upsampling, upsampling_kernels):
        assert np.array_equal(module.upsample_labels(cells, rows, columns), found.argmax(axis=2))
