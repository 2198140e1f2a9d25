import numpy as np
import pytest
from scipy.sparse import csgraph

from zoo.ops.geodesic import geodesic_distance, step_costs


def dijkstra(colors, seeds):
    places, flat = np.indices(seeds.shape).reshape(2, -1).T, colors.reshape(seeds.size, -1)
    adjacent = np.abs(places[:, None] - places).max(axis=2) == 1
    costs = np.where(adjacent, np.linalg.norm(flat[:, None] - flat, axis=2), np.inf)
    graph = csgraph.csgraph_from_dense(costs, null_value=np.inf)
    return csgraph.dijkstra(graph, indices=np.flatnonzero(seeds), min_only=True).reshape(seeds.shape)


@pytest.mark.parametrize("seed", range(12))
def test_equals_dijkstra_at_once_and_seed_by_seed(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, 24, 2)
    # Few levels make mazes of free steps, which a fixed number of sweeps gets wrong.
    colors = (random.integers(0, 2 + seed, (*shape, 1 + seed % 3)) / (1 + seed)).astype(np.float32)
    first, second = (np.arange(shape.prod()).reshape(shape) == random.integers(shape.prod()) for _ in range(2))
    costs, expected = step_costs(colors), dijkstra(colors, first | second)
    np.testing.assert_allclose(geodesic_distance(costs, first | second), expected, atol=1e-5)
    np.testing.assert_allclose(geodesic_distance(costs, second, geodesic_distance(costs, first)), expected, atol=1e-5)


def test_no_seed_is_infinitely_far():
    assert np.isinf(geodesic_distance(step_costs(np.zeros((3, 4, 3), np.float32)), np.zeros((3, 4), bool))).all()
