"""Tell whether the scores of two records differ by more than noise."""

import argparse
from pathlib import Path

from zoo.utils.errors import ZooError
from zoo.utils.text import format_table


def configure(parser: argparse.ArgumentParser) -> None:
    text = "a record's file, or the folder of a run with --seeds"
    parser.add_argument("first", metavar="FIRST", type=Path, help=text)
    parser.add_argument("second", metavar="SECOND", type=Path, help="another, of the same benchmark")


def run(args: argparse.Namespace) -> None:
    from zoo.evaluation.claims import Arm, difference
    from zoo.evaluation.records import RECORD_FILE, read_record

    first, second = (read_record(path / RECORD_FILE if path.is_dir() else path) for path in (args.first, args.second))
    if first.benchmark != second.benchmark:
        ours, theirs = (f"{b.dataset} {b.split} ({b.fingerprint})" for b in (first.benchmark, second.benchmark))
        raise ZooError(f"{args.first}: is of {ours}, and {args.second} of {theirs}. Score both on the same data.")
    rows, tests = [("", first.name, second.name, "difference", "")], set()
    for score in (score for score in first.scores if score in second.scores):
        arms = Arm.of([first], score), Arm.of([second], score)
        found = difference(*arms)
        verdict = "beats noise" if found.beats_noise else "within noise"
        rows.append((score, arms[0].text(2), arms[1].text(2), f"{found.value:+.2f} ± {found.margin:.2f}", verdict))
        tests.add(found.test)
    print(format_table(rows, "<>>><"))
    print(f"\nMeans over seeds ± their standard deviation. A difference has its 95% interval, by {' or '.join(tests)}.")
    if min(len(first.seeds), len(second.seeds)) < 2:
        print("With one seed, only the noise of the test images counts, and not that of training.")
