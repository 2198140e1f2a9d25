"""Fine-tune beside a plain U-Net that gets the same minutes, and score both.

    python benchmarks/finetune_accuracy.py --data dubai --dataset dubai --ours 2 5 --peer 5 --scheduled-peer 5

The peer is segmentation-models-pytorch's U-Net on an ImageNet ResNet-18, in fp32, with Adam and cross-entropy. It has
our loader, crop size and batch size, and keeps its best model on validation too. Its learning rate is constant;
the scheduled peer's rises and falls as ours does. Choose settings with --split val. With --record, each run joins the
leaderboard. Run it on an idle machine.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import zoo
from zoo.evaluation.protocols import run_evaluation
from zoo.evaluation.records import RESULTS_FOLDER, make_record

_SCHEDULE: dict[str, Any] = {"optimizer.schedule": "linear", "optimizer.warmup": 0.05}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--dataset")
    parser.add_argument("--split", default="test")
    parser.add_argument("--ours", metavar="MINUTES", type=float, nargs="*", default=[2, 5])
    parser.add_argument("--peer", metavar="MINUTES", type=float, nargs="*", default=[5])
    parser.add_argument("--scheduled-peer", metavar="MINUTES", type=float, nargs="*", default=[5])
    parser.add_argument("--record", action="store_true")
    args = parser.parse_args()

    peer = str(Path(__file__).with_name("unet.yaml"))
    for name, recipe, settings, budgets in (
        ("scattnet_v2 fine-tuned", "finetune", {}, args.ours),
        ("smp U-Net", peer, {}, args.peer),
        ("smp U-Net with our schedule", peer, _SCHEDULE, args.scheduled_peer),
    ):
        for minutes in budgets:
            with TemporaryDirectory() as run:
                model = zoo.fit(recipe, args.data, run, minutes=minutes, **{"data.dataset": args.dataset} | settings)
            trial = run_evaluation(model, args.data, args.dataset, args.split, False, {})
            print(f"{name}, {minutes:g} min on {model.info.hardware}: {args.split} mIoU {trial.scores.miou:.1f}")
            if args.record:
                record = make_record([trial], f"{name}, {minutes:g} minutes")
                record.write(RESULTS_FOLDER / record.file_name)


if __name__ == "__main__":
    main()
