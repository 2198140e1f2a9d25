import io
import json
import re

import numpy as np
import pytest
import rasterio

import zoo
from tests.support import REAL_DATA, UTM, needs_real_data, patches, python, write_raster
from zoo import registry
from zoo.cli import main
from zoo.utils.text import read_yaml


@pytest.mark.parametrize("words", [["--help"], ["list"], ["list", "--json"], ["fit", "--help"], ["predict", "-h"]])
def test_help_and_list_import_no_torch(words):
    done = python("-X", "importtime", "-m", "zoo", *words)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert imported & {"zoo.cli", "torch", "rasterio"} == {"zoo.cli"}


def test_square_metres_in_an_ascii_locale(run, tmp_path, monkeypatch):
    scene, printed = write_raster(tmp_path / "a.tif", patches()[0], **UTM), io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr("sys.stdout", printed)
    assert main(["predict", str(scene), "-o", str(tmp_path / "map.tif"), "--model", str(run)]) == 0
    printed.seek(0)
    assert " m?" in printed.read()


def test_list(cli):
    assert [model["name"] for model in json.loads(cli("list", "--json").out)] == zoo.list_models()
    assert all(name in cli("list").out for name in zoo.list_models(pretrained=True))


def test_list_gives_each_models_task_and_a_score(cli):
    for model in json.loads(cli("list", "--json").out):
        assert model["task"] == registry.model_class(model["name"]).job
        assert all(weights["score"]["value"] > 0 for weights in model["weights"].values())


def test_predict_maps_with_world_and_the_papers_name_keeps_its_17_classes(cli, tmp_path):
    scene = write_raster(tmp_path / "a.tif", patches()[0], **UTM)
    for words, model in (([], "world"), (["--model", "scattnet_v2"], "scattnet_v2:dlrsd")):
        cli("predict", scene, "-o", tmp_path / "map.tif", "--overwrite", *words)
        columns = zoo.stats(tmp_path / "map.tif")[0]
        assert [name[:-8] for name in columns if name.endswith("_percent")] == zoo.load(model).info.classes
    assert zoo.load().info.classes == zoo.load("scattnet_v2:dlrsd").info.classes


@pytest.mark.openvino
def test_demo_finds_the_forest_and_the_road(cli, tmp_path):
    for _ in range(2):
        printed = cli("demo", "-o", tmp_path).out
    shares = {line.partition("  ")[0]: line for line in printed.splitlines()}
    assert "NEON" in printed
    assert "m²" in shares["tree"]
    assert "m²" in shares["road"]
    assert all(
        str(tmp_path / name) in printed and (tmp_path / name).is_file() for name in ("demo_map.tif", "demo_preview.png")
    )


def test_predict_several_images_into_a_folder(cli, run, tmp_path):
    image, labels = patches()
    paths = [write_raster(tmp_path / f"{stem}.tif", image[..., ::-1] * np.uint16(16), **UTM) for stem in ("a", "b.v2")]
    out = tmp_path / "out"
    printed = cli("predict", *paths, "-o", out, "--model", run, "--bands", "3,2,1", "--polygons", out)
    assert sorted(path.name for path in out.glob("*.[tg]??*") if path.suffix != ".xml") == [
        "a.gpkg",
        "a.tif",
        "b.v2.gpkg",
        "b.v2.tif",
    ]
    assert "3 as red" in printed.err
    assert "0..4095" in printed.err
    with rasterio.open(out / "a.tif") as found:
        assert (found.read(1) == labels).mean() > 0.85


def test_predict_refuses_clashes_before_any_work(cli, run, tmp_path):
    paths = [write_raster(tmp_path / folder / "a.tif", patches()[0]) for folder in "xy"]
    for words, message in [
        ([*paths, "-o", tmp_path / "out"], "another output"),
        ([*paths, "-o", tmp_path / "out.tif"], "Give a folder"),
        ([paths[0], "-o", tmp_path / "x", "--overwrite"], "also an input"),
        ([paths[0], "-o", tmp_path / "out.png"], "ending in .tif"),
        ([paths[0], tmp_path / "missing.tif", "-o", tmp_path / "out"], "missing.tif: no such file"),
    ]:
        printed = cli("predict", *words, "--model", run, status=1)
        assert message in printed.err
        assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not list(tmp_path.glob("out*"))


def test_fit_then_evaluate(cli, recipe, dataset, tmp_path):
    printed = cli("fit", recipe, "--data", dataset, "-o", tmp_path, "--trainer.max_epochs", 2, "--seed=5")
    assert "30/30" in printed.err
    assert zoo.load(tmp_path).info.seed == 5
    scores = json.loads(cli("evaluate", "--model", tmp_path, "--data", dataset, "--json").out)
    assert scores["miou"] > 70
    assert f"mIoU {scores['miou']:.2f}" in cli("evaluate", "--model", tmp_path, "--data", dataset).out


def test_fit_takes_the_flags_that_predict_does(cli, recipe, dataset, tmp_path):
    words = "fit", recipe, "--data", dataset, "-o", tmp_path, "--trainer.max_steps", 1
    assert "cannot be used" in cli(*words, "--device", "abacus", status=1).err
    cli(*words, "--device", "cpu", "--batch-size", 2, "--precision", "bf16")
    kept = read_yaml(tmp_path / "recipe.yaml")
    assert kept["data"]["batch_size"] == 2
    assert kept["trainer"].items() >= {"accelerator": "cpu", "devices": 1, "precision": "bf16-mixed"}.items()


def test_where_a_flag_meets_its_recipe_key(cli, recipe, run, dataset, tmp_path):
    both = "--from", run, "--start_from", "nowhere", "--batch-size", 2, "--data.batch_size", 3
    cli("fit", recipe, "--data", dataset, "-o", tmp_path, "--trainer.max_steps", 1, *both)
    kept = read_yaml(tmp_path / "recipe.yaml")
    assert (kept["start_from"], kept["data"]["batch_size"]) == (str(run), 3)


def test_the_bar_ends_on_the_last_epoch(cli, recipe, dataset, tmp_path):
    shown = cli("fit", recipe, "--data", dataset, "-o", tmp_path, "--trainer.max_steps", 1).err
    assert set(re.findall(r"epoch=(\d+)", shown)) == {"1"}


def test_a_mistyped_flag_of_fit(cli, recipe, dataset, tmp_path):
    assert "Did you mean 'seed'" in cli("fit", recipe, "--data", dataset, "-o", tmp_path, "--sed", 1, status=1).err


@pytest.mark.openvino
@needs_real_data
def test_a_naip_tile_is_mapped_whole_on_its_own_grid(cli, tmp_path):
    image = REAL_DATA / "files" / "naip" / "bishop_2020_1.tif"
    printed = cli("predict", image, "-o", tmp_path / "map.tif").out
    with rasterio.open(image) as source, rasterio.open(tmp_path / "map.tif") as found:
        assert (found.crs, found.transform, found.shape) == (source.crs, source.transform, source.shape)
        assert 255 not in found.read()
    assert all(name in printed for name in ("building", "road", "tree"))
