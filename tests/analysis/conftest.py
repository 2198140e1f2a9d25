import numpy as np
import pytest
import rasterio
import shapely
from rasterio.features import rasterize
from scipy import ndimage

import zoo
from tests.support import UTM, Brightest, write_raster
from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import full_window


@pytest.fixture
def extract(tmp_path, monkeypatch):
    """Extracts from a scene with the given shapes, in pixels, as the first class. `others` are the third."""
    monkeypatch.chdir(tmp_path)

    def call(name, shapes, *, size=(200, 200), others=(), third="water", place=UTM, info=None, **options):
        model = Brightest(classes=[name, "tree", third], **info or {})
        labels = np.ones(size, np.uint8)
        drawn = [(shape, 0) for shape in shapes] + [(shape, 2) for shape in others]
        if drawn:
            rasterize(drawn, out=labels)
        write_raster(tmp_path / "scene.tif", np.eye(3, dtype=np.uint8)[labels] * 200 + 20, **place)
        return zoo.extract(name, "scene.tif", model=model, **options)

    return call


def blobs(seed, size=(150, 170)):
    """Random polygons that follow pixel edges."""
    noise = np.random.default_rng(seed).normal(size=size)
    mask = ndimage.gaussian_filter(noise, 2 + seed % 3) > 0.005
    return [shape for shape, _ in trace_regions(mask.astype(np.uint8), mask, full_window(size))]


def in_pixels(features):
    return [shapely.affinity.affine_transform(shape, (~UTM["transform"]).to_shapely()) for shape in features.shapes]


def write_map(path, labels, classes, nodata=255, **place):
    write_raster(path, labels, nodata=nodata, **place or UTM)
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(1, **{f"CLASS_{index}": name for index, name in enumerate(classes)})
    return path
