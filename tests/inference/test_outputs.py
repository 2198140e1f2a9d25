import json
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pyogrio.raw
import pytest
import rasterio.shutil
import shapely
from PIL import Image
from rasterio import Affine, features, warp

from tests.geo.test_georeference import POINTS
from tests.support import UTM, Brightest, patches, write_picture, write_raster
from zoo import ZooError, ZooWarning
from zoo.geo.gdal import open_dataset

IMAGE, LABELS = patches(300, 280)
PLACES = {
    "utm": UTM,
    "rotated": UTM | {"transform": UTM["transform"] @ Affine.rotation(20)},
    "south up": UTM | {"transform": Affine(0.3, 0, 500_000, 0, 0.3, 4e6)},
    "degrees": {"crs": "EPSG:4326", "transform": Affine(3e-6, 0, 10, 0, -3e-6, 50)},
    "custom": UTM | {"crs": "+proj=laea +lat_0=12.5 +lon_0=34.5 +ellps=GRS80 +units=ft"},
    "control points": {"crs": "EPSG:32611", "gcps": POINTS},
    "none": {},
}


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", IMAGE, **UTM)


def place_of(path):
    with open_dataset(path) as dataset:
        points, crs = dataset.gcps
        return dataset.shape, dataset.crs, dataset.transform, [(p.row, p.col, p.x, p.y) for p in points], crs


@pytest.mark.parametrize("place", PLACES)
def test_rasters_have_the_inputs_georeferencing(tmp_path, place):
    scene = write_raster(tmp_path / "a.tif", IMAGE, **PLACES[place])
    found = Brightest().predict(scene, tmp_path / "map.tif", probabilities=tmp_path / "odds.tif")
    assert place_of(tmp_path / "map.tif") == place_of(tmp_path / "odds.tif") == place_of(scene)
    assert np.array_equal(found.labels, LABELS)
    assert np.array_equal(found.probabilities, Brightest().predict(IMAGE).probabilities)


def test_a_world_file_places_the_map(tmp_path):
    (tmp_path / "a.pgw").write_text("2\n0\n0\n-2\n101\n199\n")
    Brightest().predict(write_picture(tmp_path / "a.png", IMAGE), tmp_path / "map.tif")
    assert place_of(tmp_path / "map.tif")[2] == Affine(2, 0, 100, 0, -2, 200)


def test_the_map_is_ready_for_a_gis(scene, tmp_path):
    names = ["<b>&", "forêt", "$x_$"]
    pictures = {"preview": tmp_path / "p.png", "heatmaps": tmp_path / "h.jpg"}
    Brightest(classes=names).predict(scene, tmp_path / "map.tif", **pictures)
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert (dataset.nodata, dataset.block_shapes, dataset.compression.name) == (255, [(256, 256)], "deflate")
        assert (dataset.colormap(1)[1], dataset.tags(1)["CLASS_0"]) == ((0, 255, 0, 255), names[0])
    rasterio.shutil.copy(tmp_path / "map.tif", tmp_path / "map.vrt", driver="VRT")  # shows what GDAL understood
    assert [each.text for each in ElementTree.parse(tmp_path / "map.vrt").iter("Category")] == names
    preview = np.asarray(Image.open(pictures["preview"]).convert("RGB"))
    assert all((preview == color).all(axis=2).mean() > 0.05 for color in 255 * np.eye(3))
    assert Image.open(pictures["heatmaps"]).format == "JPEG"


def test_areas(scene):
    area, pixels = Brightest().predict(scene).areas["green"], (LABELS == 1).sum()
    assert area == pytest.approx((pixels, pixels / LABELS.size, pixels * 0.09), rel=1e-3)


@pytest.mark.parametrize("place", ["utm", "rotated", "control points", "none"])
def test_polygons_burn_back_to_the_map(tmp_path, place):
    Brightest().predict(write_raster(tmp_path / "a.tif", IMAGE, **PLACES[place]), polygons=tmp_path / "a.gpkg")
    meta, _, outlines, (names, values) = pyogrio.raw.read(tmp_path / "a.gpkg")
    default = Affine(0.5, 0, 500_000, 0, -0.5, 4e6) if place == "control points" else Affine.identity()
    shapes = zip(shapely.from_wkb(outlines), values, strict=True)
    burned = features.rasterize(shapes, LABELS.shape, 9, transform=PLACES[place].get("transform", default))
    assert np.array_equal(burned, LABELS)
    assert meta["crs"] == PLACES[place].get("crs")
    assert set(zip(values, names, strict=True)) == {(0, "red"), (1, "green"), (2, "blue")}


def test_geojson_is_in_longitude_and_latitude(scene, tmp_path):
    Brightest().predict(scene, polygons=tmp_path / "a.geojson")
    found = json.loads((tmp_path / "a.geojson").read_text())["features"]
    shapes = [(warp.transform_geom("EPSG:4326", UTM["crs"], f["geometry"]), f["properties"]["value"]) for f in found]
    assert np.array_equal(features.rasterize(shapes, LABELS.shape, 9, transform=UTM["transform"]), LABELS)


def test_a_scene_with_no_data_gives_empty_outputs_and_says_so(tmp_path):
    scene = write_raster(tmp_path / "a.tif", 0 * IMAGE, nodata=0, **UTM)
    more = {"polygons": tmp_path / "a.gpkg", "preview": tmp_path / "p.png", "heatmaps": tmp_path / "h.png"}
    with pytest.warns(ZooWarning, match="no data in any pixel"):
        assert (Brightest().predict(scene, tmp_path / "map.tif", **more).labels == 255).all()
    assert pyogrio.read_info(more["polygons"])["features"] == 0


def test_nothing_is_replaced_unasked_or_by_a_failure(scene, tmp_path):
    output = tmp_path / "out" / "map.tif"
    Brightest().predict(scene, output)
    before = {path: path.read_bytes() for path in output.parent.iterdir()}
    with pytest.raises(ZooError, match=r"exists.*--overwrite"):
        Brightest().predict(scene, output)
    with pytest.raises(ZooError, match="also an input"):
        Brightest().predict(scene, scene, overwrite=True)
    scene.write_bytes(scene.read_bytes()[:-5000])
    with pytest.raises(ZooError, match=r"scene\.tif.*truncated"):
        Brightest().predict(scene, output, overwrite=True, preview=output.with_suffix(".png"), batch_size=1)
    assert {path: path.read_bytes() for path in output.parent.iterdir()} == before


def test_a_result_too_large_for_memory_is_refused(scene, monkeypatch):
    monkeypatch.setattr("zoo.utils.system.MAX_ARRAY_BYTES", 1000)
    with pytest.raises(ZooError, match="Pass output="):
        Brightest().predict(scene)


def test_a_streamed_scene_is_never_held_whole(tmp_path):
    scene = write_raster(tmp_path / "a.tif", np.tile(IMAGE[:256, :256], (12, 12, 1)), **UTM)
    tracemalloc.start()
    Brightest(stride=4).predict(scene, tmp_path / "map.tif", batch_size=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3072**2  # less than the map alone would take
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert dataset.overviews(1) == [2]
