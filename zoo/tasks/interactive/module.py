"""`InteractiveSegmenter`, the base class of models that select one object. It trains with simulated users."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor
from torchmetrics import MeanMetric

from zoo.metrics.clicks import iou, simulate_clicks
from zoo.nn.blocks import to_pixels, to_two_classes
from zoo.nn.devices import memory_format
from zoo.nn.losses import SegmentationLoss, call_user_loss
from zoo.tasks.base import ZooModel, compute_and_reset, zero_loss
from zoo.tasks.interactive import simulation
from zoo.tasks.interactive.guidance import Guidance, downsample_marks
from zoo.tasks.supervision.base import Batch
from zoo.utils.errors import ZooError
from zoo.utils.files import PathLike

if TYPE_CHECKING:
    from zoo.geo.nodata import Nodata
    from zoo.tasks.interactive.selection import Session

VALIDATION_CLICKS = 5
# Sides of the training views, in pixels. Wide ones teach the network to reach across a large object.
VIEW_SIZE = 160
WIDE_VIEW_SIZE = 256
BOX_PROMPT_PROBABILITY = 0.35
MARKS_PER_CORRECTION = (1, 1, 2, 3, 4)
# A close-up refines the overview's mask without a new mark, so a model that zooms in has to learn that too.
MARKS_PER_CORRECTION_WITH_ZOOM = (0, 1, 1, 1, 2, 3)


class NoPredictError(ZooError, AttributeError):
    """Raised on access to `predict`. As it is an AttributeError, `hasattr` returns False."""


class InteractiveSegmenter(ZooModel, ABC):
    """Base class of models that select one object from clicks, scribbles and boxes.

    A subclass sets `self.network`, and defines `encode` and `respond`. It trains on class masks, whose connected
    regions are the objects. A custom `loss` gets two classes: the background and the object.

    Args:
        in_channels: Number of bands.
        objects: Number of objects to train on in each image of a batch.
        corrections: Further rounds of training on each object, with new marks where the last mask was wrong.
        max_zoom: Maximum enlargement of a small object in a close-up. With 1 there are no close-ups.
        takes_boxes: Whether the model accepts a box as a prompt.
        wide_views: With close-ups, the fraction of training steps that use fewer views of 256² pixels, not 160².
        **training_options: See `ZooModel`.

    Examples:
        >>> import zoo
        >>> isinstance(zoo.load("agmsseg"), zoo.InteractiveSegmenter)
        True
    """

    job = "select"
    usage = ('session("scene.tif").click(x=120, y=80)',)

    def __init__(
        self,
        in_channels: int,
        objects: int = 1,
        corrections: int = 0,
        max_zoom: float = 1,
        takes_boxes: bool = False,
        wide_views: float = 0,
        **training_options: Any,
    ) -> None:
        super().__init__(2, in_channels, **training_options)
        self.info = self.info.replace(classes=["background", "object"], colors=["#DDDDDD", "#FF7A1A"])
        self.max_zoom = max_zoom
        self.takes_boxes = takes_boxes
        self._num_objects = objects
        self._num_corrections = corrections
        self._wide_view_probability = wide_views
        self.mean_iou = MeanMetric()

    # For subclasses

    @abstractmethod
    def encode(self, images: Tensor) -> Any:
        """Compute everything that does not depend on the marks, from float B×C×H×W images in 0..1."""

    @abstractmethod
    def respond(self, encoded: Any, guidance: Sequence[Guidance], previous: Tensor | None = None) -> Tensor:
        """Return the object's B×1×⌈H/stride⌉×⌈W/stride⌉ logits.

        Args:
            encoded: The result of `encode`.
            guidance: The marks on each image. Their `.maps()` are float32 6×⌈H/stride⌉×⌈W/stride⌉.
            previous: The logits of the previous round, if there was one.
        """

    def index_encoded(self, encoded: Any, indices: Tensor) -> Any:
        """Index a result of `encode` by image. Override this if that result is not a tensor."""
        return encoded[indices]

    def object_loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        """Return the loss of B×1×h×w logits. `targets` hold the fraction of each cell that the object covers."""
        return F.binary_cross_entropy_with_logits(logits, targets)

    # Inference

    def forward(self, images: Tensor, marks: Tensor | None = None) -> Tensor:
        """Map images and marks to B×2×H×W logits of the background and the object.

        Args:
            images: Float B×C×H×W in 0..1.
            marks: Integer B×H×W: 1 on the object, -1 on the background, and 0 elsewhere.

        Examples:
            >>> import torch, zoo
            >>> marks = torch.zeros(1, 64, 64, dtype=torch.int8)
            >>> marks[0, 20, 30] = 1
            >>> zoo.load("agmsseg")(torch.rand(1, 3, 64, 64), marks).shape
            torch.Size([1, 2, 64, 64])
        """
        encoded = self.encode(images)
        guidance = [Guidance.from_image(image, self.stride) for image in images]
        if marks is not None:
            expected = tuple(images[:, 0].shape)
            if marks.shape != expected:
                raise ZooError(f"Got marks of shape {tuple(marks.shape)}. Give B×H×W, as {expected}.")
            for index, signs in enumerate(marks.sign().to("cpu", torch.int8).numpy()):
                guidance[index] = guidance[index].with_marks(downsample_marks(signs, self.stride))
        logits = self.respond(encoded, guidance)
        return to_two_classes(to_pixels(logits, images, self.stride))

    def session(
        self,
        image: PathLike | np.ndarray,
        bands: Sequence[int] | None = None,
        value_range: tuple[float, float] | None = None,
        nodata: "Nodata" = "auto",
    ) -> "Session":
        """Open an image, and return a `Session` for selecting an object in it.

        Args:
            image: A raster file of any size, or an H×W×C (or H×W) array. It is read as for `zoo predict`.
            bands: The numbers of the model's bands in the image, counted from 1. By default they are found by name.
            value_range: The pixel values that stand for black and white.
            nodata: The value of no data, or "none", or "tagged". By default untagged collars and fill count too.

        Examples:
            >>> import numpy as np, zoo
            >>> image = np.full((96, 128, 3), 90, np.uint8)
            >>> with zoo.load("agmsseg").session(image) as session:
            ...     mask = session.click(x=30, y=40)
            >>> mask.shape
            (96, 128)
        """
        from zoo.inference.scenes import open_for_model  # torch.hub users may lack rasterio
        from zoo.tasks.interactive.selection import Selection, Session

        scene = open_for_model(image, self.info, bands, value_range, nodata)
        return Session(Selection(self, scene))

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the B×2×H×W logits of a batch, given its "marks" if it has any."""
        batch = self.unpack_batch(batch)
        return self(batch["image"], batch.get("marks"))

    def __getattr__(self, name: str) -> Any:
        if name == "predict":
            raise NoPredictError("This model selects objects, and maps no classes. Use `session` or `zoo select`.")
        return super().__getattr__(name)

    # Training

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        seed = int(torch.randint(2**31, ()))
        rng = np.random.default_rng([seed, self.global_rank])
        loss = self._simulate_user(self.unpack_batch(batch), rng, self._num_corrections)
        if loss is None:
            loss = zero_loss(self)
        self.log_training_loss(loss)
        return loss

    def _simulate_user(self, batch: Batch, rng: Generator, corrections: int) -> Tensor | None:
        """Return the mean loss over a first prompt and its corrections, or None if the batch has no object."""
        images, image_indices, masks = self._sample_objects(batch, rng)
        if not image_indices:
            return None
        coverage = torch.from_numpy(masks[:, None]).to(self.device).float()
        targets = F.avg_pool2d(coverage, self.stride, ceil_mode=True)
        cell_masks = (targets[:, 0] >= 0.5).cpu().numpy()
        encoded = self.index_encoded(self.encode(images), torch.tensor(image_indices, device=self.device))
        unmarked = [Guidance.from_image(image, self.stride) for image in images]
        guidance = [
            self._first_prompt(unmarked[index], mask >= 0.5, cell_mask, rng)
            for index, mask, cell_mask in zip(image_indices, masks, cell_masks, strict=True)
        ]

        logits = self.respond(encoded, guidance)
        losses = [self._compute_loss(logits, targets)]
        mark_counts = MARKS_PER_CORRECTION_WITH_ZOOM if self.max_zoom > 1 else MARKS_PER_CORRECTION
        for _ in range(corrections):
            for index, predicted in enumerate((logits[:, 0] > 0).cpu().numpy()):
                count = rng.choice(mark_counts)
                marks = guidance[index].marks
                marks = simulation.add_corrections(marks, cell_masks[index], predicted, count, rng, self.stride)
                guidance[index] = guidance[index].with_marks(marks)
            logits = self.respond(encoded, guidance, logits)
            losses.append(self._compute_loss(logits, targets))
        return torch.stack(losses).mean()

    def _sample_objects(self, batch: Batch, rng: Generator) -> tuple[Tensor, list[int], np.ndarray]:
        """Sample N objects. Return the images or views that have any, each object's index in those, and N×H×W masks."""
        is_wide = self._wide_view_probability > 0 and rng.random() < self._wide_view_probability
        size = WIDE_VIEW_SIZE if is_wide else VIEW_SIZE
        count = max(round(len(batch["image"]) * (VIEW_SIZE / size) ** 2), 1)  # so that all steps cost the same

        images: list[Tensor] = []
        image_indices: list[int] = []
        masks: list[np.ndarray] = []
        for image, labels in zip(batch["image"][:count], batch["mask"][:count].cpu().numpy(), strict=True):
            if self.max_zoom > 1:
                image, objects = simulation.sample_view(image, labels, self._num_objects, self.max_zoom, rng, size)
            else:
                objects = simulation.sample_objects(labels, self._num_objects, rng)
            if objects:
                image_indices += [len(images)] * len(objects)
                images.append(image)
                masks += objects
        stacked = torch.stack(images) if images else batch["image"][:0]
        return stacked.contiguous(memory_format=memory_format(self.device)), image_indices, np.array(masks)

    def _first_prompt(self, guidance: Guidance, mask: np.ndarray, cell_mask: np.ndarray, rng: Generator) -> Guidance:
        """Add a box or marks for an object, whose bool mask is given in pixels and on the network's grid."""
        if self.takes_boxes and mask.any() and rng.random() < BOX_PROMPT_PROBABILITY:
            return guidance._replace(box=simulation.simulate_box(mask, rng))
        marks = simulation.simulate_first_marks(cell_mask, rng, self.stride, single_clicks=self._num_corrections > 0)
        return guidance.with_marks(marks)

    def _compute_loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        if isinstance(self.loss, SegmentationLoss):
            return self.object_loss(logits.float(), targets)
        masks = F.interpolate(targets, scale_factor=self.stride, mode="bilinear")[:, 0] >= 0.5
        return call_user_loss(self.loss, to_two_classes(logits), masks.long(), self.stride, self.ignore_index)

    # Evaluation

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        from zoo.tasks.interactive.selection import (
            Session,  # torch.hub users may lack rasterio
            iter_selection_targets,
        )

        batch = self.unpack_batch(batch)
        loss = self._simulate_user(batch, np.random.default_rng(0), corrections=0)
        if loss is not None:
            self.update_eval_loss(loss, weight=len(batch["image"]))
        tiles = zip(batch["image"].float().cpu().numpy(), batch["mask"].cpu().numpy(), strict=True)
        for _, selection, truth in iter_selection_targets(self, tiles):
            for mask in simulate_clicks(Session(selection), truth, VALIDATION_CLICKS):
                self.mean_iou.update(iou(truth, mask))

    def compute_scores(self) -> dict[str, float]:
        """Return the mean IoU of objects over their first five clicks."""
        return {"miou": compute_and_reset(self.mean_iou)}
