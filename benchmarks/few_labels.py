"""Fine-tune on a tenth of dubai's labels, with and without a mean teacher for the unlabelled rest.

    OMP_NUM_THREADS=1 python benchmarks/few_labels.py --data dubai -o runs/few_labels [--split val]

Both get the same minutes and seeds, and with a seed the same labelled images. It carries on where it was stopped.
"""

import argparse
from pathlib import Path
from typing import Any

import zoo
from zoo.cli import main as zoo_command
from zoo.evaluation.records import read_seeds

ARMS = {"mean_teacher": True, "labels_alone": False}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    records = [str(args.output / f"{arm}-{args.split}.json") for arm in ARMS]
    for (arm, has_teacher), record in zip(ARMS.items(), records, strict=True):
        run = args.output / arm
        settings: dict[str, Any] = {"data.dataset": "dubai", "data.label_fraction": 0.1, "mean_teacher": has_teacher}
        resume = bool(read_seeds(run))
        zoo.fit("finetune", args.data, run, seeds=args.seeds, resume=resume, minutes=args.minutes, **settings)
        scoring = ["--model", str(run), "--data", args.data, "--dataset", "dubai", "--split", args.split]
        zoo_command(["evaluate", *scoring, "--record", record, "--overwrite"])
    zoo_command(["compare", *records])


if __name__ == "__main__":
    main()
