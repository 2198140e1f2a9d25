"""Speed, memory and accuracy of whole commands, start-up included, on mosaics of the dlrsd test tiles.

    python benchmarks/large_scenes.py --data ucm [--model M ...] [--only PART ...]

The peer is the bare fp32 forward pass of smp's U-Net with ResNet-50, on 512² tiles that do not overlap. As every tile
takes it as long, it is timed on a few, before and after each command. On a GPU both run there, and the peer takes
batches. Run it on an idle machine.
"""

import argparse
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import wait
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
import segmentation_models_pytorch as smp
import torch
from rasterio.windows import Window

import zoo
from zoo.data.reader import SampleReader
from zoo.geo.rasters import iter_windows
from zoo.geo.scene import Scene
from zoo.hub.catalog import open_model
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.nn.devices import choose_device, describe_device
from zoo.utils.info import NODATA

PARTS = ("start", "speed", "folder", "pipeline", "extract", "memory", "borders")
TILE, RESOLUTION = 256, 0.3
PEER_TILE, PEER_TILES, NETWORK_TILES, FOLDER_TILES = 512, 6, 64, 1000
ROUNDS = 3
BORDER = 8
"""Pixels on either side of a window's edge that count as its border."""
SHIFT = 128
"""A multiple of the network's coarsest stride, so that only the windows move."""
# The system's own count for a child starts from its parent's peak. This one needs Linux.
_MEASURED = "from zoo.cli import main; assert not main(); print(open('/proc/self/status').read())"
# Makes the network take no time: it answers the first batch of each shape, and then repeats that answer.
_INSTANT_NETWORK = """
from zoo.inference.runtime import Runtime
answers, run = {}, Runtime.__call__
Runtime.__call__ = lambda self, x: answers[x.shape] if x.shape in answers else answers.setdefault(x.shape, run(self, x))
"""
DEVICE = choose_device("auto")


def read_test_tiles(data: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """The uint8 3×256×256 pixels and the labels of each tile that has that size."""
    module, tiles = zoo.DataModule(data, "dlrsd"), []
    for sample in module.samples["test"]:
        with SampleReader(sample, module.description) as pair:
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
        for window in iter_windows(side, side, TILE):
            pixels, labels = (own[..., : window.height, : window.width] for own in tiles[random.integers(len(tiles))])
            file.write(pixels, window=window)
            truth[window.toslices()] = labels
    return truth


@torch.inference_mode()
def peer_seconds_per_pixel() -> float:
    network = smp.Unet("resnet50", encoder_weights=None, classes=8).eval().to(DEVICE)
    batch = torch.rand(1 if DEVICE.type == "cpu" else 16, 3, PEER_TILE, PEER_TILE, device=DEVICE)
    network(batch).sum().item()  # reading a value waits for a GPU
    seconds = timed(lambda: [network(batch).sum().item() for _ in range(PEER_TILES)])
    return seconds / (PEER_TILES * len(batch) * PEER_TILE**2)


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def start_up(name: str, tiles: list, folder: Path) -> None:
    write_mosaic(folder / "tile.tif", tiles, TILE)
    words = ["predict", "tile.tif", "--model", name, "-o", "map.tif"]
    importing = partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True)
    rounds = []
    for number in range(ROUNDS):
        empty_cache = {"TORCH_HOME": str(folder / f"cache-{number}")}
        first, second = (measure(words, folder, empty_cache)[0] for _ in range(2))
        rounds.append((first, second, timed(importing)))
    first, second, peer = np.median(rounds, axis=0)
    print(f"One tile, at the weights' first use: {first:.1f} s, {first / peer:.1f}× the {peer:.2f} s of `import torch`")
    print(f"One tile, cached: {second:.2f} s, {second / peer:.2f}×")


