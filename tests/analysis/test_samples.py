"""Stratified samples: drawing them, and estimating from them."""

import csv
from pathlib import Path

import geopandas
import numpy as np
import pytest
from rasterio import Affine
from rasterio.warp import reproject, transform
from scipy import stats

import zoo
from tests.analysis.conftest import write_map
from tests.support import UTM
from zoo import ZooError, ZooWarning
from zoo.analysis.accuracy import Estimates
from zoo.analysis.class_map import open_map
from zoo.analysis.samples import allocate_points, draw_sample
from zoo.metrics.stratified import StratifiedSample

STORED = Path(__file__).parents[1] / "stored" / "sample_1"
CLASSES = ["grass", "tree", "shrub", "water"]
SHARES = [0.62, 0.3, 0.07, 0.01]
RNG = np.random.default_rng(0)


def changed(labels, share):
    is_changed = RNG.random(labels.shape) < share
    return np.where(is_changed, RNG.choice(4, labels.shape, p=SHARES), labels).astype(np.uint8)


MAPPED = RNG.choice(4, (150, 200), p=SHARES).astype(np.uint8)
TRUTH = changed(MAPPED, np.array([0.2, 0.2, 0.4, 0.4])[MAPPED])
SECOND = changed(TRUTH, 0.2)
MERGED = np.uint8([0, 1, 0, 2])  # shrub counts as grass
PIXEL = 0.09 / 0.9996**2


def estimate(strata, pixels, true, mapped, mapped_areas):
    ones = np.ones(len(strata))
    sample = StratifiedSample(strata, np.array(pixels), ones, ones)
    return Estimates.from_sample(sample, true, mapped, {k: (str(k), area) for k, area in enumerate(mapped_areas)}, "px")


def test_the_worked_example_of_stehman_2014():
    mapped = np.array(["ABCD".index(name) for name in "AAAAAAABBBABBBBBBBBBBBCCCCCCBBDDDDDDDDDD"])
    true = np.array(["ABCD".index(name) for name in "AAAAACBABCABBBBBAABBCCCCCDDBBADDDDDDDCCB"])
    found = estimate(np.arange(40) // 10, [40_000, 30_000, 20_000, 10_000], true, mapped, [0] * 4)
    a, b, c, _ = found.classes.values()
    figures = [a.area.scaled(1e-3), c.area.scaled(1e-3), found.overall_accuracy, b.users_accuracy, b.producers_accuracy]
    assert [figure.value for figure in figures] == pytest.approx([35, 20, 63, 57.4, 79.4], abs=0.05)
    # The last is printed as 11.4, which leaves out the fourth stratum's one point of B.
    assert [figure.standard_error for figure in figures] == pytest.approx([8.2, 6.4, 8.5, 12.5, 11.65], abs=0.05)


def test_the_worked_example_of_olofsson_2014():
    by_map = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])  # its Table 8
    mapped, true = np.divmod(np.arange(16).repeat(by_map.ravel()), 4)
    pixels = [200_000, 150_000, 3_200_000, 6_450_000]
    found = estimate(mapped, pixels, true, mapped, pixels).classes.values()
    hectares = [figures.area.scaled(0.09) for figures in found]
    assert [area.value for area in hectares] == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert [1.96 * area.standard_error for area in hectares] == pytest.approx([6_158, 3_756, 15_510, 16_282], rel=3e-4)
    assert [round(figures.users_accuracy.value) for figures in found] == [88, 73, 93, 96]
    assert [round(figures.producers_accuracy.value) for figures in found] == [75, 85, 93, 96]


def test_the_limits_of_a_class_that_is_never_missed():
    strata = np.repeat([0, 1], [50, 200])
    found = estimate(strata, [10**6, 10**8], strata, strata, [10**6, 10**8]).classes["0"]
    unseen = stats.beta.ppf(0.975, 0.5, 200) * 10**8  # Jeffreys' limit for none in 200, in the large stratum
    assert found.area.high == pytest.approx(10**6 + unseen, rel=0.25)
    assert found.producers_accuracy.low == pytest.approx(100 * 10**6 / (10**6 + unseen), rel=0.02)
    assert found.users_accuracy.low == pytest.approx(100 * stats.beta.ppf(0.025, 50, 0.5), abs=0.1)


