"""Clicks and boxes beside SAM 2.1 (Hiera tiny), on the same objects. It needs `pip install transformers`.

    python benchmarks/sam.py --data DIR [--methods agmsseg sam] [--record]     # DIR holds ucm/ and world/
    python benchmarks/sam.py --data DIR --only speed
    python benchmarks/sam.py --data DIR --only cars
    python benchmarks/sam.py --data DIR --methods agmsseg --no-clicks          # the leaderboard has those

SAM is used as its authors advise: for a first click, the mask that it rates best of three; later, its last logits too.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage

import zoo
from zoo.data.labels.shapes import boxes_from_mask
from zoo.data.reader import SampleReader
from zoo.evaluation.leaderboard import data_folder
from zoo.evaluation.protocols import Evaluation
from zoo.evaluation.records import RESULTS_FOLDER, make_record
from zoo.metrics.clicks import MAX_CLICKS, TARGET_IOU, iou, select_objects, simulate_clicks
from zoo.metrics.confusion import ConfusionMatrix, score
from zoo.ops.boxes import Boxes
from zoo.utils.progress import progress

SAM, SAM_TITLE = "facebook/sam2.1-hiera-tiny", "SAM 2.1, Hiera tiny"
SAM_SIDE = 1024
MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[:, :, None, None]
TIMED_IMAGES = 8
CAR_TILES, CARS_PER_TILE, MIN_CAR_PIXELS = 20, 3, 40


@cache
def load_sam() -> Any:
    from transformers import Sam2Model

    return Sam2Model.from_pretrained(SAM, use_kernels=False).eval()


class SamSession:
    """SAM on one uint8 H×W×3 image, with the methods of our own sessions."""

    @torch.inference_mode()
    def __init__(self, image: np.ndarray) -> None:
        self._shape = image.shape[:2]
        self._scale = torch.tensor([SAM_SIDE / side for side in self._shape[::-1]])
        pixels = F.interpolate(torch.from_numpy(image).permute(2, 0, 1)[None] / 255, SAM_SIDE, mode="bilinear")
        self._embeddings = load_sam().get_image_embeddings((pixels - MEAN) / STD)
        self.reset()

    def reset(self) -> None:
        self._clicks: list[tuple[float, float, int]] = []
        self._logits: torch.Tensor | None = None

    def click(self, x: int, y: int, positive: bool = True) -> np.ndarray:
        self._clicks.append((x + 0.5, y + 0.5, int(positive)))
        clicks = torch.tensor(self._clicks)[None, None]
        prompts = {"input_points": clicks[..., :2] * self._scale, "input_labels": clicks[..., 2].int()}
        return self._answer(**prompts, input_masks=self._logits, multimask_output=len(self._clicks) == 1)

    def box(self, *bounds: float) -> np.ndarray:
        return self._answer(
            input_boxes=torch.tensor([[bounds]]).float() * self._scale.repeat(2), multimask_output=False
        )

    @torch.inference_mode()
    def _answer(self, **prompts: Any) -> np.ndarray:
        outputs = load_sam()(image_embeddings=self._embeddings, **prompts)
        self._logits = outputs.pred_masks[:, 0, [int(outputs.iou_scores.argmax())]]
        return F.interpolate(self._logits, self._shape, mode="bilinear")[0, 0].numpy() > 0

    def labels(self, boxes: Boxes) -> np.ndarray:
        """Paint each box's mask, inside that box, with those of smaller boxes on top."""
        labels = np.zeros(self._shape, np.int64)
        for corners, (patch, label) in zip(boxes.corners, boxes.patches(self._shape), strict=True):
            labels[patch.slices][self.box(*corners[[0, 2]].ravel())[patch.slices] & patch.inside] = label
        return labels


@dataclass
class Tally:
    """For each tile with objects: their number, the clicks that they needed, and their IoU from boxes, all summed."""

    with_clicks: bool
    rows: list[np.ndarray] = field(default_factory=list)

    def add(self, session: Any, objects: list[np.ndarray]) -> None:
        if objects:
            clicks = sum(clicks_to_select(session, truth) for truth in objects) if self.with_clicks else 0
            self.rows.append(np.array([len(objects), clicks, sum(box_iou(session, truth) for truth in objects)]))


@dataclass
class MeanClicks:
    """What a record needs of the scores. SAM takes no scribbles, so it has no IoU with all marks."""

    counts: np.ndarray
    iou_by_clicks: tuple[float, ...] = ()

    def headline(self) -> dict[str, float]:
        return {"noc85": round(self.counts[1] / self.counts[0], 2)}


def clicks_to_select(session: Any, truth: np.ndarray) -> int:
    session.reset()
    masks = enumerate(simulate_clicks(session, truth, MAX_CLICKS), 1)
    return next((clicks for clicks, mask in masks if iou(truth, mask) >= TARGET_IOU), MAX_CLICKS)


def box_iou(session: Any, truth: np.ndarray) -> float:
    session.reset()
    rows, columns = ndimage.find_objects(truth.view(np.uint8))[0]
    return iou(truth, session.box(columns.start, rows.start, columns.stop, rows.stop))


def read(sample: Any, description: Any) -> tuple[np.ndarray, np.ndarray]:
    with SampleReader(sample, description) as pair:
        pixels, labels = pair.read()
    return np.ascontiguousarray((255 * pixels.transpose(1, 2, 0)).round(), np.uint8), labels


