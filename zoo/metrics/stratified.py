"""Accuracy and areas from a sample that is stratified by the map's classes (Olofsson et al. 2014, section 4)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_Z_95 = 1.96


@dataclass(frozen=True)
class Estimate:
    """A value, and the margin either side of it that makes its 95% confidence interval."""

    value: float
    margin: float

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.margin:{spec}}"


class Stratified(NamedTuple):
    """Accuracies in percent and areas in the unit of the mapped ones, with None where a class has no points."""

    overall: Estimate
    users: list[Estimate | None]
    producers: list[Estimate | None]
    areas: list[Estimate]


def stratified_estimates(counts: np.ndarray, mapped_areas: np.ndarray) -> Stratified:
    """Estimate from K×K counts of points, truth in rows and map in columns, and the K areas of the map's classes.

    A class of the map that has no points is left out of the area that the estimates are for.
    """
    sizes = counts.sum(axis=0)
    shares = counts / sizes.clip(min=1)
    areas = shares * mapped_areas
    share_variances = shares * (1 - shares) / (sizes - 1).clip(min=1)
    variances = share_variances * mapped_areas**2
    total, true_areas = areas.sum(), areas.sum(axis=1)

    def estimate(value: float, variance: float, scale: float = 100) -> Estimate:
        return Estimate(float(scale * value), float(scale * _Z_95 * np.sqrt(max(variance, 0))))

    def producers(index: int) -> Estimate:
        accuracy, inside = areas[index, index] / true_areas[index], variances[index, index]
        variance = (1 - accuracy) ** 2 * inside + accuracy**2 * (variances[index].sum() - inside)
        return estimate(accuracy, variance / true_areas[index] ** 2)

    indices = range(len(counts))
    return Stratified(
        overall=estimate(areas.trace() / total, variances.trace() / total**2),
        users=[estimate(shares[i, i], share_variances[i, i]) if sizes[i] else None for i in indices],
        producers=[producers(i) if true_areas[i] else None for i in indices],
        areas=[estimate(true_areas[i], variances[i].sum(), scale=1) for i in indices],
    )