@pytest.mark.parametrize(
    ("mapped", "truth"),
    [
        pytest.param(MAPPED, TRUTH, id="own"),
        pytest.param(MERGED[MAPPED], MERGED[TRUTH], id="merged", marks=pytest.mark.slow),
        pytest.param(SECOND, TRUTH, id="second", marks=pytest.mark.slow),
    ],
)
def test_the_intervals_cover_the_truth_of_rare_classes_too(tmp_path, mapped, truth):
    areas, true_areas, right = (np.bincount(labels.ravel()) for labels in (mapped, truth, truth[truth == mapped]))
    expected = np.r_[100 * (truth == mapped).mean(), true_areas, 100 * right / areas, 100 * right / true_areas]
    random, hits = np.random.default_rng(1), []
    with open_map(write_map(tmp_path / "map.tif", MAPPED, CLASSES)) as class_map:
        for _ in range(300):
            points, strata, pixels = draw_sample(class_map, 400, random)
            cells = tuple(points.astype(int).T[::-1])
            found = estimate(strata, pixels, truth[cells], mapped[cells], areas)
            names = ("area", "users_accuracy", "producers_accuracy")
            figures = [found.overall_accuracy, *(getattr(c, name) for name in names for c in found.classes.values())]
            hits.append([figure.low <= true <= figure.high for figure, true in zip(figures, expected, strict=True)])
    coverage = np.mean(hits, axis=0)
    assert coverage.min() > 0.91
    assert 0.94 < coverage.mean() < 0.98


@pytest.mark.parametrize("seed", range(20))
def test_a_sample_is_shared_out_whole(seed):
    random = np.random.default_rng(seed)
    pixels = np.r_[(10 ** random.uniform(-1, 5, 6)).astype(int), 500]
    size = int(random.integers(14, min(pixels.sum(), 2000) + 1))
    shares = allocate_points(pixels, size)
    assert shares.sum() == size
    assert (shares <= pixels).all()
    assert (shares >= np.minimum(pixels, 2)).all()


