"""What users stored with a release opens in every later one. The examples are never edited."""

import json
import shutil

import pytest
import torch

import zoo
from tests.support import STORED, patches, write_raster
from zoo.evaluation.board.records import read_record


def test_a_saved_model_gives_the_scores_that_it_gave(dataset):
    model = zoo.load(STORED / "run_1")  # the shipped weights are the examples of int8 storage
    assert zoo.evaluate(model, dataset, split="val").headline() == pytest.approx(model.info.scores["val"], abs=0.05)


def test_a_run_resumes(dataset, tmp_path):
    folder = shutil.copytree(STORED / "run_1", tmp_path / "run")
    zoo.fit("finetune", dataset, folder, resume=True, trainer={"max_epochs": 4})
    assert torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 60


def test_a_recipe_and_its_description_train(dataset, tmp_path):
    model = zoo.fit(STORED / "run_1" / "recipe.yaml", dataset, tmp_path, trainer={"max_epochs": 1})
    assert (model.info.classes, model.hparams["width"]) == (["red", "green", "blue"], 2)


def test_a_description_with_every_key(dataset):
    module = zoo.DataModule(dataset, STORED / "description_1.yaml")
    assert {split: len(samples) for split, samples in module.samples.items()} == {"train": 4, "val": 5, "test": 2}
    assert (module.description.unscored, module.description.display_colors) == (["other"], ["#D7301F", "#00FF00"])
    assert module.chips("test")[0]["mask"].unique().tolist() == [0, 1, 255]


def test_an_exported_graph_maps_as_the_run_that_it_was_made_of(cli, tmp_path):
    image = write_raster(tmp_path / "a.tif", patches()[0])
    for model, name in (("graph_1.onnx", "graph.tif"), ("run_1", "run.tif")):
        cli("predict", image, "-o", tmp_path / name, "--model", STORED / model, "--precision", "fp32")
    assert (tmp_path / "graph.tif").read_bytes() == (tmp_path / "run.tif").read_bytes()


def test_a_record_opens_whole():
    path = STORED / "record_1.json"
    assert json.loads(read_record(path).model_dump_json(exclude_unset=True)) == json.loads(
        path.read_text(encoding="utf-8")
    )
