import json

import geopandas
import numpy as np
import pytest
import shapely
from PIL import Image
from rasterio import Affine
from rasterio.features import rasterize
from shapely import Point, Polygon, box
from shapely.affinity import rotate, translate

import zoo
from tests.analysis.conftest import blobs, in_pixels, write_map
from tests.support import UTM, Brightest, on_map, patches, write_polygons, write_raster
from zoo import ZooError, ZooWarning
from zoo.analysis import presets
from zoo.data.labels.formats import read_tables
from zoo.geo.rasters import open_raster

L_SHAPE = Polygon([(60, 60), (140, 60), (140, 95), (100, 95), (100, 140), (60, 140)])


def iou(first, second):
    return first.intersection(second).area / first.union(second).area


def corner_angles(polygon):
    steps = np.diff(shapely.get_coordinates(polygon.exterior), axis=0)
    headings = np.degrees(np.arctan2(steps[:, 1], steps[:, 0]))
    return np.abs((headings - np.roll(headings, 1) + 180) % 360 - 180)


@pytest.mark.parametrize("angle", [0, 7, 45, 81])
@pytest.mark.parametrize("truth", [box(60, 80, 130, 120), L_SHAPE], ids=["rectangle", "L"])
def test_a_square_building_gets_its_own_corners_at_any_angle(extract, truth, angle):
    truth = rotate(truth, angle)
    found = extract("building", [truth])
    (outline,) = in_pixels(found)
    assert corner_angles(outline) == pytest.approx([90] * (len(truth.exterior.coords) - 1), abs=0.01)
    assert iou(outline, truth) > 0.98
    assert found.fields["area_m2"] == pytest.approx([truth.area * 0.09], rel=0.02)
    assert found.fields["class"] == ["building"]
    assert found.fields["confidence"] == pytest.approx([1], abs=0.01)


@pytest.mark.parametrize(
    "truth",
    [
        Point(100, 100).buffer(50),
        Point(100, 100).buffer(18),
        Polygon([(30, 40), (170, 40), (100, 161)]),
        Polygon([(30, 60), (130, 60), (170, 130), (70, 130)]),
        box(40, 40, 160, 160).difference(box(80, 80, 120, 120)),
    ],
    ids=["round", "silo", "triangle", "slanted", "courtyard"],
)
def test_other_buildings_keep_their_shape(extract, truth):
    (outline,) = in_pixels(extract("building", [truth]))
    assert iou(outline, truth) > 0.96
    assert shapely.hausdorff_distance(outline.boundary, truth.boundary) < 2.5


def test_touching_buildings_are_split_and_specks_dropped(extract):
    houses = [box(20, 20, 60, 60), box(62, 40, 110, 90)]
    shapes = [*houses, box(59, 48, 63, 56), box(150, 150, 155, 155)]
    found = sorted(in_pixels(extract("building", shapes)), key=lambda outline: outline.bounds)
    assert [iou(*pair) > 0.93 for pair in zip(found, houses, strict=True)] == [True, True]
    assert len(extract("building", shapes, split=False)) == 1
    assert len(extract("building", shapes, min_area=0)) == 3
    assert len(extract("building", shapes, min_area=170)) == 1


@pytest.mark.parametrize("angle", [0, 25])
def test_with_no_object_head_cars_are_split_at_their_necks_and_a_bus_is_one(extract, angle):
    cars = [box(20 + 10 * index, 30, 27 + 10 * index, 45) for index in range(4)]
    row = shapely.union_all([*cars, box(20, 36, 57, 39)])
    bus = box(130, 150, 170, 158)
    assert [len(extract("vehicle", [rotate(shape, angle)])) for shape in (row, bus)] == [4, 1]


def test_water_is_smooth_and_keeps_its_island(extract):
    lake = Point(100, 100).buffer(80).difference(Point(110, 90).buffer(25))
    (outline,) = in_pixels(extract("water", [lake], third="grass"))
    assert len(outline.interiors) == 1
    assert iou(outline, lake) > 0.99
    assert corner_angles(outline).max() < 25


