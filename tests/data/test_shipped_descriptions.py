"""The public benchmarks, in their publishers' layouts."""

import json

import numpy as np
import pytest
from PIL import Image

import zoo
from tests.support import REAL_DATA, needs_real_data, write_isprs


def ids(module):
    return {split: {sample.id for sample in samples} for split, samples in module.samples.items()}


def test_vaihingen(tmp_path):
    module = zoo.DataModule(write_isprs(tmp_path, "vaihingen"), "vaihingen")
    assert (len(ids(module)["train"]), ids(module)["test"]) == (12, {"30", "32", "34", "37"})
    assert module.description.unscored == ["clutter"]
    assert module.chips("test")[0]["mask"][::9, 0].tolist() == [0, 1, 2, 3, 4, 5, 255, 0]


def test_potsdam(tmp_path):
    module = zoo.DataModule(write_isprs(tmp_path, "potsdam"), "potsdam")
    assert (len(ids(module)["train"]), ids(module)["test"]) == (18, {f"{row}_12" for row in range(2, 8)})
    assert module.chips("test")[0]["image"].shape == (3, 64, 64)


@needs_real_data
def test_dlrsd_has_the_split_of_ucm_captions():
    expected = {"train": set(), "val": set(), "test": set()}
    for image in json.loads((REAL_DATA / "ucm" / "dataset.json").read_text())["images"]:
        expected[image["split"]].add(image["name"].split("/")[-1])
    found = ids(zoo.DataModule(REAL_DATA / "ucm", "dlrsd"))
    assert (found["val"], found["test"]) == (expected["val"], expected["test"])
    assert found["train"] <= expected["train"]


@needs_real_data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "folder", "sizes"),
    [("dlrsd", "ucm", [1575, 210, 210]), ("gid", "gid", [976, 140, 275]), ("dubai", "dubai", [40, 8, 16])],
)
def test_real_datasets_open_with_every_class(name, folder, sizes):
    module = zoo.DataModule(REAL_DATA / folder, name, cache_mb=0)
    assert [len(samples) for samples in module.samples.values()] == sizes
    assert np.all(module.chips("val").counts.sum(axis=0) > 0)


@needs_real_data
def test_the_polsf_folds_test_each_pixel_once_and_train_on_the_rest():
    with Image.open(REAL_DATA / "polsf" / "SF-AIRSAR-label2d.png") as labels:
        whole = np.bincount(np.ravel(labels))[1:]
    modules = [zoo.DataModule(REAL_DATA / "polsf", f"polsf_fold{fold}") for fold in (1, 2, 3, 4)]
    train, test = (np.array([each.chips(split).counts.sum(axis=0) for each in modules]) for split in ("train", "test"))
    assert (test.sum(axis=0) == whole).all() and (train + test == whole).all() and train.all()
