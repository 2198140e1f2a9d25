"""Our own maps and polygons as labels, and scoring by the names of classes."""

import shutil

import numpy as np
import pyogrio.raw
import pytest
from shapely import box

import zoo
from tests.annotate.support import discover_labels
from tests.support import (
    SMALL,
    UTM,
    Brightest,
    on_map,
    patches,
    write_picture,
    write_polygons,
    write_raster,
)
from zoo.annotate.project import Project
from zoo.data.config import DatasetConfig
from zoo.data.reader import SampleReader
from zoo.data.samples import find_samples
from zoo.data.sources import resolve_class_sets
from zoo.evaluation.dataset import ClassMatch
from zoo.utils.info import ModelInfo

IMAGE, LABELS = patches()
NAMES, COLORS = ["roof", "grass", "pond"], ["#AA1100", "#22BB00", "#0033CC"]


@pytest.fixture
def root(tmp_path):
    write_raster(tmp_path / "data" / "images" / "a.tif", IMAGE, **UTM)
    return tmp_path / "data"


def map_to(path, image, names=NAMES, **outputs):
    Brightest(classes=names, colors=COLORS).predict(image, path, **outputs)
    return path


def write_squares(root, names):
    squares = [(x, y) for x in range(0, 64, 16) for y in range(0, 64, 16) if LABELS[y, x] in names]
    shapes = [on_map(box(x, y, x + 16, y + 16)) for x, y in squares]
    write_polygons(root / "labels" / "a.gpkg", shapes, label=[names[LABELS[y, x]] for x, y in squares])


@pytest.mark.parametrize("file", ["masks/a.tif", "labels/a.gpkg", "labels/a.geojson"])
def test_our_outputs_keep_their_classes_even_those_that_they_lack(root, file):
    image = write_raster(root / "images" / "a.tif", IMAGE * np.uint8([1, 0, 1]), **UTM)
    output, polygons = (root / file, None) if file.endswith("tif") else (None, root / file)
    expected = Brightest().predict(image).labels
    map_to(output, image, polygons=polygons)
    config, labels = discover_labels(root)
    assert (config.class_names, config.display_colors) == (NAMES, COLORS)
    assert np.array_equal(labels["a"], expected)


def test_edited_polygons_go_by_their_names(root):
    path = root / "labels" / "a.gpkg"
    map_to(None, root / "images" / "a.tif", polygons=path)
    meta, _, shapes, (names, values) = pyogrio.raw.read(path)
    names[names == "pond"] = "lake"
    kept = names != "grass"
    pyogrio.raw.write(
        path,
        shapes[kept],
        [names[kept], values[kept]],
        meta["fields"],
        layer="classes",
        crs=meta["crs"],
        geometry_type="Polygon",
    )
    config, labels = discover_labels(root)
    assert np.array_equal(np.array(config.class_names)[labels["a"]], np.array(["roof", "background", "lake"])[LABELS])
    assert config.classes[config.class_names.index("roof")].value == 0


def test_the_maps_of_two_models_are_joined_by_name(root):
    shutil.copy(root / "images" / "a.tif", root / "images" / "b.tif")
    others = ["pond", "roof", "sand"]
    map_to(root / "masks" / "a.tif", root / "images" / "a.tif")
    map_to(root / "masks" / "b.tif", root / "images" / "b.tif", others)
    config, labels = discover_labels(root)
    assert config.class_names == [*NAMES, "sand"]
    assert np.array_equal(np.array(config.class_names)[labels["b"]], np.array(others)[LABELS])


@pytest.mark.parametrize("outside", ["background", "unlabelled"])
def test_maps_are_scored_by_name_against_polygons_that_lack_a_class(root, outside):
    write_squares(root, {0: "roof", 2: "Pond"})
    maps = map_to(root.parent / "maps" / "a.tif", root / "images" / "a.tif").parent
    with pytest.warns(zoo.ZooWarning, match="no split, so all of it is scored"):
        scores = zoo.evaluate(maps, root, outside=outside)
    assert [(scores.classes[name].precision, scores.classes[name].recall) for name in ("roof", "Pond")] == [
        (100, 100)
    ] * 2
    assert (scores.miou, scores.classes["roof"].pixels) == (100, (LABELS == 0).sum())


def test_maps_that_lack_a_class_are_refused_and_nameless_truth_goes_by_value(root):
    maps = map_to(root.parent / "maps" / "a.tif", root / "images" / "a.tif").parent
    write_squares(root, {0: "roofs", 2: "pond"})
    with pytest.raises(zoo.ZooError, match=r"None of those is 'roofs'\. Did you mean 'roof'"):
        zoo.evaluate(maps, root, split="all")
    write_picture(root / "masks" / "a.png", LABELS)
    with pytest.warns(zoo.ZooWarning, match="roof as class_0"):
        scores = zoo.evaluate(maps, root, split="all", ignore=[])
    assert scores.miou == 100


def test_background_is_what_no_other_class_stands_for():
    description = DatasetConfig(classes=["background", "green"], stands_for={"green": ["tree", "grass"]})
    assert ClassMatch(description, ["tree", "roof", "grass"]).lookup("a")[0, :3].tolist() == [1, 0, 1]


