"""Fine-tune beside a plain U-Net that gets the same minutes, and score both.

    python benchmarks/finetune_accuracy.py --data dubai --dataset dubai --ours 2 5 --peer 5

The peer is segmentation-models-pytorch's U-Net on an ImageNet ResNet-18, in fp32, with Adam and cross-entropy. It has
our loader, crop size and batch size, and keeps its best model on validation too. Choose settings with --split val.
Run it on an idle machine.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import zoo


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--dataset")
    parser.add_argument("--split", default="test")
    parser.add_argument("--ours", metavar="MINUTES", type=float, nargs="*", default=[5])
    parser.add_argument("--peer", metavar="MINUTES", type=float, nargs="*", default=[5])
    args = parser.parse_args()

    for recipe, budgets in (("finetune", args.ours), (str(Path(__file__).with_name("unet.yaml")), args.peer)):
        for minutes in budgets:
            with TemporaryDirectory() as run:
                model = zoo.fit(recipe, args.data, run, minutes=minutes, **{"data.dataset": args.dataset})
            miou = zoo.evaluate(model, args.data, args.dataset, args.split).miou
            print(f"{model.info.recipe}, {minutes:g} min on {model.info.hardware}: {args.split} mIoU {miou:.1f}")


if __name__ == "__main__":
    main()
