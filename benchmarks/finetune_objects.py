"""Learn to count objects beside torchvision's Faster R-CNN, in the same minutes, and score both.

    python benchmarks/finetune_objects.py --data campo_grande --dataset campo_grande --minutes 5

The peer has an ImageNet ResNet-18 with a feature pyramid. It trains with AdamW, our schedule and our precision, on
flipped and turned crops. Like ours, its threshold makes the count right on the validation images. An object is found
if its box holds the middle of one detection. Choose settings with --split val, and run it on an idle machine.
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import shapely
import timm
import torch
from torch import Tensor, nn
from torchvision.models.detection import FasterRCNN
from torchvision.models.detection.backbone_utils import resnet_fpn_backbone

import zoo
from zoo.data.config import DatasetConfig
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.metrics.objects import ObjectCounts, match_objects
from zoo.nn.devices import has_native_bf16
from zoo.tasks.optimization import Optimization

CROP_SIZE = 256
SCHEDULE = Optimization(lr=3e-4, schedule="linear", warmup=0.05)


def train_peer(data: zoo.DataModule, minutes: float) -> nn.Module:
    backbone = resnet_fpn_backbone(backbone_name="resnet18", weights=None, trainable_layers=3)
    backbone.body.load_state_dict(timm.create_model("resnet18.a1_in1k", pretrained=True).state_dict(), strict=False)
    # Fewer proposals than the defaults, which are for a GPU, give it several times as many steps.
    model = FasterRCNN(backbone, len(data.classes), box_batch_size_per_image=64, rpn_post_nms_top_n_train=300)
    model.transform.resize = lambda image, target: (image, target)  # it sees the pixels as they are
    optimizer = torch.optim.AdamW([tensor for tensor in model.parameters() if tensor.requires_grad], SCHEDULE.lr)
    start = time.monotonic()
    for batch in data.train_dataloader():
        progress = (time.monotonic() - start) / (60 * minutes)
        if progress >= 1:
            break
        optimizer.param_groups[0]["lr"] = SCHEDULE.lr * SCHEDULE.lr_factor(progress)
        targets = list(map(to_target, batch["boxes"], batch["labels"]))
        with torch.autocast("cpu", enabled=has_native_bf16(torch.device("cpu"))):
            loss = torch.stack(list(model(list(batch["image"]), targets).values())).sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return model.eval()


def to_target(corners: Tensor, labels: Tensor) -> dict[str, Tensor]:
    boxes = torch.cat([corners.amin(dim=1), corners.amax(dim=1)], dim=1).clamp(0, CROP_SIZE)
    is_usable = (labels > 0) & (boxes[:, 2:] - boxes[:, :2] >= 4).all(dim=1)
    return {"boxes": boxes[is_usable], "labels": labels[is_usable]}


@torch.inference_mode()
def detect(model: nn.Module, samples: Sequence[Sample], config: DatasetConfig) -> list[tuple[np.ndarray, ...]]:
    """Return for each sample the predicted boxes, their scores, and the true boxes."""
    results: list[tuple[np.ndarray, ...]] = []
    for sample in samples:
        with SampleReader(sample, config) as reader:
            (found,) = model([torch.from_numpy(reader.scene.read()[0])])
            assert reader.boxes is not None
            boxes = shapely.box(*found["boxes"].numpy().T)
            results.append((boxes, found["scores"].numpy(), shapely.polygons(reader.boxes.corners)))
    return results


def score_peer(model: nn.Module, data: zoo.DataModule, split: str) -> ObjectCounts:
    validation = detect(model, data.samples["val"], data.description)
    ranked = np.sort(np.concatenate([scores for _, scores, _ in validation]))[::-1]
    threshold = ranked[: sum(len(truth) for _, _, truth in validation)].min(initial=1)
    total = ObjectCounts()
    for boxes, scores, truth in detect(model, data.samples["test" if split == "test" else "val"], data.description):
        kept = boxes[scores >= threshold]
        total += ObjectCounts(len(truth), len(kept), len(match_objects(kept, truth, "inside")))
    return total


def report(name: str, counts: ObjectCounts) -> None:
    print(f"{name}: F1 {counts.f1:.1f}, error of the count {counts.count_error:+.1f}%", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--dataset")
    parser.add_argument("--split", choices=["val", "test"], default="test")
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--few", metavar="IMAGES", type=int, default=10, help="also train ours on so many images")
    args = parser.parse_args()

    torch.manual_seed(0)
    data = zoo.DataModule(args.data, args.dataset, objects=False, batch_size=2, crop_size=CROP_SIZE, epoch_size=10**6)
    report("Faster R-CNN", score_peer(train_peer(data, args.minutes), data, args.split))
    num_images = len(data.samples["train"])
    for count in filter(None, (num_images, args.few)):
        settings = {"data.dataset": args.dataset, "data.label_fraction": count / num_images}
        with TemporaryDirectory() as run:
            zoo.fit("finetune-objects", args.data, run, minutes=args.minutes, **settings)
            report(f"Ours, from {count} images", zoo.evaluate(run, args.data, args.dataset, args.split).total)


if __name__ == "__main__":
    main()
