"""The annotator's Suggest beside a random forest on colour and texture, as in ilastik, with a simulated user.

    pip install scikit-learn
    python benchmarks/suggest.py --data dubai [--split test]

The user draws a stroke in each class of an image. Then, round by round, up to five more, each in one of the largest
regions that the method has wrong, until there are twenty. Strokes themselves are not scored.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from skimage.feature import multiscale_basic_features
from skimage.measure import label
from sklearn.ensemble import RandomForestClassifier

import zoo
from zoo.core.info import NODATA
from zoo.data.datasets.pairs import Pair
from zoo.data.imagery.rasters import whole_window
from zoo.labelling.suggesting import ENCODER, ViewFeatures
from zoo.metrics.confusion import Confusion, score
from zoo.nn.devices import describe_device

STROKES, PER_ROUND, LENGTH, RADIUS = 20, 5, 60, 3
Classify = Callable[[np.ndarray], np.ndarray]


def forest(pixels: np.ndarray) -> Classify:
    features = multiscale_basic_features(pixels.transpose(1, 2, 0), sigma_min=1, sigma_max=16, channel_axis=-1)

    def classify(known: np.ndarray) -> np.ndarray:
        trees = RandomForestClassifier(100, n_jobs=torch.get_num_threads(), random_state=0)
        trees.fit(features[known != NODATA], known[known != NODATA])
        return trees.predict(features.reshape(-1, features.shape[-1])).reshape(known.shape)

    return classify


def stroke(region: np.ndarray) -> np.ndarray:
    """A straight stroke through the deepest point of a bool region, in the direction that stays inside it longest."""
    depth = ndimage.distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1]
    centre, best = np.array(np.unravel_index(depth.argmax(), depth.shape)), np.zeros_like(region)
    for angle in np.linspace(0, np.pi, 8, endpoint=False):
        points = centre + np.outer(np.arange(-LENGTH // 2, LENGTH // 2), [np.sin(angle), np.cos(angle)])
        line = np.zeros_like(region)
        line[tuple(points.round().astype(int).clip(0, np.array(region.shape) - 1).T)] = True
        best = max(best, line & region, key=np.count_nonzero)
    return ndimage.binary_dilation(best, iterations=RADIUS) & region


def largest_regions(values: np.ndarray, count: int) -> list[np.ndarray]:
    numbers = label(values, NODATA, connectivity=1)
    return [numbers == number + 1 for number in np.argsort(-np.bincount(numbers.ravel())[1:])[:count]]


def simulate(classify: Classify, truth: np.ndarray) -> np.ndarray:
    """The last map, with 255 on the strokes."""
    classes = np.unique(truth[truth != NODATA])
    regions = [largest_regions(np.where(truth == index, truth, NODATA), 1)[0] for index in classes]
    known, left = np.full_like(truth, NODATA), STROKES
    while regions:
        for drawn in map(stroke, regions):
            known[drawn] = truth[drawn]
        left -= len(regions)
        found = np.where(known == NODATA, classify(known), known)
        regions = largest_regions(np.where(found != truth, truth, NODATA), min(PER_ROUND, left))
    return np.where(known == NODATA, found, NODATA)


def read_images(data: Path, split: str) -> tuple[list[tuple[np.ndarray, np.ndarray]], list[str]]:
    """Each image's C×H×W pixels and H×W labels, and the classes."""
    module, images = zoo.DataModule(data, "dubai"), []
    for sample in module.samples[split]:  # type: ignore[index]
        with Pair(sample, module.description) as pair:
            images.append((pair.scene.read()[0], pair.labels(whole_window(pair.scene.shape))))
    return images, module.classes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    model, (images, classes) = zoo.load(ENCODER), read_images(args.data, args.split)
    print(describe_device(torch.device("cpu")))
    methods: dict[str, Callable[[np.ndarray], Classify]] = {
        "Suggest": lambda pixels: ViewFeatures(model, pixels, pixels).classify,
        "random forest": forest,
    }
    pixels, truth = max(images, key=lambda image: min(image[1].shape))
    view, strokes = pixels[:, :1024, :1024].copy(), np.full((1024, 1024), NODATA, np.uint8)
    for drawn in map(stroke, largest_regions(truth[:1024, :1024], STROKES)):
        strokes[drawn] = truth[:1024, :1024][drawn]
    for name, method in methods.items():
        confusion = Confusion(len(classes))
        for pixels, truth in images:
            confusion.update(torch.from_numpy(simulate(method(pixels), truth)), torch.from_numpy(truth))
        start = time.perf_counter()
        classify = method(view)
        ready = time.perf_counter()
        classify(strokes)
        end = time.perf_counter()
        miou = score(confusion.counts, classes).miou
        print(f"{name}: mIoU {miou:.1f}. A 1,024² view: {end - start:.1f} s at first, then {end - ready:.1f} s a round")


if __name__ == "__main__":
    main()
