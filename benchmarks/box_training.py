"""One network, for as many steps: on true masks, on masks that are made from boxes, and on filled boxes.

python benchmarks/box_training.py --data ucm -o runs/boxes --steps 1000
python benchmarks/box_training.py --data ucm --speed      # a step of the first two, in turns
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import zoo
from zoo.training.recipe import read_recipe

RECIPE = "boxgmm/dlrsd"
SOURCES: dict[str, dict[str, Any]] = {
    "masks": {"data.as_boxes": False},
    "boxes": {},
    "filled": {"boxes.masks": "filled"},
}
WARM_UP_STEPS, TIMED_STEPS = 3, 30


def compare_scores(data: str, output: Path, steps: int, sources: list[str], split: str) -> None:
    """A run that is there already carries on, so the sources may train in separate processes."""
    for name in sources:
        if not (output / name / "report.html").exists():
            settings: dict[str, Any] = SOURCES[name] | {"trainer.max_steps": steps}
            zoo.fit(RECIPE, data, output / name, resume=(output / name).exists(), **settings)
        print(f"{name}: {split} mIoU {zoo.evaluate(output / name, data, split=split).miou:.2f}", flush=True)


def compare_speed(data: str, source: str) -> None:
    """With trained weights, in the second stage, and with the reading of each batch."""
    plan, model = read_recipe(RECIPE, {})[1], zoo.load(source).train().to(memory_format=torch.channels_last)
    model.loss, model.box_supervision, model.progress_override = plan.loss, plan.boxes, 1.0
    model.log = lambda *_, **__: None  # type: ignore[method-assign]
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-6, fused=True)
    variants: list[dict[str, Any]] = [dict(plan.data) | {"as_boxes": own} for own in (False, True)]
    modules = [zoo.DataModule(data, **own) for own in variants]
    loaders, seconds = [iter(own.train_dataloader()) for own in modules], np.empty((WARM_UP_STEPS + TIMED_STEPS, 2))
    for step, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        optimizer.zero_grad()
        model.training_step(modules[index].on_after_batch_transfer(next(loaders[index]), 0), step).backward()
        optimizer.step()
        seconds[step, index] = time.perf_counter() - start
    masks, boxes = seconds[WARM_UP_STEPS:].mean(axis=0)
    print(f"a step on masks {masks:.2f} s, on boxes {boxes:.2f} s: {boxes / masks:.2f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/boxes"))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--sources", nargs="+", choices=list(SOURCES), default=list(SOURCES))
    parser.add_argument("--split", default="test")
    parser.add_argument("--speed", metavar="MODEL", nargs="?", const="boxgmm")
    args = parser.parse_args()
    if args.speed:
        compare_speed(args.data, args.speed)
    else:
        compare_scores(args.data, args.output, args.steps, args.sources, args.split)


if __name__ == "__main__":
    main()
