"""The choice of runtime and precision, and the cache of compiled graphs."""

import json
import logging
import shutil
import sys

import numpy as np
import pytest
import rasterio
import torch

import zoo
from tests.support import STORED, UTM, patches, python, small_model, write_raster
from zoo.hub.catalog import resolve
from zoo.inference.onnx import cache, export, quantization
from zoo.inference.onnx.cache import CompiledGraph

pytestmark = pytest.mark.openvino

IMAGE, LABELS = patches(300, 400, side=32)
WITHOUT_TELEMETRY = """
import os, sys

class Guard:
    def find_spec(self, name, *_):
        if "telemetry" in name or name.startswith(("openvino.tools.ovc", "onnxruntime.")):
            print("imported", name, file=sys.stderr, flush=True)
            os._exit(1)

sys.meta_path.insert(0, Guard())
from zoo.cli import main
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def _notes(caplog):
    caplog.set_level(logging.INFO, "zoo")


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def exact(model, image=IMAGE):
    return model.predict(image, runtime="torch", precision="fp32").probabilities


def with_own_weights(run, bias):
    """A model that no other test has compiled."""
    model = zoo.load(run)
    model.network.head.classifier.bias.data += bias
    return model


def test_fp32_is_pytorchs_map_and_the_default_is_int8_at_any_size(run):
    model = zoo.load(run)
    for image in (IMAGE, IMAGE[:40, :70]):
        expected = exact(model, image)
        np.testing.assert_allclose(model.predict(image, precision="fp32").probabilities, expected, atol=1e-4)
        assert 1e-4 < np.abs(model.predict(image).probabilities - expected).mean() < 0.02


def test_an_image_gets_one_map_alone_in_a_folder_and_from_python(cli, run, tmp_path):
    sizes = [(40, 70), (50, 60), (64, 64), (96, 96), (300, 280), (33, 90)]
    images = [write_raster(tmp_path / "in" / f"{seed}.tif", patches(*sizes[seed % 6], seed)[0]) for seed in range(70)]
    cli("predict", tmp_path / "in", "-o", tmp_path / "all", "--probabilities", tmp_path / "all", "--model", run)
    for image in images[1:5]:
        in_folder = read(tmp_path / "all" / f"{image.stem}_probabilities.tif")
        cli("predict", image, "-o", tmp_path / "one", "--probabilities", tmp_path / "one", "--model", run)
        assert np.array_equal(read(tmp_path / "one" / f"{image.stem}_probabilities.tif"), in_folder)
        assert np.array_equal(zoo.load(run).predict(image).probabilities, in_folder)


def test_the_first_use_imports_no_telemetry_and_the_second_gives_its_map_without_torch(run, tmp_path):
    write_raster(tmp_path / "a.tif", patches(256, 256)[0], **UTM)
    zoo.save(zoo.load(run), tmp_path / "model")
    predict = "predict a.tif --model model -o "
    first = python("-c", WITHOUT_TELEMETRY, *(predict + "first.tif").split(), cwd=tmp_path, TORCH_HOME=str(tmp_path))
    assert first.returncode == 0, first.stderr
    assert "Compiling the model" in first.stderr
    others = ["extract red a.tif -o b.gpkg --model model", "stats m.tif", "assess m.tif --reference m.tif"]
    script = f"""
