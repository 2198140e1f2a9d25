"""The manual's commands and snippets, run in their order on small stand-ins for the files that they name."""

import doctest
import importlib
import json
import os
import re
import shlex
import shutil
import socket
import sys
import threading
import webbrowser
from functools import partial
from http.client import HTTPConnection
from itertools import product
from pathlib import Path

import lightning
import nbclient
import nbformat
import numpy as np
import pytest
import rasterio
import torch
from rasterio import Affine
from shapely import box

import zoo
from tests.box_support import write_box_dataset
from tests.support import ROOT, UTM, on_map, patches, python, write_picture, write_polygons, write_raster
from zoo.annotate.server import Server
from zoo.training.recipe import read_recipe
from zoo.utils.text import read_yaml

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# These need twenty datasets at once or several GPUs, or upload all our weights. Only their words are checked.
NOT_RUN = re.compile(r"--data data\b(?!/ucm)|--trainer\.devices|--all")
QUICK_PAGES = ("README.md", "predicting.md")
TESTED_APART = ("fine-tuning.md", "adding-a-model.md")
SHORT = {"minutes": None, "trainer.max_steps": 2, "data.crop_size": 64, "data.val_chips": 2, "data.batch_size": 2}
OFFLINE = {"pretrained_encoder": False, "compile": False}


def blocks(name):
    return re.findall(r"^```(sh|python)\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.M | re.S)


def write_scenes(folder):
    for name, top in (("south", 128), ("north", 0)):
        image, labels = patches(128, 128, seed=top)
        place = UTM | {"transform": UTM["transform"] @ Affine.translation(0, top)}
        write_raster(folder / "images" / f"{name}.tif", image, **place)
        squares = [(x, y + top) for x in range(0, 128, 16) for y in range(0, 128, 16) if labels[y, x] == 0]
        write_polygons(folder / "labels" / f"{name}.geojson", [on_map(box(x, y, x + 16, y + 16)) for x, y in squares])


def write_benchmark_tile(dataset, image, mask):
    """Write a made-up tile whose mask has some of a shipped description's classes."""
    classes = read_yaml(ROOT / "recipes" / "datasets" / f"{dataset}.yaml")["classes"]
    pixels, labels = patches(side=32, seed=len(image.stem))
    values = np.uint8([label.get("value", index) for index, label in enumerate(classes[:4])])
    write_picture(image, pixels)
    write_picture(mask, values[labels + 1])


def write_benchmarks(folder):
    for name in ("airplane01", "airplane02", "airplane81", "airplane91"):
        image, mask = f"UCMerced_LandUse/Images/airplane/{name}.tif", f"DLRSD/Images/airplane/{name}.png"
        write_benchmark_tile("dlrsd", folder / "ucm" / image, folder / "ucm" / mask)
    sentences = [{"raw": "There are some cars beside the buildings ."}]
    captions = [{"filename": f"{number}.tif", "sentences": sentences} for number in range(1, 2101)]
    (folder / "ucm" / "dataset.json").write_text(json.dumps({"images": captions}))
    shutil.copytree(folder / "ucm", folder / "data" / "ucm")
    for split in ("train", "val", "test"):
        tiles = folder / "gid" / split
        write_benchmark_tile("gid", tiles / "images" / f"{split}.png", tiles / "masks" / f"{split}.png")


def label_by_clicks(server):
    """Stands in for a person at the annotator's page, who labels two objects in each image and then stops it."""
    for image, (x, value) in product((0, 1), ((24, 1), (104, 2))):
        for action, request in (("mark", {"points": [[x, 40]]}), ("accept", {"value": value})):
            threading.Thread(target=server.handle_request).start()
            connection = HTTPConnection(*server.server_address)
            connection.sock = socket.socket()  # the `hub` fixture forbids any lookup of an address
            connection.sock.connect(server.server_address)
            connection.request("POST", f"/{server.token}/{action}", json.dumps({"image": image, **request}))
            assert connection.getresponse().status == 200
            connection.close()
    raise KeyboardInterrupt


@pytest.fixture
def desk(tmp_path, monkeypatch, run, recipe, hub):
    monkeypatch.chdir(tmp_path)
    around_the_point = UTM | {"transform": Affine(0.3, 0, 480_930, 0, -0.3, 3_664_490)}  # that `zoo select` names
    for name in ("scene.tif", "huge.tif", "tiles/a.tif", "scenes/b.tif"):
        write_raster(tmp_path / name, patches(192, 192)[0], **around_the_point)
    write_polygons(tmp_path / "district.geojson", [box(480_935, 3_664_440, 480_980, 3_664_480)])
    write_polygons(tmp_path / "survey.gpkg", [box(480_935, 3_664_440, 480_980, 3_664_480)], cover=["grass"])
    write_polygons(tmp_path / "pools.geojson", [box(480_940, 3_664_470, 480_945, 3_664_475).buffer(1)])
    write_polygons(tmp_path / "tarps.geojson", [box(480_960, 3_664_450, 480_965, 3_664_455)])
    write_scenes(tmp_path / "my_folder")
    shutil.copytree(tmp_path / "my_folder" / "images", "my_images")
    write_benchmarks(tmp_path)
    write_box_dataset(tmp_path / "my_boxes", counts=(("train", 2), ("val", 1)))
    write_scenes(tmp_path / "my_objects")
    (tmp_path / "my_objects" / "dataset.yaml").write_text("classes: [background, tree]\n")
    shutil.copy(recipe, "my_recipe.yaml")
    shutil.copytree(run, "runs/mine")
    monkeypatch.setattr(lightning, "Trainer", partial(lightning.Trainer, max_steps=2, accelerator="cpu"))
    monkeypatch.setattr(Server, "serve_forever", label_by_clicks)
    monkeypatch.setattr(webbrowser, "open", lambda _: None)
    return tmp_path


def shorten_training(monkeypatch, **short):
    fit = zoo.fit

    def fit_briefly(recipe, *places, **settings):
        settings |= SHORT | short | {"overwrite": True}
        if "/" in str(recipe):  # a paper's recipe may download its encoder
            settings |= OFFLINE
        return fit(recipe, *places, **settings)

    monkeypatch.setattr(zoo, "fit", fit_briefly)


def follow(name, cli, monkeypatch, **short):
    shorten_training(monkeypatch, **short)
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


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK_PAGES else pytest.mark.slow)
        for name in PAGES
        if blocks(name) and name not in TESTED_APART
    ],
)
def test_each_page_can_be_followed(name, desk, cli, monkeypatch):
    if name == "benchmarks.md":  # its reader has trained on dlrsd
        shutil.rmtree("runs/mine")
        zoo.save(zoo.load("scattnet_v1"), "runs/mine")
    follow(name, cli, monkeypatch)


