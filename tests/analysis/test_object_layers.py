"""`zoo assess` and `zoo stats` on layers of objects."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
from shapely import LineString, MultiPoint, MultiPolygon, Point, box

import zoo
from tests.support import UTM, on_map, write_picture, write_polygons, write_raster
from zoo.metrics.objects import ObjectCounts

# In pixels of 0.3 m. The first crown is found twice, the second once, the third is missed, and one more is false.
CENTRES = [(40, 40), (120, 40), (40, 120)]
CROWNS = [Point(centre).buffer(15) for centre in CENTRES]
BOXES = [crown.envelope for crown in CROWNS]
FOUND = [Point(centre).buffer(15) for centre in [(43, 40), (41, 40), (120, 42), (150, 150)]]


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster(tmp_path / "scene.tif", np.full((180, 200, 3), 90, np.uint8), **UTM)
    save("found.gpkg", FOUND, **{"class": ["tree"] * 4})


def save(name, shapes, crs=UTM["crs"], **fields):
    """Write shapes that are in the scene's pixels."""
    geopandas.GeoDataFrame(fields, geometry=list(map(on_map, shapes)), crs=UTM["crs"]).to_crs(crs).to_file(name)
    return name


def save_plain(name, shapes):
    features = [{"type": "Feature", "geometry": shape.__geo_interface__} for shape in shapes]
    Path(name).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return name


def counted(scores):
    return scores.true, scores.predicted, scores.matched


@pytest.mark.parametrize(("shapes", "rule"), [(CROWNS, "IoU"), (BOXES, "centroids"), (map(Point, CENTRES), "6 m")])
def test_each_kind_of_reference_scores_alike_in_any_format_and_crs(shapes, rule):
    shapes = list(shapes)
    for name, crs in {"a.gpkg": UTM["crs"], "a.geojson": 4326, "a.shp": 3857, "a.fgb": 2229}.items():
        scores = zoo.assess("found.gpkg", save(name, shapes, crs, height=[1, 2, 3]))
        assert counted(scores) == (3, 4, 2)
        assert rule in scores.rule
    assert (scores.precision, scores.recall, scores.f1, scores.count_error) == pytest.approx(
        (50, 200 / 3, 400 / 7, 100 / 3)
    )


@pytest.mark.parametrize("crs", [4326, 3857, 3413])
@pytest.mark.parametrize("longitude", [10, 180])
def test_distances_are_metres_on_the_ground(tmp_path, crs, longitude):
    starts = [longitude - 1e-5] * 4, [60, 61, 62, 63]
    ends = pyproj.Geod(ellps="WGS84").fwd(*starts, [90, 0, 90, 0], [5.9, 5.9, 6.1, 6.1])[:2]
    for name, points in {"a.gpkg": starts, "b.gpkg": ends}.items():
        geopandas.GeoSeries(shapely.points(*points), crs=4326).to_crs(crs).to_file(name)
    assert zoo.assess("a.gpkg", "b.gpkg").matched == 2
    assert zoo.assess("a.gpkg", "b.gpkg", max_distance=6.2).matched == 4


