"""Made-up imagery and stand-in models that the tests share."""

import os
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely.affinity
import torch
import torch.nn.functional as F
from PIL import Image

import zoo
from zoo import registry
from zoo.data.reader import SampleReader
from zoo.data.samples import find_samples
from zoo.geo.gdal import open_dataset
from zoo.inference.predictor import predict
from zoo.models.agmsseg.module import AGMSSeg
from zoo.utils.info import ModelInfo

ROOT = Path(__file__).resolve().parents[1]
STORED = ROOT / "tests" / "stored"
REAL_DATA = Path(os.environ.get("ZOO_DATA", ROOT.parent / "shared" / "data"))
needs_real_data = pytest.mark.skipif(not (REAL_DATA / "ucm").is_dir(), reason="ZOO_DATA names no folder of datasets")

UTM = {"crs": "EPSG:32611", "transform": rasterio.Affine(0.3, 0, 500_000, 0, -0.3, 4_000_000)}
CLASSES = ["red", "green", "blue"]
# Arguments that make a model small. One that is not listed is tested with its defaults.
SMALL = {
    "agmsseg": {
        "encoder": "test_resnet",
        "decoder_widths": [8, 8, 8, 8, 8],
        "stride": 2,
        "widths": [8, 8, 16],
        "skips": True,
        "feedback": True,
        "affinity_width": 8,
        "corrections": 1,
        "cross_entropy_weight": 1.0,
    },
    "boxgmm": {"encoder": "test_resnet", "widths": [8, 8, 8, 8], "units": 1},
    "crfas": {"encoder": "test_resnet", "decoder_widths": [8, 8, 8, 8], "discriminator_width": 4},
    "msrin": {
        "encoder": "test_resnet",
        "decoder_widths": [8, 8, 8],
        "region_encoder": None,
        "region_width": 8,
        "caption_encoder": None,
        "hidden": 32,
        "embedding": 16,
        "sees_maps": True,
        "dropout": 0.0,
        "attention_weight": 0.5,
    },
    "scattnet_v1": {"width": 8},
    "scattnet_v2": {"encoder": "test_resnet", "output_stride": None, "decoder_widths": [16, 16, 16, 16]},
    "smp": {"encoder": "tu-test_resnet"},
}


def maps_classes(name):
    return registry.model_class(name.partition(":")[0]).job != "select"


def small_model(name="scattnet_v2", **arguments):
    return zoo.load(name, weights=None, **SMALL.get(name, {}) | arguments)


