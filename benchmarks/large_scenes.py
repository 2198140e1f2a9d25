"""Speed, memory and accuracy of `zoo predict` on mosaics of the dlrsd test tiles.

    python benchmarks/large_scenes.py --data ucm [--model M] [--only speed borders memory accuracy extract]

The baseline is a plain fp32 PyTorch loop over the same windows with the same weights. It gets the easier job:
its pixels are in memory, and it neither blends nor writes. Run it on an idle machine.
"""

import argparse
import math
import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
import torch
from rasterio.windows import Window

import zoo
from zoo.core.info import NODATA
from zoo.data.datasets.pairs import Pair
from zoo.data.imagery.rasters import windows
from zoo.inference.tiling import Axis
from zoo.nn.devices import describe_device

TILE, BATCH, RESOLUTION = 256, 4, 0.3
BORDER = 8
"""Pixels on either side of a window's edge that count as its border."""
SHIFT = 128
"""A multiple of the network's coarsest stride, so that only the windows move."""
# The system's own count for a child starts from its parent's peak. This one needs Linux.
_MEASURED = "from zoo.cli import main; assert not main(); print(open('/proc/self/status').read())"


def read_test_tiles(data: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """The uint8 3×256×256 pixels and the labels of each tile that has that size."""
    module, tiles = zoo.DataModule(data, "dlrsd"), []
    for sample in module.samples["test"]:
        with Pair(sample, module.description) as pair:
            if pair.scene.shape == (TILE, TILE):
                pixels = (pair.scene.read()[0] * 255).round().astype(np.uint8)
                tiles.append((pixels, pair.labels(Window(0, 0, TILE, TILE))))
    return tiles


def write_mosaic(path: Path, tiles: list[tuple[np.ndarray, np.ndarray]], side: int) -> np.ndarray:
    """A compressed GeoTIFF of tiles that are drawn at random. Returns its labels."""
    random, truth = np.random.default_rng(0), np.empty((side, side), np.uint8)
    place = {"crs": "EPSG:32612", "transform": rasterio.Affine(RESOLUTION, 0, 5e5, 0, -RESOLUTION, 5e6)}
    layout = {"dtype": "uint8", "tiled": True, "compress": "deflate", "zlevel": 1, "bigtiff": "if_safer"}
    with rasterio.open(path, "w", "GTiff", side, side, 3, **layout, **place) as file:
        for window in windows(side, side, TILE):
            pixels, labels = (own[..., : window.height, : window.width] for own in tiles[random.integers(len(tiles))])
            file.write(pixels, window=window)
            truth[window.toslices()] = labels
    return truth


def window_starts(model: zoo.Segmenter, side: int) -> list[int]:
    return [start * model.stride for start in Axis(side, 1, TILE, TILE // 8, model.stride).starts]


@torch.inference_mode()
def baseline_seconds(model: zoo.Segmenter, scene: Path) -> float:
    with rasterio.open(scene) as file:
        pixels = torch.from_numpy(file.read())
    corners = list(product(window_starts(model, pixels.shape[1]), repeat=2))
    start = time.perf_counter()
    for first in range(0, len(corners), BATCH):
        model(torch.stack([pixels[:, y : y + TILE, x : x + TILE] for y, x in corners[first : first + BATCH]]) / 255)
    return time.perf_counter() - start


def speed(model: zoo.Segmenter, tiles: list, folder: Path, side: int) -> None:
    scene, small, output = folder / "scene.tif", folder / "small.tif", folder / "map.tif"
    write_mosaic(small, tiles, 2048)
    model.predict(small, output, overwrite=True)  # start-up: whatever is compiled once
    write_mosaic(scene, tiles, side)
    baseline = baseline_seconds(model, scene)
    print(f"{side}² pixels. Baseline: {baseline:.1f} s")
    for runtime in ("torch", "auto"):
        start = time.perf_counter()
        model.predict(scene, output, overwrite=True, runtime=runtime)
        seconds = time.perf_counter() - start
        print(f"--runtime {runtime}: {seconds:.1f} s, {baseline / seconds:.2f}×, {side**2 / seconds / 1e6:.2f} Mpx/s")


def at_borders(model: zoo.Segmenter, side: int) -> np.ndarray:
    starts, near = window_starts(model, side), np.zeros(side, bool)
    for edge in (*starts[1:], *(start + TILE for start in starts[:-1])):
        near[edge - BORDER : edge + BORDER] = True
    return near[:, None] | near


def borders(model: zoo.Segmenter, tiles: list, folder: Path, side: int) -> None:
    """Some pixels are harder than others, above all those at the mosaic's own seams.

    So the scene is also mapped without its first rows and columns, which lays the windows elsewhere, and a pixel is
    compared with itself.
    """
    truth = write_mosaic(folder / "scene.tif", tiles, side)[SHIFT:, SHIFT:]
    with rasterio.open(folder / "scene.tif") as file:
        pixels = file.read().transpose(1, 2, 0)
    wrong, near = [], []
    for cut in (0, SHIFT):
        shared = np.s_[SHIFT - cut :, SHIFT - cut :]
        wrong.append(model.predict(pixels[cut:, cut:]).labels[shared] != truth)
        near.append(at_borders(model, side - cut)[shared])
    layouts, labelled = list(zip(wrong, near, strict=True)), truth != NODATA
    for name, counted in (("All pixels", labelled), ("The same pixels", labelled & (near[0] != near[1]))):
        along, elsewhere = (
            100 * np.concatenate([errors[counted & (border == wanted)] for errors, border in layouts]).mean()
            for wanted in (True, False)
        )
        print(f"{name}: {along:.2f}% wrong within {BORDER} of a window's edge, {elsewhere:.2f}% elsewhere")


def measure(words: list[str], folder: Path) -> tuple[float, float]:
    """The seconds and the peak GiB of a whole command."""
    start = time.perf_counter()
    status = subprocess.check_output([sys.executable, "-c", _MEASURED, *words, "--overwrite"], cwd=folder, text=True)
    return time.perf_counter() - start, int(status.partition("VmHWM:")[2].split()[0]) / 2**20


def extract(name: str, tiles: list, folder: Path, side: int) -> None:
    predicting = ["predict", "scene.tif", "--model", name, "-o", "map.tif"]
    extracting = ["extract", "building", "scene.tif", "--model", name, "-o", "buildings.gpkg"]
    small = round(side / math.sqrt(10))
    write_mosaic(folder / "scene.tif", tiles, small)
    measure(extracting, folder)  # start-up: whatever is compiled once
    print(f"{small}² pixels: zoo extract peaks at {measure(extracting, folder)[1]:.2f} GiB")
    write_mosaic(folder / "scene.tif", tiles, side)
    (mapped, _), (extracted, peak) = measure(predicting, folder), measure(extracting, folder)
    print(
        f"{side}² pixels: {peak:.2f} GiB and {extracted:.0f} s, {extracted / mapped:.2f}× zoo predict's {mapped:.0f} s"
    )


def memory(name: str, tiles: list, folder: Path, side: int) -> None:
    for own in (round(side / math.sqrt(10)), side):
        write_mosaic(folder / "scene.tif", tiles, own)
        words = ["predict", "scene.tif", "--model", name, "-o", "map.tif", "--polygons", "map.gpkg"]
        print(f"{own}² pixels, with polygons: a peak of {measure(words, folder)[1]:.2f} GiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder of UC Merced and DLRSD")
    parser.add_argument("--model", default="scattnet_v2:dlrsd")
    parser.add_argument("--only", nargs="+", default=["speed", "borders", "memory", "accuracy"])
    parser.add_argument("--side", type=int, default=8192, help="of the scene that is timed")
    parser.add_argument("--largest", type=int, default=20_000, help="the side at which memory is measured")
    args = parser.parse_args()

    model, tiles = zoo.load(args.model), read_test_tiles(args.data)
    print(f"{args.model}, {describe_device(torch.device('cpu'))}")
    name = str(Path(args.model).resolve()) if Path(args.model).exists() else args.model
    with TemporaryDirectory() as folder:
        if "speed" in args.only:
            speed(model, tiles, Path(folder), args.side)
        if "borders" in args.only:
            borders(model, tiles, Path(folder), args.side // 2)
        if "memory" in args.only:
            memory(name, tiles, Path(folder), args.largest)
        if "extract" in args.only:
            extract(name, tiles, Path(folder), args.side)
    if "accuracy" in args.only:
        for precision in ("fp32", "int8"):
            print(f"Test mIoU in {precision}: {zoo.evaluate(model, args.data, precision=precision).miou:.2f}")


if __name__ == "__main__":
    main()
