"""Groups of things that are linked."""

import numpy as np
from scipy import sparse


def linked_groups(links: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` things, the number of the group that N×2 `links` between them join it to."""
    # A matrix, as SciPy 1.11 answers wrongly for the 64-bit indices of a sparse array.
    matrix = sparse.csr_matrix((np.ones(len(links)), tuple(links.T)), (count, count))
    return sparse.csgraph.connected_components(matrix, directed=False)[1]
