"""MSRIN beside a captioner that only copies, and the time of `describe` beside a plain forward pass.

python benchmarks/captions.py --data ucm
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

import zoo
from zoo.data.config import DatasetConfig
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.metrics.captions import meteor, rouge_l, score_text
from zoo.utils.progress import progress
from zoo.utils.text import tokenize

TIMED_TILES = 21


def read(sample: Sample, description: DatasetConfig) -> torch.Tensor:
    with SampleReader(sample, description) as pair:
        return torch.from_numpy(pair.read()[0])[None].contiguous(memory_format=torch.channels_last)


def copy_nearest(model: Any, data: Any, split: str) -> None:
    """Each tile gets the most typical caption of the training tile whose mean features are nearest."""
    known, asked = ([own for own in data.samples[name] if own.captions] for name in ("train", split))

    def embed(samples: Sequence[Sample]) -> torch.Tensor:
        means = [model.features(read(own, data.description))[-1].mean(dim=(2, 3)) for own in progress(samples)]
        return F.normalize(torch.cat(means))

    def most_typical(captions: list[list[str]]) -> list[str]:
        return max(captions, key=lambda own: sum(rouge_l(own, [other]) for other in captions))

    nearest = (embed(asked) @ embed(known).T).argmax(dim=1).tolist()
    copied = [most_typical(list(map(tokenize, known[index].captions))) for index in nearest]
    references = [list(map(tokenize, own.captions)) for own in asked]
    scores = {**score_text(copied, references), "meteor": meteor(copied, references)}
    print("nearest neighbour:", ", ".join(f"{name} {own:.3f}" for name, own in scores.items() if own is not None))
    seen = {tuple(tokenize(text)) for own in known for text in own.captions}
    repeats = [tuple(words) in seen for own in references for words in own]
    print(f"{sum(repeats)} of the {len(repeats)} references also occur in training")


def compare_speed(model: Any, data: Any, split: str) -> None:
    peer, samples = zoo.load("scattnet_v2:dlrsd").to(memory_format=torch.channels_last), data.samples[split]
    seconds = np.empty((TIMED_TILES + 1, 3))
    for turn in range(len(seconds)):
        images = read(samples[turn * len(samples) // len(seconds)], data.description)
        array = (255 * images[0].permute(1, 2, 0)).round().byte().numpy()
        jobs: list[Callable[[], Any]] = [partial(peer, images)]
        for index, job in enumerate(jobs + [partial(model.describe, array, own) for own in ("natural", "relations")]):
            start = time.perf_counter()
            job()
            seconds[turn, index] = time.perf_counter() - start
    forward, *styles = np.median(seconds[1:], axis=0)
    for style, own in zip(("natural", "relations"), styles, strict=True):
        print(f"{style}: {own * 1e3:.0f} ms; scattnet_v2's forward pass {forward * 1e3:.0f} ms; {own / forward:.1f}×")


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--model", default="msrin")
    parser.add_argument("--split", default="test")
    parser.add_argument("--only", choices=["speed", "copying"])
    args = parser.parse_args()
    model, data = zoo.load(args.model), zoo.DataModule(args.data, "dlrsd", captions=True)
    for name, compare in (("speed", compare_speed), ("copying", copy_nearest)):
        if args.only in (None, name):
            compare(model, data, args.split)


if __name__ == "__main__":
    main()
