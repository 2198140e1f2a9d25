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
    """`full` and `ablated` are the names of records, one for each seed."""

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
    """From the folder's `claims.yaml`, the records that are ranked, and those of the short runs in `claims/`."""
    path = folder / "claims.yaml"
    if not path.is_file():
        return []
    content, records = Claims.parse(read_yaml(path), path), [*read_records(folder / "claims"), *ranked]
    reported = [[Cell(text) for text in row] for row in content.reported]
    apart = "On data that we lack. They compare with nothing above."
    return [
        Table("Do the papers' claims hold?", _METHOD, _HEADER, [_row(claim, records) for claim in content.claims]),
        Table("As reported by the papers", apart, ["Model", "Data", "Reported"], reported),
    ]


def _row(claim: Claim, records: Sequence[Record]) -> list[Cell]:
    wanted = [(claim.full, claim.score), (claim.ablated, claim.ablated_score or claim.score)]
    chosen = [[own for own in records if own.name == name and key in own.scores] for name, key in wanted]
    arms = [[own.scores[key] for own in arm] for arm, (_, key) in zip(chosen, wanted, strict=True)]
    benchmarks = {own.benchmark for arm in chosen for own in arm}
    if not all(arms) or len(benchmarks) > 1:
        return [Cell(text) for text in (claim.part, "", "", "", "", "", "not measured", claim.paper)]
    benchmark, seeds = benchmarks.pop(), min(map(len, arms))
    metric = METRICS[benchmark.protocol][claim.score]
    gain = metric.sign * (_mean(arms[0]) - _mean(arms[1]))
    return [
        Cell(claim.part),
        Cell(f"{metric.title} on {benchmark.dataset}"),
        Cell(str(seeds), seeds),
        *map(_mean_and_spread, arms),
        Cell(f"{gain:+.1f}", gain),
        Cell(("helps" if gain > 0 else "harms") if beats_noise(*arms) else "within noise"),
        Cell(claim.paper),
    ]


def beats_noise(first: Sequence[Interval], second: Sequence[Interval]) -> bool:
    """Whether the mean scores of two sets of seeds differ, by Welch's test at 95%."""
    errors = [_squared_error(first), _squared_error(second)]
    variance, doubt = sum(own for own, _ in errors), sum(own**2 / freedom for own, freedom in errors)
    critical = stats.t.ppf(0.975, variance**2 / doubt if doubt else math.inf)
    return bool(abs(_mean(first) - _mean(second)) > critical * math.sqrt(variance))


def _squared_error(seeds: Sequence[Interval]) -> tuple[float, float]:
    """Of the mean, with its degrees of freedom. One seed has only its bootstrap interval to go by."""
    if len(seeds) == 1:
        return ((seeds[0].high - seeds[0].low) / (2 * stats.norm.ppf(0.975))) ** 2, math.inf
    return stdev(own.value for own in seeds) ** 2 / len(seeds), len(seeds) - 1


def _mean(seeds: Sequence[Interval]) -> float:
    return mean(own.value for own in seeds)


def _mean_and_spread(seeds: Sequence[Interval]) -> Cell:
    spread = f" ± {stdev(own.value for own in seeds):.1f}" if len(seeds) > 1 else ""
    return Cell(f"{_mean(seeds):.1f}{spread}", _mean(seeds))
