"""Synthetic tiles for int8 calibration, which give a network's layers the range of values that real scenes do."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from zoo.core.files import PACKAGE
from zoo.core.info import RGB

_TILES, _SIDE = 24, 256
_MOST_PATCHES = 30


def calibration_tiles(bands: Sequence[str]) -> np.ndarray:
    """Float32 N×C×H×W tiles in 0..1: the demo image at many scales and tones, with patches for roofs, cars, water."""
    rng = np.random.default_rng(0)
    tiles = []
    with Image.open(PACKAGE / "assets" / "demo.jpg") as demo:
        for number in range(_TILES):
            side = min(demo.size) * rng.uniform(0.2, 1)
            x, y = rng.uniform(0, np.subtract(demo.size, side))
            crop = np.asarray(demo.resize((_SIDE, _SIDE), box=(x, y, x + side, y + side))).transpose(2, 0, 1) / 255
            colors = [RGB.index(band) if band in RGB and number % 2 else rng.integers(3) for band in bands]
            tile = np.rot90(crop, int(rng.integers(4)), (1, 2))[colors]
            for _ in range(rng.integers(_MOST_PATCHES)):
                (top, left), (height, width) = rng.integers(_SIDE, size=2), rng.integers(4, 60, 2)
                patch = tile[:, top : top + height, left : left + width]
                patch[:] = 0.3 * patch + rng.uniform(-0.1, 0.8) + rng.normal(0, 0.08, (len(bands), 1, 1))
            tiles.append((tile - tile.mean()) * rng.uniform(0.7, 1.6) + rng.uniform(0.3, 0.6))
    return np.clip(tiles, 0, 1).astype(np.float32)
