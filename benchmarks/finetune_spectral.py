"""Fine-tune on one small multispectral scene, beside the best threshold on NDVI, and score both on a second scene.

    python benchmarks/finetune_spectral.py [--minutes 2]

The scenes are made up: four noisy 16-bit bands under uneven light, with patches of vegetation that differ from the soil
mainly in the near infrared. So this tests that a run can use a new band, and says nothing of real imagery.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from rasterio import Affine
from scipy import ndimage

import zoo
from zoo.geo.gdal import open_dataset
from zoo.metrics.confusion import ConfusionMatrix, score

SIDE = 384
BANDS = ("blue", "green", "red", "nir")
CLASSES = ("soil", "vegetation")
SOIL, VEGETATION, NOISE = (900, 1100, 1200, 2000), (880, 1120, 1120, 2900), 250


def make_scene(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Uint16 4×H×W pixels, and bool H×W vegetation."""
    random = np.random.default_rng(seed)

    def field(sigma: float) -> np.ndarray:
        smooth = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), sigma)
        return smooth / smooth.std()

    vegetation = field(8) + 0.4 * field(2) > 0.5
    spectra = np.array([SOIL, VEGETATION])[vegetation.astype(int)].transpose(2, 0, 1)
    pixels = spectra * (1 + 0.1 * field(30)) + random.normal(0, NOISE, spectra.shape)
    return pixels.clip(1).astype(np.uint16), vegetation


def write(path: Path, bands: np.ndarray) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    place = {"crs": "EPSG:32633", "transform": Affine(10, 0, 500_000, 0, -10, 5_000_000)}
    with open_dataset(path, "w", height=SIDE, width=SIDE, count=len(bands), dtype=bands.dtype, **place) as raster:
        raster.write(bands)
        if len(bands) > 1:
            raster.descriptions = BANDS
    return path


def ndvi(pixels: np.ndarray) -> np.ndarray:
    red, nir = pixels[2:].astype(float)
    return (nir - red) / (nir + red)


def miou(found: np.ndarray, truth: np.ndarray) -> float:
    confusion = ConfusionMatrix(len(CLASSES))
    confusion.update(torch.from_numpy(found).long(), torch.from_numpy(truth).long())
    return score(confusion.counts, CLASSES).miou


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=2)
    args = parser.parse_args()
    (pixels, labels), (other, truth) = make_scene(0), make_scene(1)
    threshold = max(np.linspace(0, 1, 101), key=lambda value: miou(ndvi(pixels) > value, labels))
    print(f"NDVI over {threshold:.2f}: mIoU {miou(ndvi(other) > threshold, truth):.1f}")
    with TemporaryDirectory() as folder:
        write(Path(folder, "data", "images", "scene.tif"), pixels)
        write(Path(folder, "data", "masks", "scene.tif"), labels[None].astype(np.uint8))
        model = zoo.fit("finetune", Path(folder, "data"), Path(folder, "run"), minutes=args.minutes)
        found = model.predict(write(Path(folder, "other.tif"), other)).labels == 1
    print(f"finetune, {args.minutes:g} min: mIoU {miou(found, truth):.1f}")


if __name__ == "__main__":
    main()
