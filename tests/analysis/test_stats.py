import csv
import json
import math
import sqlite3
import struct
from contextlib import closing
from datetime import datetime

import numpy as np
import pyogrio.raw
import pytest
import shapely
from pyproj import Geod
from rasterio import Affine
from rasterio.warp import transform_geom
from shapely import Point, Polygon, box

import zoo
from tests.analysis.conftest import write_map
from tests.support import UTM, on_map, write_polygons, write_raster
from tests.vector_support import TYPED, read_typed, write_typed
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
    fractions = shapely.area(shapely.intersection(shapely.box(columns, rows, columns + 1, rows + 1), zone))
    return [fractions[value == LABELS].sum() * PIXEL for value in (0, 1, 2, 255)]


def test_the_whole_map_with_a_group(land):
    (row,) = zoo.stats(land, group={"sealed": ["Building", "road"]})
    class_columns = [f"{name}_{unit}" for name in [*CLASSES, "sealed"] for unit in ("m2", "percent")]
    assert list(row) == [*class_columns, "nodata_m2"]
    assert row["tree_m2"] == pytest.approx((LABELS == 2).sum() * PIXEL, rel=1e-4)
    assert row["nodata_m2"] == pytest.approx((LABELS == 255).sum() * PIXEL, rel=1e-4)
    assert row["sealed_percent"] == pytest.approx(100 * (LABELS < 2).sum() / (LABELS < 255).sum(), abs=1e-3)


