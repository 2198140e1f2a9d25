"""What `assess` gives back, and its figures as tables of text."""

from dataclasses import dataclass

import numpy as np

from zoo.core.units import area_unit
from zoo.metrics.stratified import Estimate, stratified_estimates

ESTIMATES_NOTE = (
    "Each class of the map weighs as much as its area here, and ± gives 95% intervals (Olofsson et al. 2014). They "
    "hold only if the points lie at random within each class of the map."
)

Rows = list[list[str]]


@dataclass(frozen=True)
class ClassAccuracy:
    """Percentages, or None where there is nothing to divide by. User's accuracy is precision; producer's is recall."""

    users_accuracy: float | None
    producers_accuracy: float | None
    iou: float | None


@dataclass(frozen=True)
class ClassEstimates:
    """Percentages and areas for the whole map, each with the `.value` and the `.margin` of its 95% interval."""

    users_accuracy: Estimate | None
    producers_accuracy: Estimate | None
    area: Estimate
    mapped_area: float


@dataclass(frozen=True)
class Estimates:
    """What points say of the whole map, if they lie at random within each of its classes. `unit` is m2 or px."""

    overall_accuracy: Estimate
    classes: dict[str, ClassEstimates]
    unit: str

    @classmethod
    def of(cls, counts: np.ndarray, classes: list[str], mapped_areas: np.ndarray, unit: str) -> "Estimates":
        found = stratified_estimates(counts, mapped_areas)
        figures = zip(found.users, found.producers, found.areas, mapped_areas.tolist(), strict=True)
        return cls(
            found.overall, {name: ClassEstimates(*row) for name, row in zip(classes, figures, strict=True)}, unit
        )

    def rows(self) -> Rows:
        unit, size = area_unit(max(found.area.value for found in self.classes.values()), self.unit == "m2")
        rows = [["class", "user's", "producer's", f"mapped {unit}", f"estimated {unit}"]]
        for name, found in self.classes.items():
            area = Estimate(found.area.value / size, found.area.margin / size)
            accuracies = [_figure(found.users_accuracy), _figure(found.producers_accuracy)]
            rows.append([name, *accuracies, f"{found.mapped_area / size:,.1f}", f"{area:,.1f}"])
        return rows


@dataclass(frozen=True)
class Assessment:
    """A map against a reference. Accuracies are in percent, and count each pixel or point once.

    Attributes:
        classes: Each class that the map or the reference has where they were compared.
        confusion: Counts in the order of `classes`, with the reference in rows and the map in columns.
        counted: What was compared: `pixels` or `points`.
        kappa: Cohen's, in -1..1. None if there is only one class.
        estimates: For points, accuracies and areas in which each class of the map weighs as much as its area.
    """

    overall_accuracy: float
    kappa: float | None
    miou: float
    classes: dict[str, ClassAccuracy]
    confusion: list[list[int]]
    counted: str
    estimates: Estimates | None = None

    @classmethod
    def of(cls, counts: np.ndarray, classes: list[str], estimates: Estimates | None = None) -> "Assessment":
        right, true, mapped, total = counts.diagonal(), counts.sum(axis=1), counts.sum(axis=0), counts.sum()
        accuracies = {
            name: ClassAccuracy(
                _percent(both, in_map), _percent(both, in_truth), _percent(both, in_map + in_truth - both)
            )
            for name, both, in_truth, in_map in zip(classes, right, true, mapped, strict=True)
        }
        agreement, chance = right.sum() / total, (true / total) @ (mapped / total)
        return cls(
            overall_accuracy=float(100 * agreement),
            kappa=float((agreement - chance) / (1 - chance)) if chance < 1 else None,
            miou=float(np.mean([found.iou for found in accuracies.values() if found.iou is not None])),
            classes=accuracies,
            confusion=counts.tolist(),
            counted="points" if estimates else "pixels",
            estimates=estimates,
        )

    def headline(self) -> str:
        kappa = "undefined" if self.kappa is None else f"{self.kappa:.3f}"
        count = f"{np.sum(self.confusion):,} {self.counted}"
        return f"Overall accuracy {self.overall_accuracy:.1f}%, kappa {kappa}, mean IoU {self.miou:.1f}%, on {count}."

    def class_rows(self) -> Rows:
        rows = [["class", "user's", "producer's", "IoU"]]
        return rows + [[name, *map(_figure, vars(found).values())] for name, found in self.classes.items()]

    def confusion_rows(self) -> Rows:
        rows = zip(self.classes, self.confusion, strict=True)
        return [["reference ↓  map →", *self.classes], *([name, *(f"{n:,}" for n in row)] for name, row in rows)]


def _percent(part: int, whole: int) -> float | None:
    return float(100 * part / whole) if whole else None


def _figure(value: float | Estimate | None) -> str:
    return "–" if value is None else f"{value:.1f}"
