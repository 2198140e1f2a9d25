"""Matching a model's classes to a dataset's: by name, or by the sets that the dataset's classes stand for."""

import numpy as np

from zoo.core.errors import ZooError
from zoo.core.info import NODATA, ModelInfo
from zoo.data.datasets.description import Description
from zoo.data.datasets.sources import label_sets
from zoo.data.labels.class_sets import unknown_words
from zoo.metrics.class_sets import is_telling

_NONE_OF_THESE = "(none of these)"


class ClassMatch:
    """Turns a model's maps into a dataset's classes.

    Attributes:
        classes: The dataset's classes, and one more if the model has a class that none of them stands for.
        unscored: The classes that the means leave out.
    """

    def __init__(self, description: Description, info: ModelInfo) -> None:
        self._description, self._model_classes = description, info.classes
        self.classes, self.unscored = description.class_names, description.unscored
        self.by_name = set(self.classes) == set(info.classes)
        if self.by_name:
            return
        has_negation = any(name not in info.classes for name in self.classes)
        if not description.stands_for and (unknown_words(self.classes, info.classes) or not has_negation):
            raise ZooError(
                f"{description.name}: has the classes {', '.join(self.classes)}, and the model "
                f"{', '.join(info.classes)}. Score a model that was trained for these, name the right description "
                "with --dataset, or say in it what each class `stands_for`."
            )
        sets = label_sets(description, info.classes, None)
        vague = [
            name
            for name, members in zip(self.classes, sets, strict=True)
            if not is_telling(len(members), len(info.classes))
        ]
        self.unscored = [*self.unscored, *(vague if len(vague) < len(sets) else [])]
        if description.stands_for_in or len(frozenset().union(*sets)) < len(info.classes):
            self.classes, self.unscored = [*self.classes, _NONE_OF_THESE], [*self.unscored, _NONE_OF_THESE]

    def by_name_lookup(self) -> np.ndarray:
        """The dataset's class index for each value of the model's maps."""
        lookup = np.full(NODATA + 1, NODATA, np.uint8)
        lookup[: len(self.classes)] = [self.classes.index(name) for name in self._model_classes]
        return lookup

    def by_set_lookup(self, image_id: str) -> np.ndarray:
        """A 256×256 table from a true label and a predicted class to the label that counts as predicted.

        That is the true label if its set holds the class, and otherwise the narrowest label whose set does.
        """
        sets = label_sets(self._description, self._model_classes, image_id)
        lookup = np.full((NODATA + 1, NODATA + 1), NODATA, np.uint8)
        for predicted in range(len(self._model_classes)):
            allowing = [label for label, members in enumerate(sets) if predicted in members]
            lookup[:, predicted] = min(allowing, key=lambda label: len(sets[label]), default=len(sets))
            lookup[allowing, predicted] = allowing
        return lookup
