"""Measure how long fine-tuning waits for data, and its peak memory, on one set of scenes and on ten times as many.

    python benchmarks/finetune_loading.py [--side 6144] [--minutes 1] [--striped]

The scenes are compressed four-band 16-bit GeoTIFFs, made from the demo image. Run it on an idle machine.
"""

import argparse
import multiprocessing
import resource
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import lightning
import numpy as np
import rasterio
from rasterio.windows import Window
from scipy import ndimage

import zoo
from zoo.cli.demo import IMAGE
from zoo.geo.rasters import iter_windows
from zoo.geo.scene import Scene

PATCH = 512


class Stopwatch(lightning.Callback):
    """Waiting is all the time between one step and the next, which includes cropping and augmentation."""

    def __init__(self) -> None:
        self.waiting = self.stepping = self._mark = 0.0

    def _lap(self) -> float:
        before, self._mark = self._mark, time.perf_counter()
        return self._mark - before

    def on_train_epoch_start(self, *_: Any) -> None:
        self._lap()

    def on_train_batch_start(self, *_: Any) -> None:
        self.waiting += self._lap()

    def on_train_batch_end(self, *_: Any) -> None:
        self.stepping += self._lap()


def write_scene(folder: Path, side: int, tiled: bool) -> None:
    with Scene(IMAGE) as scene:
        colors = scene.read(Window(0, 0, PATCH, PATCH))[0]
    noise = np.random.default_rng(0).uniform(0, 16, (4, PATCH, PATCH))
    pixels = (4000 * colors[[0, 1, 2, 1]] + noise).astype(np.uint16)
    labels = np.digitize(ndimage.gaussian_filter(colors[1], 4), [0.35, 0.55]).astype(np.uint8)[None]
    place = {"crs": "EPSG:32612", "transform": rasterio.Affine(0.3, 0, 5e5, 0, -0.3, 5e6)}
    for kind, patch in (("images", pixels), ("masks", labels)):
        (folder / kind).mkdir(parents=True)
        layout = {"dtype": patch.dtype, "compress": "deflate", "tiled": tiled, **place}
        with rasterio.open(folder / kind / "0.tif", "w", "GTiff", side, side, len(patch), **layout) as file:
            for window in iter_windows(side, side, PATCH):
                file.write(patch[:, : window.height, : window.width], window=window)


def measure(data: Path, run: Path, minutes: float) -> tuple[float, float]:
    """The share of time spent waiting, and this process's peak memory in MB."""
    watch = Stopwatch()
    zoo.fit("finetune", data, run, minutes=minutes, trainer={"callbacks": [watch], "enable_progress_bar": False})
    return watch.waiting / (watch.waiting + watch.stepping), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=6144)
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--striped", action="store_true", help="store the scenes in strips, not tiles")
    args = parser.parse_args()

    with TemporaryDirectory() as temporary:
        data = Path(temporary, "data")
        write_scene(data, args.side, not args.striped)
        for scenes in (1, 10):
            for number in range(1, scenes):
                for kind in ("images", "masks"):
                    shutil.copy(data / kind / "0.tif", data / kind / f"{number}.tif")
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                share, peak = fresh.submit(measure, data, Path(temporary, f"run{scenes}"), args.minutes).result()
            print(f"{scenes:2} × {args.side}² pixels: {share:.1%} of the time waiting, peak memory {peak:,.0f} MB")


if __name__ == "__main__":
    main()
