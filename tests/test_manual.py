"""The manual's commands and snippets, run in their order on small stand-ins for the files that they name."""

import importlib
import re
import runpy
import shlex
import shutil
from functools import partial

import lightning
import numpy as np
import pytest
import rasterio
import torch
from rasterio import Affine
from shapely import box

import zoo
from tests.box_support import write_box_dataset
from tests.support import ROOT, UTM, on_map, patches, python, write_polygons, write_raster
from zoo.training.recipe import read_recipe

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# These need a public dataset, several GPUs or a person, or upload all our weights. Their words are checked.
NOT_RUN = re.compile(r"--data (ucm|gid|data|world)\b|--trainer\.devices|^annotate|--all")
TESTED_APART = ("fine-tuning.md", "adding-a-model.md")
SHORT = {"minutes": None, "trainer.max_steps": 2, "data.crop_size": 64, "data.val_chips": 2}


def blocks(name):
    return re.findall(r"^```(sh|python)\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.M | re.S)


def write_scenes(folder):
    for name, top in (("south", 128), ("north", 0)):
        image, labels = patches(128, 128, seed=top)
        place = UTM | {"transform": UTM["transform"] @ Affine.translation(0, top)}
        write_raster(folder / "images" / f"{name}.tif", image, **place)
        squares = [(x, y + top) for x in range(0, 128, 16) for y in range(0, 128, 16) if labels[y, x] == 0]
        write_polygons(folder / "labels" / f"{name}.geojson", [on_map(box(x, y, x + 16, y + 16)) for x, y in squares])


@pytest.fixture
def desk(tmp_path, monkeypatch, run, recipe, hub):
    monkeypatch.chdir(tmp_path)
    around_the_point = UTM | {"transform": Affine(0.3, 0, 480_930, 0, -0.3, 3_664_490)}  # that `zoo select` names
    for name in ("scene.tif", "huge.tif", "tiles/a.tif", "scenes/b.tif"):
        write_raster(tmp_path / name, patches(192, 192)[0], **around_the_point)
    write_polygons(tmp_path / "district.geojson", [box(480_935, 3_664_440, 480_980, 3_664_480)])
    write_polygons(tmp_path / "survey.gpkg", [box(480_935, 3_664_440, 480_980, 3_664_480)], cover=["grass"])
    for name in ("my_folder", "my_labels"):
        write_scenes(tmp_path / name)
    write_box_dataset(tmp_path / "my_boxes", counts=(("train", 2), ("val", 1)))
    shutil.copy(recipe, "my_recipe.yaml")
    shutil.copytree(run, "runs/mine")
    monkeypatch.setattr(lightning, "Trainer", partial(lightning.Trainer, max_steps=2, accelerator="cpu"))
    return tmp_path


def follow(name, cli, monkeypatch, **short):
    fit = zoo.fit
    monkeypatch.setattr(zoo, "fit", lambda *a, **k: fit(*a, **k | SHORT | short | {"overwrite": True}))
    names = {"zoo": zoo, "torch": torch, "lightning": lightning, "model": zoo.load("runs/mine")}
    names |= {"logits": torch.rand(1, 6, 32, 32), "images": torch.rand(1, 3, 32, 32)}
    for language, text in blocks(name):
        if language == "python":
            if "hf://user" in text:
                text = text.replace("hf://user/repo@revision", zoo.publish("runs/mine", "me/mine").source)
            if "LightningCLI" in text:  # it reads the command line, and has a test of its own
                continue
            exec(text.replace("path/to/nadir-zoo", ROOT.as_posix()), names)
        for command in re.findall(r"^(?:zoo|torchrun .* -m zoo) +(.*)", text.replace("\\\n", ""), re.M):
            words = shlex.split(command, comments=True)
            with monkeypatch.context() as patched:
                if NOT_RUN.search(command):
                    patched.setattr(importlib.import_module(f"zoo.cli.{words[0]}"), "run", check_recipe)
                cli(*words)


def check_recipe(args):
    if args.command == "fit":
        read_recipe(args.recipe, args.overrides)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name) and name not in TESTED_APART])
def test_each_page_can_be_followed(name, desk, cli, monkeypatch):
    follow(name, cli, monkeypatch)


def test_the_guide_leads_from_a_folder_to_a_right_map(desk, cli, monkeypatch):
    follow("fine-tuning.md", cli, monkeypatch, **{"trainer.max_steps": 40})
    with rasterio.open("north_map.tif") as found:
        assert (found.read(1) == (patches(128, 128)[1] == 0)).mean() > 0.9
    assert (desk / "runs" / "mine" / "report.html").is_file()
    assert (desk / "zoo-inspect.png").is_file()


def test_a_model_of_each_job_can_be_added(dataset, tmp_path):
    """In a process of its own, as the models would stay registered."""
    shutil.copytree(dataset, tmp_path / "my_folder")
    write_raster(tmp_path / "scene.tif", np.full((64, 64, 3), (40, 190, 40), np.uint8))
    code = [text for _, text in blocks("adding-a-model.md")]
    results = "print(mapper.info.scores['val']['miou'] > 70, mask[30, 20], mask.shape, caption)"
    done = python("-c", "\n".join([*code, results]), cwd=tmp_path)
    assert done.stdout == "True True (64, 64) mostly green\n", done.stderr


def test_the_api_reference_is_up_to_date():
    render = runpy.run_path(ROOT / "tools" / "api_reference.py")["render"]
    assert PAGES["api.md"].read_text(encoding="utf-8") == render()


@pytest.mark.parametrize("name", PAGES)
def test_each_link_leads_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text(encoding="utf-8")):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], target
