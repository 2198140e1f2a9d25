"""Train the leaderboard's baselines, and the short runs that test the papers' claims, and record each.

    OMP_NUM_THREADS=1 python benchmarks/claims.py --data DIR [--only baselines scattnet crfas agmsseg]

DIR holds ucm/, gid/ and dubai/. A run that has a record is left out, and so is one that another process has begun:
start one process for each core. The baselines go by the clock, so give each a core of its own.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

import zoo
from zoo.core.files import shipped_recipes
from zoo.core.text import dump_yaml, read_yaml
from zoo.evaluation.board.checking import data_folder
from zoo.evaluation.board.recording import make_record
from zoo.evaluation.board.records import RESULTS, record_file
from zoo.evaluation.protocols import run_trial

SCATTNET = {"encoder": "resnet18.a1_in1k", "output_stride": None, "decoder_widths": [64, 96, 128, 192]}


class Run(NamedTuple):
    """`changes` replace whole sections of the recipe, and `settings` single keys."""

    name: str
    recipe: str
    dataset: str
    changes: dict[str, Any]
    settings: dict[str, Any]


def baselines() -> Iterator[Run]:
    for name, architecture in {"U-Net": "unet", "FPN": "fpn", "DeepLabV3+": "deeplabv3plus"}.items():
        yield Run(f"smp {name}, 20 minutes", "smp/baseline", "dlrsd", {}, {"arguments.architecture": architecture})
    yield Run("SCAttNet V2, 20 minutes", "smp/baseline", "dlrsd", {"model": "scattnet_v2", "arguments": SCATTNET}, {})


def scattnet() -> Iterator[Run]:
    for seed in range(3):
        for name, (channel, spatial) in {"no": (0, 0), "channel": (1, 0), "spatial": (0, 1), "both": (1, 1)}.items():
            arguments = SCATTNET | {"channel_attention": bool(channel), "spatial_attention": bool(spatial)}
            changes = {"model": "scattnet_v2", "arguments": arguments}
            settings = {"seed": seed, "trainer.max_steps": 500, "data.crop_size": 128}
            yield Run(f"scattnet, {name} attention", "smp/baseline", "dlrsd", changes, settings)


def crfas() -> Iterator[Run]:
    """The parts join for the last third, with the CRF of crfas:gid."""
    shared = read_yaml(shipped_recipes()["crfas/gid"])["arguments"] | {"alone": 2 / 3}
    for seed in range(2):
        for name, (crf, gan) in {"neither": (0, 0), "CRF": (1, 0), "adversarial": (0, 1), "both": (1, 1)}.items():
            arguments = shared | {"crf": bool(crf), "adversarial": bool(gan)}
            settings = {"seed": seed, "trainer.max_steps": 300, "arguments": arguments, "data.epoch_size": 100_000}
            yield Run(f"crfas, {name}", "crfas/gid_generator", "gid", {}, settings)


def agmsseg() -> Iterator[Run]:
    arms: dict[str, dict[str, Any]] = {
        "whole": {},
        "no AGC": {"arguments.attention": False},
        "no pretrained features": {"pretrained_encoder": False},
        "plain guidance": {"arguments.plain_guidance": True},
    }
    short = {"trainer.max_steps": 350, "trainer.devices": 1, "data.val_chips": 8, "arguments.corrections": 2}
    for seed in range(2):
        for name, settings in arms.items():
            yield Run(f"agmsseg, {name}", "agmsseg/mixed", "dlrsd", {}, short | settings | {"seed": seed})


STUDIES = {study.__name__: study for study in (baselines, scattnet, crfas, agmsseg)}


def train_and_record(run: Run, data: Path, path: Path) -> None:
    content = read_yaml(shipped_recipes()[run.recipe]) | run.changes
    folder = data_folder(data, run.dataset)
    with TemporaryDirectory() as temporary:
        recipe, output = Path(temporary, "recipe.yaml"), Path(temporary, "run")
        recipe.write_text(dump_yaml(content), encoding="utf-8")
        zoo.fit(recipe, data if "folders" in content["data"] else folder, output, **run.settings)
        record = make_record([run_trial(output, folder, run.dataset, "test", False, {})], run.name)
    record.model_copy(update={"recipe": f"{run.recipe}, by benchmarks/claims.py"}).write(path)
    print(path.name, record.headline(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    args = parser.parse_args()
    for study in args.only:
        for run in STUDIES[study]():
            if study == "baselines":
                path = RESULTS / record_file("segmentation", run.dataset, run.name)
            else:
                path = RESULTS / "claims" / record_file(run.name, f"seed {run.settings['seed']}")
            try:
                with FileLock(Path(gettempdir(), f"zoo-{path.stem}.lock"), timeout=0):
                    if not path.exists():
                        train_and_record(run, args.data, path)
            except Timeout:
                continue


if __name__ == "__main__":
    main()
