import numpy as np
import pytest

import zoo
from tests.support import patches, write_picture
from zoo.data.config import DatasetConfig
from zoo.data.samples import Sample, find_samples, split_samples


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def pairs(root):
    return {sample.image.name: sample.labels.name for sample in find_samples(root, DatasetConfig())}


def test_files_pair_by_name_and_sidecars_are_skipped(tmp_path):
    expected = {
        "a.jpg": "a.png",
        "b.TIF": "b_mask.png",
        "img_10.png": "mask_10.png",
        "7_sat.jpg": "7-GT.tif",
        "é [1].png": "é [1].png",
    }
    sidecars = ["Thumbs.db", "._a.png", "a.png.aux.xml", "a.pgw", ".DS_Store"]
    touch(tmp_path, *(f"images/{name}" for name in [*expected, *sidecars, "alone.png"]))
    touch(tmp_path, *(f"masks/{name}" for name in [*expected.values(), *sidecars, "other.png"]))
    with pytest.warns(zoo.ZooWarning, match=r": images/alone\.png, masks/other\.png\.$"):
        assert pairs(tmp_path) == expected


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["images/a.png", "images/b.png", "masks/x.png", "masks/y.png"], "no image has labels of the same name"),
        (["images/a.png", "images/a.jpg", "masks/a.png"], "both stand for 'a'"),
        (["images/a.png"], "holds no labels"),
        (["a.png"], "holds no images"),
    ],
)
def test_what_cannot_be_paired_is_refused(tmp_path, names, message):
    touch(tmp_path, *names)
    with pytest.raises(zoo.ZooError, match=message):
        pairs(tmp_path)


@pytest.mark.parametrize("layout", ["{split}/{kind}/a.png", "{kind}/{split}/a.png"])
def test_folders_name_the_splits(tmp_path, layout):
    touch(tmp_path, *(layout.format(split=s, kind=k) for s in ("train", "valid", "test") for k in ("images", "masks")))
    splits = split_samples(find_samples(tmp_path, DatasetConfig()), DatasetConfig())
    assert [[sample.id for sample in own] for own in splits.values()] == [["train/a"], ["valid/a"], ["test/a"]]


def test_regions_and_the_rest_cover_an_image_once(tmp_path):
    path, random = write_picture(tmp_path / "a.png", patches(40, 60)[0]), np.random.default_rng(0)
    for _ in range(100):
        (a, b, c, d), rows = np.sort(random.choice(61, 4, replace=False)), np.sort(random.choice(41, (2, 2), False))
        boxes = np.array([(a, rows[0, 0], b, rows[0, 1]), (c, rows[1, 0], d, rows[1, 1])]).tolist()
        description = DatasetConfig(regions={"val": {"a": boxes[0]}, "test": {"a": boxes[1]}})
        covered = np.zeros((40, 60))
        for samples in split_samples([Sample("a", path, path)], description).values():
            for sample in samples:
                covered[sample.region.toslices()] += 1
        assert (covered == 1).all()
    with pytest.raises(zoo.ZooError, match="not inside its 60×40"):
        split_samples([Sample("a", path, path)], DatasetConfig(regions={"val": {"a": [0, 0, 61, 9]}}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("clases: [a, b]", "Did you mean 'classes'"),
        ("classes: [a, a]", "stands twice"),
        ("classes: [a, b]\nignore: 1", "stands twice"),
        ("classes: [{name: a, color: red}]", "color"),
        ("format: 3", "Upgrade"),
    ],
)
def test_a_bad_description_is_refused(tmp_path, text, message):
    (tmp_path / "dataset.yaml").write_text(text)
    with pytest.raises(zoo.ZooError, match=f"dataset.yaml.*{message}"):
        zoo.DataModule(tmp_path).setup("fit")
