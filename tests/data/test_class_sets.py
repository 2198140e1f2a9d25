"""Datasets whose classes stand for sets of the model's, and several of them together."""

import numpy as np
import pytest

import zoo
from tests.support import CLASSES, patches, write_partial, write_picture
from zoo.data.labels.classes import ClassSets, parse_class_set

LAND = ["building", "road", "tree", "grass"]


@pytest.mark.parametrize(
    ("words", "members"),
    [
        (["road"], {1}),
        (["tree", "grass"], {2, 3}),
        (["not road"], {0, 2, 3}),
        (["not tree", "not grass"], {0, 1}),
        (["unlabelled"], {0, 1, 2, 3}),
    ],
)
def test_the_words_of_a_set(words, members):
    assert parse_class_set(words, LAND, "here") == members


def test_a_class_of_the_model_may_itself_begin_with_not():
    assert parse_class_set(["not road"], ["road", "not road", "tree"], "here") == {1}


def test_a_teacher_narrows_a_label_and_never_overrules_it():
    random, sets = np.random.default_rng(0), ClassSets(LAND)
    labels, guesses = ([frozenset(random.choice(4, size).tolist()) for size in (1, 1, 2, 3, 3)] for _ in range(2))
    table = sets.intersection_table(labels, guesses)
    allowed = [set(np.flatnonzero(row)) for row in sets.members()]
    for row, label in enumerate(labels):
        assert allowed[table[row, 255]] == label
        for column, guess in enumerate(guesses):
            assert allowed[table[row, column]] == (label & guess if label & guess else label)
            assert allowed[table[255, column]] == guess
    assert table[255, 255] == 255


def allowed_classes(item):
    """Bool H×W×K."""
    return item["class_sets"][item["mask"]].numpy()


def test_masks_allow_just_what_each_label_stands_for(tmp_path):
    module = zoo.DataModule(write_partial(tmp_path, "green"), classes=CLASSES)
    is_green = patches(seed=0)[1] == 1
    assert module.classes == CLASSES
    assert (allowed_classes(module.chips("train")[0]) == np.dstack([~is_green, is_green, ~is_green])).all()


def test_some_images_may_have_sets_of_their_own(tmp_path):
    entry = {"stands_for_in": {"train/1": {"not green": "blue"}}}
    write_partial(tmp_path / "a", "green")
    chips = zoo.DataModule(tmp_path, classes=CLASSES, folders={"a": entry}).chips("train")
    assert [allowed_classes(chips[number])[..., 0].any() for number in range(3)] == [True, False, True]


@pytest.mark.parametrize(
    ("stands_for", "message"),
    [
        ({"not green": ["red", "bleu"]}, "'not green' stands for 'bleu'.*Did you mean 'blue'"),
        ({"not green": "not gren"}, "Did you mean 'green'"),
        ({"not gren": "red"}, "Did you mean 'not green'"),
        ({"not green": ["red", "not red"]}, "no class at all"),
    ],
)
def test_a_bad_set_is_refused(tmp_path, stands_for, message):
    with pytest.raises(zoo.ZooError, match=message):
        zoo.DataModule(write_partial(tmp_path, "green"), classes=CLASSES, stands_for=stands_for).chips("train")


def test_datasets_are_drawn_by_their_weights_and_not_their_sizes(tmp_path):
    write_partial(tmp_path / "small", "red", counts=(("train", 1), ("val", 1)))
    write_partial(tmp_path / "large", "green")
    folders = {"small": {"weight": 3}, "large": None}
    module = zoo.DataModule(tmp_path, classes=CLASSES, folders=folders, crop_size=32, epoch_size=400)
    drawn = [name for batch in module.train_dataloader() for name in batch["dataset"]]
    assert drawn.count("small") / len(drawn) == pytest.approx(0.75, abs=0.06)


def write_stripes(root, width):
    labels = np.uint8(np.indices((256, 256))[1] // width % 2)
    for split in ("train", "val"):
        write_picture(root / split / "images" / "a.png", np.dstack([labels * np.uint8(255)] * 3))
        write_picture(root / split / "masks" / "a.png", labels)


@pytest.mark.parametrize(
    ("entry", "width"),
    [
        ({"resolution": 0.1}, 4),
        ({"resolution": 0.6}, 16),
        ({"resolution": 1.6}, 32),
        ({"resolution": 0.6, "seen_at": [1.2, 1.2]}, 8),
        ({}, 16),
    ],
)
def test_crops_are_resampled_into_the_models_range(tmp_path, entry, width):
    write_stripes(tmp_path / "a", 16)
    settings = {"crop_size": 64, "batch_size": 1, "augment": {"flips": False}, "resolution": [0.4, 0.8]}
    module = zoo.DataModule(tmp_path, folders={"a": entry}, **settings)
    crop = next(iter(module.train_dataloader()))
    assert set(np.diff(np.flatnonzero(np.diff(crop["mask"][0, 5])))) <= {width}
    assert np.count_nonzero(np.diff(crop["mask"][0, 5])) in (64 // width - 1, 64 // width)
    assert ((crop["image"][0, 0] > 0.5) == crop["mask"][0]).float().mean() > 0.85
    if "seen_at" not in entry:
        assert module.chips("val")[0]["mask"].shape == (16 * width, 16 * width)


def test_fine_detail_does_not_alias_when_it_is_shrunk(tmp_path):
    write_stripes(tmp_path / "a", 1)
    settings = {"crop_size": 64, "batch_size": 1, "augment": {"flips": False}, "resolution": 0.3}
    crop = next(iter(zoo.DataModule(tmp_path, folders={"a": {"resolution": 0.1}}, **settings).train_dataloader()))
    assert (crop["image"][..., 2:-2] - 0.5).abs().max() < 0.05
