import json
import shutil

import pytest
import torch

import zoo
from tests.support import small_model
from zoo.hub.loading import dequantize
from zoo.hub.saving import quantize

IMAGES = torch.rand(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))


def changed_tensors(old, new):
    before = old.state_dict()
    return {name for name, tensor in new.state_dict().items() if not torch.equal(tensor, before[name])}


@pytest.mark.parametrize("classes", [{"num_classes": 5}, {"classes": ["a", "b", "c"]}])
def test_other_classes_reset_only_the_head(run, classes):
    model = zoo.load(run, **classes)
    assert changed_tensors(zoo.load(run), model) == {f"network.head.classifier.{part}" for part in ("weight", "bias")}
    assert model.info.scores == {}


def test_known_bands_keep_their_filters(run):
    expected, extra = zoo.load(run)(IMAGES), torch.rand(1, 1, 32, 32)
    torch.testing.assert_close(zoo.load(run, in_channels=4)(torch.cat([IMAGES, extra], dim=1)), expected)
    shuffled = zoo.load(run, bands=["nir", "blue", "green", "red"])
    torch.testing.assert_close(shuffled(torch.cat([extra, IMAGES.flip(1)], dim=1)), expected)


def test_a_lone_band_is_seen_as_grey(run):
    old, new = (zoo.load(run, in_channels=count).pretrainable.conv1[0].weight for count in (3, 1))
    torch.testing.assert_close(new, old.sum(dim=1, keepdim=True))


def test_int8_is_within_half_a_step_in_each_channel():
    weight = torch.randn(64, 32, 3, 3) * torch.logspace(-4, 1, 64).view(-1, 1, 1, 1)
    stored = quantize({"a.weight": weight})
    error = (dequantize(stored)["a.weight"] - weight).abs().amax(dim=(1, 2, 3))
    assert stored["a.weight"].dtype == torch.int8
    assert (error <= weight.abs().amax(dim=(1, 2, 3)) / 253).all()


@pytest.fixture
def folder(tmp_path):
    return zoo.save(small_model(), tmp_path / "model")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "format 99.*Upgrade"),
        ({"model": "os.system"}, "'os.system', and a saved model cannot import code"),
        ({"class_path": "os.system"}, "unknown key"),
        ({"arguments": {"encoder": "test_resnet"}}, "does not fit the weights"),
        ({"sha256": "0"}, "damaged"),
    ],
)
def test_a_bad_config_is_refused(folder, change, message):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(zoo.ZooError, match=message) as refusal:
        zoo.load(folder)
    assert "config.json" in str(refusal.value)


@pytest.mark.parametrize("name", ["config.json", "model.safetensors"])
def test_a_cut_or_missing_file_is_refused(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:-20])
    with pytest.raises(zoo.ZooError, match=f"{name}: is damaged"):
        zoo.load(folder)
    (folder / name).unlink()
    with pytest.raises(zoo.ZooError, match=name):
        zoo.load(folder)


def test_saving_replaces_nothing_unasked(folder):
    with pytest.raises(zoo.ZooError, match="overwrite=True"):
        zoo.save(small_model(), folder)


def test_a_folder_can_be_moved(folder, tmp_path):
    expected = zoo.load(folder)(IMAGES)
    assert torch.equal(zoo.load(shutil.move(folder, tmp_path / "é [1]"))(IMAGES), expected)


def test_class_names_stay_text_in_the_card(tmp_path):
    card = (zoo.save(small_model(classes=["<script>", "[a](b)|*"]), tmp_path) / "README.md").read_text()
    assert r"&lt;script&gt;, \[a\](b)\|\*" in card


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scatnet_v2"], "Did you mean 'scattnet_v2'"),
        (["scattnet_v2:dlrs"], "Did you mean 'dlrsd'"),
        (["scattnet_v2:dlrsd", "dlrsd_dinov2"], "disagree"),
        (["smp"], "no trained weights"),
    ],
)
def test_unknown_names(arguments, message):
    with pytest.raises(zoo.ZooError, match=message):
        zoo.load(*arguments)
