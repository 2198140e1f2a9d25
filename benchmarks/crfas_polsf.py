"""Train CRFAS on each of four folds of the PolSF scene, and score the held-out strips together.

    python benchmarks/crfas_polsf.py --data polsf [--alone]

No strip holds every class, so the score to quote is that of the summed confusion matrices. It becomes a record.
"""

import argparse
from tempfile import TemporaryDirectory
from typing import Any

import zoo
from zoo.evaluation.protocols import run_evaluation
from zoo.evaluation.records import RESULTS_FOLDER, make_record
from zoo.metrics.confusion import Scores

FOLDS = [f"polsf_fold{number}" for number in range(1, 5)]


def show(name: str, scores: Scores) -> None:
    print(f"{name}: mIoU {scores.miou:.1f}, boundary {scores.boundary_miou:.1f}, OA {scores.overall_accuracy:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--alone", action="store_true", help="with no CRF and no discriminator")
    args = parser.parse_args()

    switches = {"crf": not args.alone, "adversarial": not args.alone}
    folds = []
    for fold in FOLDS:
        dataset: dict[str, Any] = {"data.dataset": fold}
        with TemporaryDirectory() as run:
            model = zoo.fit("crfas/polsf", args.data, run, arguments=switches, **dataset)
        folds.append(run_evaluation(model, args.data, fold, "test", False, {}))
        show(fold, folds[-1].scores)
    record = make_record(folds, "CRFAS's generator alone" if args.alone else "CRFAS", "polsf")
    record.write(RESULTS_FOLDER / record.file_name)
    print("The whole scene:", record.headline(), record.classes)


if __name__ == "__main__":
    main()