def network_seconds(name: str, scene: Path) -> float:
    """The time that the network alone takes for a scene's tiles, from a sample of them."""
    predictor = Predictor(open_model(name), PredictOptions())
    with predictor.open(scene, quiet=True) as opened:
        tiled = predictor.tile(opened)
        tiles = [tiled.read_tile(corner) for corner in tiled.corners[:NETWORK_TILES]]
    pixels = np.stack([tile for tile in tiles if tile is not None])
    batches = np.array_split(pixels, len(pixels) // predictor.runtime.default_batch_size(TILE))
    predictor.runtime(batches[0])
    seconds = timed(lambda: wait([predictor.runtime.submit(batch) for batch in batches]))
    return seconds / len(pixels) * len(tiled.corners)


def race(name: str, folder: Path, side: int, title: str, prelude: str = "") -> float:
    """Print and return the median seconds of `zoo predict`, which takes turns with the peer."""
    words = ["predict", "scene.tif", "--model", name, "-o", "map.tif"]
    peers, runs = [peer_seconds_per_pixel()], []
    for _ in range(ROUNDS):
        runs.append(measure(words, folder, prelude=prelude))
        peers.append(peer_seconds_per_pixel())
    (seconds, peak), peer = np.median(runs, axis=0), side**2 * np.median(peers)
    print(f"{title}: {seconds:.1f} s, {peer / seconds:.3g}× as fast as the peer's {peer:.1f} s; {peak:.2f} GiB")
    return seconds


def speed(name: str, tiles: list, folder: Path, side: int) -> float:
    """Return the seconds of `zoo predict`."""
    write_mosaic(folder / "scene.tif", tiles, side)
    network = network_seconds(name, folder / "scene.tif")  # this also compiles the model
    seconds = race(name, folder, side, f"{side}² pixels")
    print(f"The network alone: {network:.1f} s, {network / seconds:.0%} of that")
    return seconds


def many_tiles(name: str, tiles: list, folder: Path, scene_pixels_per_second: float) -> None:
    (folder / "tiles").mkdir(exist_ok=True)
    for number in range(FOLDER_TILES):
        write_mosaic(folder / "tiles" / f"{number}.tif", [tiles[number % len(tiles)]], TILE)
    seconds = measure(["predict", "tiles", "--model", name, "-o", f"maps-{Path(name).stem}/"], folder)[0]
    share = FOLDER_TILES * TILE**2 / seconds / scene_pixels_per_second
    print(f"{FOLDER_TILES:,} tiles: {seconds:.1f} s, {share:.0%} of the large scene's pixels a second")


def at_borders(model: zoo.Segmenter, side: int) -> np.ndarray:
    axis = Predictor(model, PredictOptions()).tile(Scene(np.zeros((side, side, 3), np.uint8), nodata="none")).rows
    starts, near = [start * model.stride for start in axis.starts], np.zeros(side, bool)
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


def measure(
    words: list[str], folder: Path, variables: dict[str, str] | None = None, prelude: str = ""
) -> tuple[float, float]:
    """The seconds and the peak GiB of a whole command."""
    start = time.perf_counter()
    command = [sys.executable, "-c", prelude + _MEASURED, *words, "--overwrite"]
    status = subprocess.check_output(command, cwd=folder, env=os.environ | (variables or {}), text=True)
    return time.perf_counter() - start, int(status.partition("VmHWM:")[2].split()[0]) / 2**20


def extract(name: str, tiles: list, folder: Path, side: int, mapping_seconds: float) -> None:
    words = ["extract", "building", "scene.tif", "--model", name, "-o", "buildings.gpkg"]
    small = round(side / math.sqrt(10))
    write_mosaic(folder / "scene.tif", tiles, small)
    print(f"{small}² pixels: zoo extract peaks at {measure(words, folder)[1]:.2f} GiB")  # and compiles its kernels
    write_mosaic(folder / "scene.tif", tiles, side)
    seconds, peak = measure(words, folder)
    print(f"{side}² pixels: {peak:.2f} GiB and {seconds:.0f} s, {seconds / mapping_seconds:.2f}× zoo predict's time")


def memory(name: str, tiles: list, folder: Path, side: int) -> None:
    write_mosaic(folder / "scene.tif", tiles, side)
    words = ["predict", "scene.tif", "--model", name, "-o", "map.tif", "--polygons", "map.gpkg"]
    print(f"{side}² pixels, with polygons: a peak of {measure(words, folder)[1]:.2f} GiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder of UC Merced and DLRSD")
    parser.add_argument("--model", nargs="+", default=["world_fast", "world"])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS[:3], help="borders needs DLRSD's classes")
    parser.add_argument("--side", type=int, default=8192, help="of the scene that is timed")
    parser.add_argument("--largest", type=int, default=20_000, help="the side at which memory is measured")
    args = parser.parse_args()

    tiles, parts = read_test_tiles(args.data), set(args.only)
    for model in args.model:
        print(f"{model}, {describe_device(DEVICE)}")
        name = str(Path(model).resolve()) if Path(model).exists() else model
        with TemporaryDirectory() as temporary:
            folder = Path(temporary)
            if "start" in parts:
                start_up(name, tiles, folder)
            if parts & {"speed", "folder", "pipeline", "extract"}:
                seconds = speed(name, tiles, folder, args.side)
            if "folder" in parts:
                many_tiles(name, tiles, folder, args.side**2 / seconds)
            if "pipeline" in parts:
                race(name, folder, args.side, "With a network that takes no time", _INSTANT_NETWORK)
            if "extract" in parts:
                extract(name, tiles, folder, args.side, seconds)
            if "memory" in parts:
                memory(name, tiles, folder, args.largest)
            if "borders" in parts:
                borders(zoo.load(name), tiles, folder, args.side // 2)


if __name__ == "__main__":
    main()