@pytest.mark.parametrize(("seed", "name"), list(enumerate(["building", "vehicle", "pond", "house", "ship", "cars"])))
def test_outlines_are_valid_and_never_overlap(extract, monkeypatch, seed, name):
    monkeypatch.setattr("zoo.geo.polygonize.STRIP_PIXELS", 3000)
    found = np.array(in_pixels(extract(name, blobs(seed), size=(150, 170), min_area=1)))
    assert len(found) > 3
    assert shapely.is_valid(found).all()
    assert (shapely.get_type_id(found) == shapely.GeometryType.POLYGON).all()
    assert shapely.area(found).sum() == pytest.approx(shapely.union_all(found).area, abs=1e-6)
    assert box(0, 0, 170, 150).buffer(1e-4).covers(shapely.union_all(found))


def test_pixel_outlines_are_the_maps_own(extract):
    ponds = blobs(1)
    found = extract("pond", ponds, size=(150, 170), shape="pixels", min_area=0)
    assert sorted(shapely.area(in_pixels(found))) == pytest.approx(sorted(shapely.area(ponds)))


def test_windows_and_strips_change_nothing(extract, monkeypatch):
    def areas():
        return sorted(extract("building", blobs(2), size=(150, 170), shape="pixels").fields["area_m2"])

    whole = areas()
    monkeypatch.setattr("zoo.analysis.class_raster.WINDOW_SIZE", 48)
    monkeypatch.setattr("zoo.geo.polygonize.STRIP_PIXELS", 1000)
    assert areas() == whole


def test_a_building_across_two_files_comes_out_once(extract, tmp_path):
    extract("building", [L_SHAPE])
    with open_raster("scene.tif") as scene:
        image = scene.read().transpose(1, 2, 0)
    for left in (0, 100):
        place = UTM | {"transform": UTM["transform"] @ Affine.translation(left, 0)}
        write_raster(tmp_path / "tiles" / f"{left}.tif", image[:, left : left + 100], **place)
    model = Brightest(classes=["building", "tree", "water"])
    (outline,) = in_pixels(zoo.extract("building", "tiles", model=model, mosaic=True))
    assert iou(outline, L_SHAPE) > 0.99


def test_an_area_limits_what_is_found(extract, tmp_path):
    area = write_polygons(tmp_path / "area.gpkg", [on_map(box(100, 100, 200, 200))])
    (outline,) = in_pixels(extract("building", [box(10, 10, 50, 50), box(120, 130, 160, 170)], area=area))
    assert iou(outline, box(120, 130, 160, 170)) > 0.99


@pytest.mark.parametrize(
    "place",
    [
        {"crs": "EPSG:3857", "transform": Affine(0.6, 0, 1e6, 0, -0.6, 8_399_738)},  # 60° north
        {"crs": "EPSG:4326", "transform": Affine(0.3 / 55_800, 0, 10, 0, -0.3 / 111_412, 60)},
        {"crs": "EPSG:2229", "transform": Affine(0.98425, 0, 6.5e6, 0, -0.98425, 1.9e6)},  # in feet
    ],
    ids=["mercator", "degrees", "feet"],
)
def test_sizes_are_in_metres_in_any_crs(extract, place):
    found = extract("building", [rotate(box(50, 70, 150, 130), 30)], place=place)
    assert found.fields["area_m2"] == pytest.approx([540], rel=0.01)
    assert len(found.shapes[0].exterior.coords) == 5


def test_with_no_pixel_size_it_says_so_and_counts_pixels(extract):
    shapes = [box(50, 70, 150, 130), box(10, 10, 40, 40)]
    with pytest.warns(ZooWarning, match="sizes are in pixels"):
        found = extract("building", shapes, place={}, min_area=1000)
    assert found.fields["area_px"] == [6000]
    assert found.shapes[0].equals(shapes[0])
    assert extract("building", shapes, place={}, resolution=0.5).fields["area_m2"] == [225, 1500]


def test_very_fine_imagery_is_drawn_as_the_network_sees_it(extract):
    fine = UTM | {"transform": Affine(0.05, 0, 500_000, 0, -0.05, 4_000_000)}
    found = extract(
        "building", [translate(box(0, 0, 300, 200), 101, 150)], size=(515, 601), place=fine, info={"resolution": 0.2}
    )
    assert found.fields["area_m2"] == pytest.approx([150], rel=0.03)
    assert found.shapes[0].centroid.distance(Point(500_012.55, 3_999_987.5)) < 0.15


