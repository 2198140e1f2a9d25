"""Turn boxes, polygons, points and scene names into the partial masks that the `world` recipes train on.

    python tools/prepare_world_data.py --data data

It reads `paris/`, `sydney/`, `naip_trees/` and `landscapes/` in their publishers' layouts, and writes a dataset for
each into `data/prepared/`. A mask marks only what the source is sure of, and leaves edges to the densely labelled sets.
Test splits are left out.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from PIL import Image, ImageDraw
from pycocotools.coco import COCO
from scipy import ndimage
from tqdm import tqdm

UNLABELLED = 255


class Sample(NamedTuple):
    split: str
    name: str
    image: Image.Image
    mask: Image.Image


PARIS_CLASSES = ["not vehicle", "vehicle", "building", "road", "water"]
PARIS_SPLITS = {"0650-6865": "test", "0660-6860": "test", "0645-6870": "val"}
# Category → the class of an ellipse in the middle of its box, and the ellipse's size as a share of the box's.
PARIS_CORES = {
    "building": ("building", 0.35),
    "crosswalk": ("road", 0.5),
    "swimming pool": ("water", 0.4),
    "small vehicle": ("vehicle", 0.45),
    "medium vehicle": ("vehicle", 0.4),
    "large vehicle": ("vehicle", 0.3),
}
MAX_HOUSE_PIXELS = 100  # a larger box may hold a whole block, with a courtyard in its middle


def paris(data: Path) -> Iterator[Sample]:
    """Every vehicle has a box, so the rest is no vehicle. Many buildings have none."""
    folder = data / "paris/data/valid"
    coco = COCO(folder / "_annotations.coco.json")
    for entry in coco.imgs.values():
        split = next((split for sheet, split in PARIS_SPLITS.items() if sheet in entry["file_name"]), "train")
        if split == "test":
            continue
        image = Image.open(folder / entry["file_name"])
        mask = Image.new("L", image.size, PARIS_CLASSES.index("not vehicle"))
        draw = ImageDraw.Draw(mask)
        boxes = [(coco.cats[box["category_id"]]["name"], *box["bbox"]) for box in coco.imgToAnns[entry["id"]]]
        for category, x, y, width, height in boxes:
            if category.endswith(("vehicle", "ship", "train")):
                draw.rectangle((x, y, x + width, y + height), UNLABELLED)
        for category, x, y, width, height in sorted(boxes, key=lambda box: box[0].endswith("vehicle")):
            if category not in PARIS_CORES or (category == "building" and max(width, height) > MAX_HOUSE_PIXELS):
                continue
            name, share = PARIS_CORES[category]
            margin_x, margin_y = width * (1 - share) / 2, height * (1 - share) / 2
            core = (x + margin_x, y + margin_y, x + width - margin_x, y + height - margin_y)
            draw.ellipse(core, PARIS_CLASSES.index(name))
        yield Sample(split, f"paris_{entry['id']}", image, mask)


def sydney(data: Path) -> Iterator[Sample]:
    """Only houses have outlines, so the rest is unlabelled."""
    parts = {"train": ("train/labels.json", "train/imgs"), "val": ("valid/_annotations.coco.json", "valid")}
    for split, (labels, images) in parts.items():
        coco = COCO(data / "sydney/dataset" / labels)
        for entry in coco.imgs.values():
            image = Image.open(data / "sydney/dataset" / images / entry["file_name"])
            mask = np.full((image.height, image.width), UNLABELLED, np.uint8)
            for house in coco.imgToAnns[entry["id"]]:
                if house["segmentation"]:
                    mask[ndimage.binary_erosion(coco.annToMask(house), iterations=2)] = 0
            yield Sample(split, f"sydney_{entry['id']}", image, Image.fromarray(mask))


NAIP_CLASSES = ["not vegetation", "vegetation", "low vegetation", "tree"]
MIN_CROWN_PIXELS, MAX_CROWN_PIXELS = 2.5, 15  # radii, at 0.6 m


def naip_trees(data: Path) -> Iterator[Sample]:
    """NDVI tells plants from the rest. Every tree has a point, so plants far from all points are low vegetation."""
    splits = {path.stem: path.parents[1].name for path in (data / "world/california").glob("*/images/*")}
    for path in sorted((data / "naip_trees/images").glob("*.tif")):
        city, _, number = path.stem.rsplit("_", 2)
        split = splits.get(f"{city}_2020_{number}")  # a tile is the same ground in every year
        if split is None:
            continue
        with rasterio.open(path) as source:
            bands = source.read()
        red, infrared = bands[0].astype(float), bands[3].astype(float)
        ndvi = (infrared - red) / np.maximum(infrared + red, 1)
        brightness = bands[:3].mean(axis=0)  # NDVI is unreliable in shadow

        points = data / "naip_trees/csv" / f"{path.stem}.csv"
        is_tree = np.zeros(ndvi.shape, bool)
        if points.exists():
            x, y = np.loadtxt(points, int, delimiter=",", skiprows=1, ndmin=2).reshape(-1, 2).T
            is_tree[y.clip(0, 255), x.clip(0, 255)] = True
        # A crown may reach in from a tree that stands outside the tile.
        may_be_tree = np.pad(is_tree[1:-1, 1:-1], 1, constant_values=True)

        mask = np.full(ndvi.shape, UNLABELLED, np.uint8)
        mask[(ndvi < 0) & (brightness > 90)] = NAIP_CLASSES.index("not vegetation")
        mask[ndvi > 0.3] = NAIP_CLASSES.index("vegetation")
        is_far = ndimage.distance_transform_edt(~may_be_tree) > MAX_CROWN_PIXELS
        mask[(ndvi > 0.3) & is_far & (brightness > 58)] = NAIP_CLASSES.index("low vegetation")
        if is_tree.any():
            is_near = ndimage.distance_transform_edt(~is_tree) <= MIN_CROWN_PIXELS
            mask[is_near & (ndvi > 0.05)] = NAIP_CLASSES.index("tree")
        yield Sample(split, path.stem, Image.fromarray(bands[:3].transpose(1, 2, 0)), Image.fromarray(mask))


# Scene → how many of its 800 images to take, and the classes that it can hold.
# Airport, City, Mountain and Railway are mostly coarser than 2 m.
LANDSCAPES = {
    "Agriculture": (100, ["low vegetation", "bare ground", "tree", "road"]),
    "Beach": (100, ["water", "bare ground", "tree", "low vegetation"]),
    "Desert": (50, ["bare ground"]),
    "Forest": (130, ["tree"]),
    "Grassland": (130, ["low vegetation", "tree"]),
    "Highway": (160, ["not water"]),
    "Lake": (100, ["water", "bare ground", "tree", "low vegetation"]),
    "Parking": (100, ["not water", "not road", "not bare ground"]),
    "Port": (130, ["not bare ground"]),
    "Residential": (200, ["not water"]),
    "River": (100, ["not vehicle"]),
}


def landscapes(data: Path) -> Iterator[Sample]:
    """Each pixel has the name of its scene, which stands for the classes that such a scene can hold."""
    for value, (scene, (count, _)) in enumerate(LANDSCAPES.items()):
        paths = sorted((data / "landscapes/Aerial_Landscapes" / scene).glob("*.jpg"))
        for index in np.linspace(0, len(paths) - 1, count).astype(int):
            image = Image.open(paths[index]).convert("RGB")
            yield Sample("train", f"{scene}_{paths[index].stem}", image, Image.new("L", image.size, value))


DATASETS: dict[Callable[[Path], Iterator[Sample]], dict[str, object]] = {
    paris: {
        "classes": PARIS_CLASSES,
        "resolution": 0.2,
        "credit": "The CADOT challenge (ICIP 2025). The masks are derived by rule from its boxes.",
        "terms": "No licence stated.",
    },
    sydney: {
        "classes": ["building"],
        "resolution": 0.25,
        "credit": "Houses outlined by the authors of francesco481/Solaris, on Google's imagery.",
        "terms": "CC BY 4.0 is stated for the labels.",
    },
    naip_trees: {
        "classes": NAIP_CLASSES,
        "resolution": 0.6,
        "credit": "USDA NAIP imagery, with tree points by Ventura et al. 2024. The masks are derived by rule.",
        "terms": "CC BY 4.0.",
    },
    landscapes: {
        "classes": list(LANDSCAPES),
        "stands_for": {scene: classes for scene, (_, classes) in LANDSCAPES.items()},
        "splits": {},
        "credit": "Aerial Landscapes, as copied in XiannaWeng/9517-GroupWork, which does not name its makers.",
        "terms": "No licence stated.",
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    for read, description in DATASETS.items():
        folder = data / "prepared" / read.__name__
        for sample in tqdm(read(data), desc=read.__name__, unit="image"):
            for kind, picture in (("images", sample.image), ("masks", sample.mask)):
                (folder / sample.split / kind).mkdir(parents=True, exist_ok=True)
                picture.save(folder / sample.split / kind / f"{sample.name}.png", compress_level=1)
        content = {"name": read.__name__, "ignore": [UNLABELLED], **description}
        (folder / "dataset.yaml").write_text(json.dumps(content, indent=2))  # JSON is YAML


if __name__ == "__main__":
    main()
