import argparse
import copy
import os

import pytest
import safetensors.torch
import timm
import torch
from lightning.pytorch.callbacks import LambdaCallback

import zoo
from tests.support import SMALL, small_model
from zoo.hub.config import read_config
from zoo.hub.saving import write_config
from zoo.nn.encoders import AS_PLAIN

FEW = {"minutes": None, "trainer.max_steps": 1, "data.crop_size": 64, "data.val_chips": 1}


def under(prefix, tensors):
    return {prefix + name: tensor for name, tensor in tensors.items()}


def assert_filled(model, source):
    """The encoder gives the maps that the source network does."""
    images = torch.rand(1, source.conv1[0].in_channels, 64, 64)
    torch.testing.assert_close(model.network.encoder(images)[-1], source.eval().forward_features(images))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda ours, _: ours,
        lambda ours, _: {"state_dict": under("module.backbone.", ours), "epoch": 3},
        lambda ours, other: {"state_dict": under("module.encoder_k.", other) | under("module.encoder_q.", ours)},
        lambda ours, other: {"student": other, "teacher": under("backbone.", ours), "args": argparse.Namespace(lr=1)},
    ],
)
def test_wrappers_are_stripped_and_the_right_twin_is_taken(wrap, tmp_path, capsys):
    source, other = timm.create_model("test_resnet"), timm.create_model("test_resnet")
    torch.save(wrap(source.state_dict(), other.state_dict()), tmp_path / "theirs.ckpt")
    assert_filled(small_model(pretrained_encoder=tmp_path / "theirs.ckpt"), source)
    count = sum("batches" not in name and not name.startswith("fc") for name in source.state_dict())
    assert f"filled {count} of the encoder's {count} tensors" in capsys.readouterr().err


def test_a_state_dict_a_folder_and_a_repository(tmp_path, hub):
    source = timm.create_model("test_resnet", in_chans=13)
    safetensors.torch.save_file(source.state_dict(), tmp_path / "model.safetensors")
    content = (tmp_path / "model.safetensors").read_bytes()
    hub.repos["lab/s2"] = {"a" * 40: {"model.safetensors": content, "other.safetensors": content}}
    for given in (source.state_dict(), tmp_path, "lab/s2", "hf://lab/s2/other.safetensors"):
        assert_filled(small_model(in_channels=13, pretrained_encoder=given), source)


def test_named_bands_keep_their_filters():
    source = timm.create_model("test_resnet", in_chans=13)
    model = small_model(bands=["red", "green", "blue", "nir"], pretrained_encoder=source.state_dict())
    assert model.pretrainable.conv1[0].weight.equal(source.conv1[0].weight[:, [3, 2, 1, 7]])


@pytest.mark.parametrize("route", ["download", "state dict", "checkpoint in BGR"])
def test_an_encoder_sees_the_same_picture_in_any_order_of_bands(route, monkeypatch):
    source, rgb = timm.create_model("test_resnet").eval(), torch.rand(1, 3, 64, 64)
    mean, std = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
    options, theirs = {"pretrained_encoder": source.state_dict()}, rgb
    if route == "download":
        overlay = {"pretrained": True, "pretrained_cfg_overlay": {"state_dict": source.state_dict()}}
        monkeypatch.setattr("zoo.nn.encoders.pretrained_options", lambda _: overlay)
        options = {"pretrained_encoder": True}
    elif route == "checkpoint in BGR":
        mean, std, theirs = torch.tensor([0.1, 0.2, 0.3]), torch.tensor([0.4, 0.5, 0.6]), rgb.flip(1)
        options["encoder_input"] = {"bands": ["blue", "green", "red"], "mean": mean.tolist(), "std": std.tolist()}
    expected = source.forward_features((theirs - mean.view(3, 1, 1)) / std.view(3, 1, 1))
    planes = {"red": rgb[:, 0], "green": rgb[:, 1], "blue": rgb[:, 2], "nir": torch.rand(1, 64, 64)}
    for bands in (["red", "green", "blue"], ["green", "blue", "red"], ["blue", "green", "red", "nir"]):
        found = small_model(bands=bands, **options).features(torch.stack([planes[band] for band in bands], dim=1))
        torch.testing.assert_close(found[-1], expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("recipe_name", "gap"), [("finetune", "no stem"), ("finetune-head", "other bands")])
