import json
import math

import lightning
import numpy as np
import pytest
import torch
import torch.nn.functional as F

import zoo
from tests.models.support import make_batch
from tests.support import SMALL, patches, small_model
from zoo.metrics.clicks import iou
from zoo.models.agmsseg.module import soft_jaccard_loss
from zoo.models.agmsseg.network import similarity_to_marks
from zoo.ops.boxes import Patch
from zoo.tasks.interactive.guidance import Guidance
from zoo.tasks.interactive.simulation import (
    add_corrections,
    sample_view,
    simulate_box,
    simulate_first_marks,
    simulate_paper_marks,
)
from zoo.utils.text import dump_yaml


def test_reducing_each_level_first_equals_the_papers_full_tensor():
    model, images = zoo.load("agmsseg", weights=None), torch.rand(1, 3, 32, 64)
    network, guidance = model.network, torch.rand(1, 4, 32, 64)
    normalised = (images - model.mean) / model.std
    levels = [F.interpolate(level, (32, 64), mode="bilinear") for level in model.features(images)]
    stack = torch.cat([normalised, *levels, guidance], dim=1)
    assert stack.shape[1] == 1479
    layers = [*network.hypercolumns[0], network.guide]
    expected = F.conv2d(stack, torch.cat([layer.weight for layer in layers], dim=1), layers[0].bias)
    torch.testing.assert_close(
        model.encode(images).hypercolumns[0] + network.guide(guidance), expected, atol=1e-4, rtol=0
    )


def test_guidance_is_the_same_mark_by_mark_as_at_once():
    rng = np.random.default_rng(0)
    blank = Guidance.from_image(torch.rand(3, 20, 24), 1)
    guidance, marks = blank, np.zeros((20, 24), np.int8)
    for _ in range(40):  # so short_run places that marks change sign and vanish
        marks = marks.copy()
        marks[tuple(6 * rng.integers(3, size=2))] = rng.integers(-1, 2)
        guidance = guidance.with_marks(marks)
        np.testing.assert_allclose(guidance.maps(), blank.with_marks(marks).maps(), atol=1e-6)
        assert 0 <= guidance.maps().min() <= guidance.maps().max() <= 1


@pytest.mark.parametrize("seed", range(6))
def test_simulated_marks_never_lie(seed):
    rng = np.random.default_rng(seed)
    target = patches(seed=seed)[1] == 0
    predicted = patches(seed=9)[1] == 0
    corrections = add_corrections(np.zeros(target.shape, np.int8), target, predicted, 3, rng)
    for marks in (simulate_paper_marks(target, rng), corrections):
        assert marks.any()
        assert target[marks > 0].all()
        assert not target[marks < 0].any()


def test_votes_are_those_of_a_plain_loop():
    embedding, guidance = F.normalize(torch.randn(1, 3, 5, 7)), torch.zeros(1, 7, 10, 14)
    marks = {4: [(0, 0), (3, 6), (4, 1)], 5: [(2, 2)]}
    for channel, cells in marks.items():
        for row, column in cells:
            guidance[0, channel, 2 * row, 2 * column + 1] = 1
    found = similarity_to_marks(embedding, guidance)[0] / 2
    for here in np.ndindex(5, 7):
        for kind, cells in enumerate(marks.values()):
            cosines = [float(embedding[0][(..., *here)] @ embedding[0][(..., *cell)]) for cell in cells]
            votes = [
                (cosine - 1) / 0.2 - math.dist(here, cell) / 16 for cosine, cell in zip(cosines, cells, strict=True)
            ]
            assert found[kind][here] == pytest.approx(max(cosines), abs=1e-4)
            assert found[3 + kind][here] == pytest.approx(math.exp(max(votes)), abs=1e-4)


@pytest.mark.slow
def test_the_frozen_layers_come_from_the_named_model(dataset, tmp_path):
    shared_layers = {key: SMALL["agmsseg"][key] for key in ("encoder", "decoder_widths")}
    source = zoo.load("scattnet_v2", weights=None, output_stride=None, **shared_layers)
    short_run = {
        "data.folders": None,
        "data.crop_size": 64,
        "data.val_chips": 1,
        "trainer": {"max_steps": 2, "devices": 1},
    }
    settings = short_run | {"pretrained_encoder": str(zoo.save(source, tmp_path / "source"))}
    model = zoo.fit("agmsseg/mixed", dataset, tmp_path / "run", arguments=SMALL["agmsseg"], **settings)
    copied = [key for key in source.state_dict() if key.startswith(("network.encoder", "network.decoder"))]
    assert all(model.state_dict()[key].equal(source.state_dict()[key]) for key in copied)
    with pytest.raises(zoo.ZooError, match="other layers"):
        zoo.fit("agmsseg/mixed", dataset, tmp_path / "misfit", **settings)


def test_the_jaccard_loss_of_hard_masks_is_one_less_the_iou():
    mask, target = torch.tensor([[1.0, 1, 1, 0], [0, 1, 1, 1]]).view(2, 1, 1, 2, 2)
    assert soft_jaccard_loss(mask, target) == 0.5


