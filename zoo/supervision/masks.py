"""Learning from masks, whose values are classes or sets of classes."""

from torch import Tensor

from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.supervision.base import Batch, Forward, Step, Student, Supervision


class MaskSupervision(Supervision):
    """The batch's "mask" is B×H×W, with each pixel's class."""

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        logits, masks = forward(batch["image"]), _checked_masks(model, batch, len(model.info.classes))
        return Step(logits, masks, model.pixel_loss(logits, masks, model.stride))

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return predicted, _checked_masks(model, batch, len(model.info.classes))


class ClassSetSupervision(Supervision):
    """The batch's "class_sets", bool B×S×K, tell which classes each value of its "mask" allows."""

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        class_sets = batch["class_sets"][0]
        logits, masks = forward(batch["image"]), _checked_masks(model, batch, len(class_sets))
        loss = model.pixel_loss(logits, masks, model.stride, class_sets)
        return Step(logits, masks.masked_fill(masks >= len(model.info.classes), NODATA), loss)

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return predicted, _checked_masks(model, batch, len(batch["class_sets"][0]))


def _checked_masks(model: Student, batch: Batch, limit: int) -> Tensor:
    if "mask" not in batch:
        raise ZooError(f"The batch has {', '.join(batch)}, and no labels. Give it a 'mask', or 'boxes' and 'labels'.")
    masks = batch["mask"]
    is_stray = ((masks < 0) | (masks >= limit)) & (masks != NODATA)
    if is_stray.any():
        raise ZooError(
            f"A mask holds the value {int(masks[is_stray][0])}, and the model has {len(model.info.classes)} classes. "
            f"Use 0..{limit - 1} and {NODATA} to ignore, or load the model with another num_classes or ignore_index."
        )
    return masks
