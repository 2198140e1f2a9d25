"""Masks from the boxes of dlrsd's objects: the paper's generator, each of our additions in turn, and GrabCut.

python benchmarks/box_masks.py --data ucm
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import cv2
import numpy as np
import torch

import zoo
from zoo.annotate.box_masks import GENERATOR_SETTINGS, compute_network_outputs
from zoo.data.labels.shapes import boxes_from_mask
from zoo.data.reader import SampleReader
from zoo.metrics.confusion import ConfusionMatrix, score
from zoo.ops.boxes import Boxes
from zoo.tasks.supervision.box_masks import generate_masks
from zoo.tasks.supervision.box_settings import PAPER_SETTINGS, GeneratorSettings

CONTEXT, LEAST_KEPT, GRABCUT_STEPS = 16, 0.15, 5
ADDITIONS = {
    "a ring of background": ["context"],
    "projected levels, few components": ["dimensions", "components"],
    "shape prior, smoothing, memory": ["shape", "blur", "memory"],
    "the network's prediction": ["prediction"],
    "tightness": ["tight"],
    "the CRF": ["crf"],
}
Method = Callable[[torch.Tensor, Boxes], np.ndarray]


def grabcut(images: torch.Tensor, boxes: Boxes) -> np.ndarray:
    """Box by box, with the filled box where it keeps too little, or has no background to go by."""
    image = (255 * images[0].permute(1, 2, 0)).round().byte().numpy()
    labels = np.zeros(image.shape[:2], np.int64)
    cv2.setRNGSeed(0)
    for corners, label in zip(*boxes, strict=True):
        (x0, y0), (x1, y1) = corners[[0, 2]].astype(int)
        around = np.s_[max(y0 - CONTEXT, 0) : y1 + CONTEXT, max(x0 - CONTEXT, 0) : x1 + CONTEXT]
        whole = np.full(labels.shape, cv2.GC_BGD, np.uint8)
        whole[y0:y1, x0:x1] = cv2.GC_PR_FGD
        state, inside = whole[around].copy(), whole[around] == cv2.GC_PR_FGD
        if np.count_nonzero(~inside) >= 5:
            mixtures = np.zeros((1, 65)), np.zeros((1, 65))
            cv2.grabCut(image[around].copy(), state, (0, 0, 0, 0), *mixtures, GRABCUT_STEPS, cv2.GC_INIT_WITH_MASK)
        kept = state == cv2.GC_PR_FGD
        labels[around][kept if kept.sum() >= LEAST_KEPT * inside.sum() else inside] = label
    return labels


def generated(model: Any, settings: GeneratorSettings, images: torch.Tensor, boxes: Boxes) -> np.ndarray:
    return generate_masks(images, [boxes], compute_network_outputs(model, images) if model else None, settings).labels(
        0
    )[0]


def methods(model: Any) -> dict[str, Method]:
    found: dict[str, Method] = {
        "filled boxes": lambda images, boxes: boxes.filled(images.shape[2:], 0),
        "GrabCut": grabcut,
        "the paper's, on the image alone": partial(generated, None, PAPER_SETTINGS),
        "the paper's": partial(generated, model, settings := PAPER_SETTINGS),
    }
    for name, keys in ADDITIONS.items():
        settings = settings.model_copy(update={key: getattr(GENERATOR_SETTINGS, key) for key in keys})
        found[f"+ {name}"] = partial(generated, model, settings)
    assert settings == GENERATOR_SETTINGS, "the last row is to be zoo.masks_from_boxes"
    return found | {"ours, on the image alone": partial(generated, None, GENERATOR_SETTINGS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--model", default="boxgmm")
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    data, tiles = zoo.DataModule(args.data, "dlrsd_objects"), []
    for sample in data.samples[args.split]:
        with SampleReader(sample, data.description) as pair:
            pixels, truth = pair.read()
        tiles.append((torch.from_numpy(pixels)[None], boxes_from_mask(truth, 0), torch.from_numpy(truth)))
    crowded = max(tiles, key=lambda tile: len(tile[1].labels))
    print(f"{len(tiles)} tiles; the most crowded has {len(crowded[1].labels)} boxes")
    for name, method in methods(zoo.load(args.model)).items():
        confusion = ConfusionMatrix(len(data.classes))
        for images, boxes, labels in tiles:
            confusion.update(torch.from_numpy(method(images, boxes)) if len(boxes.labels) else 0 * labels, labels)
        start = time.perf_counter()
        method(*crowded[:2])
        seconds = time.perf_counter() - start
        print(f"{name:36} mIoU {score(confusion.counts, data.classes).miou:.1f}; that tile {seconds:.2f} s", flush=True)


if __name__ == "__main__":
    main()