@pytest.fixture
def sample(tmp_path, monkeypatch):
    """A sample of map.tif, labelled from TRUTH."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("zoo.analysis.class_map.WINDOW_SIZE", 128)
    zoo.assess(write_map(tmp_path / "map.tif", MAPPED, CLASSES), sample=300, output="drawn.gpkg")
    points = geopandas.read_file("drawn.gpkg")
    return points.assign(**{"class": np.array(CLASSES, object)[at(TRUTH, points)]})


def at(labels, points, place=UTM["transform"]):
    columns, rows = np.array(~place @ (points.geometry.x, points.geometry.y)).astype(int)
    return labels[rows, columns]


def assess(points, class_map="map.tif", name="labelled.gpkg", **options):
    points.to_file(name)
    return zoo.assess(class_map, name, **options)


def weights(points):
    strata = at(MAPPED, points)
    return (np.bincount(MAPPED.ravel()) / np.bincount(strata))[strata] * PIXEL


def test_the_file_does_not_show_the_maps_answer(cli, sample):
    assert list(sample.columns) == ["point", "class", "sample_key", "geometry"]
    assert sample.geometry.is_unique
    strata = at(MAPPED, sample)
    for order in (np.arange(300), np.argsort(sample.sample_key.to_numpy())):
        assert (np.diff(strata[order]) == 0).mean() < 0.4
    letters = np.array([list(key) for key in sample.sample_key])
    is_shared = (letters[strata == 3] == letters[strata == 3][0]).all(axis=0)
    assert (letters[:, is_shared] == letters[0, is_shared]).all()  # what one stratum's keys share, all do
    assert "has no labels" in cli("assess", "map.tif", "--reference", "drawn.gpkg", status=1).err


def test_merged_classes_keep_their_weights_and_lead_the_output(cli, sample):
    options = {"classes": ["low", "tree", "Low", "water"], "rename": {"grass": "low", "shrub": "low"}}
    found = assess(sample, **options)
    true, mapped = (MERGED[at(labels, sample)] for labels in (TRUTH, MAPPED))
    areas = [figures.area.value for figures in found.estimates.classes.values()]
    assert areas == pytest.approx(np.bincount(true, weights(sample)), rel=1e-4)
    overall = 100 * np.average(true == mapped, weights=weights(sample))
    assert [found.overall_accuracy, found.estimates.overall_accuracy.value] == pytest.approx([overall] * 2)
    assert found.classes["water"].iou == pytest.approx(found.estimates.classes["water"].iou.value)
    assert np.sum(found.confusion) == 300
    flags = ["--classes", "low,tree,low,water", "--rename", "grass=low,shrub=low", "--report", "report.html"]
    printed = cli("assess", "map.tif", "--reference", "labelled.gpkg", *flags).out
    for text in (printed, Path("report.html").read_text(encoding="utf-8")):
        assert f"Overall accuracy {overall:.1f}% (" in text


def test_a_second_map_with_no_data_in_part(sample, tmp_path):
    second = np.where(np.arange(200) < 120, SECOND, np.uint8(255))
    path, on_map = write_map(tmp_path / "second.tif", second, CLASSES), at(second, sample) != 255
    true, weight = at(TRUTH, sample)[on_map], weights(sample)[on_map]
    found = assess(sample, path)
    assert found.overall_accuracy == pytest.approx(100 * np.average(true == at(second, sample)[on_map], weights=weight))
    areas = [figures.area.value for figures in found.estimates.classes.values()]
    assert areas == pytest.approx(np.bincount(true, weight), rel=1e-4)
    assert assess(sample.assign(**{"class": sample["class"].where(on_map)}), path) == found
    with pytest.warns(ZooWarning), pytest.raises(ZooError, match="Put back the points"):
        assess(sample[on_map], path)


def test_the_labelled_points_stand_for_blank_and_deleted_ones(sample):
    is_kept = (at(MAPPED, sample) != 0) | (sample.point % 3 == 0)
    expected = np.bincount(at(TRUTH, sample[is_kept]), weights(sample[is_kept]))
    for points in (sample[is_kept], sample.assign(**{"class": sample["class"].where(is_kept)})):
        with pytest.warns(ZooWarning, match=f"{(~is_kept).sum()} points have no label or were deleted"):
            found = assess(points).estimates
        assert [figures.area.value for figures in found.classes.values()] == pytest.approx(expected, rel=1e-4)


def test_a_sample_saved_again_gives_the_same(sample):
    expected = assess(sample)
    shuffled = sample.sample(frac=1, random_state=0).drop(columns="point")
    assert assess(shuffled.to_crs(4326), name="again.geojson").confusion == expected.confusion
    found = assess(shuffled.to_crs(3857).rename(columns={"sample_key": "SAMPLE KEY"}), name="again.shp")
    assert found.estimates.overall_accuracy.low == pytest.approx(expected.estimates.overall_accuracy.low)


def test_a_csv_sample_finds_a_map_in_another_crs(sample, tmp_path):
    zoo.assess("map.tif", sample=300, output="sample.csv")
    with Path("sample.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    with Path("sample.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=";")
        writer.writeheader()
        writer.writerows(row | {"class": name} for row, name in zip(rows, sample["class"], strict=True))
    (west,), (north,) = transform(UTM["crs"], "EPSG:3857", [499_995], [4_000_005])
    place = {"crs": "EPSG:3857", "transform": Affine(0.1, 0, west, 0, -0.1, north)}
    warped = np.full((700, 900), 255, np.uint8)
    grids = {f"{side}_{key}": value for side, grid in (("src", UTM), ("dst", place)) for key, value in grid.items()}
    reproject(MAPPED, warped, dst_nodata=255, **grids)
    found = zoo.assess(write_map(tmp_path / "warped.tif", warped, CLASSES, **place), "sample.csv")
    assert found.estimates.classes["tree"].area == assess(sample).estimates.classes["tree"].area


def test_other_points_get_intervals_only_with_their_strata(sample, tmp_path):
    plain, second = sample.drop(columns="sample_key"), write_map(tmp_path / "second.tif", SECOND, CLASSES)
    assert assess(plain).estimates is None
    found = assess(plain, second, strata="map.tif").estimates.classes["water"]
    expected = assess(sample, second).estimates.classes["water"]
    assert vars(found.area) == pytest.approx(vars(expected.area))


def test_a_sample_that_cannot_be_weighed_is_refused(sample):
    zoo.assess("map.tif", sample=300, output="other.gpkg", seed=1)
    other_keys, is_first = geopandas.read_file("other.gpkg").sample_key, sample.point == 1
    for points, message in [
        (sample[at(MAPPED, sample) != 3], "1 of its 4 strata have under 2 labelled points"),
        (sample.iloc[[0, *range(300)]], "twice"),
        (sample.assign(sample_key=sample.sample_key.mask(is_first)), "Delete points that were added"),
        (sample.assign(sample_key=sample.sample_key.str[:30]), "restore keys"),
        (sample.assign(sample_key=sample.sample_key.mask(is_first, other_keys)), "several samples"),
    ]:
        with pytest.raises(ZooError, match=message):
            assess(points)


@pytest.mark.parametrize("suffix", [".csv", ".gpkg"])
def test_a_sample_of_the_first_format(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    points = geopandas.read_file(STORED / f"sample{suffix}")
    points["class"] = np.where(points.point.astype(int) % 4, points.map_class, "water")
    name = f"labelled{suffix}"
    save = points.to_csv if suffix == ".csv" else points.to_file
    save(name)
    shares = (points["class"] == "water").groupby(points.map_class).mean()
    water = pytest.approx(shares[["shrub", "tree", "water"]] @ [120, 3240, 1440] * 4 / 0.9996**2, rel=1e-4)
    merged = {"classes": ["green", "green", "water"], "rename": {"shrub": "green", "tree": "green"}}
    for options in ({}, merged):
        assert zoo.assess(STORED / "map.tif", name, **options).estimates.classes["water"].area.value == water

    place = {"crs": "EPSG:32633", "transform": Affine(2, 0, 500_000, 0, -2, 4_000_000)}
    second = write_map(tmp_path / "second.tif", MAPPED[:60, :80] % 3, ["shrub", "tree", "water"], **place)
    with pytest.raises(ZooError, match="--strata"):
        zoo.assess(second, name)
    assert zoo.assess(second, name, strata=STORED / "map.tif").estimates.classes["water"].area.value == water