@pytest.fixture(scope="module")
def shipped(run):
    """A small model that says of itself what a shipped one does."""
    model = zoo.load(run)
    names = ["airplane", "bare soil", "buildings"]
    model.info = ModelInfo.parse(model.info.model_dump() | {"classes": names, "dataset": "dlrsd"}, "")
    return model


def test_a_shipped_model_is_scored_on_the_users_polygons(root, shipped):
    write_squares(root, {2: "buildings"})
    predicted = shipped.predict(root / "images" / "a.tif", precision="fp32").labels == 2
    expected = np.bincount((2 * (LABELS == 2) + predicted).ravel(), minlength=4).reshape(2, 2)
    assert zoo.evaluate(shipped, root).confusion == expected.tolist()


def test_masks_with_no_names_take_a_shipped_models_unless_they_could_be_its_datasets(root, shipped):
    write_picture(root / "masks" / "a.png", LABELS)
    with pytest.warns(zoo.ZooWarning, match="class_2 as buildings"):
        assert zoo.evaluate(shipped, root, split="all").classes["buildings"].pixels == (LABELS == 2).sum()
    write_picture(root / "masks" / "a.png", LABELS.clip(1))
    with pytest.raises(zoo.ZooError, match="may mean airplane, bare soil, or bare soil, buildings"):
        zoo.evaluate(shipped, root, split="all")


def test_a_few_bare_values_are_not_taken_for_a_models_first_classes(root):
    model = zoo.load("scattnet_v2", weights=None, classes=["road", "tree", "roof", "water"], **SMALL["scattnet_v2"])
    write_picture(root / "masks" / "a.png", LABELS)
    with pytest.raises(zoo.ZooError, match="None of those is 'class_0'"):
        zoo.evaluate(model, root, split="all")


def test_a_run_is_scored_on_a_folder_of_another_kind(root, run):
    write_squares(root, {0: "red", 2: "blue"})
    predicted = zoo.load(run).predict(root / "images" / "a.tif", precision="fp32").labels
    expected = np.zeros((3, 3), int)
    np.add.at(expected, (np.array([2, 0, 1])[LABELS], np.array([2, 0, 1])[predicted]), 1)
    assert zoo.evaluate(run, root).confusion == expected.tolist()


@pytest.mark.parametrize(
    ("description", "expected"),
    [
        ("classes: [roof, lawn, lake]", [0, 1, 2]),
        ("classes: [pond, grass, roof]", [2, 1, 0]),
        ("classes: [pond, roof]\nstray: ignore", [1, 255, 0]),
    ],
)
def test_a_description_renames_reorders_or_picks_a_maps_classes(root, description, expected):
    map_to(root / "masks" / "a.tif", root / "images" / "a.tif")
    (root / "dataset.yaml").write_text(description)
    assert np.array_equal(discover_labels(root)[1]["a"], np.array(expected)[LABELS])


def test_polygons_have_one_class_for_a_name_in_any_case(root):
    write_squares(root, {0: "roof", 1: "ROOF", 2: "Background"})
    config, labels = discover_labels(root)
    assert [name.lower() for name in config.class_names] == ["background", "roof"]
    assert np.array_equal(labels["a"], LABELS < 2)


def test_a_description_names_its_classes_in_any_case(root):
    write_squares(root, {0: "ROOF", 1: "Grass", 2: "pond"})
    text = "classes: [roof, grass, Background]\nignore: POND\nstands_for: {Roof: [BUILDING], GRASS: [Not building]}"
    (root / "dataset.yaml").write_text(text)
    description = zoo.DataModule(root).stored_description
    assert (description.class_names, description.outside) == (["roof", "grass", "Background"], "Background")
    with SampleReader(find_samples(root, description)[0], description) as pair:
        assert np.array_equal(pair.labels(), np.array([0, 1, 255])[LABELS])
    assert resolve_class_sets(description, ["background", "building", "tree"], None) == ({1}, {0, 2}, {0})


@pytest.mark.parametrize("file", ["masks/{}.tif", "labels/{}.gpkg"])
def test_our_outputs_are_joined_by_name_in_any_case(root, file):
    shutil.copy(root / "images" / "a.tif", root / "images" / "b.tif")
    for name, names in (("a", NAMES), ("b", ["POND", "Roof", "grass"])):
        output, polygons = (root / file.format(name), None)[:: 1 if file.endswith("tif") else -1]
        map_to(output, root / "images" / f"{name}.tif", names, polygons=polygons)
    config, labels = discover_labels(root)
    assert config.class_names == NAMES
    assert np.array_equal(labels["b"], np.array([2, 0, 1])[LABELS])


def test_a_list_of_names_that_gives_one_to_two_values_is_refused(root):
    write_picture(root / "masks" / "a.png", LABELS)
    (root / "classes.txt").write_text("grass\nroof\nROOF")
    with pytest.raises(zoo.ZooError, match=r"classes\.txt: gives one name to two classes"):
        discover_labels(root)


def test_the_annotator_adds_no_class_for_another_case(root):
    with Project(root.parent / "out", [root / "images"], {"roof": "", "ROOF": ""}) as project:
        assert [label.name for label in project.classes] == ["background", "roof"]
        with pytest.raises(zoo.ZooError, match="already a class 'roof'"):
            project.set_class(None, "Roof", None)
        assert project.set_class(1, "Roof", None) == 1
