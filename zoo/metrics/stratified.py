"""Ratio estimators for a stratified random sample, whose strata need not be the map's classes (Stehman 2014)."""

from dataclasses import astuple, dataclass

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

Terms = tuple[np.ndarray, np.ndarray]
"""Two bool arrays: whether each of N points counts in a ratio's numerator (y), and in its denominator (x)."""


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% confidence interval, from `low` to `high`. `margin` is the longer of the two sides.

    Examples:
        >>> f"{Estimate(value=82.0, margin=4.0, low=78.0, high=85.0, standard_error=1.8):.0f}"
        '82 (78–85)'
    """

    value: float
    margin: float
    low: float
    high: float
    standard_error: float

    def scaled(self, factor: float) -> "Estimate":
        """Return the estimate with every field multiplied by `factor`."""
        return Estimate(*(float(field * factor) for field in astuple(self)))

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ({self.low:{spec}}–{self.high:{spec}})"


class StratifiedSample:
    """N points in H strata. Each stratum has at least two points, or is sampled in full.

    Args:
        strata: The stratum of each point.
        pixels: The number of pixels in each stratum.
        areas: The area of each point's pixel.
        counts: How many times each point counts, which may be a fraction.

    Attributes:
        weights: The area that each point represents.
    """

    def __init__(self, strata: np.ndarray, pixels: np.ndarray, areas: np.ndarray, counts: np.ndarray) -> None:
        self._strata = strata
        self._counts = counts
        self._sample_sizes = np.bincount(strata, counts)[strata]
        self._population_correction = 1 - self._sample_sizes / pixels[strata]
        self._unit_weights = areas * pixels[strata] / self._sample_sizes
        self.weights = self._unit_weights * counts

    def ratio(self, terms: Terms, *alternatives: Terms) -> Estimate | None:
        """Estimate the ratio of two areas in 0..1, or return None for 0/0.

        Args:
            terms: What each point showed.
            alternatives: What else each point might have shown.
        """
        y, x = terms
        total = self.weights @ x
        if not total:
            return None
        value = min(self.weights @ y / total, 1)
        standard_error = np.sqrt(self._variance(y - value * x)) / total

        # 1.96 standard errors fall short for a rare class, of which a large stratum often shows no point. So each
        # limit is computed after adding half a point, of the kind that moves the ratio most towards that limit.
        candidate_y, candidate_x = np.hstack([terms, *alternatives])
        candidate_weights = np.tile(self._unit_weights * self._population_correction, 1 + len(alternatives))
        influence = candidate_weights * (candidate_y - value * candidate_x)

        def limit(point: np.intp, quantile: float) -> float:
            return self._quantile(terms, (candidate_y[point], candidate_x[point]), candidate_weights[point], quantile)

        low = min(limit(influence.argmin(), 0.025), value)
        high = max(limit(influence.argmax(), 0.975), value)
        margin = max(value - low, high - value)
        return Estimate(float(value), float(margin), float(low), float(high), float(standard_error))

    def _variance(self, values: np.ndarray) -> float:
        """Return the variance of the weighted sum of one value per point."""
        residuals = self._unit_weights * values
        residuals -= np.bincount(self._strata, self._counts * residuals)[self._strata] / self._sample_sizes
        degrees_of_freedom = (self._sample_sizes - 1).clip(min=1)
        factors = self._counts * self._population_correction * self._sample_sizes / degrees_of_freedom
        return factors @ residuals**2

    def _quantile(self, terms: Terms, added: Terms, added_weight: float, quantile: float) -> float:
        """Return a quantile of the ratio with half a point `added`. For one stratum, this is a beta quantile."""
        y = np.append(terms[0], added[0])
        x = np.append(terms[1], added[1])
        counts = np.append(self._counts, 0.5)
        weights = np.append(self._unit_weights, added_weight)
        outcomes = np.array([y, x & ~y])
        totals = outcomes @ (counts * weights)
        hits, misses = totals
        ratio = hits / (hits + misses)
        residuals = y - ratio * x
        variance = self._variance(residuals[:-1]) + (added_weight * residuals[-1]) ** 2 / 2
        if not (hits and misses and variance):
            return ratio
        # Hits and misses are modelled as gamma variables, so their odds follow an F distribution. They share the
        # variance of the log odds as Poisson counts would, which skews the side that has few, heavy points.
        variance_shares = outcomes @ (counts * weights**2) / totals**2
        hit_shape, miss_shape = (misses * ratio) ** 2 / variance * variance_shares.sum() / variance_shares
        odds = hits / misses * scipy.special.fdtri(2 * hit_shape, 2 * miss_shape, quantile)
        return 1 - 1 / (1 + odds)
