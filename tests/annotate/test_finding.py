"""`zoo find` and Suggest, on a made-up scene whose objects are known."""

import json

import geopandas
import numpy as np
import pytest
import shapely
import torch
from rasterio import Affine
from rasterio.features import rasterize
from rasterio.warp import transform_geom

import zoo
from tests.support import UTM, on_map, write_picture, write_polygons, write_raster
from zoo.annotate.few_shot import Example, estimate_prior, learn_probe
from zoo.annotate.labels import LabelLayer, Region
from zoo.annotate.suggestions import DEFAULT_MIN_CONFIDENCE, Suggester
from zoo.data.labels.formats import read_tables
from zoo.geo.georeference import Georeference
from zoo.geo.rasters import full_window
from zoo.inference.predictor import PredictOptions

SHAPE = (160, 192)
POOLS = [shapely.Point(x, y).buffer(10) for x, y in [(22, 25), (75, 30), (30, 100), (125, 70), (165, 130), (70, 135)]]
TENTS = [shapely.Point(x, y).buffer(12, quad_segs=1) for x, y in [(160, 28), (72, 80), (120, 125), (170, 80)]]


def paint():
    image = np.random.default_rng(0).integers(-12, 12, (*SHAPE, 3))
    colors = np.array([(90, 115, 70), (40, 170, 235), (240, 130, 30)])
    labels = rasterize([*((pool, 1) for pool in POOLS), *((tent, 2) for tent in TENTS)], SHAPE, dtype="uint8")
    return (image + colors[labels]).astype(np.uint8)


def assert_finds(shapes, truth, min_iou=0.6):
    """There is one shape for each true object, with most of its outline."""
    assert len(shapes) == len(truth)
    for true in truth:
        assert max((shape & true).area / (shape | true).area for shape in shapes) > min_iou


def write_layer(name, shapes, **fields):
    return write_polygons(name, [on_map(shape) for shape in shapes], **fields)


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", paint(), **UTM)


@pytest.mark.parametrize("prior", [0.01, 0.1, 0.4])
def test_the_prior_of_a_known_mixture_is_recovered(prior):
    unlabelled = torch.randn(20_000) + 4 * (torch.rand(20_000) < prior)
    assert estimate_prior(unlabelled, torch.randn(2000) + 4) == pytest.approx(prior, rel=0.2)


@pytest.mark.parametrize("prior", [0.02, 0.3])
def test_unlabelled_members_of_the_class_are_not_learned_as_background(prior):
    def draw(is_member):
        return torch.randn(len(is_member), 12) + 3 * is_member[:, None] * (torch.arange(12) < 4)

    examples = [Example((1,), draw(torch.ones(50)), draw(torch.zeros(50))) for _ in range(3)]
    truth = torch.rand(4000) < prior
    pixels = draw(truth)
    probe = learn_probe(examples, pixels, [8, 4], 2)
    found = probe(pixels.T[None, :, None].split([8, 4], dim=1))[0, :, 0].argmax(dim=0) == 1
    assert (found & truth).sum() / (found | truth).sum() > 0.8


def test_one_example_in_another_crs_finds_the_others(scene, tmp_path):
    example = shapely.geometry.shape(transform_geom(UTM["crs"], "EPSG:4326", on_map(POOLS[0])))
    found = zoo.find(scene, examples=write_polygons(tmp_path / "pool.geojson", [example], "EPSG:4326"))
    assert_finds(found.shapes, [on_map(pool) for pool in POOLS])
    assert set(found.fields["class"]) == {"pool"}
    assert all(0.5 < confidence <= 1 for confidence in found.fields["confidence"])


def test_an_array_and_a_geodataframe_in_its_pixels_need_no_files():
    with pytest.warns(zoo.ZooWarning, match="pixel"):
        found = zoo.find(paint(), examples=geopandas.GeoDataFrame(geometry=TENTS[:2]))
    assert_finds(found.shapes, TENTS)


