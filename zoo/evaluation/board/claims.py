"""What each part of a model gains here, beside what its paper says that it gains."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mean

from zoo.core.settings import Settings
from zoo.core.text import read_yaml
from zoo.evaluation.board.records import Record, read_records
from zoo.evaluation.board.significance import Arm, difference
from zoo.evaluation.board.tables import METRICS, Cell, Table

_HEADER = ["Part", "Score", "Seeds", "With", "Without", "Our gain", "Verdict", "The paper's gain"]
_METHOD = (
    "Short runs of equal steps, as means over seeds ± their standard deviation. A gain is within noise unless it "
    "passes a test at 95%: a paired t-test over three seeds or more, and else Welch's, over two seeds or with one over "
    "the test images. So few seeds can miss a real gain, and a short run can undersell a part that is slow to learn."
)


class Claim(Settings):
    """A paper's claim that a part helps. `full` and `ablated` each name a set of records, one for each seed."""

    part: str
    full: str
    ablated: str
    score: str = "miou"
    ablated_score: str = ""
    paper: str = "none claimed"


class Claims(Settings):
    format: int = 1
    claims: list[Claim]
    reported: list[tuple[str, str, str]]


def claim_tables(folder: Path, ranked: Sequence[Record]) -> list[Table]:
    """Build the tables of the folder's `claims.yaml`, from the ranked records and the short runs in `claims/`."""
    path = folder / "claims.yaml"
    if not path.is_file():
        return []
    content = Claims.parse(read_yaml(path), path)
    records = [*read_records(folder / "claims"), *ranked]
    reported = [[Cell(text) for text in row] for row in content.reported]
    remark = "On data that we lack. They compare with nothing above."
    return [
        Table("Do the papers' claims hold?", _METHOD, _HEADER, [_row(claim, records) for claim in content.claims]),
        Table("As reported by the papers", remark, ["Model", "Data", "Reported"], reported),
    ]


def _row(claim: Claim, records: Sequence[Record]) -> list[Cell]:
    wanted = [(claim.full, claim.score), (claim.ablated, claim.ablated_score or claim.score)]
    chosen = [[record for record in records if record.name == name and key in record.scores] for name, key in wanted]
    arms = [Arm.of(arm, key) for arm, (_, key) in zip(chosen, wanted, strict=True)]
    benchmarks = {record.benchmark for arm in chosen for record in arm}
    if not all(chosen) or len(benchmarks) > 1:
        return [Cell(text) for text in (claim.part, "", "", "", "", "", "not measured", claim.paper)]
    benchmark, seeds = benchmarks.pop(), min(len(arm.seeds) for arm in arms)
    metric = METRICS[benchmark.protocol][claim.score]
    found = difference(*arms)
    gain = metric.sign * found.value
    effect = "helps" if gain > 0 else "harms"
    return [
        Cell(claim.part),
        Cell(f"{metric.title} on {benchmark.dataset}"),
        Cell(str(seeds), seeds),
        *(Cell(arm.text(), mean(arm.values)) for arm in arms),
        Cell(f"{gain:+.1f}", gain),
        Cell(effect if found.beats_noise else "within noise"),
        Cell(claim.paper),
    ]
