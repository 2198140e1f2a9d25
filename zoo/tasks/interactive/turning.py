"""Averaging a model's answers for a view, and for that view turned by 180°."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from zoo.tasks.interactive.guidance import Guidance
from zoo.tasks.interactive.responder import Responder


class BothWaysUp:
    """A `Responder` that takes twice as long as its model, and draws slightly better outlines."""

    def __init__(self, model: Responder) -> None:
        self._model = model
        self.info, self.mean, self.stride = model.info, model.mean, model.stride
        self.max_zoom, self.takes_boxes = model.max_zoom, model.takes_boxes

    def encode(self, images: Tensor) -> tuple[Any, Any]:
        height, width = images.shape[-2:]
        # With whole cells, the two grids lie on each other.
        padded = F.pad(images, (0, -width % self.stride, 0, -height % self.stride), mode="replicate")
        return self._model.encode(images), self._model.encode(padded.flip(2, 3))

    def respond(self, encoded: tuple[Any, Any], guidance: Sequence[Guidance], previous: Tensor | None = None) -> Tensor:
        upright = self._model.respond(encoded[0], guidance, previous)
        turned_previous = None if previous is None else previous.flip(2, 3)
        turned = self._model.respond(encoded[1], [_turned(marks) for marks in guidance], turned_previous)
        return (upright + turned.flip(2, 3)) / 2


def _turned(guidance: Guidance) -> Guidance:
    width_and_height = guidance.stride * np.array(guidance.marks.shape[::-1])
    return guidance._replace(
        costs=np.flip(guidance.costs).copy(),  # reversing the last axis swaps each step with its opposite
        marks=np.flip(guidance.marks),
        euclidean=tuple(map(np.flip, guidance.euclidean)),
        geodesic=tuple(map(np.flip, guidance.geodesic)),
        box=None if guidance.box is None else width_and_height - guidance.box,
    )
