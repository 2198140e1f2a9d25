"""The results of an accuracy assessment, as figures and text tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zoo.metrics.objects import percent
from zoo.metrics.stratified import Estimate, StratifiedSample, Terms
from zoo.utils.info import NODATA
from zoo.utils.text import area_unit, format_area

Rows = list[list[str]]


@dataclass(frozen=True)
class ClassAccuracy:
    """One class's scores in percent, or None where they are undefined.

    User's accuracy is precision, and producer's accuracy is recall.

    Examples:
        >>> building = zoo.assess("cover.tif", "survey.gpkg").classes["building"]
        >>> precision, recall = building.users_accuracy, building.producers_accuracy
    """

    users_accuracy: float | None
    producers_accuracy: float | None
    iou: float | None


@dataclass(frozen=True)
class ClassEstimates:
    """One class's scores in percent and its true `area`, estimated from a sample.

    Each has a `.value`, and a 95% interval from `.low` to `.high`. `mapped_area` is the class's area on the map.

    Examples:
        >>> water = zoo.assess("cover.tif", "sample.gpkg").estimates.classes["water"]
        >>> map_is_plausible = water.area.low <= water.mapped_area <= water.area.high
    """

    users_accuracy: Estimate | None
    producers_accuracy: Estimate | None
    iou: Estimate | None
    area: Estimate
    mapped_area: float


@dataclass(frozen=True)
class Estimates:
    """Estimates with 95% intervals from a stratified sample, for the `area` that it shares with the map.

    Areas are in `unit`, which is "m2" or "px".

    Examples:
        >>> estimates = zoo.assess("cover.tif", "sample.gpkg").estimates
        >>> interval = estimates.overall_accuracy.low, estimates.overall_accuracy.high
    """

    overall_accuracy: Estimate
    classes: dict[str, ClassEstimates]
    area: Estimate
    unit: str

    @classmethod
    def from_sample(
        cls,
        sample: StratifiedSample,
        true: np.ndarray,
        mapped: np.ndarray,
        classes: dict[int, tuple[str, float]],
        unit: str,
    ) -> "Estimates":
        """Compute the estimates.

        Args:
            true: Each point's class index in the reference, or 255. `mapped` is the same for the map.
            classes: The name and the mapped area of each class, by index.
        """
        is_compared = (true != NODATA) & (mapped != NODATA)
        everywhere = np.ones(len(true), bool)
        # Unless the map's classes are made of whole strata, any stratum may hide some of each.
        has_whole_strata = all(
            np.isclose(sample.weights @ (mapped == index), area, rtol=1e-3) for index, (_, area) in classes.items()
        )

        def share(terms: Callable[..., Terms], is_true: np.ndarray, is_mapped: np.ndarray) -> Estimate | None:
            # The first case is what was observed. The others are what an unseen point might be.
            mapped_cases = [is_mapped] if has_whole_strata else [is_mapped, ~is_mapped]
            cases = [terms(t & is_compared, m & is_compared) for t in (is_true, ~is_true) for m in mapped_cases]
            ratio = sample.ratio(*cases)
            return ratio.scaled(100) if ratio else None

        def area(is_counted: np.ndarray, alternative: np.ndarray) -> Estimate:
            fraction = sample.ratio((is_counted, everywhere), (alternative, everywhere))
            assert fraction
            return fraction.scaled(sample.weights.sum())

        by_class = {}
        for index, (name, mapped_area) in classes.items():
            is_true, is_mapped = true == index, mapped == index
            by_class[name] = ClassEstimates(
                users_accuracy=share(lambda t, m: (t & m, m), is_true, is_mapped),
                producers_accuracy=share(lambda t, m: (t & m, t), is_true, is_mapped),
                iou=share(lambda t, m: (t & m, t | m), is_true, is_mapped),
                area=area(is_compared & is_true, is_compared & ~is_true),
                mapped_area=mapped_area,
            )
        overall = share(lambda agrees, _: (agrees, is_compared), true == mapped, is_compared)
        assert overall
        return cls(overall, by_class, area(is_compared, ~is_compared), unit)

    def _class_rows(self) -> Rows:
        unit, size = area_unit(self.area.value, self.unit == "m2")
        rows = [["class", "user's", "producer's", "IoU", f"mapped {unit}", f"estimated {unit}"]]
        for name, scores in self.classes.items():
            areas = [f"{scores.mapped_area / size:,.1f}", f"{scores.area.scaled(1 / size):,.1f}"]
            rows.append([name, *_format_scores(scores), *areas])
        return rows


@dataclass(frozen=True)
class Assessment:
    """The accuracy of a map against a reference, in percent. A sample's points are weighted by the area they stand for.

    Attributes:
        kappa: Cohen's, in -1..1. None if there is only one class.
        miou: None if the reference is one class and nothing around it, which cannot show a false alarm.
        classes: The scores of each class that the map or the reference has where they were compared.
        confusion: Unweighted counts in the order of `classes`, with the reference in rows and the map in columns.
        counted: What was compared: `pixels` or `points`.
        estimates: For a stratified sample, the accuracies and the classes' areas with their intervals.

    Examples:
        >>> assessment = zoo.assess("cover.tif", "survey.gpkg")
        >>> ious = {name: scores.iou for name, scores in assessment.classes.items()}
        >>> assessment.counted
        'pixels'
    """

    overall_accuracy: float
    kappa: float | None
    miou: float | None
    classes: dict[str, ClassAccuracy]
    confusion: list[list[int]]
    counted: str
    estimates: Estimates | None = None

    @classmethod
    def from_confusion(
        cls, counts: np.ndarray, weighted: np.ndarray, classes: list[str], counted: str, estimates: Estimates | None
    ) -> "Assessment":
        """Score a K×K `weighted` confusion matrix. The unweighted `counts` are only kept for display."""
        correct = weighted.diagonal()
        true = weighted.sum(axis=1)
        mapped = weighted.sum(axis=0)
        total = weighted.sum()
        scores = {
            name: ClassAccuracy(
                users_accuracy=percent(correct[k], mapped[k]),
                producers_accuracy=percent(correct[k], true[k]),
                iou=percent(correct[k], mapped[k] + true[k] - correct[k]),
            )
            for k, name in enumerate(classes)
        }
        agreement = correct.sum() / total
        chance = (true / total) @ (mapped / total)
        kappa = float((agreement - chance) / (1 - chance)) if chance < 1 else None
        miou = float(np.mean([score.iou for score in scores.values() if score.iou is not None]))
        return cls(float(100 * agreement), kappa, miou, scores, counts.tolist(), counted, estimates)

    def recall_only(self) -> "Assessment":
        """Return a copy without the scores that need false alarms, for a reference that cannot show any."""
        classes = {name: ClassAccuracy(None, scores.producers_accuracy, None) for name, scores in self.classes.items()}
        return replace(self, kappa=None, miou=None, classes=classes)

    def headline(self) -> str:
        """Return the overall scores, and what they hold for, in a sentence or two."""
        if self.miou is None:
            return (
                f"The map finds {self.overall_accuracy:.1f}% of the reference's one class. False alarms cannot show, "
                "so there is no other figure. If the reference is complete, add --outside other."
            )
        estimates = self.estimates
        kappa = "undefined" if self.kappa is None else f"{self.kappa:.3f}"
        overall = f"{self.overall_accuracy:.1f}%"
        if estimates:
            overall += f" ({estimates.overall_accuracy.low:.1f}–{estimates.overall_accuracy.high:.1f})"
        count = f"{np.sum(self.confusion):,} {self.counted}"
        text = f"Overall accuracy {overall}, kappa {kappa}, mean IoU {self.miou:.1f}%, on {count}."
        if estimates:
            in_metres = estimates.unit == "m2"
            sampled = format_area(estimates.area.value, in_metres)
            mapped = format_area(sum(scores.mapped_area for scores in estimates.classes.values()), in_metres)
            return f"{text}\nThe points are weighted, and stand for {sampled} of the map's {mapped}. Intervals are 95%."
        if self.counted == "points":
            return f"{text}\nThis holds for these points only. For the whole map, draw a --sample, or give --strata."
        return text

    def class_rows(self) -> Rows:
        """Return the scores of each class as rows of text, after a row of headings."""
        if self.estimates:
            return self.estimates._class_rows()
        rows = [[name, *_format_scores(scores)] for name, scores in self.classes.items()]
        return [["class", "user's", "producer's", "IoU"], *rows]

    def confusion_rows(self) -> Rows:
        """Return the confusion matrix as rows of text, after a row of headings."""
        rows = [["reference ↓  map →", *self.classes]]
        for name, counts in zip(self.classes, self.confusion, strict=True):
            rows.append([name, *(f"{count:,}" for count in counts)])
        return rows


def _format_scores(scores: ClassAccuracy | ClassEstimates) -> list[str]:
    values = (scores.users_accuracy, scores.producers_accuracy, scores.iou)
    return ["–" if value is None else f"{value:.1f}" for value in values]