def test_labels_in_pixels_are_placed_by_their_image(tmp_path):
    annotations = [
        {"id": x + 2 * y, "image_id": 1, "category_id": 1, "bbox": [x - 15, y - 15, 30, 30]} for x, y in CENTRES
    ]
    coco = {"images": [{"id": 1, "file_name": "scene.tif"}], "categories": [{"id": 1, "name": "Tree"}]}
    files = {
        "coco.json": json.dumps(coco | {"annotations": annotations}),
        "scene.txt": "".join(f"0 {x / 200} {y / 180} {30 / 200} {30 / 180}\n" for x, y in CENTRES),
        "boxes.csv": "image,xmin,ymin,xmax,ymax\n"
        + "".join("scene.tif,{},{},{},{}\n".format(*b.bounds) for b in BOXES),
        "points.csv": "x,y\n" + "".join(f"{x},{y}\n" for x, y in CENTRES),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        assert counted(zoo.assess("found.gpkg", name, image="scene.tif")) == (3, 4, 2), name
        with pytest.raises(zoo.ZooError, match=r"--image|Check the CRS"):
            zoo.assess("found.gpkg", name)


@pytest.mark.parametrize("flip", [1, -1])  # QGIS counts y upwards on a plain picture
def test_layers_of_a_plain_picture_are_in_pixels(tmp_path, flip):
    write_picture(tmp_path / "plain.png", np.full((180, 200, 3), 90, np.uint8))
    found = save_plain("found.geojson", FOUND[:3])  # whose numbers could be degrees
    crowns = save_plain("crowns.geojson", shapely.transform(CROWNS[:2], lambda xy: xy * [1, flip]))
    points = save_plain("points.geojson", [Point(x, flip * y) for x, y in CENTRES])
    assert counted(zoo.assess(found, crowns)) == counted(zoo.assess(found, crowns, image="plain.png")) == (2, 3, 2)
    with pytest.raises(zoo.ZooError, match="--resolution, or --max-distance"):
        zoo.assess(found, points)
    assert zoo.assess(found, points, max_distance=1.5).matched == zoo.assess(found, points, resolution=4).matched == 1


def test_a_reference_of_part_of_the_scene_needs_its_area():
    orchard = [Point(x, y) for x in range(0, 500, 50) for y in range(0, 500, 50)]
    found = save("orchard.gpkg", [shapely.affinity.translate(tree, 4) for tree in orchard])
    plot = save("plot.gpkg", [tree for tree in orchard if tree.x <= 100])
    for layers in [(found, plot), (plot, found)]:
        with pytest.raises(zoo.ZooError, match=r"orchard.gpkg: 70 of its objects lie beyond those of plot.gpkg"):
            zoo.assess(*layers)
    with pytest.raises(zoo.ZooError, match="objects GeoDataFrame: 70 of its objects lie beyond those of The reference"):
        zoo.assess(geopandas.read_file(found), geopandas.read_file(plot))
    assert counted(zoo.assess(found, plot, area="all")) == (30, 100, 30)
    area = save("area.geojson", [box(-10, -10, 102, 500)], 4326)  # its edge runs between the trees of ten pairs
    assert counted(zoo.assess(found, plot, area=area)) == (30, 30, 30)
    assert counted(zoo.assess(plot, found, area=area)) == (20, 20, 20)


def test_a_reference_is_cut_to_the_image():
    city = save("city.gpkg", [box(150, 10, 400, 40), box(900, 0, 950, 50)])
    assert counted(zoo.assess(save("a.gpkg", [box(150, 10, 200, 40)]), city, image="scene.tif")) == (1, 1, 1)


def test_objects_match_within_their_class():
    found = save("a.gpkg", FOUND, **{"class": ["tree", "tree", "pool", "pool"]})
    truth = save("b.gpkg", CROWNS, kind=["Tree", "tree", "shed"])
    with pytest.raises(zoo.ZooError, match=r"no class .?shed.*--rename 'shed=pool'"):
        zoo.assess(found, truth)
    scores = zoo.assess(found, truth, rename={"shed": "shed"})
    assert scores.classes == {"pool": ObjectCounts(0, 2, 0), "shed": ObjectCounts(1), "tree": ObjectCounts(2, 2, 1)}
    assert counted(scores) == (3, 4, 1)
    assert counted(zoo.assess("found.gpkg", truth, rename={"shed": ""})) == (2, 4, 2)
    added = save("c.gpkg", CROWNS, **{"class": ["oak", None, "oak"]})  # as when a miss is drawn into a copy
    assert zoo.assess("found.gpkg", added).classes == {"tree": ObjectCounts(3, 4, 2)}


@pytest.mark.parametrize("name", ["empty.gpkg", "empty.geojson"])
def test_an_empty_layer_is_all_misses_or_all_false(name):
    save(name, [])
    none_found = zoo.assess(name, "found.gpkg", report="a.html")
    assert (none_found.precision, none_found.recall, none_found.f1, none_found.count_error) == (None, 0, 0, -100)
    assert counted(zoo.assess("found.gpkg", name, report="b.html")) == (0, 4, 0)
    with pytest.raises(zoo.ZooError, match="no objects"):
        zoo.assess(name, name)
    (row,) = zoo.stats(name, zones=save("zone.gpkg", [box(0, 0, 100, 100)]))
    assert row["objects_count"] == row["objects_per_km2"] == zoo.stats(name)[0]["objects_count"] == 0


def test_parts_missing_shapes_and_points(tmp_path):
    halves = MultiPolygon([box(25, 25, 39, 55), box(41, 25, 55, 55)])
    write_polygons(tmp_path / "parts.gpkg", [on_map(halves), None])
    with pytest.warns(zoo.ZooWarning, match="1 of 2 rows have no shape"):
        assert counted(zoo.assess("found.gpkg", "parts.gpkg")) == (1, 4, 1)
    points = save("points.gpkg", [MultiPoint(CENTRES)])
    assert counted(zoo.assess(points, "found.gpkg")) == (4, 3, 2)


def test_two_layers_of_upright_boxes_match_by_iou_unless_told_otherwise():
    small = save("small.gpkg", [shapely.affinity.scale(shape, 0.5, 0.5) for shape in BOXES])
    assert zoo.assess(small, save("boxes.gpkg", BOXES)).matched == 0
    assert zoo.assess(small, "boxes.gpkg", match="inside").matched == 3


@pytest.mark.parametrize(
    ("shapes", "options", "message"),
    [
        ([LineString(CENTRES)], {}, "holds lines"),
        ([Point(40, 40)], {"match": "iou"}, "points have no size"),
        ([Point(40, 40)], {"max_distance": -1}, "max_distance"),
        ([Point(40, 1e6)], {}, "Check the CRS of both"),
        ([Point(40, 900)], {"image": "scene.tif"}, "lies apart from scene.tif"),
        (CROWNS, {"rename": {"bush": "tree"}}, "no class 'bush'"),
        (CROWNS, {"outside": "other"}, "Only maps take"),
    ],
)
def test_bad_input_is_refused(shapes, options, message):
    with pytest.raises(zoo.ZooError, match=message):
        zoo.assess("found.gpkg", save("truth.gpkg", shapes), **options)


def test_the_command_prints_the_scores_and_reports_the_misses(cli, tmp_path):
    save("truth.gpkg", CROWNS, **{"class": ["<b>"] * 3})
    words = "assess", "truth.gpkg", "--reference", "found.gpkg"
    printed = cli(*words, "--image", "scene.tif", "--report", "a.html").out
    page = (tmp_path / "a.html").read_text()
    assert printed.splitlines()[1].split() == ["<b>", "4", "3", "2", "66.7", "50.0", "57.1", "-25.0"]
    assert "2 found, 2 missed and 1 false" in page
    assert "data:image/png" in page
    assert "<b>" not in page
    assert json.loads(cli(*words, "--json").out)["classes"]["<b>"]["recall"] == 50


# zoo stats


@pytest.mark.parametrize("crs", [UTM["crs"], 4326, 3857])
def test_zones_count_objects_as_a_spatial_join_of_their_centroids_does(crs):
    random = np.random.default_rng(0)
    shapes = shapely.buffer(shapely.points(random.uniform(0, 1000, (300, 2))), 20)
    classes = random.choice(["car", "bus"], 300)
    cells = shapely.voronoi_polygons(MultiPoint(random.uniform(0, 1000, (8, 2)))).geoms
    zones = [*cells, box(0, 0, 500, 500)]  # the last overlaps the others
    save("a.gpkg", shapes, crs, **{"class": classes})
    rows = zoo.stats("a.gpkg", zones=save("zones.gpkg", zones, n=range(9)), group={"all": ["car", "bus"]})
    assert sum(row["all_count"] for row in rows[:-1]) == 300
    for row, zone in zip(rows, zones, strict=True):
        assert row["bus_count"] == zone.contains(shapely.centroid(shapes[classes == "bus"])).sum()
        assert row["area_m2"] == pytest.approx(on_map(zone).area / 0.9996**2, rel=1e-4)
        assert row["bus_per_km2"] == pytest.approx(row["bus_count"] / row["area_m2"] * 1e6, rel=1e-4)


def test_an_object_on_a_border_counts_once(cli, tmp_path):
    save("posts.gpkg", [Point(100, 100), Point(100, 50), Point(50, 100), box(140, 90, 160, 110)])
    save("zones.gpkg", [box(x, y, x + 100, y + 100) for x in (0, 100) for y in (0, 100)], plot=list("abcd"))
    printed = cli("stats", "posts.gpkg", "--zones", "zones.gpkg", "-o", "counts.gpkg").out
    assert printed.splitlines()[2].split() == ["posts", "4", "1,110.2"]
    written = geopandas.read_file("counts.gpkg")
    assert list(written) == ["plot", "posts_count", "posts_per_km2", "area_m2", "geometry"]
    assert written.crs == UTM["crs"]
    assert cli("stats", "posts.gpkg", "-o", "all.gpkg").out.splitlines()[1].split() == ["posts", "4", "–"]


def test_counts_in_pixels_and_in_zones_that_lie_elsewhere():
    found, zones = save_plain("a.geojson", FOUND), save_plain("b.geojson", [box(0, 0, 100, 50)])
    assert zoo.stats(found, zones=zones) == [{"a_count": 2, "a_per_megapixel": 400, "area_px": 5000}]
    assert zoo.stats(found, zones=zones, resolution=2) == [{"a_count": 2, "a_per_km2": 100, "area_m2": 20_000}]
    with pytest.raises(zoo.ZooError, match="lies apart from all zones"):
        zoo.stats("found.gpkg", zones=save("far.gpkg", [box(0, 1e6, 100, 2e6)]))


def test_a_geopackage_of_pixels_is_still_a_map(tmp_path):
    write_raster(tmp_path / "map.gpkg", np.ones((10, 10), np.int16), driver="GPKG", **UTM)
    assert zoo.stats("map.gpkg", classes={1: "tree"})[0]["tree_percent"] == 100