import sys
from zoo.cli import main
assert not main({(predict + "m.tif").split()})
print("loaded:", *sys.modules.keys() & {{"geopandas", "pyproj", "pyogrio"}}, file=sys.stderr)
assert not any(main(words.split()) for words in {others})
print("loaded:", *sys.modules.keys() & {{"torch", "lightning", "timm", "matplotlib", "onnx"}}, file=sys.stderr)
"""
    second = python("-c", script, cwd=tmp_path, TORCH_HOME=str(tmp_path), OMP_NUM_THREADS="1")
    assert second.stderr.count("loaded:\n") == 2, second.stderr
    assert "Compiling" not in second.stderr
    assert np.array_equal(read(tmp_path / "first.tif"), read(tmp_path / "m.tif"))


def test_a_changed_module_never_gets_its_earlier_graph(run):
    model, image = zoo.load(run), IMAGE[:64, :64]
    assert model.predict(image, precision="fp32").labels.any()
    hook = model.network.register_forward_hook(lambda _, __, logits: logits + torch.eye(3)[2].view(3, 1, 1) * 100)
    assert (model.predict(image, precision="fp32").labels == 2).all()
    hook.remove()
    model.network.head.classifier.bias.data[0] += 100
    assert not model.predict(image, precision="fp32").labels.any()


def test_inaccurate_int8_is_used_only_on_request(run, monkeypatch):
    sample_tiles = quantization.sample_tiles

    def badly_calibrated(bands, count, seed):
        return sample_tiles(bands, count, seed) * (1 if seed else 500)

    monkeypatch.setattr(quantization, "sample_tiles", badly_calibrated)
    model = with_own_weights(run, 1)
    assert np.abs(model.predict(IMAGE).probabilities - exact(model)).mean() < 0.01
    assert np.abs(model.predict(IMAGE, precision="int8").probabilities - exact(model)).mean() > 0.1


def test_other_bands_than_colours_run_in_floats(run, monkeypatch):
    monkeypatch.setattr(quantization, "quantize", lambda *_: pytest.fail("It was quantised."))
    model = zoo.load(run, bands=["red", "green", "nir"])
    assert model.predict(IMAGE[:64, :64], bands=[1, 2, 3]).labels.shape == (64, 64)


def test_a_model_that_cannot_be_exported_runs_in_pytorch_and_is_tried_once(run, monkeypatch, caplog):
    attempts = []

    def refuse(*_, dynamo, **__):
        attempts.append(dynamo)
        raise RuntimeError("an unknown operator")

    monkeypatch.setattr(export.torch.onnx, "export", refuse)
    model = with_own_weights(run, 2)
    assert np.array_equal(model.predict(IMAGE, precision="fp32").probabilities, exact(model))
    assert "Running in PyTorch" in caplog.text
    with pytest.raises(zoo.ZooError, match="an unknown operator"):
        model.predict(IMAGE, precision="fp32", runtime="openvino")
    assert attempts == [False, True]


def test_a_model_with_a_crf_keeps_it():
    model, image = small_model("crfas"), IMAGE[:64, :64]
    assert np.array_equal(model.predict(image, precision="fp32").probabilities, exact(model, image))
    with pytest.raises(zoo.ZooError, match="CRFAS: has parts that OpenVINO cannot run"):
        model.predict(image, precision="int8")


def test_where_openvino_has_no_wheels(run, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "openvino", None)
    assert (zoo.load(run).predict(IMAGE).labels == LABELS).mean() > 0.85
    for work in (lambda: zoo.load(run).predict(IMAGE, precision="int8"), lambda: zoo.export(run, tmp_path / "a.onnx")):
        with pytest.raises(zoo.ZooError, match=r"nadir-zoo\[fast\]"):
            work()


def test_a_damaged_model_is_refused_even_if_its_graph_is_cached(cli, run, tmp_path):
    folder = zoo.save(zoo.load(run), tmp_path / "model")
    words = "predict", write_raster(tmp_path / "a.tif", IMAGE), "-o", tmp_path / "m.tif", "--overwrite", "--model"
    cli(*words, folder)
    (folder / "model.safetensors").write_bytes(b"cut")
    assert "is damaged" in cli(*words, folder, status=1).err

    folder = shutil.copytree(resolve("world_fast"), tmp_path / "edited")
    config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
    config["arguments"]["pixel_width"] = 16
    (folder / "config.json").write_text(json.dumps(config), encoding="utf-8")
    assert "does not fit the weights" in cli(*words, folder, status=1).err


def test_a_cache_that_is_damaged_full_or_unwritable_costs_only_time(tmp_path, monkeypatch):
    def content(key, if_compiled):
        return cache.cached(key, lambda: CompiledGraph(if_compiled)).content

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    assert content("a", b"first") == content("a", b"second") == b"first"
    (entry,) = tmp_path.rglob("*.zip")
    for damaged in (entry.read_bytes().replace(b"first", b"frost"), entry.read_bytes()[:-9], b""):
        entry.write_bytes(damaged)
        assert content("a", b"anew") == b"anew"

    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 1)
    assert content("b", b"its own") == content("b", b"") == b"its own"
    assert content("a", b"evicted") == b"evicted"

    monkeypatch.setenv("TORCH_HOME", str(entry))  # a file, in which no folder can be made
    assert (content("c", b"one"), content("c", b"two")) == (b"one", b"two")


def test_a_signal_is_handled_after_engines_have_come_and_gone():
    script = f"""
import signal
from pathlib import Path
from zoo.inference.onnx.engine import Engine
first, second = (Engine(Path({str(STORED / "graph_1.onnx")!r}).read_bytes(), "", "auto") for _ in range(2))
del first, second
signal.signal(signal.SIGINT, lambda *_: print("handled"))
signal.raise_signal(signal.SIGINT)
"""
    assert python("-c", script).stdout == "handled\n"
