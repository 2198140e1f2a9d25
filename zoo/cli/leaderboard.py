"""Render the leaderboard from its records, or score the shipped models again."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.utils.errors import ZooError
from zoo.utils.files import Output, reserve_outputs, write_texts

if TYPE_CHECKING:
    from zoo.evaluation.records import Record


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--records", metavar="DIR", type=Path, help="a folder of records (default: ours)")
    parser.add_argument(
        "-o", "--output", metavar="DIR", type=Path, default=Path("docs"), help="for the pages (default: %(default)s)"
    )
    parser.add_argument("--check", action="store_true", help="write nothing, and fail where a shipped score is off")
    parser.add_argument("--data", metavar="DIR", type=Path, help="for --check: a folder with one folder per dataset")
    parser.add_argument(
        "--skip", metavar="NAME:TAG[@DATASET]", nargs="+", default=[], help="for --check: what to leave out"
    )


def run(args: argparse.Namespace) -> None:
    from zoo.evaluation import claims, leaderboard
    from zoo.evaluation.records import RESULTS_FOLDER, read_records

    if args.check != bool(args.data):
        raise ZooError("--check and --data go together. Give both, or neither to write the pages.")
    folder = args.records or RESULTS_FOLDER
    records = read_records(folder)
    if not records:
        raise ZooError(f"{folder}: holds no records. Write some with `zoo evaluate --record`.")
    if args.check:
        _check(records, args.data, args.skip)
        return
    shown = leaderboard.rankings(records) + claims.claim_tables(folder, records)
    texts = {
        args.output / "leaderboard.md": leaderboard.render_markdown(shown),
        args.output / "leaderboard.html": leaderboard.render_html(shown),
    }
    with reserve_outputs([Output(path, "page", overwrite=True) for path in texts], folder.iterdir()):
        write_texts(texts)
    print(*texts, sep="\n")


def _check(records: list["Record"], data: Path, skipped: list[str]) -> None:
    from zoo.evaluation.leaderboard import verify_records

    statuses = []
    for verdict in verify_records(records, data, skipped):
        print(f"{verdict.status:8}{verdict.model:26}{verdict.benchmark:32}{verdict.remark}", flush=True)
        statuses.append(verdict.status)
    if "off" in statuses:
        raise ZooError(f"{statuses.count('off')} of {len(statuses)} are off. Check the data, or record them anew.")
    if "ok" not in statuses:
        raise ZooError(f"{data}: nothing was scored. Give a folder that holds ucm/, gid/, dubai/ or world/.")
