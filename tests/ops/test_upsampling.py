import numpy as np
import pytest
from scipy import ndimage

from zoo.ops.upsampling import upsample, upsample_labels


@pytest.mark.parametrize("seed", range(10))
def test_against_scipy(seed):
    random = np.random.default_rng(seed)
    cells = ndimage.gaussian_filter(random.normal(size=random.integers(1, 20, 3)), (1, 1, 0)).astype(np.float32)
    rows, columns = (random.uniform(0, side - 1, 40).round(seed % 3) for side in cells.shape[:2])
    places = np.meshgrid(rows, columns, np.arange(cells.shape[2]), indexing="ij")
    found = upsample(cells, rows, columns)
    np.testing.assert_allclose(found, ndimage.map_coordinates(cells, places, order=1), atol=1e-6)
    assert np.array_equal(upsample_labels(cells, rows, columns), found.argmax(axis=2))
