import numpy as np
import pyogrio.raw
import pytest
import shapely
from rasterio import features

from tests.support import UTM, Brightest, patches, write_raster
from zoo.data.imagery.rasters import open_array
from zoo.data.vectors import regions
from zoo.data.vectors import writing as polygons


@pytest.mark.parametrize("seed", range(30))
def test_strips_of_any_height_give_the_polygons_that_one_pass_gives(seed, monkeypatch):
    random = np.random.default_rng(seed)
    labels = random.choice(np.uint8([0, 1, 7, 255]), random.integers(1, 24, 2), p=random.dirichlet([3, 1, 1, 1]))
    labels[: seed % 4] = 255
    monkeypatch.setattr(regions, "_STRIP_PIXELS", int(random.integers(1, 100)))
    with open_array(labels) as dataset:
        found = list(regions.regions(dataset))
    expected = [(shapely.geometry.shape(own), value) for own, value in features.shapes(labels, labels != 255)]
    assert all(polygon.is_valid and polygon.geom_type == "Polygon" for polygon, _ in found)
    assert len(found) == len(expected)
    for polygon, value in expected:
        assert [own for other, own in found if other.equals(polygon)] == [value]


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson"])
def test_many_batches_make_the_file_that_one_makes(suffix, tmp_path, monkeypatch):
    image, model = write_raster(tmp_path / "a.tif", patches()[0], **UTM), Brightest(classes=["ä", '"]}', "c"])
    model.predict(image, polygons=tmp_path / f"one{suffix}")
    monkeypatch.setattr(polygons, "_BATCH_CORNERS", 12)
    model.predict(image, polygons=tmp_path / f"many{suffix}")
    one, many = (pyogrio.raw.read(tmp_path / f"{name}{suffix}") for name in ("one", "many"))
    assert (one[0]["crs"], list(one[2]), list(one[3][0])) == (many[0]["crs"], list(many[2]), list(many[3][0]))
    assert set(many[3][0]) == {"ä", '"]}', "c"}
