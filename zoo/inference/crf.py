"""Refining a map with the dense CRF, block by block."""

import numpy as np
import torch
from rasterio.windows import Window

from zoo.nn.crf import DenseCRF

# From benchmarks/crf_settings.py on dlrsd. A little smoothing costs next to nothing there, and suits speckled imagery.
CRF_SETTINGS = {"appearance_weight": 4.0, "smoothness_weight": 1.0, "theta_alpha": 20.0, "theta_beta": 5.0}


class CRFRefiner:
    """Refines blocks on one shared lattice, each with a margin wide enough to hide the seams between them."""

    # In the scene's pixels.
    block_size = 512
    margin = 96

    def __init__(self, num_classes: int, device: str) -> None:
        self.crf = DenseCRF(num_classes, iterations=5, **CRF_SETTINGS).to(device)
        self._device = device

    @torch.inference_mode()
    def __call__(self, logits: np.ndarray, pixels: np.ndarray, valid: np.ndarray, window: Window) -> np.ndarray:
        """Refine the h×w×K logits of a window, given its C×h×w pixels and the h×w mask of the valid ones."""
        arrays = logits.transpose(2, 0, 1), pixels, valid
        batch = [torch.from_numpy(array)[None].to(self._device) for array in arrays]
        refined = self.crf(*batch, origin=(window.col_off, window.row_off))
        return refined[0].permute(1, 2, 0).contiguous().cpu().numpy()
