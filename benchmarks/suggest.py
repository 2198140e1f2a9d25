"""The annotator's Suggest, with a simulated user: on land cover beside a random forest, and on roofs.

    pip install scikit-learn
    python benchmarks/suggest.py --data dubai [--split test]
    python benchmarks/suggest.py --world world [--places christchurch/val]

Land cover: the view is an image's first 1,024² pixels. The user draws a stroke in each class in it. Then, round by
round, up to five more, each in one of the largest regions that the method has wrong, until there are twenty. Strokes
themselves are not scored. The forest has colour and texture, as in ilastik.

Roofs: in each image with six roofs or more, the user outlines three at random, and draws one stroke of ground. Scored
are the proposals that the page shows at first. A roof counts as proposed if they cover half of it.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from find import MIN_EXAMPLE_PIXELS, burn, read_roofs
from PIL import Image
from rasterio.features import rasterize
from scipy import ndimage
from skimage.feature import multiscale_basic_features
from skimage.measure import label

import zoo
from zoo.annotate.labels import LabelLayer, Region
from zoo.annotate.suggestions import DEFAULT_MIN_CONFIDENCE, Proposal, Suggester
from zoo.data.reader import SampleReader
from zoo.geo.geometry import trace_regions
from zoo.geo.georeference import Georeference
from zoo.geo.rasters import full_window, iter_windows
from zoo.inference.predictor import PredictOptions
from zoo.metrics.confusion import ConfusionMatrix, score
from zoo.nn.devices import describe_device
from zoo.utils.info import NODATA

VIEW = 1024
STROKES, PER_ROUND, LENGTH, RADIUS = 20, 5, 60, 3
Classify = Callable[[np.ndarray], np.ndarray]
Method = Callable[[np.ndarray], Classify]
Images = list[tuple[np.ndarray, np.ndarray]]


def propose(suggester: Suggester, image: Path, shape: tuple[int, int], regions: list[Region]) -> list[Proposal]:
    with tempfile.TemporaryDirectory() as folder:
        layer = LabelLayer(Path(folder, "labels.gpkg"), Georeference.identity(), dict.fromkeys(range(NODATA), "class"))
        layer.save(regions)
    return suggester.propose(image, full_window(shape), layer)


def brushed(known: np.ndarray) -> list[Region]:
    return [Region(*region, "brush") for region in trace_regions(known, known != NODATA, full_window(known.shape))]


def suggest(suggester: Suggester, folder: str, pixels: np.ndarray) -> Classify:
    image = Path(tempfile.mkdtemp(dir=folder), "view.tif")
    Image.fromarray((255 * pixels.transpose(1, 2, 0)).round().astype(np.uint8)).save(image)

    def classify(known: np.ndarray) -> np.ndarray:
        proposals = propose(suggester, image, known.shape, brushed(known))
        return rasterize([region[:2] for region, _ in proposals], known.shape, dtype="uint8")

    return classify


def forest(pixels: np.ndarray) -> Classify:
    from sklearn.ensemble import RandomForestClassifier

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
    method(pixels.copy())(known)  # start-up
    start = time.process_time()
    classify = method(pixels)
    classify(known)
    ready = time.process_time()
    classify(known)
    end = time.process_time()
    return f"{ready - start:.1f} CPU s for the first round on {truth.shape} pixels, then {end - ready:.1f}"


def usual_case(suggester: Suggester, folder: Path, limits: list[float]) -> None:
    """Print how much of the proposed area is right, and how many of the other roofs are proposed."""
    rng, totals = np.random.default_rng(0), np.zeros((len(limits), 4))
    for image, mask, objects in read_roofs(folder):
        roofs = [objects[index] for index in rng.permutation(len(objects)) if objects[index].area >= MIN_EXAMPLE_PIXELS]
        if len(roofs) < 6:
            continue
        ground = brushed(np.where(stroke(mask == 0), 0, NODATA).astype(np.uint8))
        proposals = propose(suggester, image, mask.shape, [*(Region(roof, 1, "clicks") for roof in roofs[:3]), *ground])
        others = [burn([roof], mask.shape) == 1 for roof in roofs[3:]]
        for row, limit in zip(totals, limits, strict=True):
            shown = [region.polygon for region, confidence in proposals if region.value and confidence >= limit]
            found = (burn(shown, mask.shape) == 1) & (mask != NODATA)
            row += [
                (mask[found] == 1).sum(),
                found.sum(),
                sum(found[roof].mean() >= 0.5 for roof in others),
                len(others),
            ]
    for limit, (right, area, proposed, count) in zip(limits, totals, strict=True):
        precision, recall = right / max(area, 1), proposed / max(count, 1)
        print(f"{folder}, from {limit}: {precision:.1%} of the area is right; {recall:.1%} of {count:.0f} roofs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--only", choices=["accuracy", "speed"])
    parser.add_argument("--methods", nargs="+", default=["suggest", "forest"])
    parser.add_argument("--world", type=Path)
    parser.add_argument("--places", nargs="+", default=["geneva/test", "catanduanes/test"])
    parser.add_argument("--limits", nargs="+", type=float, default=[DEFAULT_MIN_CONFIDENCE])
    args = parser.parse_args()
    suggester = Suggester(torch.device("cpu"), PredictOptions(nodata="none"))
    print(describe_device(torch.device("cpu")))
    for place in args.places if args.world else []:
        usual_case(suggester, args.world / place, args.limits)
    if not args.data:
        return
    images, classes = read_images(args.data, args.split)
    with tempfile.TemporaryDirectory() as folder:
        methods: dict[str, Method] = {"suggest": partial(suggest, suggester, folder), "forest": forest}
        for name in args.methods:
            if args.only != "speed":
                print(f"{name}: {accuracy(methods[name], images, classes)}", flush=True)
            if args.only != "accuracy":
                print(f"{name}: {speed(methods[name], images)}", flush=True)


if __name__ == "__main__":
    main()
