"""How well `zoo find` learns a class from 3 and from 10 examples: the IoU of the features it finds, over five draws.

    python benchmarks/find.py --solar solar --world world [--prompt box] [--every N]

Solar arrays are drawn from `valid/`, and looked for in `test/`. Roofs are drawn from the images that are searched, and
the drawn ones are not scored. The class is always called "thing". The exit status is 1 if a floor is missed.
"""

import argparse
import hashlib
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from PIL import Image
from rasterio.features import rasterize
from torch import Tensor

from zoo.analysis.extractor import ExtractOptions, Extractor
from zoo.annotate.finding import Finder
from zoo.data.config import read_description
from zoo.data.labels.formats import read_collection
from zoo.geo.geometry import largest_part, repair_shapes, trace_regions
from zoo.geo.rasters import full_window
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.models.scattnet.module import SCAttNetV2Network
from zoo.utils.info import NODATA

FLOORS = {("solar", 3): 35, ("solar", 10): 50, ("roofs", 3): 55, ("roofs", 10): 65}
MIN_EXAMPLE_PIXELS = 64
SOLAR_RESOLUTION = 0.25


class Labelled(NamedTuple):
    """An image, its H×W mask of 0, 1 and 255, and the objects in that."""

    image: Path
    mask: np.ndarray
    objects: list[shapely.Polygon]


class Draw(NamedTuple):
    """Examples with their images, the search that was learned from them, and the CPU seconds that this took."""

    examples: list[tuple[Path, shapely.Polygon]]
    predictor: Predictor
    extractor: Extractor
    seconds: float


def burn(shapes: list[shapely.Geometry], size: tuple[int, ...]) -> np.ndarray:
    return rasterize(shapes, size, dtype="uint8") if shapes else np.zeros(size, np.uint8)


def read_solar(folder: Path) -> Iterator[Labelled]:
    """Yield the images that the COCO file lists. The folder's others have no labels."""
    for files in (read_collection(folder / "_annotations.coco.json") or {}).values():
        ((name, annotations),) = files.items()
        image = folder / name
        outlines = repair_shapes(np.array([entry.outline() for entry in annotations.entries if entry.outline], object))
        objects = [part for part in map(largest_part, outlines) if part.area]
        yield Labelled(image, burn(objects, Image.open(image).size[::-1]), objects)


def read_roofs(folder: Path) -> Iterator[Labelled]:
    for image in sorted((folder / "images").iterdir()):
        mask = np.array(Image.open(folder / "masks" / f"{image.stem}.png"))
        yield Labelled(image, mask, [roof for roof, _ in trace_regions(mask, mask == 1, full_window(mask.shape))])


def write_examples(drawn: list[tuple[Path, shapely.Polygon]], prompt: str, path: Path) -> None:
    """Write outlines, or only their boxes, as COCO."""
    annotations = []
    for image, outline in drawn:
        x0, y0, x1, y1 = outline.bounds
        record = {"image_id": image.name, "category_id": 1, "bbox": [x0, y0, x1 - x0, y1 - y0]}
        if prompt == "polygon":
            record["segmentation"] = [shapely.get_coordinates(outline.exterior).ravel().tolist()]
        annotations.append(record)
    images = [{"id": name, "file_name": name} for name in sorted({image.name for image, _ in drawn})]
    path.write_text(
        json.dumps({"images": images, "categories": [{"id": 1, "name": "thing"}], "annotations": annotations})
    )


def share_features() -> dict[bytes, list[Tensor]]:
    """Make the frozen network, which all draws have in common, run once for each input. Return its cache."""
    compute, cache = SCAttNetV2Network.levels, {}

    def levels(network: SCAttNetV2Network, images: Tensor) -> list[Tensor]:
        key = hashlib.sha1(images.float().contiguous().cpu().numpy().data).digest()
        if key not in cache:
            cache[key] = compute(network, images)
        return cache[key]

    SCAttNetV2Network.levels = levels  # type: ignore[method-assign, assignment]
    return cache


def learn(source: list[Labelled], count: int, seed: int, prompt: str, options: PredictOptions) -> Draw:
    objects = [(item.image, shape) for item in source for shape in item.objects if shape.area >= MIN_EXAMPLE_PIXELS]
    drawn = [objects[index] for index in np.random.default_rng(seed).permutation(len(objects))[:count]]
    with tempfile.TemporaryDirectory() as folder:
        write_examples(drawn, prompt, Path(folder, "examples.json"))
        start = time.process_time()
        finder = Finder([item.image for item in source], Path(folder, "examples.json"), None, options)
        return Draw(drawn, *finder.prepare(ExtractOptions()), time.process_time() - start)


def overlap(draw: Draw, item: Labelled) -> tuple[int, int]:
    """Return the pixels in the intersection and in the union of the features that are found and the true ones."""
    with draw.predictor.open(item.image) as scene:
        found = burn(list(draw.extractor.trace(scene, draw.predictor.blocks(scene))), item.mask.shape) == 1
    examples = burn([shape for image, shape in draw.examples if image == item.image], item.mask.shape)
    is_scored, is_true = (item.mask != NODATA) & (examples == 0), item.mask == 1
    return int((found & is_true & is_scored).sum()), int(((found | is_true) & is_scored).sum())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solar", type=Path)
    parser.add_argument("--world", type=Path)
    parser.add_argument("--places", nargs="+", default=["geneva/test", "catanduanes/test"])
    parser.add_argument("--counts", nargs="+", type=int, default=[3, 10])
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--prompt", choices=["polygon", "box"], default="polygon")
    parser.add_argument("--every", type=int, default=1, help="score only every Nth image, for a quicker estimate")
    args = parser.parse_args()

    tasks: list[tuple[str, str, list[Labelled], list[Labelled], float | None]] = []
    if args.solar:
        source, target = (list(read_solar(args.solar / split)) for split in ("valid", "test"))
        tasks.append(("solar", "solar", source, target, SOLAR_RESOLUTION))
    for place in args.places if args.world else []:
        roofs = list(read_roofs(args.world / place))
        tasks.append(("roofs", place, roofs, roofs, read_description((args.world / place).parent, None).resolution))

    cache = share_features()
    means: dict[tuple[str, int], list[float]] = {}
    for kind, name, source, target, resolution in tasks:
        options, counts = PredictOptions(resolution=resolution), sorted(args.counts, reverse=True)
        draws = [learn(source, count, seed, args.prompt, options) for count in counts for seed in range(args.draws)]
        print(f"{name}: learned from {counts[0]} examples in {draws[0].seconds:.1f} CPU s")  # with nothing cached
        totals = np.zeros((len(draws), 2))
        for item in target[:: args.every]:
            cache.clear()
            totals += [overlap(draw, item) for draw in draws]
        for count, ious in zip(counts, (100 * totals[:, 0] / totals[:, 1]).reshape(len(counts), -1), strict=True):
            means.setdefault((kind, count), []).append(ious.mean())
            print(f"{name}, {count}: IoU {ious.mean():.1f} {ious.round(1)}", flush=True)
    for (kind, count), values in means.items():
        print(f"{kind}, {count}: mean IoU {np.mean(values):.1f}, floor {FLOORS.get((kind, count), 'none')}")
    return int(any(np.mean(values) < FLOORS.get(key, 0) for key, values in means.items()))


if __name__ == "__main__":
    sys.exit(main())
