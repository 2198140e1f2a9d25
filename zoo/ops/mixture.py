"""Gaussian mixtures with diagonal covariance, fitted by EM. Points are D×N, and each step is two matrix products."""

from typing import NamedTuple

import numpy as np

MIN_EXPONENT = -40  # smaller results would be denormal floats, which are slow


class GaussianMixture(NamedTuple):
    """A mixture of K Gaussians: K `weights`, and K×D `means` and `variances`."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, components: int, steps: int, floor: float) -> "GaussianMixture":
        """Run `steps` of EM, and add `floor` to every variance. The result is deterministic."""
        mixture = cls.initialize(points, components, floor)
        powers = _squares_and_values(points)
        for _ in range(steps):
            responsibilities, _ = _stable_exp(mixture._log_joint(powers))
            responsibilities /= responsibilities.sum(axis=0)
            counts = responsibilities.sum(axis=1, keepdims=True) + 1e-6
            mean_squares, means = np.hsplit(responsibilities @ powers.T / counts, 2)
            variances = np.maximum(mean_squares - means**2, 0) + floor
            mixture = cls(counts[:, 0] / counts.sum(), means, variances)
        return mixture

    @classmethod
    def initialize(cls, points: np.ndarray, components: int, floor: float) -> "GaussianMixture":
        """Return a mixture whose means are points at even intervals of the list."""
        indices = (2 * np.arange(components) + 1) * points.shape[1] // (2 * components)
        means = points.T[indices]
        variances = np.broadcast_to(points.var(axis=1) / components + floor, means.shape)
        return cls(np.full(components, 1 / components, points.dtype), means, variances)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the N log-densities of D×N points."""
        scaled, maxima = _stable_exp(self._log_joint(_squares_and_values(points)))
        return maxima + np.log(scaled.sum(axis=0))

    def _log_joint(self, powers: np.ndarray) -> np.ndarray:
        """Return K×N log p(component, point), which is linear in the points' squares and values."""
        quadratic = -0.5 / self.variances
        linear = self.means / self.variances
        constant = np.log(self.weights) - (np.log(2 * np.pi * self.variances) + self.means * linear).sum(axis=1) / 2
        return np.hstack([quadratic, linear]) @ powers + constant[:, None]


def _squares_and_values(points: np.ndarray) -> np.ndarray:
    return np.vstack([points**2, points])


def _stable_exp(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(logs - maxima) of K×N `logs`, and the N column maxima."""
    maxima = logs.max(axis=0)
    return np.exp(np.maximum(logs - maxima, MIN_EXPONENT)), maxima
