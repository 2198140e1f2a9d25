"""Tiles that drive a network's layers over the range that real scenes do, with no dataset at hand."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from zoo.core.files import PACKAGE
from zoo.core.info import RGB

_TILES, _SIDE = 24, 256
_MOST_PATCHES = 30


def calibration_tiles(bands: Sequence[str]) -> np.ndarray:
    """Float32 N×C×H×W in 0..1: the demo image at many scales and tones, with patches for roofs, cars and water."""
    random, tiles = np.random.default_rng(0), []
    with Image.open(PACKAGE / "assets" / "demo.jpg") as demo:
        for number in range(_TILES):
            side = min(demo.size) * random.uniform(0.2, 1)
            x, y = random.uniform(0, np.subtract(demo.size, side))
            crop = np.asarray(demo.resize((_SIDE, _SIDE), box=(x, y, x + side, y + side))).transpose(2, 0, 1) / 255
            colors = [RGB.index(band) if band in RGB and number % 2 else random.integers(3) for band in bands]
            tile = np.rot90(crop, int(random.integers(4)), (1, 2))[colors]
            for _ in range(random.integers(_MOST_PATCHES)):
                (top, left), (height, width) = random.integers(_SIDE, size=2), random.integers(4, 60, 2)
                patch = tile[:, top : top + height, left : left + width]
                patch[:] = 0.3 * patch + random.uniform(-0.1, 0.8) + random.normal(0, 0.08, (len(bands), 1, 1))
            tiles.append((tile - tile.mean()) * random.uniform(0.7, 1.6) + random.uniform(0.3, 0.6))
    return np.clip(tiles, 0, 1).astype(np.float32)
