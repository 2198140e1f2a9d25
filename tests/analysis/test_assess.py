import csv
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
from zoo.analysis.assessment.sampling import allocate, draw_sample
from zoo.analysis.class_map import open_map
from zoo.data.labels.formats import read_tables
from zoo.metrics.stratified import stratified_estimates

CLASSES = ["building", "tree", "<b>water"]
TRUTH = patches(96, 128)[1]
_RANDOM = np.random.default_rng(0)
MAPPED = np.where(_RANDOM.random(TRUTH.shape) < 0.25, _RANDOM.choice([0, 1, 1, 2], TRUTH.shape), TRUTH).astype(np.uint8)
COUNTS = [[int(((true == TRUTH) & (mapped == MAPPED)).sum()) for mapped in range(3)] for true in range(3)]
SQUARES = [(x, y) for x in range(0, 128, 16) for y in range(0, 96, 16)]


@pytest.fixture
def land(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("zoo.analysis.class_map._WINDOW", 50)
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


def test_a_finer_raster_in_another_crs(land, tmp_path):
    (west,), (north,) = transform(UTM["crs"], "EPSG:3857", [499_995], [4_000_005])
    place = {"crs": "EPSG:3857", "transform": Affine(0.05, 0, west, 0, -0.05, north)}
    warped = np.full((1000, 1300), 255, np.uint8)
    grids = {f"{side}_{key}": value for side, grid in (("src", UTM), ("dst", place)) for key, value in grid.items()}
    reproject(TRUTH, warped, dst_nodata=255, **grids)
    assert zoo.assess(land, write_map(tmp_path / "truth.tif", warped, CLASSES, **place)).confusion == COUNTS


def test_a_mask_with_no_names(land, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", TRUTH)
    with pytest.warns(ZooWarning, match="1 is tree"):
        assert zoo.assess(land, mask).confusion == COUNTS
    binary = write_raster(tmp_path / "binary.tif", np.uint8(255) * (TRUTH == 0))
    found = zoo.assess(land, binary, rename={"255": "building", "0": "rest"}, outside="rest")
    assert found.confusion[0] == [COUNTS[0][0], sum(COUNTS[0][1:])]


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
    with pytest.raises(ZooError, match="roofs=building"):
        zoo.assess(land, path)
    with pytest.warns(ZooWarning, match="--outside other"):
        zoo.assess(land, path, rename={"roofs": "building"})
    found = zoo.assess(land, path, rename={"roofs": "building"}, outside="other")
    assert list(found.classes) == ["building", "other"]
    assert found.classes["building"].iou == pytest.approx(
        100 * ((TRUTH | MAPPED) == 0).sum() / (TRUTH * MAPPED == 0).sum()
    )


def test_a_class_that_the_map_lacks_counts_as_wrong_unless_renamed(land, tmp_path):
    shapes, names = squares()
    path = write_polygons(tmp_path / "truth.gpkg", shapes, label=[name.replace("tree", "trees") for name in names])
    with pytest.warns(ZooWarning, match="no class trees.*Did you mean 'tree'"):
        assert zoo.assess(land, path).classes["trees"].producers_accuracy == 0
    assert zoo.assess(land, path, rename={"trees": "tree"}).confusion == COUNTS
    assert zoo.assess(land, path, rename={"trees": ""}).confusion[1] == [0, 0, 0]


def test_the_worked_example_of_olofsson_2014():
    by_map = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])  # its Table 8
    found = stratified_estimates(by_map.T, np.array([200_000, 150_000, 3_200_000, 6_450_000]) * 0.09)
    assert [area.value for area in found.areas] == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert [area.margin for area in found.areas] == pytest.approx([6_158, 3_756, 15_510, 16_282], abs=1)
    assert f"{found.overall:.0f}" == "95 ± 2"
    assert [f"{accuracy:.0f}" for accuracy in found.users] == ["88 ± 7", "73 ± 10", "93 ± 4", "96 ± 2"]
    assert [round(accuracy.value) for accuracy in found.producers] == [75, 85, 93, 96]
    assert round(found.producers[0].margin) == 21