@pytest.mark.slow
def test_boxes_and_points_of_two_classes_give_a_model_that_other_commands_take(scene, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    marks = [POOLS[0].envelope, POOLS[1].centroid, TENTS[0].envelope, TENTS[1].envelope]
    write_layer(tmp_path / "marks.gpkg", marks, **{"class": ["pool", "Pool", "tent", "tent"]})
    words = ["find", scene, "--examples", "marks.gpkg", "--save", "model", "-o", "found.gpkg", "--preview", "found.png"]
    assert "10 features" in cli(*words).out
    (table,) = read_tables(tmp_path / "found.gpkg")
    is_tent = np.array(table.fields["class"]) == "tent"
    assert_finds(table.shapes[is_tent], [on_map(tent) for tent in TENTS])
    assert_finds(table.shapes[~is_tent], [on_map(pool) for pool in POOLS])
    assert (tmp_path / "found.png").is_file()
    assert "exists" in cli(*words, status=1).err
    assert_finds(zoo.extract("tent", scene, model="model").shapes, table.shapes[is_tent])


@pytest.mark.slow
def test_a_mosaic_is_searched_in_an_area_that_holds_no_example(tmp_path):
    for left in (0, 125):  # through a pool
        place = UTM | {"transform": UTM["transform"] @ Affine.translation(left, 0)}
        write_raster(tmp_path / "tiles" / f"{left}.tif", paint()[:, left : left + 125], **place)
    found = zoo.find(
        tmp_path / "tiles",
        examples=write_layer(tmp_path / "pool.gpkg", POOLS[:2]),
        negatives=write_layer(tmp_path / "not.gpkg", TENTS[:1]),
        area=write_layer(tmp_path / "area.gpkg", [shapely.box(0, 50, 192, 160)]),
        mosaic=True,
    )
    assert_finds(found.shapes, [on_map(pool) for pool in POOLS[2:]])


@pytest.mark.slow
def test_examples_in_pixels_go_on_the_picture_that_they_name(tmp_path, cli):
    write_picture(tmp_path / "images" / "a.png", paint()[::-1].copy())
    write_picture(tmp_path / "images" / "b.png", paint())
    outlines = [shapely.get_coordinates(tent).ravel().tolist() for tent in TENTS[:2]]
    coco = {
        "images": [{"id": 1, "file_name": "b.png"}],
        "categories": [{"id": 1, "name": "tent"}],
        "annotations": [{"image_id": 1, "category_id": 1, "segmentation": [outline]} for outline in outlines],
    }
    (tmp_path / "coco.json").write_text(json.dumps(coco))
    printed = cli("find", tmp_path / "images", "--examples", tmp_path / "coco.json", "-o", tmp_path / "out")
    assert printed.out.count("tent: 4 features") == 2


def test_bad_examples_are_refused_by_name_and_nothing_is_written(scene, tmp_path):
    marks = [POOLS[0], shapely.box(500, 500, 520, 520), shapely.box(50, 50, 52, 52), shapely.Point(-9, 5)]
    examples = write_layer(tmp_path / "pool.gpkg", marks)
    with pytest.raises(zoo.ZooError, match=r"pool.gpkg: example 2 .* off the imagery.* 3 .* too small.* 4 .* off the"):
        zoo.find(scene, tmp_path / "found.gpkg", examples=examples, save=tmp_path / "model")
    assert {path.name for path in tmp_path.iterdir()} == {"scene.tif", "pool.gpkg"}
    with pytest.raises(zoo.ZooError, match=r"scene\.tif: holds no examples"):
        zoo.find(scene, examples=scene)
    with pytest.raises(zoo.ZooError, match=r"missing\.geojson"):
        zoo.find(scene, examples=tmp_path / "missing.geojson")
    before = examples.read_bytes()
    with pytest.raises(zoo.ZooError, match=r"pool\.gpkg: .*(input|read)"):
        zoo.find(scene, examples, examples=examples, overwrite=True)
    assert examples.read_bytes() == before


def test_suggest_proposes_whole_objects_and_learns_from_a_dismissed_one(scene, tmp_path):
    layer = LabelLayer(tmp_path / "labels.gpkg", Georeference.identity(), {0: "background", 1: "thing"})
    layer.save([Region(shape, 1, "clicks") for shape in POOLS[:2]])
    suggester = Suggester(torch.device("cpu"), PredictOptions())

    def propose(*dismissed):
        proposals = suggester.propose(scene, full_window(SHAPE), layer, dismissed)
        assert {region.value for region, _ in proposals} == {1}
        return {region.polygon: confidence for region, confidence in proposals if confidence >= DEFAULT_MIN_CONFIDENCE}

    first = propose()
    surest = sorted(first, key=first.get, reverse=True)[:4]
    assert_finds(surest, POOLS[2:], min_iou=0.5)  # proposals of such small objects lie inside their edges
    assert len(first) <= 5  # nothing was marked as no pool, so a tent may pass for one
    assert propose() == first
    dismissed, *others = surest
    second = propose(dismissed)
    assert not any(polygon.intersects(dismissed) for polygon in second)
    alike = [confidence for polygon, confidence in second.items() if shapely.intersects(polygon, others).any()]
    assert sum(alike) < sum(first[polygon] for polygon in others)  # they are now in doubt