def patches(height=64, width=64, seed=0, side=16):
    """Uint8 H×W×3 squares that are mostly red, green or blue, and H×W labels that say which."""
    random = np.random.default_rng(seed)
    labels = random.integers(3, size=(height // side + 1, width // side + 1), dtype=np.uint8)
    labels = labels.repeat(side, 0).repeat(side, 1)[:height, :width]
    return (np.eye(3)[labels] * 140 + random.integers(20, 70, (height, width, 3))).astype(np.uint8), labels


def write_raster(path, array, *, descriptions=None, colorinterp=None, mask=None, driver="GTiff", **profile):
    """Write an H×W×C or H×W array."""
    bands = np.atleast_3d(array).transpose(2, 0, 1)
    count, height, width = bands.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    shape = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with open_dataset(path, "w", driver=driver, **shape, **profile) as dataset:
        if colorinterp:
            dataset.colorinterp = [rasterio.enums.ColorInterp[name] for name in colorinterp]
        if descriptions:
            dataset.descriptions = descriptions
        dataset.write(bands)
        if mask is not None:
            dataset.write_mask(mask)
    return path


def write_picture(path, array, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(array).save(path, **options)
    return path


def write_dataset(root, counts=(("train", 6), ("val", 3), ("test", 2)), size=64):
    seeds = iter(range(1000))
    for split, count in counts:
        for number in range(count):
            image, labels = patches(size, size, next(seeds))
            write_picture(root / split / "images" / f"{number}.png", image)
            write_picture(root / split / "masks" / f"{number}.png", labels)
    (root / "dataset.yaml").write_text("classes: [red, green, blue]\n")
    return root


def write_partial(root, name, counts=(("train", 6), ("val", 3))):
    """As `write_dataset`, with masks that tell only one class from the rest."""
    for path in write_dataset(root, counts).glob("*/masks/*"):
        write_picture(path, np.uint8(np.array(Image.open(path)) == CLASSES.index(name)))
    (root / "dataset.yaml").write_text(f"classes: [not {name}, {name}]\n")
    return root


class Brightest(torch.nn.Module):
    """Calls each place by its brightest band, so the right map of any scene is known."""

    def __init__(self, stride=1, blur=1, **info):
        super().__init__()
        self.stride, self.blur = stride, blur
        self.info = ModelInfo(
            **{"classes": CLASSES, "colors": ["#ff0000", "#00ff00", "#0000ff"], "bands": CLASSES} | info
        )

    def coarse_logits(self, images):
        images = F.avg_pool2d(images, self.blur, 1, self.blur // 2, count_include_pad=False)
        return 10 * F.avg_pool2d(images, self.stride, ceil_mode=True)

    def predict(self, image, output=None, **options):
        return predict(self, image, output, **{"precision": "fp32", "device": "cpu"} | options)


def start_python(*words, cwd=None, **environment):
    """Start Python in a new process, where `zoo` is this checkout's."""
    # Two threads, as users have at least: with one, no deadlock between workers could show.
    variables = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    variables |= environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, words)], cwd=cwd, env=variables, **pipes)


def python(*words, **options):
    process = start_python(*words, **options)
    try:
        printed = process.communicate(timeout=300)
    finally:
        process.kill()
    return subprocess.CompletedProcess(words, process.returncode, *printed)


def write_polygons(path, shapes, crs=UTM["crs"], layer=None, **fields):
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = [np.array(values, object if isinstance(values[0], str) else None) for values in fields.values()]
    outlines = shapely.to_wkb(np.array(shapes, object))
    pyogrio.raw.write(str(path), outlines, columns, list(fields), crs=crs, layer=layer, geometry_type="Unknown")
    return path


def on_map(shape):
    """A shape in the pixels of a `UTM` raster, in its metres."""
    return shapely.affinity.affine_transform(shape, UTM["transform"].to_shapely())


def read_labels(root, **settings):
    """The module of a dataset, and all of its images' labels by id."""
    module, labels = zoo.DataModule(root, **settings), {}
    for sample in find_samples(root, module.description):
        with SampleReader(sample, module.description) as pair:
            labels[sample.id] = pair.read()[1]
    return module, labels


def write_isprs(root, city):
    """Made-up tiles in the layout in which ISPRS gives them out, with each class's colour as a stripe."""
    colors = [(1, 1, 1), (0, 0, 1), (0, 1, 1), (0, 1, 0), (1, 1, 0), (1, 0, 0), (0, 0, 0)]
    mask = np.uint8(255) * np.array(colors, np.uint8)[np.indices((64, 64))[0] // 9 % 7]
    if city == "vaihingen":
        for area in (1, 3, 5, 7, 11, 13, 15, 17, 21, 23, 26, 28, 30, 32, 34, 37):
            write_raster(root / "top" / f"top_mosaic_09cm_area{area}.tif", patches(seed=area)[0])
            write_raster(root / "gts_for_participants" / f"top_mosaic_09cm_area{area}.tif", mask)
    else:
        for row, column in [*product(range(2, 8), range(10, 14)), *product((6, 7), (7, 8, 9))]:
            write_raster(root / "2_Ortho_RGB" / f"top_potsdam_{row}_{column}_RGB.tif", patches(seed=row)[0])
            write_raster(root / "5_Labels_all" / f"top_potsdam_{row}_{column}_label.tif", mask)
    return root


class Flood(AGMSSeg):
    """Stands in for trained weights, with an answer that is known: all of a flat colour at a mark or in a box."""

    def __init__(self, **arguments):
        super().__init__(encoder="test_resnet", widths=(2, 2, 2), feedback=True, **{"takes_boxes": True} | arguments)
        self.eval()

    def encode(self, images):
        self.encodings = getattr(self, "encodings", 0) + 1

    def respond(self, encoded, guidance, previous=None):
        (marks,) = guidance
        if marks.box is not None:  # as if its middle were clicked
            middle = np.zeros_like(marks.marks)
            middle[tuple(marks.box.mean(axis=0).astype(int)[::-1])] = 1
            marks = marks.with_marks(np.where(marks.marks, marks.marks, middle))
        on, off = marks.geodesic
        return torch.from_numpy(np.where((on < 0.05) & (on < off), 9.0, -9.0))[None, None]


def boxes(height=96, width=128):
    """Uint8 H×W×3: on grey, a red box over x 10..50, y 20..60, and a blue one over x 70..110, y 30..80."""
    image = np.full((height, width, 3), 120, np.uint8)
    image[20:60, 10:50], image[30:80, 70:110] = (220, 40, 40), (40, 40, 220)
    return image