@pytest.mark.parametrize("crs", [UTM["crs"], "EPSG:4326", "EPSG:3857"])
def test_zones_match_brute_force(land, tmp_path, monkeypatch, crs):
    monkeypatch.setattr("zoo.analysis.class_map.WINDOW_SIZE", 16)
    rng = np.random.default_rng(1)
    zones = [shapely.make_valid(Polygon(rng.uniform(-10, 50, (6, 2))), method="structure") for _ in range(10)]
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
    printed = cli("stats", land, "--zones", "zones.gpkg", "--group", "impervious=building,road", "-o", "a.csv")
    assert "impervious" in printed.out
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
    far = write_polygons(tmp_path / "far.gpkg", [box(0, 0, 9, 9)])
    points = write_polygons(tmp_path / "points.gpkg", [Point(0, 0)])
    photo = write_raster(tmp_path / "photo.tif", np.zeros((4, 4, 3), np.uint8), **UTM)
    heights = write_raster(tmp_path / "heights.tif", np.full((4, 4), 0.5, np.float32), **UTM)
    for path, options, message in [
        (land, {"zones": far}, "far.gpkg: has no zone on"),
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


EARTH = 510_065_621_724_088  # m², of WGS 84


def geodesic_area(shape, crs="EPSG:4326"):
    dense = transform_geom(crs, "EPSG:4326", shape.segmentize(shape.length / 4000))
    return sum(
        abs(Geod(ellps="WGS84").geometry_area_perimeter(part)[0])
        for part in shapely.get_parts(shapely.geometry.shape(dense))
    )


def test_zones_as_large_as_the_earth_and_on_its_far_side(land, tmp_path):
    home, far = box(-120, 30, -110, 40), box(40, -45, 85, 5)
    zones = write_polygons(tmp_path / "zones.geojson", [home, far, box(-180, -90, 180, 90)], "EPSG:4326")
    rows, trees = zoo.stats(land, zones=zones), (LABELS == 2).sum() * PIXEL
    assert [row["tree_m2"] for row in rows] == pytest.approx([trees, 0, trees], rel=1e-4)
    assert [row["outside_m2"] for row in rows] == pytest.approx([geodesic_area(home), geodesic_area(far), EARTH])


@pytest.mark.parametrize("west", [179.99, -180.01])
def test_a_zone_that_is_cut_at_180(tmp_path, west):
    place = {"crs": "EPSG:4326", "transform": Affine(1e-3, 0, west, 0, -1e-3, -16.8)}
    path = write_map(tmp_path / "map.tif", np.zeros((20, 20), np.uint8), ["roof"], **place)
    halves, island = [box(179.996, -16.808, 180, -16.802), box(-180, -16.808, -179.996, -16.802)], box(0, 0, 1e-3, 1e-3)
    zones = [shapely.MultiPolygon(halves), shapely.MultiPolygon([*halves, island])]
    rows = zoo.stats(path, zones=write_polygons(tmp_path / "zones.geojson", zones, "EPSG:4326"))
    assert [row["roof_m2"] for row in rows] == pytest.approx([2 * geodesic_area(halves[0])] * 2)
    assert [row["outside_m2"] for row in rows] == [0, pytest.approx(geodesic_area(island), rel=1e-4)]


@pytest.mark.parametrize(
    ("crs", "transform", "shape"),
    [
        ("EPSG:4326", Affine(1, 0, 0, 0, -1, 90), (180, 360)),
        ("EPSG:3031", Affine(2e4, 0, -2e6, 0, -2e4, 2e6), (200, 200)),
    ],
    ids=["0 to 360", "polar"],
)
def test_zones_around_a_pole(tmp_path, crs, transform, shape):
    path = write_map(tmp_path / "map.tif", np.zeros(shape, np.uint8), ["ice"], crs=crs, transform=transform)
    cap, square = box(-180, -90, 180, -75), box(-1e6, -1e6, 1.5e6, 1.5e6)
    for zone, zone_crs in ((cap, "EPSG:4326"), (square, "EPSG:6932")):
        (row,) = zoo.stats(path, zones=write_polygons(tmp_path / "zones.gpkg", [zone], zone_crs))
        expected = geodesic_area(cap) if zone is cap else square.area  # that CRS keeps areas
        assert (row["ice_m2"], row["outside_m2"]) == (pytest.approx(expected, rel=1e-3), 0)


def test_a_map_of_the_earth_whose_corners_are_on_no_map(tmp_path):
    place = {"crs": "ESRI:54009", "transform": Affine(5e4, 0, -18.1e6, 0, -5e4, 9.1e6)}
    path = write_map(tmp_path / "map.tif", np.zeros((364, 724), np.uint8), ["sea"], **place)
    pacific = box(150, 0, 220, 30)
    (row,) = zoo.stats(path, zones=write_polygons(tmp_path / "zones.gpkg", [pacific], "EPSG:4326"))
    assert (row["sea_m2"], row["outside_m2"]) == (pytest.approx(geodesic_area(pacific), rel=1e-3), 0)


def test_a_local_crs_gives_no_metres_unless_the_user_does(tmp_path):
    crs = 'LOCAL_CS["WGS 84 / Pseudo-Mercator",UNIT["metre",1]]'
    path = write_map(tmp_path / "map.tif", np.zeros((10, 10), np.uint8), ["roof"], **UTM | {"crs": crs})
    zones = write_polygons(tmp_path / "zones.gpkg", [on_map(box(5, 0, 105, 10))], crs)
    with pytest.warns(ZooWarning, match="--resolution"):
        (row,) = zoo.stats(path, zones=zones)
    assert row == {"roof_px": 50, "roof_percent": 100, "nodata_px": 0, "outside_px": 950}
    (row,) = zoo.stats(path, zones=zones, resolution=2)
    assert (row["roof_m2"], row["outside_m2"]) == (200, 3800)


ZONES = [on_map(box(0, 0, 20, 20))] * 3


def geojson(path, features):
    geometry = transform_geom(UTM["crs"], "EPSG:4326", ZONES[0])
    features = [{"type": "Feature", "geometry": geometry, "properties": {}} | feature for feature in features]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def test_typed_attributes_come_out_as_they_went_in(land, tmp_path):
    zones = write_typed(tmp_path / "zones.gpkg", ZONES)
    expected = TYPED | {
        "seen": [datetime.fromisoformat("2020-01-02T03:04:05.123+02:00"), None, datetime(2020, 7, 2, 3, 4, 5)]
    }
    rows = zoo.stats(land, tmp_path / "a.gpkg", zones=zones)
    assert repr({name: [row[name] for row in rows] for name in TYPED}) == repr(expected)
    assert read_typed(tmp_path / "a.gpkg").select(TYPED).equals(read_typed(zones).select(TYPED), check_metadata=True)

    zoo.stats(land, tmp_path / "a.geojson", zones=zones)
    rows = [feature["properties"] for feature in json.loads((tmp_path / "a.geojson").read_bytes())["features"]]
    assert repr({name: [row[name] for row in rows] for name in TYPED}) == repr(
        TYPED | {"day": ["2020-01-02", None, "0001-01-01"]}
    )

    zoo.stats(land, tmp_path / "a.csv", zones=zones)
    rows = [row[: len(TYPED)] for row in csv.reader((tmp_path / "a.csv").read_text().splitlines())]
    assert rows[1] == [
        "4611686018427387905",
        "True",
        "2020-01-02",
        "2020-01-02 03:04:05.123000+02:00",
        "0.3333333333333333",
        "007",
    ]
    assert rows[2] == [""] * len(TYPED)


def test_geojson_properties_come_out_as_they_went_in(land, tmp_path):
    first = {"parcel": "12-03-04", "plot": "4100-02-30", "at": "10:20:30", "geometry": "flat", "uses": ["a", "b"]}
    first |= {"owner": {"share": 1}, "key": 2**53 + 1, "listed": False}
    zones = geojson(
        tmp_path / "zones.geojson", [{"properties": first | {"cell": 2**64 - 1, "OGC_FID": "x"}}, {"properties": None}]
    )
    zoo.stats(land, tmp_path / "a.geojson", zones=zones)
    one, other = (feature["properties"] for feature in json.loads((tmp_path / "a.geojson").read_bytes())["features"])
    assert ({name: one[name] for name in first}, one["cell"]) == (first, str(2**64 - 1))
    assert one["zone_OGC_FID"] == "x"
    assert {other[name] for name in first} == {None}


@pytest.mark.parametrize("ids", [[30, 10, 20], [0, 1, 2], [7, 7, -1], [2**62 + 1, None, 3], ["b", "a", "c"]])
def test_geojson_ids(land, tmp_path, ids):
    zones = geojson(tmp_path / "zones.geojson", [{} if key is None else {"id": key} for key in ids])
    assert [row["id"] for row in zoo.stats(land, zones=zones)] == ids
    geojson(zones, [{"id": key, "properties": {"id": 5}} for key in ids])
    assert [(row["feature_id"], row["id"]) for row in zoo.stats(land, zones=zones)] == [(key, 5) for key in ids]


@pytest.mark.parametrize(("name", "column"), [("fid", "zone_fid"), ("parcel", "parcel")])
def test_geopackage_ids(land, tmp_path, name, column):
    zones = write_typed(tmp_path / "zones.gpkg", ZONES, key=name, **{name: [10, 20, 2**40]})
    assert [row[column] for row in zoo.stats(land, zones=zones)] == [10, 20, 2**40]


def test_a_lone_feature_keeps_its_id_and_a_float32_its_digits(land, tmp_path):
    path = geojson(tmp_path / "zones.geojson", [{"id": 4}])
    path.write_text(json.dumps(json.loads(path.read_text())["features"][0]))
    assert zoo.stats(land, zones=path)[0]["id"] == 4
    zones = write_polygons(tmp_path / "zones.gpkg", ZONES[:1], share=np.float32([0.1]))
    assert zoo.stats(land, zones=zones)[0]["share"] == 0.1


def test_arcs_and_coded_values_in_a_geopackage(land, tmp_path):
    x, y = shapely.get_coordinates(on_map(Point(20, 15)))[0]
    circle = struct.pack("<BII", 1, 10, 1) + struct.pack("<BII6d", 1, 8, 3, x - 3, y, x + 3, y, x - 3, y)
    pyogrio.raw.write(
        "zones.gpkg", np.array([circle], object), [np.int32([1])], ["use"], crs=UTM["crs"], geometry_type="Unknown"
    )
    with closing(sqlite3.connect("zones.gpkg")) as database:
        database.executescript(
            "CREATE TABLE gpkg_data_columns (table_name, column_name, name, title, description, mime_type,"
            " constraint_name);"
            "INSERT INTO gpkg_data_columns (table_name, column_name, constraint_name) VALUES ('zones', 'use', 'uses');"
            "CREATE TABLE gpkg_data_column_constraints (constraint_name, constraint_type, value, min, min_is_inclusive,"
            " max, max_is_inclusive, description);"
            "INSERT INTO gpkg_data_column_constraints (constraint_name, constraint_type, value, description)"
            " VALUES ('uses', 'enum', '0', 'farm'), ('uses', 'enum', '1', 'park');"
        )
    assert pyogrio.raw.read_arrow("zones.gpkg")[1]["use"].to_pylist() == ["park"]
    (row,) = zoo.stats(land, zones="zones.gpkg")
    assert row["use"] == 1
    assert sum(row[f"{name}_m2"] for name in (*CLASSES, "nodata")) == pytest.approx(9 * math.pi, rel=2e-3)


@pytest.mark.parametrize(("encoding", "last"), [("UTF-8", "北区"), ("ISO-8859-1", "Åre")])
def test_a_shapefile_with_no_cpg(land, tmp_path, recwarn, encoding, last):
    names = ["Süd", "Peñas", last]
    columns = [np.array(names, object)]
    pyogrio.raw.write(
        "a.shp", shapely.to_wkb(ZONES), columns, ["größe"], crs=UTM["crs"], geometry_type="Polygon", encoding=encoding
    )
    (tmp_path / "a.cpg").unlink()
    assert [row["größe"] for row in zoo.stats(land, zones="a.shp")] == names
    assert any("a.cpg" in str(warning.message) for warning in recwarn) == (encoding != "UTF-8")
