import csv
import math

import numpy as np
import pytest
import shapely
from rasterio import Affine
from rasterio.warp import transform_geom
from shapely import Point, Polygon, box

import zoo
from tests.analysis.conftest import write_map
from tests.support import UTM, on_map, write_polygons, write_raster
from zoo import ZooError, ZooWarning
from zoo.data.labels.formats import read_tables

CLASSES = ["building", "road", "tree"]
PIXEL = 0.09 / 0.9996**2  # on the ground, at UTM's central meridian
LABELS = np.random.default_rng(0).choice(np.array([0, 1, 2, 255], np.uint8), (30, 40))


@pytest.fixture
def land(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_map(tmp_path / "map.tif", LABELS, CLASSES)


def brute_force(zone):
    rows, columns = np.indices(LABELS.shape)
    shares = shapely.area(shapely.intersection(shapely.box(columns, rows, columns + 1, rows + 1), zone))
    return [shares[value == LABELS].sum() * PIXEL for value in (0, 1, 2, 255)]


def test_the_whole_map_with_a_group(land):
    (row,) = zoo.stats(land, group={"sealed": ["Building", "road"]})
    assert list(row) == [f"{name}_{unit}" for name in [*CLASSES, "sealed"] for unit in ("m2", "percent")] + [
        "nodata_m2"
    ]
    assert row["tree_m2"] == pytest.approx((LABELS == 2).sum() * PIXEL, rel=1e-4)
    assert row["nodata_m2"] == pytest.approx((LABELS == 255).sum() * PIXEL, rel=1e-4)
    assert row["sealed_percent"] == pytest.approx(100 * (LABELS < 2).sum() / (LABELS < 255).sum(), abs=1e-3)


@pytest.mark.parametrize("crs", [UTM["crs"], "EPSG:4326", "EPSG:3857"])
def test_zones_match_brute_force(land, tmp_path, monkeypatch, crs):
    monkeypatch.setattr("zoo.analysis.class_map._WINDOW", 16)
    random = np.random.default_rng(1)
    zones = [shapely.make_valid(Polygon(random.uniform(-10, 50, (6, 2))), method="structure") for _ in range(10)]
    zones += [Point(7.4, 9.6).buffer(0.2), box(16, 0, 32, 16), Point(20, 15).buffer(12) - Point(21, 15).buffer(5)]
    zones += [box(100, 100, 110, 110), box(-50, -50, 90, 90)]
    placed = [shapely.geometry.shape(transform_geom(UTM["crs"], crs, on_map(zone))) for zone in zones]
    rows = zoo.stats(land, zones=write_polygons(tmp_path / "zones.gpkg", placed, crs))
    for zone, row in zip(zones, rows, strict=True):
        found = [row[f"{name}_m2"] for name in (*CLASSES, "nodata")]
        assert found == pytest.approx(brute_force(zone), rel=1e-4, abs=2e-4)
        assert sum(found) + row["outside_m2"] == pytest.approx(zone.area * PIXEL, rel=1e-4, abs=3e-4)
    assert math.isnan(rows[-2]["tree_percent"])


def test_a_map_in_degrees_is_measured_on_the_ellipsoid(tmp_path):
    place = {"crs": "EPSG:4326", "transform": Affine(0.05, 0, 0, 0, -0.05, 70)}
    labels = np.repeat(np.array([0, 1], np.uint8), 300)[:, None].repeat(20, axis=1)
    (row,) = zoo.stats(write_map(tmp_path / "map.tif", labels, ["north", "south"], **place))
    for name, south in (("north", 55), ("south", 40)):
        band = shapely.geometry.shape(transform_geom("EPSG:4326", "EPSG:6933", box(0, south, 1, south + 15)))
        assert row[f"{name}_m2"] == pytest.approx(band.area, rel=2e-4)


def test_users_text_stays_text_and_no_column_is_lost(cli, land, tmp_path):
    names = ["=HYPERLINK(1)", "-2+3", 'Zürich, "Nord"\nOst']
    fields = {"name": names, "depth": [-2.5, math.nan, 3], "Tree_m2": [1, 2, 3], "@a": ["x"] * 3}
    write_polygons(tmp_path / "zones.gpkg", [on_map(box(0, 0, 20, 20))] * 3, **fields)
    assert (
        "impervious"
        in cli("stats", land, "--zones", "zones.gpkg", "--group", "impervious=building,road", "-o", "a.csv").out
    )
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:5] == ["name", "depth", "zone_Tree_m2", "'@a", "building_m2"]
    assert [row["name"] for row in rows] == ["'=HYPERLINK(1)", "'-2+3", names[2]]
    assert [row["depth"] for row in rows] == ["-2.5", "", "3"]
    for suffix in ("gpkg", "geojson"):
        cli("stats", land, "--zones", "zones.gpkg", "-o", f"a.{suffix}")
        (table,) = read_tables(tmp_path / f"a.{suffix}")
        assert table.fields["name"] == names
        assert table.fields["tree_m2"] == pytest.approx([float(row["tree_m2"]) for row in rows])


def test_another_programs_map(tmp_path):
    path = write_raster(tmp_path / "cover.tif", np.array([[10, 10, 80, 500]], np.int16))
    with pytest.warns(ZooWarning, match="areas are in pixels"):
        assert zoo.stats(path)[0]["class_500_px"] == 1
    (row,) = zoo.stats(path, classes={10: "tree", 80: "water"}, resolution=10)
    assert (row["tree_m2"], row["water_m2"], row["nodata_m2"]) == (200, 100, 100)


def test_what_is_refused(land, tmp_path):
    far, points = (write_polygons(tmp_path / f"{i}.gpkg", [s]) for i, s in enumerate([box(0, 0, 9, 9), Point(0, 0)]))
    photo = write_raster(tmp_path / "photo.tif", np.zeros((4, 4, 3), np.uint8), **UTM)
    heights = write_raster(tmp_path / "heights.tif", np.full((4, 4), 0.5, np.float32), **UTM)
    for path, options, message in [
        (land, {"zones": far}, "0.gpkg: has no zone on"),
        (land, {"zones": points}, "holds no polygons"),
        (land, {"group": {"green": ["trees"]}}, "Did you mean 'tree'"),
        (land, {"group": {"tree": ["road"]}}, "another name"),
        (land, {"zones": far, "output": far, "overwrite": True}, "input"),
        (land, {"resolution": -1}, "no size"),
        (photo, {}, "no class map"),
        (heights, {}, "no class map"),
    ]:
        with pytest.raises(ZooError, match=message):
            zoo.stats(path, **options)