def compare_accuracy(method: str, dataset: str, args: argparse.Namespace) -> None:
    """Score clicks and boxes on a dataset. On dlrsd, also fill in all boxes of dlrsd_objects, on the same encodings."""
    folder = data_folder(args.data, dataset)
    data = zoo.DataModule(folder, dataset)
    boxed = zoo.DataModule(folder, "dlrsd_objects") if dataset == "dlrsd" else None
    boxed_samples = {sample.id: sample for sample in boxed.samples[args.split]} if boxed else {}
    confusion = ConfusionMatrix(len(boxed.classes) if boxed else 1)
    model: Any = None if method == "sam" else zoo.load(method)
    samples, tally = data.samples[args.split], Tally(not args.no_clicks)
    for sample in progress(samples, desc=f"{method} on {dataset}", unit="image"):
        image, labels = read(sample, data.description)
        session = cache(partial(model.session if model else SamSession, image))
        if objects := select_objects(labels):
            tally.add(session(), objects)
        if boxed:
            truth = read(boxed_samples[sample.id], boxed.description)[1]
            boxes, filled = boxes_from_mask(truth, 0), np.zeros_like(truth)
            if len(boxes.labels):
                filled = zoo.masks_from_boxes(image, *boxes, model=model) if model else session().labels(boxes)
            confusion.update(torch.from_numpy(filled).long(), torch.from_numpy(truth))

    count, clicks, from_boxes = np.sum(tally.rows, axis=0)
    needed = "" if args.no_clicks else f"NoC@85 {clicks / count:.2f}; "
    print(f"{method}, {count:.0f} objects of {dataset}: {needed}box IoU {from_boxes / count:.1f}")
    if boxed:
        print(f"{method}, dlrsd_objects: mIoU from boxes {score(confusion.counts, boxed.classes).miou:.1f}", flush=True)
    if args.record and not model:
        trial = Evaluation(
            SAM, None, "clicks", data.description, args.split, samples, {}, np.stack(tally.rows), MeanClicks
        )
        parameters = sum(map(torch.numel, load_sam().parameters()))
        record = make_record([trial], SAM_TITLE).model_copy(update={"parameters": parameters})
        record.write(RESULTS_FOLDER / record.file_name)


def compare_cars(args: argparse.Namespace) -> None:
    """Score clicks and boxes on random regions of cars, in random tiles of dlrsd."""
    data = zoo.DataModule(data_folder(args.data, "dlrsd"), "dlrsd")
    samples, rng, tiles = data.samples[args.split], np.random.default_rng(0), []
    for index in rng.permutation(len(samples)):
        image, labels = read(samples[index], data.description)
        regions, _ = ndimage.label(labels == data.classes.index("cars"))
        numbers = 1 + np.flatnonzero(np.bincount(regions.ravel())[1:] >= MIN_CAR_PIXELS)
        if len(numbers):
            tiles.append((image, [regions == number for number in rng.permutation(numbers)[:CARS_PER_TILE]]))
    for method in args.methods:
        open_image = SamSession if method == "sam" else cast(Any, zoo.load(method)).session
        tally = Tally(with_clicks=True)
        for image, cars in progress(tiles[:CAR_TILES], desc=f"{method} on cars", unit="image"):
            tally.add(open_image(image), cars)
        count, clicks, from_boxes = np.sum(tally.rows, axis=0)
        print(f"{method}, {count:.0f} cars: NoC@85 {clicks / count:.2f}; box IoU {from_boxes / count:.1f}", flush=True)


def compare_speed(args: argparse.Namespace) -> None:
    """Open each of some 512² images, and click once on its largest building. The methods take turns."""
    data = zoo.DataModule(args.data / "world" / "christchurch")
    openers: dict[str, Callable[[np.ndarray], Any]] = {
        method: SamSession if method == "sam" else cast(Any, zoo.load(method)).session for method in args.methods
    }
    seconds: dict[str, list[float]] = {method: [] for method in openers}
    for sample in data.samples["val"][: TIMED_IMAGES + 1]:
        image, labels = read(sample, data.description)
        row, column = np.unravel_index(ndimage.distance_transform_edt(labels == 1).argmax(), labels.shape)
        for method, open_image in openers.items():
            start = time.perf_counter()
            open_image(image).click(int(column), int(row))
            seconds[method].append(time.perf_counter() - start)
    medians = {method: np.median(times[1:]) for method, times in seconds.items()}  # the first warms up
    for method, median in medians.items():
        print(f"{method}: {median:.2f} s, {max(medians.values()) / median:.1f}× as fast as the slowest")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--methods", nargs="+", default=["agmsseg", "sam"], help="sam, or models that take boxes")
    parser.add_argument("--split", default="test")
    parser.add_argument("--only", nargs="+", default=["world_buildings", "dlrsd", "cars", "speed"])
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--no-clicks", action="store_true", help="score boxes alone")
    either.add_argument("--record", action="store_true", help="write SAM's rows of the leaderboard")
    args = parser.parse_args()
    for dataset in (part for part in args.only if part not in ("cars", "speed")):
        for method in args.methods:
            compare_accuracy(method, dataset, args)
    if "cars" in args.only:
        compare_cars(args)
    if "speed" in args.only:
        compare_speed(args)


if __name__ == "__main__":
    main()
