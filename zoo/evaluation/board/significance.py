"""Whether two results differ by more than noise."""

import math
from collections.abc import Sequence
from statistics import mean, stdev
from typing import NamedTuple

from scipy import stats

from zoo.evaluation.board.records import Interval, Record

_LEAST_PAIRS = 3


class Arm(NamedTuple):
    """One side of a comparison: a score from each seed, in the order of the seeds."""

    seeds: Sequence[int | None]
    scores: Sequence[Interval]

    @classmethod
    def of(cls, records: Sequence[Record], score: str) -> "Arm":
        """Collect a score from records, each of which is of one seed or of several."""
        runs: list[tuple[int | None, Interval]] = []
        for record in records:
            if len(record.seeds) > 1:
                values = record.by_seed[score]
                runs += [(seed, Interval(x, x, x)) for seed, x in zip(record.seeds, values, strict=True)]
            else:
                runs.append((record.seed, record.scores[score]))
        runs.sort(key=lambda run: run[0] or 0)
        return cls([seed for seed, _ in runs], [interval for _, interval in runs])

    @property
    def values(self) -> list[float]:
        return [score.value for score in self.scores]

    def text(self, decimals: int = 1) -> str:
        """The mean, and with several seeds their standard deviation."""
        spread = f" ± {stdev(self.values):.{decimals}f}" if len(self.scores) > 1 else ""
        return f"{mean(self.values):.{decimals}f}{spread}"


class Difference(NamedTuple):
    """The first arm's mean less the second's, half the width of its 95% interval, and the name of the test."""

    value: float
    margin: float
    test: str

    @property
    def beats_noise(self) -> bool:
        return abs(self.value) > self.margin


def difference(first: Arm, second: Arm) -> Difference:
    """By a paired t-test if both ran the same three seeds or more, and else by Welch's test."""
    value = mean(first.values) - mean(second.values)
    if first.seeds == second.seeds and len(set(first.seeds)) == len(first.seeds) >= _LEAST_PAIRS:
        gains = [one - other for one, other in zip(first.values, second.values, strict=True)]
        margin = stats.t.ppf(0.975, len(gains) - 1) * stdev(gains) / math.sqrt(len(gains))
        return Difference(value, float(margin), "paired t-test")
    errors = [_squared_error(first.scores), _squared_error(second.scores)]
    variance = sum(error for error, _ in errors)
    denominator = sum(error**2 / freedom for error, freedom in errors)  # of the Welch-Satterthwaite equation
    critical = stats.t.ppf(0.975, variance**2 / denominator if denominator else math.inf)
    return Difference(value, float(critical * math.sqrt(variance)), "Welch's test")


def _squared_error(seeds: Sequence[Interval]) -> tuple[float, float]:
    """The squared standard error of the mean, and its degrees of freedom. For one seed, use its bootstrap interval."""
    if len(seeds) == 1:
        return ((seeds[0].high - seeds[0].low) / (2 * stats.norm.ppf(0.975))) ** 2, math.inf
    return stdev(score.value for score in seeds) ** 2 / len(seeds), len(seeds) - 1
