import numpy as np
import pytest
from sklearn import mixture as sklearn_mixture

from zoo.ops.mixture import GaussianMixture


@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize(("dimensions", "components", "steps"), [(3, 20, 1), (3, 5, 10), (64, 3, 4), (1, 1, 2)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 5e-3)])
def test_em_is_scikit_learns(dimensions, components, steps, dtype, tolerance):
    rng = np.random.default_rng(dimensions + components)
    centres = rng.uniform(0.2, 0.8, (6, dimensions))
    points = centres[rng.integers(6, size=600)] + rng.normal(0, 0.06, (600, dimensions))
    first = GaussianMixture.initialize(points.T, components, 1e-3)
    start = {"weights_init": first.weights, "means_init": first.means, "precisions_init": 1 / first.variances}
    peer = sklearn_mixture.GaussianMixture(
        components, covariance_type="diag", reg_covar=1e-3, max_iter=steps, tol=0, **start
    )
    peer.fit(points)

    ours = GaussianMixture.fit(points.T.astype(dtype), components, steps, 1e-3)
    for found, expected in zip(ours, (peer.weights_, peer.means_, peer.covariances_), strict=True):
        np.testing.assert_allclose(found, expected, rtol=tolerance)
    others = rng.random((50, dimensions))
    densities = ours.log_density(others.T.astype(dtype))
    np.testing.assert_allclose(densities, peer.score_samples(others), rtol=tolerance, atol=tolerance)


def test_points_that_are_all_alike_give_a_finite_density():
    mixture = GaussianMixture.fit(np.ones((3, 40), np.float32), 5, 3, 1e-3)
    assert np.isfinite(mixture.log_density(np.eye(3, dtype=np.float32))).all()
