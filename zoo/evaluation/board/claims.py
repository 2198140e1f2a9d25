"""What each part of a model gains here, beside what its paper says that it gains."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, stdev

from scipy import stats

from zoo.core.settings import Settings
from zoo.core.text import read_yaml
from zoo.evaluation.board.records import Interval, Record, read_records
from zoo.evaluation.board.tables import METRICS, Cell, Table

_HEADER = ["Part", "Score", "Seeds", "With", "Without", "Our gain", "Verdict", "The paper's gain"]
_METHOD = (
    "Short runs of equal steps, as means over seeds ± their standard deviation. A gain is within noise unless it "
    "passes Welch's test at 95%: over the seeds, or with one seed over the test images. So few seeds can miss a real "
    "gain, and a short run can undersell a part that is slow to learn."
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
    arms = [[record.scores[key] for record in arm] for arm, (_, key) in zip(chosen, wanted, strict=True)]
    benchmarks = {record.benchmark for arm in chosen for record in arm}
    if not all(arms) or len(benchmarks) > 1:
        return [Cell(text) for text in (claim.part, "", "", "", "", "", "not measured", claim.paper)]
    benchmark, seeds = benchmarks.pop(), min(map(len, arms))
    metric = METRICS[benchmark.protocol][claim.score]
    gain = metric.sign * (_mean(arms[0]) - _mean(arms[1]))
    effect = "helps" if gain > 0 else "harms"
    return [
        Cell(claim.part),
        Cell(f"{metric.title} on {benchmark.dataset}"),
        Cell(str(seeds), seeds),
        *map(_mean_and_spread, arms),
        Cell(f"{gain:+.1f}", gain),
        Cell(effect if beats_noise(*arms) else "within noise"),
        Cell(claim.paper),
    ]


def beats_noise(first: Sequence[Interval], second: Sequence[Interval]) -> bool:
    """Whether the mean scores of two sets of seeds differ, by Welch's test at 95%."""
    errors = [_squared_error(first), _squared_error(second)]
    variance = sum(error for error, _ in errors)
    denominator = sum(error**2 / freedom for error, freedom in errors)  # of the Welch-Satterthwaite equation
    critical = stats.t.ppf(0.975, variance**2 / denominator if denominator else math.inf)
    return bool(abs(_mean(first) - _mean(second)) > critical * math.sqrt(variance))


def _squared_error(seeds: Sequence[Interval]) -> tuple[float, float]:
    """The squared standard error of the mean, and its degrees of freedom. For one seed, use its bootstrap interval."""
    if len(seeds) == 1:
        return ((seeds[0].high - seeds[0].low) / (2 * stats.norm.ppf(0.975))) ** 2, math.inf
    return stdev(score.value for score in seeds) ** 2 / len(seeds), len(seeds) - 1


def _mean(seeds: Sequence[Interval]) -> float:
    return mean(score.value for score in seeds)


def _mean_and_spread(seeds: Sequence[Interval]) -> Cell:
    spread = f" ± {stdev(score.value for score in seeds):.1f}" if len(seeds) > 1 else ""
    return Cell(f"{_mean(seeds):.1f}{spread}", _mean(seeds))
