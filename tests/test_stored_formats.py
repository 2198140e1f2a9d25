"""What users stored with a release opens in every later one. The examples are never edited."""

import json
import shutil

import numpy as np
import pytest
import torch

import zoo
from tests.label_support import CLASSES, TRUTH, write
from tests.stored_support import DATASETS
from tests.support import STORED, patches, read_labels, write_raster
from zoo.annotate.project import Project
from zoo.evaluation.records import read_record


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


def reading(root, description):
    module, labels = read_labels(root, dataset=description)
    first = module.samples["val"][0]
    return module.description, {
        "classes": module.classes,
        "splits": {split: [sample.id for sample in samples] for split, samples in module.samples.items()},
        "boxed": first.boxed,
        "pixels": np.bincount(labels[first.id].ravel()).tolist(),
    }


@pytest.mark.parametrize("name", DATASETS)
@pytest.mark.parametrize("version", ["descriptions_1_9e1f5f3", "descriptions_1_e070821", "descriptions_2"])
def test_a_saved_description_reads_its_data_as_the_code_that_saved_it_did(tmp_path, version, name):
    DATASETS[name](tmp_path / name)
    expected = json.loads((STORED / version / "readings.json").read_text())[name]
    description, found = reading(tmp_path / name, STORED / version / f"{name}.yaml")
    assert found == expected
    assert description.to_yaml().startswith("format: 2\n")
    assert reading(tmp_path / name, write(tmp_path / "again.yaml", description.to_yaml())) == (description, expected)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("classes", [f" {CLASSES}", "".join(f"\n  - {{name: {name}}}" for name in CLASSES)])
def test_a_description_that_a_user_wrote_is_read_as_any_other(tmp_path, version, classes):
    text = f"format: {version}\nname: mine\nbands: [red, green, blue]\nclasses:{classes}\n"
    for name, more in (("outlines", ""), ("lines", "field: label\n")):
        DATASETS[name](tmp_path / name)
        write(tmp_path / name / "dataset.yaml", text + more)
    assert np.array_equal(read_labels(tmp_path / "outlines")[1]["val/c"], TRUTH)
    with pytest.raises(zoo.ZooError, match="--line-width"):
        read_labels(tmp_path / "lines")


def test_a_runs_description_keeps_its_reading_even_if_it_was_edited(tmp_path):
    DATASETS["outlines"](tmp_path / "data")
    saved = (STORED / "descriptions_1_9e1f5f3" / "outlines.yaml").read_text()
    path = write(tmp_path / "run" / "dataset.yaml", saved + "# a note\n")
    shutil.copy(STORED / "run_1" / "versions.yaml", path.parent)
    assert reading(tmp_path / "data", path)[1]["boxed"]


def test_a_run_with_one_name_in_two_cases_keeps_both_classes(tmp_path):
    data, folder = STORED / "two_cases", shutil.copytree(STORED / "run_1_e070821", tmp_path / "run")
    model = zoo.load(folder)
    scores = zoo.evaluate(folder, data, split="val")
    assert scores.headline() == pytest.approx(model.info.scores["val"], abs=0.05)
    assert [scores.classes[name].pixels for name in ("background", "ROOF", "roof")] == np.bincount(
        TRUTH.ravel()
    ).tolist()
    zoo.fit("finetune", data, folder, resume=True, trainer={"max_epochs": 2})
    assert torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 4
    assert zoo.fit(folder / "recipe.yaml", data, tmp_path / "again").info.classes == ["background", "ROOF", "roof"]


def test_an_annotators_folder_with_one_name_in_two_cases_keeps_both_classes(tmp_path):
    folder = shutil.copytree(STORED / "annotations_1_e070821", tmp_path / "labels")
    with Project(folder, [write_raster(tmp_path / "a.tif", patches()[0])], {"ROOF": ""}) as project:
        project.set_class(2, "ROOF", "#000000")
        assert [label.name for label in project.classes] == ["background", "roof", "ROOF", "pool"]
