import itertools
import json
import shutil

import pytest
import torch

import zoo
from tests.faults import is_killed
from tests.support import STORED, small_model
from zoo.hub import loading
from zoo.hub.config import read_config


def test_a_kill_at_any_step_leaves_the_old_model_or_the_new(tmp_path):
    old, new = zoo.load(STORED / "run_1"), zoo.load(STORED / "run_1", classes=["a", "b"])
    loaded = []
    for step in itertools.count():
        zoo.save(old, tmp_path, overwrite=True)
        assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["README.md", "config.json", "model.safetensors"]
        if not is_killed(lambda: zoo.save(new, tmp_path, overwrite=True), step):
            break
        model = zoo.load(tmp_path)
        loaded.append(new if model.info == new.info else old)
        torch.testing.assert_close(model.state_dict(), loaded[-1].state_dict())
    assert (loaded[0], loaded[-1]) == (old, new)


def test_a_folder_loads_while_a_run_saves_into_it(tmp_path, monkeypatch):
    earlier = read_config(zoo.save(small_model(), tmp_path))
    zoo.save(zoo.load(STORED / "run_1"), tmp_path, overwrite=True)
    configs = itertools.chain([earlier], itertools.repeat(read_config(tmp_path)))
    monkeypatch.setattr("zoo.hub.config.read_config", lambda _: next(configs))
    assert zoo.load(tmp_path).info.classes == ["red", "green", "blue"]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("scattnet_v1", {"width": 10**12}),
        ("scattnet_v2", {"decoder_widths": [3000] * 4}),
        ("scattnet_v2", {"pixel_width": 10**8}),
        ("scattnet_v2", {"encoder": "resnet101"}),
        ("boxgmm", {"units": 10**9}),
        ("msrin", {"hidden": 10**5}),
    ],
)
def test_absurd_sizes_are_refused_before_they_take_memory(name, arguments, tmp_path, monkeypatch):
    path = zoo.save(small_model(name), tmp_path) / "config.json"
    config = json.loads(path.read_text())
    config["arguments"] |= arguments
    path.write_text(json.dumps(config))
    monkeypatch.setattr(loading, "SPARE_TENSORS", 200)
    monkeypatch.setattr(loading, "SPARE_VALUES", 2**20)
    with pytest.raises(zoo.ZooError, match=r"config\.json: .*far larger network"):
        zoo.load(tmp_path)


def test_a_checkpoints_sizes_are_checked_too(tmp_path):
    checkpoint = torch.load(shutil.copy(STORED / "run_1/checkpoints/last.ckpt", tmp_path), weights_only=True)
    checkpoint["hyper_parameters"]["width"] = 10**6
    torch.save(checkpoint, tmp_path / "last.ckpt")
    with pytest.raises(zoo.ZooError, match=r"last\.ckpt: .*far larger network"):
        zoo.load(tmp_path / "last.ckpt")


def test_a_constructor_may_make_large_layers_that_it_drops():
    def build():
        torch.empty(4096, 25088)  # as VGG's classifier
        return small_model()

    model = loading.build_with_size_limit(build, small_model().state_dict(), "config.json")
    assert not any(tensor.is_meta for tensor in model.state_dict().values())
