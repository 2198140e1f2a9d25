"""The object head of a segmenter: a heatmap for each kind of object, with one peak on each instance.

It learns from masks in which each object is a 4-connected region. The target rises from 0 at a region's edge to 1 in
its middle, so it dips between neighbours whatever their shape. `zoo.ops.instances` turns the heatmap into instances.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from zoo.nn.blocks import FeatureInfo, TopDownPath, conv_bn_relu, resize
from zoo.utils.info import NODATA

STRIDE = 2  # parked cars are only eight pixels apart at 0.3 m
WIDTHS = (48, 64, 128, 128)  # of the top-down path, from stride 4
FINE_WIDTH = 16
INITIAL_LOGIT = -4.0
MAX_DEPTH = 12  # pixels from the edge at which the target of a large object levels off
MAX_REACH = 36  # pixels within which a thin part of an object is measured against its deepest one
MAX_WEIGHT = 4
TEACHER_WEIGHT = 3  # a teacher marks every kind of object in every image, and labels only one in some
NEARBY = 6  # unlabelled pixels this near an object are no other object's middle
MATCH_TOLERANCE = 2  # cells by which a peak may miss its object in validation
DEFAULT_MIN_CONFIDENCE = 0.35
MIN_CONFIDENCE_RANGE = (0.08, 0.9)


class ObjectHead(nn.Module):
    """Maps normalised B×C×H×W images and their encoder's feature maps to B×O×(H/2)×(W/2) logits of the heat.

    It has a stem of its own, since an encoder that was trained on classes has no reason to tell neighbours apart.
    """

    def __init__(self, in_channels: int, feature_info: FeatureInfo, num_objects: int) -> None:
        super().__init__()
        self._levels = [index for index, stride in enumerate(feature_info.strides) if stride >= 4][: len(WIDTHS)]
        channels = [feature_info.channels[index] for index in self._levels]
        self.stem = conv_bn_relu(in_channels, FINE_WIDTH, stride=2)
        self.down = conv_bn_relu(FINE_WIDTH, 2 * FINE_WIDTH, stride=2)
        self.path = TopDownPath(channels, WIDTHS[: len(channels)])
        width = WIDTHS[0]
        self.mix = nn.Sequential(conv_bn_relu(width + 2 * FINE_WIDTH, width), conv_bn_relu(width, width))
        self.up = nn.Sequential(nn.Conv2d(width, 4 * FINE_WIDTH, 1), nn.PixelShuffle(2))
        self.classifier = nn.Conv2d(FINE_WIDTH, num_objects, 3, padding=1)
        nn.init.constant_(self.get_parameter("classifier.bias"), INITIAL_LOGIT)

    def forward(self, images: Tensor, features: Sequence[Tensor]) -> Tensor:
        fine = self.stem(images)
        detail = self.down(fine)
        context = resize(self.path([features[index] for index in self._levels]), detail.shape[-2:])
        mixed = self.mix(torch.cat([detail, context], dim=1))
        logits = self.classifier(F.relu(fine + self.up(mixed)))
        # A binomial blur removes the pixel shuffle's chequerboard, whose ripples would pass for peaks.
        return F.avg_pool2d(F.avg_pool2d(F.pad(logits, (1, 1, 1, 1), "replicate"), 2, 1), 2, 1)


def heat_loss(logits: Tensor, regions: Tensor, known: Tensor) -> Tensor:
    """Return the cross-entropy of B×O×h×w logits, in which each kind of object counts alike, however rare it is.

    Args:
        regions: Bool B×O×H×W: the objects.
        known: Bool B×O×H×W: the pixels whose heat is known.
    """
    targets, weights = target_heat(regions)
    return _balanced_cross_entropy(logits, _to_cells(targets), _to_cells(weights * known))


def heat_divergence(logits: Tensor, teacher_logits: Tensor) -> Tensor:
    """Return the like of `heat_loss`, with a teacher's B×O×h×w logits in place of labels."""
    heat = teacher_logits.float().sigmoid()
    return _balanced_cross_entropy(logits, heat, torch.ones_like(heat))


def _balanced_cross_entropy(logits: Tensor, heat: Tensor, weights: Tensor) -> Tensor:
    losses = F.binary_cross_entropy_with_logits(logits.float(), heat, weights, reduction="none")
    # The constant keeps a batch with few objects from taking a huge step.
    scales = (heat * weights).sum(dim=(0, 2, 3)) + 0.005 * heat[:, 0].numel()
    return (losses.sum(dim=(0, 2, 3)) / scales).mean() / 4


