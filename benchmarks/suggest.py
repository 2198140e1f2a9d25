"""The annotator's Suggest beside a random forest on colour and texture, as in ilastik, with a simulated user.

    pip install scikit-learn
    python benchmarks/suggest.py --data dubai [--split test]

The view is an image's first 1,024² pixels. The user draws a stroke in each class in it.
Then, round by round, up to five more, each in one of the largest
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
from zoo.annotate.suggestions import ENCODER, ViewFeatures
from zoo.data.reader import SampleReader
from zoo.geo.rasters import iter_windows
from zoo.metrics.confusion import ConfusionMatrix, score
from zoo.nn.devices import describe_device
from zoo.utils.info import NODATA

VIEW = 1024
STROKES, PER_ROUND, LENGTH, RADIUS = 20, 5, 60, 3
Classify = Callable[[np.ndarray], np.ndarray]
Method = Callable[[np.ndarray], Classify]
Images = list[tuple[np.ndarray, np.ndarray]]


def suggest(model: zoo.ZooModel, pixels: np.ndarray) -> Classify:
    view = ViewFeatures(model, pixels, pixels)
    return lambda known: view.classify(known)[0]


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


def read_images(data: Path, split: str) -> tuple[Images, list[str]]:
    """Each view's C×H×W pixels and H×W labels, and the classes."""
    module, images = zoo.DataModule(data, "dubai"), []
    for sample in module.samples[split]:  # type: ignore[index]
        with SampleReader(sample, module.description) as pair:
            view = next(iter_windows(*pair.scene.shape, VIEW))
            images.append((pair.scene.read(view)[0], pair.labels(view)))
    return images, module.classes


def accuracy(method: Method, images: Images, classes: list[str]) -> str:
    confusion = ConfusionMatrix(len(classes))
    for pixels, truth in images:
        confusion.update(torch.from_numpy(simulate(method(pixels), truth)), torch.from_numpy(truth))
    return f"mIoU {score(confusion.counts, classes).miou:.1f}"


def speed(method: Method, images: Images) -> str:
    pixels, truth = max(images, key=lambda image: image[1].size)
    known = np.full_like(truth, NODATA)
    for drawn in map(stroke, largest_regions(truth, STROKES)):
        known[drawn] = truth[drawn]
    method(pixels[:, :64, :64].copy())  # start-up
    start = time.perf_counter()
    classify = method(pixels)
    ready = time.perf_counter()
    classify(known)
    end = time.perf_counter()
    return f"{end - start:.1f} s for the first round on {truth.shape} pixels, then {end - ready:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--split", default="test")
    parser.add_argument("--only", choices=["accuracy", "speed"])
    args = parser.parse_args()
    model, (images, classes) = zoo.load(ENCODER), read_images(args.data, args.split)
    print(describe_device(torch.device("cpu")))
    methods: dict[str, Method] = {
        "Suggest": lambda pixels: suggest(model, pixels),
        "random forest": forest,
    }
    for name, method in methods.items():
        if args.only != "speed":
            print(f"{name}: {accuracy(method, images, classes)}", flush=True)
        if args.only != "accuracy":
            print(f"{name}: {speed(method, images)}", flush=True)


if __name__ == "__main__":
    main()