def test_the_intervals_cover_the_true_areas_and_accuracies(tmp_path):
    mapped = np.where(np.arange(128) < 90, 1, MAPPED).astype(np.uint8)  # so that two classes are rare
    truth = np.where(_RANDOM.random(mapped.shape) < 0.3, TRUTH, mapped)
    true_areas, random, hits = np.bincount(truth.ravel()), np.random.default_rng(1), []
    expected = [*true_areas, 100 * (truth == mapped).mean(), 100 * (mapped[truth == 0] == 0).mean()]
    with open_map(write_map(tmp_path / "map.tif", mapped, CLASSES)) as class_map:
        for _ in range(500):
            points, classes = draw_sample(class_map, 400, random)
            counts = np.zeros((3, 3), int)
            np.add.at(counts, (truth[tuple(points.astype(int).T[::-1])], classes), 1)
            found = stratified_estimates(counts, np.bincount(mapped.ravel()))
            estimates = [*found.areas, found.overall, found.producers[0]]
            hits.append([abs(e.value - true) <= e.margin for e, true in zip(estimates, expected, strict=True)])
    assert np.mean(hits, axis=0) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize("seed", range(20))
def test_a_sample_is_shared_out_whole(seed):
    random = np.random.default_rng(seed)
    pixels = np.r_[(10 ** random.uniform(-1, 5, 6)).astype(int), 500]
    size = int(random.integers(14, min(pixels.sum(), 2000) + 1))
    shares = allocate(pixels, size)
    assert shares.sum() == size
    assert (shares <= pixels).all()
    assert (shares >= np.minimum(pixels, 2)).all()


def test_a_sample_is_drawn_labelled_and_assessed(cli, land, tmp_path):
    cli("assess", land, "--sample", 300, "-o", "sample.gpkg")
    (table,) = read_tables(tmp_path / "sample.gpkg")
    columns, rows = (np.array(~UTM["transform"] @ tuple(shapely.get_coordinates(table.shapes).T))).astype(int)
    assert len(set(zip(rows, columns, strict=True))) == 300
    assert table.fields["map_class"] == [CLASSES[index] for index in MAPPED[rows, columns]]
    assert "has no labels" in cli("assess", land, "--reference", "sample.gpkg", status=1).err

    cli("assess", land, "--sample", 300, "-o", "sample.csv")
    with (tmp_path / "sample.csv").open(newline="") as file:
        points = list(csv.DictReader(file))
    with (tmp_path / "sample.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, points[0], delimiter=";")
        writer.writeheader()
        writer.writerows(
            point | {"class": CLASSES[true]} for point, true in zip(points, TRUTH[rows, columns], strict=True)
        )
    found = zoo.assess(land, "sample.csv")
    assert np.trace(found.confusion) == (TRUTH == MAPPED)[rows, columns].sum()
    for index, estimates in enumerate(found.estimates.classes.values()):
        assert abs(estimates.area.value - (index == TRUTH).sum() * 0.09) < 1.5 * estimates.area.margin
    assert "±" in cli("assess", land, "--reference", "sample.csv", "--report", "report.html").out


def test_points_in_degrees_and_off_the_map(land, tmp_path):
    places = [on_map(Point(x + 0.5, 3.5)) for x in (1, 40, 500)]
    longitudes, latitudes = transform(UTM["crs"], "EPSG:4326", *shapely.get_coordinates(places).T)
    lines = [f"{lat:.9f},{lon:.9f},tree" for lon, lat in zip(longitudes, latitudes, strict=True)]
    (tmp_path / "plots.csv").write_text("\n".join(["Latitude,Longitude,seen", *lines]))
    with pytest.warns(ZooWarning) as caught:
        found = zoo.assess(land, "plots.csv")
    assert "1 of 3 points lie beyond" in str(caught[0].message)
    assert found.confusion[1] == np.bincount(MAPPED[3, [1, 40]], minlength=3).tolist()


def test_what_is_refused(land, tmp_path):
    far = write_polygons(tmp_path / "far.gpkg", [box(0, 0, 9, 9)], label=["tree"])
    two = write_polygons(tmp_path / "two.gpkg", squares()[0][:1], then=["tree"], now=["building"])
    (tmp_path / "bad.csv").write_text("x,y,class\n1,north,tree\n")
    for options, message in [
        ({}, "Give a --reference"),
        ({"reference": far}, "labels nothing that"),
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