def object_regions(
    masks: Tensor, is_separate: Tensor, class_sets: Tensor, classes: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Return the `regions` and the `known` pixels for `heat_loss`.

    Args:
        masks: Int64 B×H×W, with 255 for no label.
        is_separate: Bool B×K: the classes whose regions are single objects in each image. For the other classes, an
            image shows only where they are absent.
        class_sets: Bool S×K: which classes each mask value allows.
        classes: The O indices of the objects' classes.
    """
    is_labelled = (masks != NODATA)[:, None]
    is_separate = is_separate[:, classes, None, None].bool()
    regions = is_separate & torch.stack([masks == index for index in classes], dim=1)
    is_near = F.max_pool2d(regions.float(), (1, 2 * NEARBY + 1), 1, (0, NEARBY))
    is_near = F.max_pool2d(is_near, (2 * NEARBY + 1, 1), 1, (NEARBY, 0)).bool()
    is_allowed = class_sets[:, classes][masks.clamp(max=len(class_sets) - 1)].permute(0, 3, 1, 2)
    return regions, is_near | (is_labelled & (is_separate | ~is_allowed))


def target_heat(regions: Tensor) -> tuple[Tensor, Tensor]:
    """Return the heat of bool …×H×W `regions`, and weights with which a small object counts nearly as a large one."""
    inside = regions.to(torch.uint8)
    depths = inside.clone()
    outside = 1 - inside
    for step in range(MAX_DEPTH - 1):  # crosses and squares in turn make an octagon, which is nearly a disc
        along_rows = _dilate(outside, -1)
        outside = _dilate(along_rows, -2) if step % 2 else torch.maximum(along_rows, _dilate(outside, -2))
        depths += 1 - outside
    max_depths = depths
    for dim in (-1, -2) * MAX_REACH:
        max_depths = _dilate(max_depths, dim) * inside
    max_depths = max_depths.masked_fill(~regions, MAX_DEPTH)
    return depths / max_depths, (MAX_DEPTH / max_depths).clamp(max=MAX_WEIGHT)


def _dilate(maps: Tensor, dim: int) -> Tensor:
    """Return the maximum of each value and its two neighbours along one axis."""
    length = maps.shape[dim] - 1
    dilated = maps.clone()
    for target, source in ((0, 1), (1, 0)):
        dilated.narrow(dim, target, length).clamp_(min=maps.narrow(dim, source, length))
    return dilated


def _to_cells(maps: Tensor) -> Tensor:
    return F.avg_pool2d(maps, STRIDE, ceil_mode=True)


class ObjectDetections(Metric):
    """Collects the peaks of heatmaps, and chooses for each kind of object the threshold at which its count is right."""

    detections: list[Tensor]  # rows of the kind of object, the confidence, and 1 for the best peak on a true object
    true_counts: Tensor

    def __init__(self, num_objects: int) -> None:
        super().__init__()
        self.add_state("detections", [], dist_reduce_fx="cat")
        self.add_state("true_counts", torch.zeros(num_objects, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, logits: Tensor, probabilities: Tensor, regions: Tensor, known: Tensor) -> None:
        """Add B×O×h×w logits, with the `regions` and the `known` pixels of `heat_loss`.

        Args:
            probabilities: B×O×H×W: the map's probability of each object's class where that class wins, and else 0.
        """
        from scipy import ndimage  # torch.hub users may lack it

        from zoo.ops.instances import find_cores

        cell_probabilities = _to_cells(probabilities.float()).cpu().numpy()
        rows = []
        for image, kind in np.ndindex(*logits.shape[:2]):
            truth, count = ndimage.label(regions[image, kind].cpu().numpy())
            self.true_counts[kind] += count
            truth = np.where(truth, truth, ndimage.maximum_filter(truth, 2 * MATCH_TOLERANCE * STRIDE + 1))
            heat = logits[image, kind].float().sigmoid().cpu().numpy()
            ids, confidences = find_cores(heat, cell_probabilities[image, kind])
            ranked = np.argsort(-confidences)[:-1]
            peaks = np.array(ndimage.maximum_position(heat, ids, ranked) if len(ranked) else [], int).reshape(-1, 2)
            found = {0}
            for confidence, (row, column) in zip(confidences[ranked], STRIDE * peaks, strict=True):
                if known[image, kind, row, column]:
                    rows.append((kind, confidence, truth[row, column] not in found))
                    found.add(truth[row, column])
        self.detections.append(torch.tensor(rows, dtype=torch.float32, device=self.device).view(-1, 3))

    def compute(self) -> dict[int, tuple[float, float]]:
        """Return the threshold and its F1 in percent, for each kind of object that occurred."""
        detections = dim_zero_cat(self.detections)
        results = {}
        for kind, true_count in enumerate(self.true_counts.tolist()):
            if not true_count:
                continue
            confidences, are_right = detections[detections[:, 0] == kind, 1:].T
            # Halfway between the last peak that the true count takes in, and the next.
            ranked = F.pad(confidences.sort(descending=True).values, (0, true_count + 1))
            threshold = float(ranked[true_count - 1 : true_count + 1].mean().clamp(*MIN_CONFIDENCE_RANGE))
            is_kept = confidences >= threshold
            f1 = 200 * float(are_right[is_kept].sum()) / (true_count + int(is_kept.sum()))
            results[kind] = round(threshold, 3), f1
        return results
