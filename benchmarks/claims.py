"""Train the leaderboard's unshipped rows, and the runs that test the papers' claims, and record each.

    OMP_NUM_THREADS=1 python benchmarks/claims.py --data DIR [--only baselines scattnet crfas agmsseg]

DIR holds ucm/, gid/ and dubai/. A run that has a record is left out, and so is one that another process has begun:
start one process for each core. A run that was stopped carries on from its checkpoint.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

import zoo
from zoo.evaluation.leaderboard import data_folder
from zoo.evaluation.protocols import run_evaluation
from zoo.evaluation.records import RESULTS_FOLDER, make_record, record_file_name
from zoo.training.folder import is_run
from zoo.utils.files import shipped_recipes
from zoo.utils.text import dump_yaml, read_yaml

SCATTNET = {"encoder": "resnet18.a1_in1k", "output_stride": None, "decoder_widths": [64, 96, 128, 192]}
ATTENTIONS = {"both": (True, True), "no": (False, False), "channel": (True, False), "spatial": (False, True)}


class Run(NamedTuple):
    """`changes` replace whole sections of the recipe, and `settings` single keys.

    `variant` is its name in the table of claims, and `row` that on the leaderboard. It has one or both.
    """

    variant: str | None
    recipe: str
    dataset: str
    changes: dict[str, Any]
    settings: dict[str, Any]
    row: str | None = None

    def records(self) -> dict[str, Path]:
        paths = {}
        if self.variant:
            paths[self.variant] = (
                RESULTS_FOLDER / "claims" / record_file_name(self.variant, f"seed {self.settings['seed']}")
            )
        if self.row:
            paths[self.row] = RESULTS_FOLDER / record_file_name("segmentation", self.dataset, self.row)
        return paths


def baselines() -> Iterator[Run]:
    for name, architecture in {"U-Net": "unet", "FPN": "fpn", "DeepLabV3+": "deeplabv3plus"}.items():
        settings = {"arguments.architecture": architecture}
        yield Run(None, "smp/baseline", "dlrsd", {}, settings, row=f"smp {name}, 2,000 steps")


def scattnet() -> Iterator[Run]:
    """The whole network's first seed stands beside the baselines too."""
    for seed in range(3):
        for name, (channel, spatial) in ATTENTIONS.items():
            arguments = SCATTNET | {"channel_attention": channel, "spatial_attention": spatial}
            changes = {"model": "scattnet_v2", "arguments": arguments}
            row = "SCAttNet V2, 2,000 steps" if (name, seed) == ("both", 0) else None
            yield Run(f"scattnet, {name} attention", "smp/baseline", "dlrsd", changes, {"seed": seed}, row)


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


def train_and_record(run: Run, data: Path, output: Path) -> None:
    content = read_yaml(shipped_recipes()[run.recipe]) | run.changes
    folder, recipe = data_folder(data, run.dataset), output.with_suffix(".yaml")
    recipe.write_text(dump_yaml(content), encoding="utf-8")
    zoo.fit(recipe, data if "folders" in content["data"] else folder, output, resume=is_run(output), **run.settings)
    record = make_record([run_evaluation(output, folder, run.dataset, "test", False, {})], output.name)
    for name, path in run.records().items():
        record.model_copy(update={"name": name, "recipe": f"{run.recipe}, by benchmarks/claims.py"}).write(path)
    print(f"{output.name}: test {record.headline()}; validation mIoU by step {validation_curve(output)}", flush=True)


def validation_curve(run: Path) -> dict[int, float]:
    curve: dict[int, float] = {}
    for log in sorted(run.glob("logs/*/metrics.csv")):
        rows = csv.DictReader(log.read_text(encoding="utf-8").splitlines())
        curve |= {int(row["step"]) + 1: round(float(row["val_miou"]), 1) for row in rows if row.get("val_miou")}
    return curve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/claims"), help="the folder of the runs")
    parser.add_argument("--only", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for study in args.only:
        for run in STUDIES[study]():
            paths = list(run.records().values())
            output = args.output / paths[0].stem
            try:
                with FileLock(output.with_suffix(".lock"), timeout=0):
                    if not all(path.exists() for path in paths):
                        train_and_record(run, args.data, output)
            except Timeout:
                continue


if __name__ == "__main__":
    main()
