"""Semantic segmentation: a class for each pixel."""

from abc import ABC
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from zoo.metrics.confusion import ConfusionMatrix, SetConfusionMatrix, score
from zoo.nn.blocks import PixelPath, crop_padding, to_pixels
from zoo.nn.losses import SegmentationLoss, call_user_loss
from zoo.tasks.base import ZooModel
from zoo.tasks.supervision.base import AutoSupervision, Batch, Forward, StepOutput, Supervision
from zoo.utils.errors import ZooError
from zoo.utils.files import PathLike
from zoo.utils.info import NODATA

if TYPE_CHECKING:
    import numpy as np

    from zoo.inference.predictor import Prediction


class SemanticSegmenter(ZooModel):
    """Base class of models that give each pixel a class.

    Its `network` maps normalised B×C×H×W images, with H and W multiples of 32, to B×K×(H/stride)×(W/stride) logits.
    A batch is an (images, masks) pair, or a dict of "image" and either "mask", or "boxes" and "labels".

    Args:
        num_classes: Number of classes, K.
        in_channels: Number of bands, C.
        pixel_width: Channels of a per-pixel branch whose logits are added to the network's. 0 for none.
        **training_options: See `ZooModel`.

    Attributes:
        supervision: Computes the loss of a training batch. The default chooses by the kind of labels in the batch.
        extra_loss: An optional function of the images and their coarse logits, which is added to the training loss.

    Example:
        >>> import lightning, torch, zoo
        >>> model = zoo.load("world_fast", classes=["roof", "rest"])
        >>> samples = [(torch.rand(3, 64, 64), torch.randint(2, (64, 64))) for _ in range(4)]
        >>> loader = torch.utils.data.DataLoader(samples, batch_size=2)
        >>> lightning.Trainer(max_epochs=1, barebones=True).fit(model, loader)
    """

    job = "map"
    usage: ClassVar[tuple[str, ...]] = ('predict("scene.tif", output="map.tif")',)
    not_exported: tuple[str, ...] = ()  # the parts that an ONNX export lacks, in words for the user

    def __init__(self, num_classes: int, in_channels: int, pixel_width: int = 0, **training_options: Any) -> None:
        super().__init__(num_classes, in_channels, **training_options)
        self.pixel_path = PixelPath(in_channels, pixel_width, num_classes) if pixel_width else None
        self.supervision: Supervision = AutoSupervision()
        self.extra_loss: Callable[[Tensor, Tensor], Tensor] | None = None
        self.confusion = ConfusionMatrix(num_classes)
        self._set_confusion = SetConfusionMatrix()

    # Inference

    def forward(self, images: Tensor) -> Tensor:
        """Map float B×C×H×W images in 0..1, of any height and width, to B×K×H×W logits.

        Example:
            >>> import torch, zoo
            >>> model = zoo.load("world_fast", classes=["roof", "rest"])
            >>> model(torch.rand(1, 3, 50, 70)).shape
            torch.Size([1, 2, 50, 70])
        """
        return to_pixels(self.coarse_logits(images), images, self.stride)

    def coarse_logits(self, images: Tensor) -> Tensor:
        """Return the logits of `forward` before their bilinear upsampling: B×K×⌈H/stride⌉×⌈W/stride⌉."""
        normalized = self.normalize(images)
        logits = crop_padding(self.network(normalized), images, self.network.stride)
        if self.pixel_path is None:
            return logits
        pixel_logits = self.pixel_path(crop_padding(normalized, images, 1))
        return to_pixels(logits, images, self.network.stride) + pixel_logits

    @property
    def stride(self) -> int:
        """The stride of `coarse_logits`, in input pixels."""
        return self.network.stride if self.pixel_path is None else 1

    def predict(
        self, image: "PathLike | np.ndarray | Sequence[PathLike]", output: PathLike | None = None, **options: Any
    ) -> "Prediction":
        """Map a scene of any size, tile by tile.

        Args:
            image: A raster file, a URL, a product's folder, or an H×W×C (or H×W) array of integers or floats.
                With `mosaic=True`, a folder or a list of files, which are mapped as one scene.
            output: A GeoTIFF to stream the map to. Without it, the result is held in memory.
            **options: The flags of `zoo predict`: further files (`probabilities`, `polygons`, `preview`,
                `heatmaps`), `cog` and `overwrite`; what to map (`mosaic`, `area`, `layer`); how to read the image
                (`bands`, counted from 1, `value_range`, `nodata`, `resolution` in metres); and how to run (`tile`,
                `overlap`, `tta`, `crf`, `device`, `batch_size`, `precision`, `runtime`). The device defaults to
                the model's own.

        Returns:
            A `Prediction`, with `.labels` (uint8 H×W, 255 for no data), `.probabilities` (float32 K×H×W) and `.areas`.

        Example:
            >>> import numpy as np, zoo
            >>> image = np.full((100, 150, 3), 90, np.uint8)
            >>> zoo.load("world_fast").predict(image).labels.shape
            (100, 150)
        """
        from zoo.inference.predictor import predict  # torch.hub users may lack rasterio

        options.setdefault("device", str(self.device))
        return predict(self, image, output, **options)

    def exportable(self) -> "SemanticSegmenter":
        """Return the model to export: this one, or a copy without the parts that ONNX cannot express."""
        return self

    # Training

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.supervise(self.unpack_batch(batch), self.coarse_logits).loss
        self.log_training_loss(loss)
        return loss

    def supervise(self, batch: Batch, forward: Forward) -> StepOutput:
        """Run `forward` on a training batch, and return the coarse logits, their target masks and the loss."""
        output = self.supervision.step(self, batch, forward)
        if self.extra_loss is None:
            return output
        return output.add_loss(self.extra_loss(batch["image"], output.logits))

    def pixel_loss(self, logits: Tensor, masks: Tensor, stride: int, class_sets: Tensor | None = None) -> Tensor:
        """Apply the model's `loss` to logits at `stride`, and B×H×W masks in which 255 is ignored."""
        if not isinstance(self.loss, SegmentationLoss):
            if class_sets is not None:
                raise ZooError("These labels are sets of classes, which only our own loss can read. Leave out loss=.")
            return call_user_loss(self.loss, logits, masks, stride, self.ignore_index)
        loss = self.loss
        if not self.training:  # sampling pixels would make the validation loss random
            loss = loss.model_copy(update={"pixel_share": 1.0})
        gap_classes = [self.info.classes.index(name) for name in loss.gaps_of if name in self.info.classes]
        return loss(logits, masks, stride, self.class_weights, class_sets, gap_classes)

    def teardown(self, stage: str) -> None:
        self.supervision.close()

    # Evaluation

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self.unpack_batch(batch)
        self.update_metrics(batch, self(batch["image"]))

    def update_metrics(self, batch: Batch, logits: Tensor) -> Tensor:
        """Add a batch's B×K×H×W logits to the scores and the loss. Return its B×H×W true classes, 255 if unknown."""
        predicted = logits.max(dim=1).indices
        predicted, target = self.supervision.validation_maps(self, batch, predicted)
        class_sets = batch["class_sets"][0] if "class_sets" in batch else None
        loss = self.pixel_loss(logits, target, 1, class_sets)
        self.update_eval_loss(loss, weight=(target != NODATA).sum())

        if class_sets is None:
            self.confusion.update(predicted, target)
            return target
        for image_predicted, image_target, dataset in zip(predicted, target, batch["dataset"], strict=True):
            self._set_confusion.update(image_predicted, image_target, class_sets, dataset)
        return target.masked_fill(target >= len(self.info.classes), NODATA)

    def compute_scores(self) -> dict[str, float]:
        """Return the mIoU, mean F1 and overall accuracy, and in a test also each class's IoU."""
        if self._set_confusion.members is not None:
            confusion = self._set_confusion
            self._set_confusion = SetConfusionMatrix()
            confusion.gather()
            return confusion.headline()

        scores = score(self.confusion.compute(), self.info.classes, self.unscored_classes)
        self.confusion.reset()
        if not self.trainer.testing:
            return scores.headline()
        ious = {f"iou/{name}": result.iou for name, result in scores.classes.items() if result.iou is not None}
        return scores.headline() | ious


class Segmenter(SemanticSegmenter, ABC):
    """As a base class, the same as `SemanticSegmenter`. In `isinstance`, it matches every model of the zoo.

    Example:
        >>> import zoo
        >>> issubclass(zoo.InteractiveSegmenter, zoo.Segmenter)
        True
    """

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return issubclass(other, ZooModel) if cls is Segmenter else NotImplemented
