"""Semantic segmentation: a class for each pixel."""

from abc import ABC
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from zoo.metrics.confusion import ConfusionMatrix, SetConfusionMatrix, score
from zoo.nn.blocks import FeatureTap, PixelPath, crop_padding, resize, to_pixels
from zoo.nn.losses import SegmentationLoss, call_user_loss
from zoo.tasks import objects
from zoo.tasks.base import ZooModel, zero_loss
from zoo.tasks.supervision.base import AutoSupervision, Batch, Forward, StepOutput, Supervision
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import PathLike
from zoo.utils.info import NODATA
from zoo.utils.names import find_class

if TYPE_CHECKING:
    import numpy as np

    from zoo.data.datamodule import DataModule
    from zoo.inference.predictor import Prediction


class SemanticSegmenter(ZooModel):
    """Base class of models that give each pixel a class.

    Its `network` maps normalised B×C×H×W images, with H and W multiples of 32, to B×K×(H/stride)×(W/stride) logits.
    A batch is an (images, masks) pair, or a dict of "image" and either "mask", or "boxes" and "labels". An
    object head learns from the masks if the dict also has "objects": bool B×K, which marks the classes whose regions
    are single objects in each image.

    Args:
        num_classes: Number of classes, K.
        in_channels: Number of bands, C.
        pixel_width: Channels of a per-pixel branch whose logits are added to the network's. 0 for none.
        **training_options: See `ZooModel`.

    Attributes:
        supervision: Computes the loss of a training batch. The default chooses by the kind of labels in the batch.
        object_names: The classes of the object head's heatmaps, if there is such a head.
        extra_loss: An optional function of the images and their coarse logits, which is added to the training loss.

    Examples:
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
        self.object_head: objects.ObjectHead | None = None
        self.object_names: list[str] = []
        self.supervision: Supervision = AutoSupervision()
        self.extra_loss: Callable[[Tensor, Tensor], Tensor] | None = None
        self.confusion = ConfusionMatrix(num_classes)
        self._set_confusion = SetConfusionMatrix()

    def add_object_head(self, names: Sequence[str]) -> None:
        """Add a head that finds the instances of these classes. Call it in the constructor, once there is a network."""
        if names:
            self.object_names = list(names)
            self.object_head = objects.ObjectHead(len(self.info.bands), self.feature_info, len(names))
            self._detections = objects.ObjectDetections(len(names))

    @classmethod
    def arguments_for(cls, data: "DataModule") -> dict[str, Any]:
        return {"objects": data.object_classes} if data.object_classes else {}

    # Inference

    def forward(self, images: Tensor) -> Tensor:
        """Map float B×C×H×W images in 0..1, of any height and width, to B×K×H×W logits.

        Examples:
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

    def object_logits(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Run a model that has an object head on float B×C×H×W images in 0..1.

        Returns:
            The `coarse_logits`, and B×(K+O)×h×w logits at `object_stride`: of the K classes, and then of the heatmaps
            of the O classes in `info.objects`.
        """
        with FeatureTap(self.network.encoder) as tap:
            logits = self.coarse_logits(images)
        heat = self.heat_logits(images, tap.features)
        stride = self.object_stride
        parts = [resize(logits, [side * (self.stride // stride) for side in logits.shape[-2:]])]
        parts.append(resize(heat, [side * (objects.STRIDE // stride) for side in heat.shape[-2:]]))
        return logits, torch.cat([crop_padding(part, images, stride) for part in parts], dim=1)

    @property
    def object_stride(self) -> int:
        return min(self.stride, objects.STRIDE)

    def heat_logits(self, images: Tensor, features: Sequence[Tensor]) -> Tensor:
        """Return the object head's B×O×⌈H/2⌉×⌈W/2⌉ logits, from images in 0..1 and their encoder's uncropped maps."""
        assert self.object_head is not None
        return crop_padding(self.object_head(self.normalize(images), features), images, objects.STRIDE)

    def predict(
        self, image: "PathLike | np.ndarray | Sequence[PathLike]", output: PathLike | None = None, **options: Any
    ) -> "Prediction":
        """Map a scene of any size, tile by tile.

        Args:
            image: A raster file, a URL, a product's folder, or an H×W×C (or H×W) array of integers or floats.
                An open rasterio dataset or a rioxarray array keeps its georeferencing. With `mosaic=True`, a
                folder or a list of files, which are mapped as one scene.
            output: A GeoTIFF to stream the map to. Without it, the result is held in memory.
            **options: The flags of `zoo predict`: further files (`probabilities`, `polygons`, `preview`,
                `heatmaps`), `cog` and `overwrite`; what to map (`mosaic`, `area`, `layer`); how to read the image
                (`bands`, counted from 1, `value_range`, `nodata`, `resolution` in metres); and how to run (`tile`,
                `overlap`, `tta`, `crf`, `device`, `batch_size`, `precision`, `runtime`). The device defaults to
                the model's own.

        Returns:
            A `Prediction`, with `.labels` (uint8 H×W, 255 for no data), `.probabilities` (float32 K×H×W) and `.areas`.

        Examples:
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
        batch = self.unpack_batch(batch)
        if self.object_head is None:
            loss = self.supervise(batch, self.coarse_logits).loss
        else:
            with FeatureTap(self.network.encoder) as tap:
                output = self.supervise(batch, self.coarse_logits)
            loss = output.loss + self._object_loss(batch, tap.features, output.teacher_heat)
        self.log_training_loss(loss)
        return loss

    def _object_loss(self, batch: Batch, features: Sequence[Tensor], teacher_heat: Tensor | None) -> Tensor:
        assert self.object_head is not None
        if "objects" not in batch:
            if self.info.objects:
                warn("The batches mark no objects, so the object head falls behind, and `zoo extract` will not use it.")
                self.info = self.info.replace(objects={})
            return zero_loss(self.object_head)
        regions, known = self._object_regions(batch)
        if not self.info.objects:
            self._set_thresholds({})
        heat = self.heat_logits(batch["image"], features)
        loss = objects.heat_loss(heat, regions, known)
        if teacher_heat is None:
            return loss
        return loss + objects.TEACHER_WEIGHT * objects.heat_divergence(heat, teacher_heat)

    def _object_indices(self) -> list[int]:
        return [find_class(name, self.info.classes, "objects: the model") for name in self.object_names]

    def _object_regions(self, batch: Batch) -> tuple[Tensor, Tensor]:
        is_single = torch.eye(len(self.info.classes), dtype=torch.bool, device=self.device)
        class_sets = batch["class_sets"][0] if "class_sets" in batch else is_single
        return objects.object_regions(batch["mask"], batch["objects"], class_sets, self._object_indices())

    def _set_thresholds(self, chosen: dict[str, float]) -> None:
        defaults = dict.fromkeys(self.object_names, objects.DEFAULT_MIN_CONFIDENCE)
        self.info = self.info.replace(objects=defaults | self.info.objects | chosen)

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
        images = batch["image"]
        if self.object_head is None or "objects" not in batch:
            self.update_metrics(batch, self(images))
            return
        with FeatureTap(self.network.encoder) as tap:
            logits = self(images)
        self.update_metrics(batch, logits)
        winners = logits.softmax(dim=1) * (logits == logits.amax(dim=1, keepdim=True))
        heat = self.heat_logits(images, tap.features)
        self._detections.update(heat, winners[:, self._object_indices()], *self._object_regions(batch))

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
        """Return the mIoU, mean F1 and overall accuracy, in a test each class's IoU, and the F1 of any objects."""
        return self._pixel_scores() | self._object_scores()

    def _object_scores(self) -> dict[str, float]:
        """Score the objects at the thresholds that make their counts right. A validation in training keeps those."""
        if self.object_head is None or not self._detections.update_called:
            return {}
        results = {self.object_names[kind]: result for kind, result in self._detections.compute().items()}
        self._detections.reset()
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._set_thresholds({name: threshold for name, (threshold, _) in results.items()})
        scores = {f"object_f1/{name}": f1 for name, (_, f1) in results.items()}
        return scores | {"overall": sum(scores.values()) / len(scores)} if scores else {}

    def _pixel_scores(self) -> dict[str, float]:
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

    Examples:
        >>> import zoo
        >>> issubclass(zoo.InteractiveSegmenter, zoo.Segmenter)
        True
    """

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return issubclass(other, ZooModel) if cls is Segmenter else NotImplemented
