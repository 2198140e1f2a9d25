"""Learning from sets of classes, and from a teacher's labels."""

import hashlib
import shutil

import numpy as np
import pytest
import torch

import zoo
from tests.support import CLASSES, patches, write_dataset, write_partial, write_picture
from zoo.data.augmentation import Augmentation
from zoo.hub.config import read_config
from zoo.inference.predictor import Predictor
from zoo.training.initialization import build_datamodule
from zoo.training.recipe import read_recipe
from zoo.utils.errors import ZooWarning

ONE_STEP = {"trainer.max_steps": 1}


def accuracy(model):
    image, labels = patches(seed=99)
    return (model.predict(image).labels == labels).mean()


def test_two_datasets_teach_a_class_that_neither_labels(recipe, dataset, tmp_path):
    for name in ("red", "green"):
        write_partial(tmp_path / name, name)
    data = {"data.classes": CLASSES, "data.folders": {"red": None, "green": None}, "data.resolution": [0.3, 0.5]}
    model = zoo.fit(recipe, tmp_path, tmp_path / "run", loss={"dice": 1, "rare_weight": 0.5}, **data)
    assert accuracy(model) > 0.85
    assert (model.info.resolution, model.info.resolution_range) == (0.3, (0.3, 0.5))

    scores = model.info.scores["val"]
    assert scores["miou"] == pytest.approx((scores["miou/red"] + scores["miou/green"]) / 2, abs=0.011)
    assert "Scores by dataset" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    (tmp_path / "red" / "dataset.yaml").write_text("classes: [not red, red]\n")
    assert zoo.evaluate(model, tmp_path / "red", split="val").miou == pytest.approx(scores["miou/red"], abs=0.3)


@pytest.mark.usefixtures("no_report")
def test_sets_may_name_the_classes_of_the_starting_model_also_on_resuming(run, tmp_path):
    data = write_partial(tmp_path / "data", "red")
    (data / "dataset.yaml").write_text("classes: [rest, red]\nstands_for: {rest: [green, blue]}\n")
    settings = {"start_from": run, "data.crop_size": 32}
    assert zoo.fit("finetune", data, tmp_path / "run", **settings | ONE_STEP).info.classes == CLASSES
    assert zoo.fit("finetune", data, tmp_path / "run", resume=True, trainer={"max_steps": 2}).info.classes == CLASSES


@pytest.mark.usefixtures("no_report")
def test_new_classes_start_from_the_rows_of_old_ones(run, dataset, tmp_path):
    data = {"data.classes": ["sky", "red", "leaf"], "data.stands_for": {"green": "leaf", "blue": "sky"}}
    settings = {"start_classes": {"sky": "blue", "leaf": "green"}, "optimizer.lr": 1e-9, "data.crop_size": 32}
    model = zoo.fit("finetune-head", dataset, tmp_path, start_from=run, **data | settings | ONE_STEP)
    old, new = (each.network.head.classifier.weight for each in (zoo.load(run), model))
    torch.testing.assert_close(new, old[[2, 0, 1]])


@pytest.mark.usefixtures("no_report")
def test_a_teacher_labels_images_that_have_none_and_only_once(run, recipe, tmp_path, monkeypatch):
    for number in range(6):
        write_picture(tmp_path / "data" / "images" / f"{number}.png", patches(seed=number)[0])
    settings = {"pseudo_labels": {"model": str(run), "confidence": 0.5}, "data.classes": CLASSES}
    assert accuracy(zoo.fit(recipe, tmp_path / "data", tmp_path / "run", **settings)) > 0.8

    mapped, blocks = [], Predictor.blocks
    monkeypatch.setattr(Predictor, "blocks", lambda self, scene: mapped.append(scene.name) or blocks(self, scene))
    write_picture(tmp_path / "data" / "images" / "0.png", patches(seed=50)[0])
    zoo.fit(recipe, tmp_path / "data", tmp_path / "again", **settings | ONE_STEP)
    assert mapped == [str(tmp_path / "data" / "images" / "0.png")]


@pytest.mark.usefixtures("no_report")
def test_a_teacher_fills_in_partial_labels(run, recipe, tmp_path, capsys):
    data = write_partial(tmp_path / "data", "red")
    shutil.copy(data / "train" / "images" / "0.png", data / "train" / "images" / "spare.png")
    teacher = {"model": str(run), "confidence": 0.5}
    # Validation cannot tell green from blue, so it must not choose the model.
    settings = {"pseudo_labels": teacher, "data.classes": CLASSES, "trainer.limit_val_batches": 0}
    assert accuracy(zoo.fit(recipe, data, tmp_path / "run", **settings)) > 0.8
    assert "labels 1 images, and fills in the labels of 6" in capsys.readouterr().err


