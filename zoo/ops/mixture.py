"""Gaussian mixtures with diagonal covariance, fitted by EM. Points are D×N, and each step is two matrix products."""

from typing import NamedTuple

import numpy as np


class Mixture(NamedTuple):
    """A mixture of K Gaussians: K `weights`, and K×D `means` and `variances`."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, components: int, steps: int, floor: float) -> "Mixture":
        """Run `steps` of EM, adding `floor` to every variance. The same points always give the same mixture."""
        mixture = cls.first_guess(points, components, floor)
        powers = _powers(points)
        for _ in range(steps):
            responsibilities = _relative(mixture._log_joint(powers))[0]
            responsibilities /= responsibilities.sum(axis=0)
            totals = responsibilities.sum(axis=1, keepdims=True) + 1e-6
            squares, means = np.hsplit(responsibilities @ powers.T / totals, 2)
            mixture = cls(totals[:, 0] / totals.sum(), means, np.maximum(squares - means**2, 0) + floor)
        return mixture

    @classmethod
    def first_guess(cls, points: np.ndarray, components: int, floor: float) -> "Mixture":
        """A mixture whose means are points taken at even intervals from the list."""
        means = points.T[(2 * np.arange(components) + 1) * points.shape[1] // (2 * components)]
        variances = np.broadcast_to(points.var(axis=1) / components + floor, means.shape)
        return cls(np.full(components, 1 / components, points.dtype), means, variances)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        shares, largest = _relative(self._log_joint(_powers(points)))
        return largest + np.log(shares.sum(axis=0))

    def _log_joint(self, powers: np.ndarray) -> np.ndarray:
        linear = self.means / self.variances
        constant = np.log(self.weights) - (np.log(2 * np.pi * self.variances) + self.means * linear).sum(axis=1) / 2
        return np.hstack([-0.5 / self.variances, linear]) @ powers + constant[:, None]


def _powers(points: np.ndarray) -> np.ndarray:
    return np.vstack([points**2, points])


def _relative(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From K×N logarithms, return each value divided by its column's largest, and the logarithm of that largest."""
    largest = logs.max(axis=0)
    return np.exp(np.maximum(logs - largest, -40)), largest  # smaller floats would be denormal, and slow