def test_what_a_checkpoint_does_not_fill_is_trained_and_the_rest_stays_frozen(recipe_name, gap, dataset, run, tmp_path):
    tensors = timm.create_model("test_resnet", in_chans=3 if gap == "no stem" else 2).state_dict()
    if gap == "no stem":
        del tensors["conv1.0.weight"]
    torch.save(tensors, tmp_path / "theirs.pth")
    first = {}
    note = LambdaCallback(on_train_start=lambda _, model: first.update(copy.deepcopy(model.pretrainable.state_dict())))
    settings = FEW | {"pretrained_encoder": tmp_path / "theirs.pth", "start_from": str(run), "trainer.callbacks": note}
    settings["encoder_input.std"] = [0.5] * 3 if gap == "no stem" else None
    model = zoo.fit(recipe_name, dataset, tmp_path / "run", **settings)
    assert model.std.flatten().tolist() == pytest.approx(settings["encoder_input.std"] or [0.229, 0.224, 0.225])
    last = model.pretrainable.state_dict()
    assert not last["conv1.0.weight"].equal(first["conv1.0.weight"].cpu())
    assert last["conv1.3.weight"].equal(tensors["conv1.3.weight"])
    zoo.fit(recipe_name, dataset, tmp_path / "run", resume=True, **{"trainer.max_steps": 2})  # the same optimiser


@pytest.mark.parametrize("route", ["pretrained_encoder", "weights file", "teacher", "pseudo_labels", "load"])
def test_a_card_keeps_the_terms_of_the_weights_that_it_learned_from(route, recipe, dataset, run, tmp_path):
    donor = zoo.load(run)
    donor.info = donor.info.replace(license="For research only.", data_credit="By the survey.")
    folder = str(zoo.save(donor, tmp_path / "donor"))
    routes = {
        "pretrained_encoder": {"pretrained_encoder": folder},
        "weights file": {"pretrained_encoder": f"{folder}/model.safetensors"},
        "teacher": {"teacher.model": folder},
        "pseudo_labels": {"pseudo_labels.model": folder},
    }
    if route == "load":
        zoo.save(small_model(pretrained_encoder=folder), tmp_path / "run")
    else:
        zoo.fit(recipe, dataset, tmp_path / "run", **FEW | routes[route])
    card = (tmp_path / "run" / "README.md").read_text(encoding="utf-8")
    assert "For research only." in card
    assert "By the survey." in card


def test_a_transformer_of_another_image_size_is_resized_to_fit():
    source = timm.create_model("test_vit", img_size=96, in_chans=13)
    model = small_model(encoder="test_vit", decoder_widths=[8], pretrained_encoder={"model": source.state_dict()})
    assert model.pretrainable.model.blocks[-1].mlp.fc2.weight.equal(source.blocks[-1].mlp.fc2.weight)
    assert model.pretrainable.model.pos_embed[:, 0].equal(source.pos_embed[:, 0])


def test_a_baselines_encoder_is_filled_too():
    source = timm.create_model("test_resnet")
    assert_filled(small_model("smp", pretrained_encoder=source.state_dict()), source)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_what_does_not_fit_is_refused_and_no_code_is_run(tmp_path):
    torch.save(timm.create_model("test_vit").state_dict(), tmp_path / "vit.pth")
    torch.save({"model": Payload(tmp_path / "ran")}, tmp_path / "code.pth")
    (tmp_path / "cut.safetensors").write_bytes(b"abc")
    reasons = {"vit.pth": "fills only 0 of", "code.pth": "never run", "cut.safetensors": "damaged", "no.pth": "no such"}
    for name, reason in reasons.items():
        with pytest.raises(zoo.ZooError, match=f"{name}: .*{reason}"):
            small_model(pretrained_encoder=tmp_path / name)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(zoo.ZooError, match="add weights=None"):
        zoo.load("scattnet_v1", pretrained_encoder=tmp_path / "vit.pth")


@pytest.mark.parametrize(("encoder", "widths"), [("test_vit", [64, 96, 192]), ("test_convnext", [64, 96, 128, 192])])
def test_fine_tuning_takes_another_encoder_and_gives_it_a_decoder(encoder, widths, dataset, tmp_path, run):
    torch.save(timm.create_model(encoder).state_dict(), weights := tmp_path / "theirs.pth")
    settings = {"arguments.encoder": encoder, "pretrained_encoder": weights, "start_from": str(run)}
    zoo.fit("finetune", dataset, tmp_path / "run", **FEW | settings)
    weights.unlink()
    assert zoo.load(tmp_path / "run").hparams["decoder_widths"] == widths


def test_a_swin_that_was_saved_as_a_plain_transformer_still_loads(tmp_path):
    name, images = "swin_tiny_patch4_window7_224", torch.rand(1, 3, 32, 32)
    old = zoo.load(
        "scattnet_v2", weights=None, **SMALL["scattnet_v2"] | {"encoder": name + AS_PLAIN, "decoder_widths": [8]}
    )
    assert old.feature_info.channels == (48, 64, 768)
    config = read_config(zoo.save(old, tmp_path))
    write_config(tmp_path, config.model_copy(update={"arguments": config.arguments | {"encoder": name}}))
    torch.testing.assert_close(zoo.load(tmp_path)(images), old(images))
