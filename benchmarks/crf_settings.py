"""Search the CRF's settings for a model, one at a time, by mIoU on validation chips.

    python benchmarks/crf_settings.py --model scattnet_v2:dlrsd --data ucm --dataset dlrsd

The CRF is the untrained Potts model. It refines the model's logits: for CRFAS, those before its own CRF.
"""

import argparse
from functools import cache
from typing import Any

import torch

import zoo
from zoo.metrics.confusion import ConfusionMatrix, score
from zoo.nn import DenseCRF

# The first value of each is where the search starts.
CHOICES: dict[str, list[Any]] = {
    "appearance_weight": [2, 0.5, 1, 4, 8],
    "theta_alpha": [20, 5, 10, 40, 80],
    "theta_beta": [13, 5, 25],
    "smoothness_weight": [1, 0, 3],
    "iterations": [5, 2, 3, 10],
}


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", required=True)
    parser.add_argument("--data", required=True)
    parser.add_argument("--dataset")
    parser.add_argument("--chips", type=int, default=100)
    args = parser.parse_args()

    model, data = zoo.load(args.model), zoo.DataModule(args.data, args.dataset, val_chips=args.chips)
    unary, classes = getattr(model, "unary", model), model.info.classes
    batches = [(unary(batch["image"]), batch["image"], batch["mask"].long()) for batch in data.val_dataloader()]

    @cache
    def miou(**settings: Any) -> float:
        crf, confusion = DenseCRF(len(classes), **settings), ConfusionMatrix(len(classes))
        for logits, images, masks in batches:
            confusion.update(crf(logits, images).max(dim=1).indices, masks)
        found = score(confusion.counts, classes).miou
        print(f"{found:.2f} with {settings}", flush=True)
        return found

    miou(iterations=0)
    best = {name: values[0] for name, values in CHOICES.items()}
    for name, values in CHOICES.items():
        best = max((best | {name: value} for value in values), key=lambda settings: miou(**settings))
    print(f"Best: {best}")


if __name__ == "__main__":
    main()