def taught_labels(recipe, root, **pseudo_labels):
    """What a student would learn from in the images a.png and b.png, which are alike."""
    image = patches()[0]
    for name in "ab":
        write_picture(root / "images" / f"{name}.png", image)
    settings = read_recipe(recipe, {"pseudo_labels": {"confidence": 0, **pseudo_labels}, "data.classes": CLASSES})[1]
    chips = build_datamodule(settings, root, False).chips("train")
    return chips.read_chip(0)[1].numpy(), chips.read_chip(1)[1].numpy()


def test_the_kind_of_scene_corrects_a_teacher(run, recipe, tmp_path):
    corrected, plain = taught_labels(recipe, tmp_path, model=str(run), stands_for_in={"a": {"blue": "green"}})
    assert (plain == 2).any()
    np.testing.assert_array_equal(corrected, np.where(plain == 2, 1, plain))
    with pytest.warns(ZooWarning, match=r"'c\*' matches no image. Their ids are like a, b"):
        taught_labels(recipe, tmp_path, model=str(run), stands_for_in={"c*": {"blue": "green"}})


def test_the_kind_of_scene_corrects_a_teacher_that_fills_in_labels(run, recipe, tmp_path):
    data = write_partial(tmp_path, "red")
    teacher = {"model": str(run), "confidence": 0, "stands_for_in": {"train/0": {"blue": "green"}}}
    settings = read_recipe(recipe, {"pseudo_labels": teacher, "data.classes": CLASSES})[1]
    chips = build_datamodule(settings, data, False).chips("train")
    has_blue = [bool((chips.read_chip(number)[1] == CLASSES.index("blue")).any()) for number in range(len(chips))]
    assert not has_blue[0]
    assert all(has_blue[1:])


def test_a_second_teacher_overrules_the_first_in_its_classes_and_images(run, recipe, tmp_path):
    second = {"model": str(run), "classes": {"green": "red"}, "images": "b"}
    plain, overruled = taught_labels(recipe, tmp_path, model=str(run), second_teacher=second)
    assert (plain == 1).any()
    np.testing.assert_array_equal(overruled, np.where(plain == 1, 0, plain))
    with pytest.raises(zoo.ZooError, match="Did you mean 'green'"):
        taught_labels(recipe, tmp_path, model=str(run), second_teacher=second | {"classes": {"gren": "red"}})


def test_cached_masks_keep_their_file_names(run, recipe, tmp_path):
    """Other names would make every user's teacher label everything again."""

    def file_name(key):
        return hashlib.sha256(repr(key).encode()).hexdigest()[:24] + ".tif"

    second = {"model": str(run), "classes": {"green": "red"}, "images": "a"}
    taught_labels(recipe, tmp_path / "data", model=str(run), second_teacher=second, folder=str(tmp_path / "cache"))
    saved, image = read_config(run), tmp_path / "data" / "images" / "a.png"
    teacher = (saved.sha256, None, None, saved.info.tile, 0.0)
    imagery = dict.fromkeys(["band_numbers", "value_range", "scale_offset", "nodata", "resolution"])
    imagery["resize_images"] = False
    mask = file_name((teacher, imagery, "a.png", [(str(image), image.stat().st_size, image.stat().st_mtime_ns)]))
    assert (tmp_path / "cache" / mask).is_file()
    assert (tmp_path / "cache" / file_name((mask, mask, [(1, 0)]))).is_file()


def test_loose_edges_are_unlabelled_and_a_held_out_place_only_validates(tmp_path):
    for name in ("loose", "new"):
        write_dataset(tmp_path / name, [("train", 1), ("val", 1)])
    data = zoo.DataModule(tmp_path, folders={"loose": {"edge_margin": 2}, "new": {"held_out": True}})
    assert [len(data.samples[split]) for split in ("train", "val")] == [1, 3]
    labels = patches()[1]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(labels, 2, "edge"), (5, 5))
    expected = np.where((windows == labels[..., None, None]).all(axis=(2, 3)), labels, 255)
    for _ in range(2):  # the cached chip stays as it was
        np.testing.assert_array_equal(data.chips("train").read_chip(0)[1], expected)


def test_datasets_that_spell_a_class_differently_share_it(tmp_path):
    for name in "ab":
        write_dataset(tmp_path / name, [("train", 1), ("val", 1)])
    (tmp_path / "b" / "dataset.yaml").write_text("classes: [RED, Green, blue]")
    data = zoo.DataModule(tmp_path, folders={"a": None, "b": None})
    assert data.classes == CLASSES
    assert data.chips("train").read_chip(0)[1].equal(data.chips("train").read_chip(1)[1])


def test_grey_crops_have_one_band_three_times():
    images = torch.rand(4, 3, 8, 8)
    grey = Augmentation(grey=1).appearance()(images)
    assert (grey == grey[:, :1]).all()
    assert ((images.amin(dim=1) <= grey[:, 0] + 1e-6) & (grey[:, 0] <= images.amax(dim=1) + 1e-6)).all()