def test_training_reaches_every_parameter_but_the_frozen_ones():
    model = small_model("agmsseg").train()
    model.log = lambda *_, **__: None
    batch = make_batch(count=1, size=64)
    model.training_step(batch, 0).backward()

    frozen = ("network.encoder", "network.decoder")
    without_gradient = {key for key, parameter in model.named_parameters() if parameter.grad is None}
    assert without_gradient == {key for key, _ in model.named_parameters() if key.startswith(frozen)}
    assert not any(layer.training for key, layer in model.named_modules() if key.startswith(frozen))

    no_objects = model.training_step(batch | {"mask": torch.full((1, 64, 64), 255)}, 0)
    assert no_objects == 0
    assert no_objects.requires_grad  # or DDP would wait for ever


def test_it_learns_and_is_scored_by_clicks(dataset, tmp_path, cli):
    recipe = {
        "model": "agmsseg",
        "arguments": SMALL["agmsseg"],
        "data": {"batch_size": 4, "crop_size": 64, "epoch_size": 400},
        "optimizer": {"lr": 0.01, "schedule": "cosine"},
        "trainer": {"max_epochs": 1, "precision": "32-true", "accelerator": "cpu"},
    }
    (tmp_path / "recipe.yaml").write_text(dump_yaml(recipe))
    cli("fit", tmp_path / "recipe.yaml", "--data", dataset, "-o", tmp_path / "run")
    assert "NoC@85" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    scores = json.loads(cli("evaluate", "--model", tmp_path / "run", "--data", dataset, "--json").out)
    untrained = zoo.evaluate(small_model("agmsseg"), dataset)
    assert scores["objects"] == 4
    assert len(scores["iou_by_clicks"]) == 20
    assert scores["marks_iou"] > max(70, untrained.marks_iou + 20)
    assert "NoC@85" in cli("evaluate", "--model", tmp_path / "run", "--data", dataset, "--crf").out


@pytest.mark.slow
def test_the_papers_recipe_runs(dataset, tmp_path):
    settings = {"pretrained_encoder": False, "data.crop_size": 32, "data.val_chips": 1, "trainer.max_steps": 2}
    trained = zoo.fit("agmsseg/paper", dataset, tmp_path, **settings)
    lightning.seed_everything(trained.info.seed)
    untrained = zoo.load("agmsseg", weights=None)
    assert repr(trained) == repr(untrained)
    changed = {name for name, tensor in trained.named_parameters() if not tensor.equal(untrained.get_parameter(name))}
    assert changed == {name for name, tensor in untrained.named_parameters() if tensor.requires_grad}


def test_it_does_not_pass_for_a_model_of_classes(dataset, tmp_path):
    model = small_model("agmsseg")
    with pytest.raises(zoo.ZooError, match="zoo select"):
        model.predict(patches()[0])
    with pytest.raises(zoo.ZooError, match="agmsseg/finetune"):
        zoo.fit("finetune", dataset, tmp_path / "run", start_from=zoo.save(model, tmp_path / "saved"))


def test_the_papers_user_gives_clicks_alone_half_of_the_time():
    rng = np.random.default_rng(0)
    target = np.zeros((64, 64), bool)
    target[10:50, 20:30] = True
    counts = [np.count_nonzero(simulate_first_marks(target, rng, 2, single_clicks=False)) for _ in range(40)]
    assert 10 < sum(count <= 20 for count in counts) < 30  # it has up to 20 clicks


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("side", [160, 256])
def test_a_training_view_shows_its_object_where_its_mask_is(seed, side):
    rng = np.random.default_rng(seed)
    labels = np.full((96, 96), 255)
    labels[30:45, 60:85] = 1
    view, (mask, _) = sample_view(torch.from_numpy(labels == 1).float()[None], labels, 2, 3, rng, side)
    assert mask.shape == (side, side)
    assert iou(mask > 0.5, view[0].numpy() > 0.5) > 95
    box = Patch(simulate_box(mask > 0.5, rng), mask.shape)
    filled = np.zeros(mask.shape, bool)
    filled[box.slices] = box.inside
    assert iou(mask > 0.5, filled) > 65


@pytest.mark.slow
def test_a_run_moves_trained_weights_onto_another_encoder_and_learns_boxes(dataset, tmp_path):
    shared_layers = {key: SMALL["agmsseg"][key] for key in ("encoder", "decoder_widths")}
    body = zoo.load("scattnet_v2", weights=None, output_stride=None, **shared_layers)
    settings = {"start_from": zoo.save(small_model("agmsseg"), tmp_path / "old"), "arguments.detail_blocks": []}
    settings |= {"data.folders": None, "data.crop_size": 64, "data.val_chips": 1, "trainer.max_steps": 2}
    settings["replace_encoder"] = zoo.save(body, tmp_path / "body")
    first = zoo.fit("agmsseg/anywhere_first", dataset, tmp_path / "first", **settings).network
    assert first.decoder.mix[0][0].weight.equal(body.network.decoder.mix[0][0].weight)
    assert all(layer.weight.any() for layer in first.box_guides)

    settings |= {"start_from": tmp_path / "first", "replace_encoder": None, "arguments.wide_views": 1}
    last = zoo.fit("agmsseg/anywhere", dataset, tmp_path / "last", **settings).network
    assert not last.decoder.mix[0][0].weight.equal(first.decoder.mix[0][0].weight)
    assert last.decoder.mix[0][1].running_mean.equal(first.decoder.mix[0][1].running_mean)
    assert all(map(torch.equal, last.encoder.parameters(), first.encoder.parameters()))
