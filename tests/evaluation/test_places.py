"""Benchmarks of several places, and datasets whose classes are sets of the model's."""

import json

import numpy as np
import pytest
from sklearn.metrics import jaccard_score

import zoo
from tests.support import REAL_DATA, needs_real_data, patches, write_partial, write_picture
from zoo.training.recipe import read_recipe
from zoo.utils.files import shipped_recipes

DESCRIPTION = """
name: world
images: "{place}/images/{name}"
masks: "{place}/masks/{name}"
classes: [other, target]
splits: {test: "*"}
places: {north: {target: [red, crimson]}, south: {target: [green, blue]}}
"""


def test_the_score_is_the_mean_of_each_places_iou(run, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("zoo.evaluation.records._measure_throughput", lambda *_: None)
    model, expected = zoo.load(run), {}
    for place, target, count in (("north", [0], 8), ("south", [1, 2], 9)):
        found, true = [], []
        for number in range(count):
            image, labels = patches(seed=number)
            true.append(np.isin(labels, target))
            found.append(np.isin(model.predict(image, precision="fp32").labels, target))
            write_picture(tmp_path / place / "images" / f"{number}.png", image)
            write_picture(tmp_path / place / "masks" / f"{number}.png", np.uint8(true[-1]))
        expected[place] = 100 * jaccard_score(np.ravel(true), np.ravel(found))
    (tmp_path / "dataset.yaml").write_text(DESCRIPTION)

    flags = "--device", "cpu", "--json", "--record", tmp_path / "records"
    printed = cli("evaluate", "--model", run, "--data", tmp_path, *flags)
    scores = json.loads(printed.out)
    assert {place: own["iou"] for place, own in scores["classes"].items()} == pytest.approx(expected)
    assert scores["miou"] == pytest.approx(np.mean(list(expected.values())))
    cli("leaderboard", "--records", tmp_path / "records", "-o", tmp_path)
    assert f"| {expected['north']:.1f} | {expected['south']:.1f} |" in (tmp_path / "leaderboard.md").read_text("utf-8")

    (tmp_path / "dataset.yaml").write_text(DESCRIPTION.replace("red, ", ""))
    assert "north is scored on crimson" in cli("evaluate", "--model", run, "--data", tmp_path, status=1).err


def test_a_class_that_no_label_allows_is_wrong(run, tmp_path):
    write_partial(tmp_path, "red", counts=(("val", 1),))
    (tmp_path / "dataset.yaml").write_text("classes: [rest, red]\nstands_for: {rest: green}\n")
    image, labels = patches(seed=0)
    found = zoo.load(run).predict(image, precision="fp32").labels
    scores = zoo.evaluate(run, tmp_path, split="val")
    assert scores.classes["rest"].iou == pytest.approx(100 * jaccard_score((labels != 0).ravel(), (found == 1).ravel()))
    assert scores.miou == pytest.approx((scores.classes["rest"].iou + scores.classes["red"].iou) / 2)


def test_no_general_recipe_trains_on_a_test_place_or_on_dubai():
    held_out = {"catanduanes", "geneva", "chicago", "delhi", "estonia", "dubai"}
    recipes = [read_recipe(name, {})[1] for name in shipped_recipes() if name.startswith("scattnet_v2/")]
    folders = {folder.split("/")[-1] for recipe in recipes for folder in recipe.data.folders or ()}
    assert "christchurch" in folders
    assert not folders & held_out


@needs_real_data
def test_the_world_benchmark_has_its_four_places_and_nothing_to_train_on():
    samples = zoo.DataModule(REAL_DATA / "world", "world").samples
    assert [len(own) for own in samples.values()] == [0, 0, 16 + 84 + 50 + 28]
