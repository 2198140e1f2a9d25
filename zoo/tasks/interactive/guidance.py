"""Guidance maps, which encode a user's marks for the network (section 2.1.2 of the AGMSSeg paper).

They are computed on the CPU for any device.
"""

from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from zoo.ops.boxes import Patch
from zoo.ops.geodesic import geodesic_distance, step_costs

SIGNS = (1, -1)
NUM_BOX_MAPS = 3
# The paper scales each map to 0..1 by its maximum. Fixed scales give a crop the same values as the whole image.
MAX_DISTANCE_PIXELS = 255
NEARNESS_PIXELS = 8


class Guidance(NamedTuple):
    """The marks on one image and the distances to them, on an h×w grid with one cell per `stride` pixels.

    Attributes:
        costs: The h×w×8 colour differences between neighbouring cells, for the geodesic distance.
        marks: Int8 h×w: 1 on the object, -1 on the background, and 0 elsewhere.
        euclidean: Two h×w maps of the distance in pixels, to the positive and to the negative marks.
        geodesic: The same two maps for the geodesic distance.
        box: The 4×2 (x, y) corners of a box around the object, in pixels, if there is one.
    """

    costs: np.ndarray
    stride: int
    marks: np.ndarray
    euclidean: tuple[np.ndarray, ...]
    geodesic: tuple[np.ndarray, ...]
    box: np.ndarray | None = None

    @classmethod
    def from_image(cls, image: Tensor, stride: int) -> "Guidance":
        """Create the guidance for a C×H×W image in 0..1 that has no marks yet."""
        pooled = F.avg_pool2d(image.detach().float(), stride, ceil_mode=True)
        colors = pooled.permute(1, 2, 0).contiguous().cpu().numpy()
        marks = np.zeros(colors.shape[:2], np.int8)
        infinite = np.full(marks.shape, np.inf, np.float32)
        return cls(step_costs(colors), stride, marks, euclidean=(infinite, infinite), geodesic=(infinite, infinite))

    def with_marks(self, marks: np.ndarray) -> "Guidance":
        """Return the guidance for these h×w marks. Distances to marks that have not changed are reused."""
        euclidean, geodesic = list(self.euclidean), list(self.geodesic)
        for index, sign in enumerate(SIGNS):
            old, new = self.marks == sign, marks == sign
            if np.array_equal(old, new):
                continue
            if new.any():
                euclidean[index] = (self.stride * ndimage.distance_transform_edt(~new)).astype(np.float32)
            else:
                euclidean[index] = np.full(new.shape, np.inf, np.float32)
            if (old & ~new).any():  # a mark was removed, so the old distances no longer hold
                geodesic[index] = geodesic_distance(self.costs, new)
            else:
                geodesic[index] = geodesic_distance(self.costs, new & ~old, geodesic[index])
        return self._replace(marks=marks, euclidean=tuple(euclidean), geodesic=tuple(geodesic))

    def rotate_180(self) -> "Guidance":
        """Return the guidance for the image turned upside down."""
        width_and_height = self.stride * np.array(self.marks.shape[::-1])
        return self._replace(
            costs=np.flip(self.costs).copy(),  # reversing the last axis swaps each step with its opposite
            marks=np.flip(self.marks),
            euclidean=tuple(np.flip(distances) for distances in self.euclidean),
            geodesic=tuple(np.flip(distances) for distances in self.geodesic),
            box=None if self.box is None else width_and_height - self.box,
        )

    def maps(self, plain: bool = False) -> np.ndarray:
        """Return the six guidance maps, as float32 6×h×w in 0..1.

        The first four are the paper's: relevance (equation 1), the geodesic distances to the positive and to the
        negative marks (equation 4), and the marks. The last two are the nearness to the positive and to the negative
        marks, which is 1 only on a mark. With `plain`, the two Euclidean distances and zeros replace the first four.
        """
        euclidean = np.minimum(self.euclidean, MAX_DISTANCE_PIXELS) / MAX_DISTANCE_PIXELS
        nearness = [1 / (1 + (distances / NEARNESS_PIXELS) ** 2) for distances in self.euclidean]
        if plain:
            return np.stack([*euclidean, *np.zeros_like(euclidean), *nearness], dtype=np.float32)
        relevance = 1 - euclidean.mean(axis=0)
        geodesic = [1 - 1 / (1 + distances) for distances in self.geodesic]
        return np.stack([relevance, *geodesic, self.marks != 0, *nearness], dtype=np.float32)

    def box_maps(self) -> np.ndarray:
        """Return the box as float32 3×h×w maps in 0..1, or zeros if there is no box.

        The first map is the fraction of each cell that the box covers. The others are the smaller and the larger of
        a cell's centralities along the box's two axes, which are 0 on a side and 1 in the middle.
        """
        maps = np.zeros((NUM_BOX_MAPS, *self.marks.shape), np.float32)
        if self.box is None:
            return maps
        patch = Patch(self.box, self.marks.shape, self.stride)
        to_nearest_side = np.minimum(patch.box_coords, 1 - patch.box_coords)
        sides_in_cells = np.linalg.norm(self.box[[1, 3]] - self.box[0], axis=1)[:, None, None] / self.stride
        coverage = (to_nearest_side * sides_in_cells + 0.5).clip(0, 1).prod(axis=0)
        centrality = 2 * to_nearest_side.clip(min=0)
        rows, columns = patch.slices
        maps[:, rows, columns] = coverage, centrality.min(axis=0), centrality.max(axis=0) * coverage
        return maps


def downsample_marks(marks: np.ndarray, stride: int) -> np.ndarray:
    """Downsample H×W marks to ⌈H/stride⌉×⌈W/stride⌉, by the majority in each cell."""
    padded = np.pad(marks, [(0, -side % stride) for side in marks.shape]).astype(np.int16)
    votes = sum(padded[row::stride, column::stride] for row, column in np.ndindex(stride, stride))
    return np.sign(votes).astype(np.int8)
