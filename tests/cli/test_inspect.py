import shutil

import numpy as np
from PIL import Image

import zoo
from tests.support import patches, write_dataset, write_picture


def test_shows_shares_and_saves_a_description_that_gives_the_same_split(cli, tmp_path):
    data = write_dataset(tmp_path / "data", [("train", 10)])
    (data / "dataset.yaml").unlink()
    printed = cli("inspect", data, "--preview", tmp_path / "sheet.png", "--save", tmp_path / "found.yaml").out
    module = zoo.DataModule(data, tmp_path / "found.yaml")
    masks = np.array([Image.open(sample.labels) for sample in module.samples["train"]])
    assert "8 train, 2 val" in printed
    assert f"{(masks == 1).mean():.2%}" in printed
    assert module.samples == zoo.DataModule(data).samples
    assert Image.open(tmp_path / "sheet.png").width > 1000
    assert "exists" in cli("inspect", data, "--save", tmp_path / "found.yaml", status=1).err


def test_lists_every_problem_at_once(cli, dataset, tmp_path):
    data = shutil.copytree(dataset, tmp_path / "data")
    (data / "train" / "images" / "0.png").write_text("hello")
    write_picture(data / "val" / "masks" / "1.png", patches(32, 32)[1])
    write_picture(data / "test" / "masks" / "0.png", patches()[1] + 1)
    (data / "train" / "masks" / "2.png").unlink()
    printed = cli("inspect", data, "--preview", tmp_path / "sheet.png", status=1)
    assert all(text in printed.out for text in ("0.png: cannot be read", "is 32×32", "value 3", "images/2.png"))
    assert "3 problem(s)" in printed.err