def test_an_unknown_class_or_option_is_refused_with_the_nearest():
    image = patches()[0]
    with pytest.raises(ZooError, match=r"no class 'gren'\. Did you mean 'green'"):
        zoo.extract("gren", image, model=Brightest())
    with pytest.raises(ZooError, match="Did you mean 'min_area'"):
        zoo.extract("green", image, model=Brightest(), minarea=3)


def test_geopandas_takes_the_features(extract):
    found = extract("building", [box(10, 10, 50, 50), box(120, 130, 160, 170)])
    frame = geopandas.GeoDataFrame.from_features(found, crs=found.crs)
    assert frame.crs == UTM["crs"]
    assert frame.area.tolist() == pytest.approx(frame.area_m2.tolist(), rel=0.01)
    assert frame["class"].tolist() == ["building"] * 2


@pytest.mark.parametrize(
    ("name", "preset"),
    [
        ("Buildings", "BUILDING"),
        ("mobile home", "BUILDING"),
        ("cars", "CAR"),
        ("car park", "LAND_COVER"),
        ("bus", "LARGE_VEHICLE"),
        ("dirt_road", "ROAD"),
        ("not building", "LAND_COVER"),
        ("grass", "LAND_COVER"),
        ("42", "LAND_COVER"),
    ],
)
def test_a_class_gets_its_preset_by_its_name(name, preset):
    assert presets.get_preset(name) == getattr(presets, preset)


def test_the_command_counts_writes_and_carries_on(cli, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    labels = np.ones((96, 96), np.uint8)
    labels[16:32, 16:48] = labels[64:80, 48:80] = 0
    colors = np.eye(3, dtype=np.uint8) * 140 + 45  # those of `patches`, which the model learned
    image = colors[labels]
    write_raster(tmp_path / "tiles" / "a.tif", image, **UTM)
    write_raster(tmp_path / "tiles" / "b.tif", np.full_like(image, colors[1]), **UTM)
    command = ["extract", "red", "tiles", "--model", run, "-o", "out", "--preview", "out"]
    assert "red: 2 features" in cli(*command).out
    assert [len(read_tables(tmp_path / "out" / f"{stem}.gpkg")[0].shapes) for stem in "ab"] == [2, 0]
    assert Image.open("out/a_preview.png").width > 1000
    assert "Skipping 2 of 2" in cli(*command).err
    assert "other options" in cli(*command, "--shape", "pixels", status=1).err
    cli("extract", "red", "tiles/a.tif", "--model", run, "-o", "a.geojson")
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert [list(feature["properties"]) for feature in features] == [["class", "confidence", "area_m2"]] * 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.geojson", "out", "tiles"]


def test_a_class_map_is_traced_with_no_model(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "no_model").mkdir()  # it would fail to load
    labels = rasterize([(L_SHAPE, 1), (box(10, 10, 40, 40), 1), (box(0, 170, 200, 180), 2)], (200, 200), dtype="uint8")
    path = write_map(tmp_path / "maps" / "a.tif", labels, ["grass", "Barn roof", "track"])
    found = zoo.extract("barn ROOF", path, model="no_model")
    assert sorted(shapely.area(in_pixels(found))) == pytest.approx([900, L_SHAPE.area], rel=0.01)
    assert zoo.extract("track", path).total == pytest.approx(60, rel=0.1)
    area = write_polygons(tmp_path / "area.gpkg", [on_map(box(0, 0, 25, 50))])
    assert zoo.extract("barn roof", path, area=area, shape="pixels").total == pytest.approx(450 * 0.09, rel=0.01)
    with pytest.raises(ZooError, match="no confidences"):
        zoo.extract("track", path, min_confidence=0.5)

    cli("extract", "barn roof", path, "--model", "no_model", "-o", "a.geojson", "--preview", "a.png")
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert [feature["properties"]["confidence"] for feature in features] == [None, None]
    write_map(tmp_path / "maps" / "b.tif", labels * 0, ["grass", "Barn roof", "track"])
    assert "2 features" in cli("extract", "barn roof", "maps", "-o", "out").out
    assert "Skipping 2 of 2" in cli("extract", "barn roof", "maps", "-o", "out").err
    assert "a.tif has no class 'tree'" in cli("extract", "tree", path, "-o", "b.gpkg", status=1).err
