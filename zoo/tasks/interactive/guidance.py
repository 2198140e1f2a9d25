"""Section 2.1.2: from marks to guidance maps. They are worked out on the CPU, whatever the network's device."""

from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from zoo.ops.geodesic import geodesic_distance, step_costs

SIGNS = (1, -1)
# The paper scales its maps to 0..1. Fixed scales keep them the same on a crop as on the whole image.
_FARTHEST_PIXELS, _TYPICAL_GEODESIC, _NEAR_PIXELS = 255, 1.0, 8


class Guidance(NamedTuple):
    """The distances to some marks, on a grid with one cell per `stride` pixels.

    Attributes:
        euclidean: To the positive and to the negative marks, each h×w, in pixels. `geodesic` is likewise.
    """

    costs: np.ndarray
    stride: int
    marks: np.ndarray
    euclidean: tuple[np.ndarray, ...]
    geodesic: tuple[np.ndarray, ...]

    @classmethod
    def blank(cls, image: Tensor, stride: int) -> "Guidance":
        """With no marks yet, for a C×H×W image in 0..1."""
        colors = F.avg_pool2d(image.detach().float(), stride, ceil_mode=True).permute(1, 2, 0).contiguous()
        far = (np.full(colors.shape[:2], np.inf, np.float32),) * len(SIGNS)
        return cls(step_costs(colors.cpu().numpy()), stride, np.zeros(colors.shape[:2], np.int8), far, far)

    def given(self, marks: np.ndarray) -> "Guidance":
        """For these h×w marks. What they have in common with the present ones is not worked out again."""
        euclidean, geodesic = list(self.euclidean), list(self.geodesic)
        for index, sign in enumerate(SIGNS):
            before, now = self.marks == sign, marks == sign
            if (before == now).all():
                continue
            nearest = self.stride * ndimage.distance_transform_edt(~now) if now.any() else np.full(now.shape, np.inf)
            euclidean[index] = nearest.astype(np.float32)
            seeds, known = (now, None) if (before & ~now).any() else (now & ~before, geodesic[index])
            geodesic[index] = geodesic_distance(self.costs, seeds, known)
        return self._replace(marks=marks, euclidean=tuple(euclidean), geodesic=tuple(geodesic))

    def maps(self, plain: bool = False) -> np.ndarray:
        """Float32 6×h×w in 0..1.

        The paper's four are relevance (equation 1), the geodesic distances to the positive and to the negative
        marks (equation 4), and the marks. Ours are the nearness to each kind, which is 1 just on its marks.
        With `plain`, the two Euclidean distances stand in for the paper's four.
        """
        euclidean = np.minimum(self.euclidean, _FARTHEST_PIXELS) / _FARTHEST_PIXELS
        geodesic = [1 - 1 / (1 + distance / _TYPICAL_GEODESIC) for distance in self.geodesic]
        nearness = [1 / (1 + (distance / _NEAR_PIXELS) ** 2) for distance in self.euclidean]
        papers = [*euclidean, *0 * euclidean] if plain else [1 - euclidean.mean(axis=0), *geodesic, self.marks != 0]
        return np.stack([*papers, *nearness], dtype=np.float32)


def coarsen(marks: np.ndarray, stride: int) -> np.ndarray:
    """H×W marks → ⌈H/stride⌉×⌈W/stride⌉ ones, by each cell's majority."""
    padded = np.pad(marks, [(0, -side % stride) for side in marks.shape]).astype(np.int16)
    return np.sign(sum(padded[row::stride, column::stride] for row, column in np.ndindex(stride, stride))).astype("i1")