@pytest.mark.slow
def test_the_guide_leads_from_a_folder_to_a_right_map(desk, cli, monkeypatch):
    follow("fine-tuning.md", cli, monkeypatch, **{"trainer.max_steps": 40})
    with rasterio.open("north_map.tif") as found:
        assert (found.read(1) == (patches(128, 128)[1] == 0)).mean() > 0.9
    assert (desk / "runs" / "mine" / "report.html").is_file()
    assert (desk / "zoo-inspect.png").is_file()


@pytest.mark.slow
def test_a_model_of_each_job_can_be_added(dataset, tmp_path):
    """In a process of its own, as the models would stay registered."""
    shutil.copytree(dataset, tmp_path / "my_folder")
    write_raster(tmp_path / "scene.tif", np.full((64, 64, 3), (40, 190, 40), np.uint8))
    code = [text for _, text in blocks("adding-a-model.md")]
    results = "print(mapper.info.scores['val']['miou'] > 70, mask[30, 20], mask.shape, caption)"
    done = python("-c", "\n".join([*code, results]), cwd=tmp_path)
    assert done.stdout == "True True (64, 64) mostly green\n", done.stderr


@pytest.mark.slow
def test_the_examples_in_docstrings_run(desk, monkeypatch):
    shorten_training(monkeypatch)
    zoo.load("world").predict("scene.tif", "cover.tif")
    shutil.copytree("my_folder", "my_dataset")
    plots = [box(480_935, 3_664_440, 480_950, 3_664_480), box(480_950, 3_664_440, 480_980, 3_664_480)]
    (desk / "survey.gpkg").unlink()
    write_polygons(desk / "survey.gpkg", plots, cover=["building", "low vegetation"])
    # These need a person's labels or the real benchmark, or would stay registered.
    skipped = ("Estimates", "ObjectScores", "register")
    runner, examples = doctest.DocTestRunner(), []
    for path in sorted(ROOT.glob("zoo/**/*.py")):
        if ">>>" in path.read_text(encoding="utf-8"):
            module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            examples += doctest.DocTestFinder().find(module, extraglobs={"zoo": zoo, "torch": torch})
    for example in examples:
        if example.examples and not example.name.endswith(skipped):
            runner.run(example)
    assert runner.failures == 0
    assert runner.tries > 50


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_each_notebook_runs_and_shows_a_picture(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("error:" in output.get("text", "") for output in outputs)  # a shell command raises nothing


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: zoo\.(.*)", PAGES["api.md"].read_text(encoding="utf-8"), re.M)
    assert {*zoo.__all__, *(f"nn.{name}" for name in zoo.nn.__all__)} - set(listed) == {"nn"}


@pytest.mark.parametrize("name", PAGES)
def test_each_link_leads_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text(encoding="utf-8")):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], target
