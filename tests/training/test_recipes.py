import re

import pytest
import torch

import zoo
from tests.support import REAL_DATA, needs_real_data, write_isprs
from zoo.data.config import read_description
from zoo.data.labels.classes import unknown_terms
from zoo.data.sources import class_set_terms
from zoo.training.recipe import read_recipe
from zoo.utils.files import shipped_recipes

FEW_STEPS = {"trainer.max_steps": 2, "data.batch_size": 2, "data.crop_size": 64}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in shipped_recipes() if "/paper_" in name and "scattnet" in name])
def test_the_papers_recipes_train_the_papers_networks(name, tmp_path):
    model_name, city = name.split("/paper_")
    model = zoo.fit(name, write_isprs(tmp_path / "data", city), tmp_path / "run", **FEW_STEPS)
    assert repr(model) == repr(zoo.load(model_name, weights=None))
    assert model.network.head.classifier.weight.isfinite().all()
    assert {int(value) for key, value in model.state_dict().items() if key.endswith("batches_tracked")} == {2}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in shipped_recipes() if re.search("/dlrsd(?!_world)|crfas", name)])
def test_the_other_recipes_take_a_step(name, dataset, tmp_path):
    elsewhere = {"data.dataset": None, "pretrained_encoder": False, "compile": False, "teacher": None}
    elsewhere |= {"data.outside": "red"} if "boxgmm" in name else {}
    model = zoo.fit(name, dataset, tmp_path, **FEW_STEPS | elsewhere)
    assert model(torch.rand(1, 3, 32, 32)).isfinite().all()


@needs_real_data
@pytest.mark.parametrize("name", [name for name in shipped_recipes() if re.search("world|/fast_", name)])
def test_the_general_recipes_say_what_each_class_of_their_datasets_stands_for(name):
    recipe = read_recipe(name, {})[1]
    classes = [label.name for label in recipe.data.classes or read_description(REAL_DATA, "dlrsd").classes]
    if recipe.optimizer.frozen_network:  # an object head, on the classes of world
        classes = zoo.load("world").info.classes
    for folder, entry in recipe.data.folders.items():
        if not (entry.dataset or (REAL_DATA / folder).is_dir()):
            continue  # tools/prepare_world_data.py writes its description
        root = REAL_DATA if entry.dataset else REAL_DATA / folder
        description = read_description(root, entry.dataset).updated(stands_for=entry.stands_for or {})
        for sets in (class_set_terms(description), *(entry.stands_for_in or {}).values()):
            assert [word for words in sets.values() for word in unknown_terms(words, classes)] == []


def test_the_users_end_replaces_the_recipes(recipe):
    assert "max_epochs" not in read_recipe(recipe, {"minutes": 2})[1].trainer
    assert read_recipe("finetune", {"trainer.max_steps": 5})[1].minutes is None


def test_overrides_change_single_keys(recipe):
    changed = read_recipe(recipe, {"data": {"batch_size": 9}, "data.augment.blur": 0.5, "seed": 3})[1]
    assert (changed.data.batch_size, changed.data.epoch_size, changed.data.augment.blur, changed.seed) == (
        9,
        60,
        0.5,
        3,
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data.batchsize": 2}, "Did you mean 'batch_size'"),
        ({"trainer.max_epoch": 2}, "Did you mean 'max_epochs'"),
        ({"optimizer.lr": "fast"}, "optimizer.lr.*number"),
        ({"model": "unet"}, "no model named 'unet'"),
        ({"format": 9}, "Upgrade"),
        ({"trainer.precision": "12"}, "Lightning refuses"),
    ],
)
def test_a_bad_recipe_is_refused_before_the_run_folder_exists(recipe, dataset, tmp_path, settings, message):
    with pytest.raises(zoo.ZooError, match=message):
        zoo.fit(recipe, dataset, tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


def test_a_recipe_on_other_data_drops_what_it_says_of_its_own(tmp_path):
    name = "scattnet_v2/paper_potsdam"
    (tmp_path / "mine.yaml").write_text(f"extends: {name}\ndata: {{dataset: dubai}}\n")
    assert "Potsdam" in read_recipe(name, {"data.dataset": "potsdam", "data.batch_size": 2})[1].summary
    assert read_recipe(name, {"data.dataset": None})[1].summary == ""
    assert read_recipe(tmp_path / "mine.yaml", {})[1].summary == ""
    assert read_recipe(name, {"data.dataset": None, "summary": "Mine."})[1].summary == "Mine."


def test_a_recipe_extends_another(recipe, tmp_path):
    (tmp_path / "base.yaml").write_text(f"extends: {recipe.as_posix()}\nseed: 4\n")
    (tmp_path / "mine.yaml").write_text("extends: base.yaml\ndata: {batch_size: 9}\n")
    extended = read_recipe(tmp_path / "mine.yaml", {})[1]
    assert (extended.seed, extended.data.batch_size, extended.data.epoch_size) == (4, 9, 60)

    (tmp_path / "base.yaml").write_text("extends: mine.yaml\n")
    with pytest.raises(zoo.ZooError, match="extends itself"):
        read_recipe(tmp_path / "mine.yaml", {})
