import json
import re

import pyogrio
import pytest
import shapely
from rasterio import Affine, warp

import zoo
from tests.faults import files_of_at_most
from tests.support import UTM, Brightest, patches, write_raster


def test_both_formats_list_the_classes_that_the_scene_lacks_too(tmp_path):
    image = write_raster(tmp_path / "a.tif", patches(16, 16)[0], **UTM)
    for name in ("a.gpkg", "a.geojson"):
        Brightest(classes=["forêt", "b", "c"]).predict(image, polygons=tmp_path / name)
    legend = json.loads((tmp_path / "a.geojson").read_bytes())["legend"]
    assert legend == json.loads(pyogrio.read_info(tmp_path / "a.gpkg")["layer_metadata"]["legend"])
    assert (len(legend), legend[0]) == (3, {"name": "forêt", "value": 0, "display": "#FF0000"})


def test_geojson_across_the_antimeridian_is_valid_and_whole(tmp_path):
    (east,), (north,) = warp.transform("EPSG:4326", "EPSG:32660", [180], [50])
    place = {"crs": "EPSG:32660", "transform": Affine(1, 0, east - 40, 0, -1, north)}
    Brightest().predict(write_raster(tmp_path / "a.tif", patches()[0], **place), polygons=tmp_path / "a.geojson")
    geometries = [feature["geometry"] for feature in json.loads((tmp_path / "a.geojson").read_bytes())["features"]]
    assert all(shapely.geometry.shape(geometry).is_valid for geometry in geometries)
    in_metres = warp.transform_geom("EPSG:4326", place["crs"], geometries)
    assert sum(shapely.geometry.shape(geometry).area for geometry in in_metres) == pytest.approx(64 * 64, rel=1e-4)


def test_a_geopackage_on_a_full_disk_gives_one_plain_line(tmp_path, recwarn):
    image, path = write_raster(tmp_path / "a.tif", patches()[0], **UTM), tmp_path / "a.gpkg"
    Brightest().predict(image, polygons=path)
    earlier = path.read_bytes()
    recwarn.clear()
    for size in range(16_384, len(earlier), 4096):  # SQLite fails in another place at each page
        with files_of_at_most(size), pytest.raises(zoo.ZooError) as refusal:
            Brightest().predict(image, polygons=path, overwrite=True)
        assert re.fullmatch(r".*a\.gpkg: cannot be written \(.{5,50}\)\. Check for free space\.", str(refusal.value))
    assert path.read_bytes() == earlier
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]
