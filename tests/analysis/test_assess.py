import json

import numpy as np
import pytest
import shapely
import torch
from rasterio import Affine
from rasterio.warp import reproject, transform
from shapely import Point, box
from torchmetrics.functional import classification

import zoo
from tests.analysis.conftest import write_map
from tests.support import UTM, on_map, patches, write_polygons, write_raster
from zoo import ZooError, ZooWarning

CLASSES = ["building", "tree", "<b>water"]
TRUTH = patches(96, 128)[1]
RNG = np.random.default_rng(0)
MAPPED = np.where(RNG.random(TRUTH.shape) < 0.25, RNG.choice([0, 1, 1, 2], TRUTH.shape), TRUTH).astype(np.uint8)
COUNTS = [[int(((true == TRUTH) & (mapped == MAPPED)).sum()) for mapped in range(3)] for true in range(3)]
BUILDING_IOU = 100 * ((TRUTH == 0) & (MAPPED == 0)).sum() / ((TRUTH == 0) | (MAPPED == 0)).sum()
SQUARES = [(x, y) for x in range(0, 128, 16) for y in range(0, 96, 16)]


@pytest.fixture
def land(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("zoo.analysis.class_map.WINDOW_SIZE", 50)
    monkeypatch.setattr("zoo.analysis.class_map.MAX_READ_PIXELS", 5000)
    return write_map(tmp_path / "map.tif", MAPPED, CLASSES)


def squares(wanted=(0, 1, 2)):
    chosen = [(x, y) for x, y in SQUARES if TRUTH[y, x] in wanted]
    return [on_map(box(x, y, x + 16, y + 16)) for x, y in chosen], [CLASSES[TRUTH[y, x]] for x, y in chosen]


def test_a_raster_is_matched_by_name_and_scored_as_torchmetrics_does(land, tmp_path):
    found = zoo.assess(land, write_map(tmp_path / "truth.tif", 2 - TRUTH, [name.upper() for name in CLASSES[::-1]]))
    assert found.confusion == COUNTS
    pair = torch.from_numpy(MAPPED).long(), torch.from_numpy(TRUTH).long()
    assert found.kappa == pytest.approx(classification.multiclass_cohen_kappa(*pair, 3).item(), abs=1e-6)
    for name, peer in {"users_accuracy": "precision", "producers_accuracy": "recall", "iou": "jaccard_index"}.items():
        expected = getattr(classification, f"multiclass_{peer}")(*pair, 3, average=None) * 100
        assert [getattr(scores, name) for scores in found.classes.values()] == pytest.approx(expected.tolist())


def test_the_smaller_polygon_wins_though_the_larger_lies_mostly_off_the_map(land, tmp_path):
    shapes = [on_map(box(0, 0, 128, 96)), on_map(box(-50_000, 0, 16, 16))]
    found = zoo.assess(land, write_polygons(tmp_path / "truth.gpkg", shapes, label=CLASSES[:2]))
    assert np.sum(found.confusion, axis=1).tolist() == [128 * 96, 0, 0]


def test_a_finer_raster_in_another_crs(land, tmp_path):
    (west,), (north,) = transform(UTM["crs"], "EPSG:3857", [499_995], [4_000_005])
    place = {"crs": "EPSG:3857", "transform": Affine(0.05, 0, west, 0, -0.05, north)}
    warped = np.full((1000, 1300), 255, np.uint8)
    grids = {f"{side}_{key}": value for side, grid in (("src", UTM), ("dst", place)) for key, value in grid.items()}
    reproject(TRUTH, warped, dst_nodata=255, **grids)
    assert zoo.assess(land, write_map(tmp_path / "truth.tif", warped, CLASSES, **place)).confusion == COUNTS


def test_a_masks_numbers_are_not_guessed_to_be_the_maps(land, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", np.where(np.arange(128) < 127, TRUTH, np.uint8(255)))
    with pytest.raises(ZooError, match="--rename '0=building,1=tree,2=<b>water'"):
        zoo.assess(land, mask)
    found = zoo.assess(land, mask, rename=dict(enumerate(CLASSES)))
    assert np.trace(found.confusion) == (TRUTH == MAPPED)[:, :127].sum()
    assert zoo.assess(write_raster(tmp_path / "bare.tif", MAPPED), mask).confusion == found.confusion


@pytest.mark.parametrize(
    ("values", "tags", "rename"),
    [
        (np.uint8([0, 255]), {}, {"255": "building"}),
        (np.uint8([0, 255]), {}, {"255": "building", "0": "other"}),
        (np.uint8([0, 255]), {"nodata": 0}, {"255": "building"}),
        (np.uint8([0, 255]), {"nodata": 0}, {"255": "building", "0": "other"}),
        (np.uint8([0, 255]), {"nodata": 255}, {"255": "building"}),
        (np.uint8([0, 1]), {"mask": TRUTH == 0}, {"1": "building"}),
        (np.int16([-9999, 1]), {"nodata": -9999}, {"1": "building"}),
        (np.float32([np.nan, 1]), {"nodata": np.nan}, {"1": "building"}),
    ],
)
def test_false_alarms_count_however_a_mask_stores_its_background(land, tmp_path, values, tags, rename):
    mask = write_raster(tmp_path / "mask.tif", values[np.uint8(TRUTH == 0)], **UTM, **tags)
    found = zoo.assess(land, mask, rename=rename, outside="other")
    assert found.confusion == [
        [((true == (TRUTH > 0)) & (mapped == (MAPPED > 0))).sum() for mapped in (0, 1)] for true in (0, 1)
    ]


def test_no_data_beside_a_background_stays_unlabelled(land, tmp_path):
    values = np.where(np.arange(128) < 64, TRUTH == 0, 9).astype(np.uint8)
    mask = write_raster(tmp_path / "mask.tif", values, nodata=9, **UTM)
    assert np.sum(zoo.assess(land, mask, rename={"1": "building"}, outside="other").confusion) == 96 * 64


def test_ground_beyond_a_mask_is_not_its_background(land, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", np.uint8(TRUTH[:48] == 0), nodata=0, **UTM)
    assert np.sum(zoo.assess(land, mask, rename={"1": "building"}, outside="other").confusion) == 48 * 128


def test_a_tagged_background_on_either_side_is_not_passed_over(land, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", np.uint8(TRUTH == 0), nodata=0, **UTM)
    found = write_raster(tmp_path / "found.tif", np.uint8(MAPPED == 0), nodata=0, **UTM)
    assert zoo.assess(land, mask, rename={"1": "building"}).classes["building"].iou is None
    with pytest.raises(ZooError, match="no miss would count"):
        zoo.assess(found, mask, outside="other")
    scores = zoo.assess(found, mask, classes=["rest", "roof"], rename={"1": "roof", "0": "rest"}).classes["roof"]
    assert scores.iou == pytest.approx(BUILDING_IOU)


def test_polygons_with_a_report(cli, land, tmp_path):
    shapes, names = squares()
    write_polygons(tmp_path / "truth.gpkg", shapes, cover=names, surveyor=["A"] * len(names))
    printed = cli("assess", land, "--reference", "truth.gpkg", "--json", "--report", "report.html")
    assert json.loads(printed.out)["confusion"] == COUNTS
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;water" in page
    assert "<b>" not in page
    assert f"{COUNTS[0][0]:,}" in page
    assert "kappa 0." in cli("assess", land, "--reference", "truth.gpkg").out


def test_footprints_alone(land, tmp_path):
    path = write_polygons(tmp_path / "roofs.gpkg", squares([0])[0])
    with pytest.raises(ZooError, match="roofs=CLASS"):
        zoo.assess(land, path)
    found = zoo.assess(land, path, rename={"roofs": "building"})
    recall = pytest.approx(100 * COUNTS[0][0] / sum(COUNTS[0]))
    assert vars(found.classes["building"]) == {"users_accuracy": None, "producers_accuracy": recall, "iou": None}
    assert "--outside other" in found.headline()
    found = zoo.assess(land, path, rename={"roofs": "building"}, outside="other")
    assert list(found.classes) == ["building", "other"]
    assert found.classes["building"].iou == pytest.approx(BUILDING_IOU)


def test_a_class_that_the_map_lacks_is_refused_unless_renamed(land, tmp_path):
    shapes, names = squares()
    path = write_polygons(
        tmp_path / "truth.gpkg",
        shapes,
        label=[name.replace("tree", ("trees", "TREES")[i % 2]) for i, name in enumerate(names)],
    )
    with pytest.raises(ZooError, match=r"no class (trees|TREES).*Did you mean 'tree'"):
        zoo.assess(land, path)
    assert zoo.assess(land, path, rename={"trees": "trees"}).classes["trees"].producers_accuracy == 0
    assert zoo.assess(land, path, rename={"trees": "tree"}).confusion == COUNTS
    assert zoo.assess(land, path, rename={"trees": ""}).confusion[1] == [0, 0, 0]


def test_points_in_degrees_and_off_the_map(land, tmp_path):
    places = [on_map(Point(x + 0.5, 3.5)) for x in (1, 40, 500)]
    longitudes, latitudes = transform(UTM["crs"], "EPSG:4326", *shapely.get_coordinates(places).T)
    lines = [f"{lat:.9f},{lon:.9f},tree" for lon, lat in zip(longitudes, latitudes, strict=True)]
    (tmp_path / "plots.csv").write_text("\n".join(["Latitude,Longitude,seen", *lines]))
    with pytest.warns(ZooWarning, match="1 of 3 points"):
        found = zoo.assess(land, "plots.csv")
    assert found.estimates is None
    assert "these points only" in found.headline()
    assert found.overall_accuracy == 100 * (MAPPED[3, [1, 40]] == 1).mean()


def test_what_is_refused(land, tmp_path):
    far = write_polygons(tmp_path / "far.gpkg", [box(0, 0, 9, 9)], label=["tree"])
    two = write_polygons(tmp_path / "two.gpkg", squares()[0][:1], then=["tree"], now=["building"])
    mixed = write_polygons(tmp_path / "mixed.gpkg", [squares()[0][0], on_map(Point(50, 50))], label=CLASSES[:2])
    (tmp_path / "bad.csv").write_text("x,y,class\n1,north,tree\n")
    for options, message in [
        ({}, "Give a --reference"),
        ({"reference": far}, "labels nothing that"),
        ({"reference": far, "outside": "other"}, "labels nothing that"),
        ({"reference": mixed}, "only polygons, or only points"),
        ({"reference": two}, "which field holds the class"),
        ({"reference": two, "field": "new"}, "Did you mean 'now'"),
        ({"reference": two, "field": "now", "rename": {"bilding": "tree"}}, "Did you mean 'building'"),
        ({"reference": "bad.csv"}, "line 2 has 'north'"),
        ({"reference": write_raster(tmp_path / "small.tif", TRUTH[:9]), "classes": ["0", "1", "2"]}, "differs in size"),
        ({"sample": 3, "output": "a.gpkg"}, "at least 2 for each class"),
        ({"sample": 30}, "takes an output"),
    ]:
        with pytest.raises(ZooError, match=message):
            zoo.assess(land, **options)
