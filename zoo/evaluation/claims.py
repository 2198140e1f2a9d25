"""Significance tests between results, and the leaderboard's table of ablations beside what the papers claim."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, stdev
from typing import NamedTuple

from scipy import stats

from zoo.evaluation.leaderboard import SCORE_COLUMNS, Cell, Table
from zoo.evaluation.records import Interval, Record, read_records
from zoo.utils.settings import Settings
from zoo.utils.text import read_yaml

MIN_PAIRED_SEEDS = 3
HEADER = ["Part", "Score", "Seeds", "With", "Without", "Our gain", "Verdict", "The paper's gain"]
METHOD = (
    "Short runs of equal steps, as means over seeds ± their standard deviation. A gain is within noise unless it "
    "passes a test at 95%: a paired t-test over three seeds or more, and else Welch's, over two seeds or with one over "
    "the test images. So few seeds can miss a real gain, and a short run can undersell a part that is slow to learn."
)


class Arm(NamedTuple):
    """One side of a comparison: a score from each seed, in the order of the seeds."""

    seeds: Sequence[int | None]
    scores: Sequence[Interval]

    @classmethod
    def of(cls, records: Sequence[Record], metric: str) -> "Arm":
        """Collect one score from records, each of which is of one seed or of several."""
        runs: list[tuple[int | None, Interval]] = []
        for record in records:
            if len(record.seeds) > 1:
                for seed, value in zip(record.seeds, record.by_seed[metric], strict=True):
                    runs.append((seed, Interval(value, value, value)))
            else:
                runs.append((record.seed, record.scores[metric]))
        runs.sort(key=lambda run: run[0] or 0)
        return cls([seed for seed, _ in runs], [interval for _, interval in runs])

    @property
    def values(self) -> list[float]:
        return [interval.value for interval in self.scores]

    def text(self, decimals: int = 1) -> str:
        """Format the mean and, with several seeds, the standard deviation."""
        text = f"{mean(self.values):.{decimals}f}"
        if len(self.scores) > 1:
            text += f" ± {stdev(self.values):.{decimals}f}"
        return text


class Difference(NamedTuple):
    """The first arm's mean minus the second's, the half-width of its 95% interval, and the name of the test."""

    value: float
    margin: float
    test: str

    @property
    def beats_noise(self) -> bool:
        return abs(self.value) > self.margin


def difference(first: Arm, second: Arm) -> Difference:
    """Compare two arms by a paired t-test if both ran the same three or more seeds, and else by Welch's test."""
    value = mean(first.values) - mean(second.values)
    num_seeds = len(first.seeds)
    is_paired = first.seeds == second.seeds and len(set(first.seeds)) == num_seeds
    if is_paired and num_seeds >= MIN_PAIRED_SEEDS:
        gains = [one - other for one, other in zip(first.values, second.values, strict=True)]
        margin = stats.t.ppf(0.975, num_seeds - 1) * stdev(gains) / math.sqrt(num_seeds)
        return Difference(value, float(margin), "paired t-test")

    first_variance, first_dof = _variance_of_mean(first)
    second_variance, second_dof = _variance_of_mean(second)
    variance = first_variance + second_variance
    denominator = first_variance**2 / first_dof + second_variance**2 / second_dof  # Welch-Satterthwaite
    dof = variance**2 / denominator if denominator else math.inf
    return Difference(value, float(stats.t.ppf(0.975, dof) * math.sqrt(variance)), "Welch's test")


def _variance_of_mean(arm: Arm) -> tuple[float, float]:
    """Return the squared standard error and its degrees of freedom. For one seed, use its bootstrap interval."""
    if len(arm.scores) == 1:
        _, low, high = arm.scores[0]
        standard_error = (high - low) / (2 * stats.norm.ppf(0.975))
        return standard_error**2, math.inf
    return stdev(arm.values) ** 2 / len(arm.scores), len(arm.scores) - 1


class Claim(Settings):
    """A paper's claim that a part helps. `full` and `ablated` each name a set of records, one for each seed."""

    part: str
    full: str
    ablated: str
    score: str = "miou"
    ablated_score: str = ""
    paper: str = "none claimed"


class Claims(Settings):
    """The contents of `claims.yaml`. `reported` has rows of model, data and the paper's own result."""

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
    measured = [_claim_row(claim, records) for claim in content.claims]
    reported = [[Cell(text) for text in row] for row in content.reported]
    remark = "On data that we lack. They compare with nothing above."
    return [
        Table("Do the papers' claims hold?", METHOD, HEADER, measured),
        Table("As reported by the papers", remark, ["Model", "Data", "Reported"], reported),
    ]


def _claim_row(claim: Claim, records: Sequence[Record]) -> list[Cell]:
    ablated_metric = claim.ablated_score or claim.score
    full_records = [record for record in records if record.name == claim.full and claim.score in record.scores]
    ablated_records = [record for record in records if record.name == claim.ablated and ablated_metric in record.scores]
    benchmarks = {record.benchmark for record in full_records + ablated_records}
    if not full_records or not ablated_records or len(benchmarks) > 1:
        return [Cell(text) for text in (claim.part, "", "", "", "", "", "not measured", claim.paper)]

    (benchmark,) = benchmarks
    column = SCORE_COLUMNS[benchmark.protocol][claim.score]
    full = Arm.of(full_records, claim.score)
    ablated = Arm.of(ablated_records, ablated_metric)
    result = difference(full, ablated)
    gain = column.sign * result.value
    verdict = "within noise"
    if result.beats_noise:
        verdict = "helps" if gain > 0 else "harms"
    num_seeds = min(len(full.seeds), len(ablated.seeds))
    return [
        Cell(claim.part),
        Cell(f"{column.title} on {benchmark.dataset}"),
        Cell(str(num_seeds), num_seeds),
        Cell(full.text(), mean(full.values)),
        Cell(ablated.text(), mean(ablated.values)),
        Cell(f"{gain:+.1f}", gain),
        Cell(verdict),
        Cell(claim.paper),
    ]
