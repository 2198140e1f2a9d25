"""AGMSSeg beside OpenCV's GrabCut: clicks needed, and the time of a click at 512².

python benchmarks/clicks.py --data DIR --plot docs/pictures/clicks.png # DIR holds ucm/ and gid/
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import cv2
import numpy as np

import zoo
from zoo.evaluation.clicks import iter_labelled_tiles, score_clicks
from zoo.metrics.clicks import MAX_CLICKS, clicks_needed, iou, select_objects, simulate_clicks
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import LabelledTile
from zoo.viz.pictures import save_figure
from zoo.viz.reports import plot_clicks

DATASETS = {"dlrsd": "ucm", "gid": "gid"}
TIMED_SIDE, TIMED_TILES, TIMED_CLICKS = 512, 6, 5


class GrabCut:
    """Clicks are small discs of certain labels, and the first also seeds a wider disc of likely object."""

    def __init__(self, image: np.ndarray) -> None:
        self._image, self._labels = image, np.full(image.shape[:2], cv2.GC_PR_BGD, np.uint8)
        cv2.setRNGSeed(0)

    def click(self, x: int, y: int, positive: bool) -> np.ndarray:
        if not (self._labels == cv2.GC_FGD).any():
            cv2.circle(self._labels, (x, y), len(self._image) // 10, (cv2.GC_PR_FGD,), -1)
        cv2.circle(self._labels, (x, y), 5, (cv2.GC_FGD if positive else cv2.GC_BGD,), -1)
        if np.isin(self._labels, (cv2.GC_BGD, cv2.GC_PR_BGD)).any():
            colors = np.zeros((1, 65)), np.zeros((1, 65))
            cv2.grabCut(self._image, self._labels, (0, 0, 0, 0), *colors, 2, cv2.GC_INIT_WITH_MASK)
        return np.isin(self._labels, (cv2.GC_FGD, cv2.GC_PR_FGD))


class Timed:
    def __init__(self, session: Any, seconds: list[float]) -> None:
        self._session, self._seconds = session, seconds

    def click(self, *click: Any) -> np.ndarray:
        start = time.perf_counter()
        mask = self._session.click(*click)
        self._seconds.append(time.perf_counter() - start)
        return mask


def as_image(pixels: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((255 * pixels.transpose(1, 2, 0)).round(), np.uint8)


def compare_clicks(model: InteractiveSegmenter, name: str, tiles: Sequence[LabelledTile]) -> dict[str, list[float]]:
    curves = np.array(
        [
            [iou(truth, mask) for mask in simulate_clicks(GrabCut(as_image(pixels)), truth, MAX_CLICKS)]
            for pixels, labels in tiles
            for truth in select_objects(labels)
        ]
    )
    ours = score_clicks(model, tiles)
    print(f"{name}, {ours.objects} objects: NoC@85 {ours.noc85:.2f}; GrabCut {clicks_needed(curves):.2f}", flush=True)
    for title, scores in (("no CRF", ours), ("CRF", score_clicks(model, tiles, crf=True))):
        ious = ", ".join(f"{scores.iou_by_clicks[clicks - 1]:.1f}" for clicks in (1, 5, 20))
        print(
            f"  {title}: NoC@85 {scores.noc85:.2f}; IoU at 1, 5, 20 clicks {ious}; all marks {scores.marks_iou:.1f}",
            flush=True,
        )
    return {f"agmsseg, {name}": ours.iou_by_clicks, f"GrabCut, {name}": curves.mean(axis=0).tolist()}


def compare_speed(model: InteractiveSegmenter, tiles: Sequence[LabelledTile]) -> None:
    ours, theirs, encoding = list[float](), list[float](), list[float]()
    size = (TIMED_SIDE, TIMED_SIDE)
    for pixels, labels in tiles:
        image = cv2.resize(as_image(pixels), size, interpolation=cv2.INTER_CUBIC)
        for truth in select_objects(cv2.resize(labels, size, interpolation=cv2.INTER_NEAREST))[:1]:
            start = time.perf_counter()
            session = model.session(image)
            encoding.append(time.perf_counter() - start)
            for tool in (Timed(session, ours), Timed(GrabCut(image), theirs)):
                list(simulate_clicks(tool, truth, TIMED_CLICKS))
    click, peer = np.median(ours), np.median(theirs)
    print(f"a click: {click * 1e3:.0f} ms; GrabCut {peer * 1e3:.0f} ms; {peer / click:.1f}× as fast")
    print(f"encoding, once: {np.median(encoding):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", default="agmsseg")
    parser.add_argument("--split", default="test")
    parser.add_argument("--tiles", type=int, default=21, help="of each dataset, evenly spread: GrabCut is slow")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--only", choices=["clicks", "speed"])
    args = parser.parse_args()
    model = cast(InteractiveSegmenter, zoo.load(args.model))
    curves: dict[str, list[float]] = {}
    tiles = {}
    for name, folder in DATASETS.items():
        data = zoo.DataModule(args.data / folder, name)
        samples = data.samples[args.split]
        spread = [samples[index * len(samples) // args.tiles] for index in range(args.tiles)]
        tiles[name] = list(iter_labelled_tiles(spread, data.description))
        if args.only != "speed":
            curves |= compare_clicks(model, name, tiles[name])
    if args.only != "clicks":
        compare_speed(model, tiles["dlrsd"][:: max(args.tiles // TIMED_TILES, 1)])
    if args.plot and curves:
        save_figure(plot_clicks(curves), args.plot)


if __name__ == "__main__":
    main()
