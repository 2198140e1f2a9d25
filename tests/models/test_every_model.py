"""What every registered model must do."""

import copy
import math
from functools import cache

import pytest
import torch

import zoo
from tests.models.support import every_model, fit_on_batch, make_batch, semantic_models, to_images
from tests.support import maps_classes, patches, small_model

shared_model = cache(small_model)  # for tests that do not change the model


@every_model
@torch.no_grad()
def test_logits_and_features_fit_any_size(name):
    model = small_model(name, in_channels=5, **({"num_classes": 4} if maps_classes(name) else {}))
    num_classes = 4 if maps_classes(name) else 2
    for height, width in [(9, 17), (1, 1), (64, 64), (70, 33)]:
        images = torch.rand(2, 5, height, width)
        assert model(images).shape == (2, num_classes, height, width)
        assert [level.shape for level in model.features(images)] == [
            (2, channels, math.ceil(height / stride), math.ceil(width / stride))
            for channels, stride in zip(*model.feature_info, strict=True)
        ]


@semantic_models
def test_every_parameter_of_the_map_gets_a_gradient(name):
    model = small_model(name).train()
    model(torch.rand(2, 3, 64, 64)).square().mean().backward()
    mapping_part = model.network if model.job == "describe" else model
    for key, parameter in mapping_part.named_parameters():
        assert parameter.grad is not None, key
        assert parameter.grad.isfinite().all(), key


@semantic_models
def test_a_plain_trainer_overfits_one_batch(name):
    model = small_model(name, num_classes=3, optimization={"lr": 0.02})
    batch = make_batch(count=4)
    fit_on_batch(model, batch, steps=100 if name == "scattnet_v1" else 40)  # SegNet has no skip connections
    predicted = model.eval()(batch["image"]).argmax(dim=1)
    assert (predicted == batch["mask"]).float().mean() > 0.9


@every_model
@torch.no_grad()
def test_save_and_load(name, tmp_path):
    model = small_model(name, classes=["roof", "rest"] if maps_classes(name) else None)
    images = torch.rand(1, 3, 40, 40)
    expected = model(images)

    loaded = zoo.load(zoo.save(model, tmp_path / "float"))
    assert type(loaded) is type(model)
    assert loaded.info == model.info
    assert not loaded.training
    assert torch.equal(loaded(images), expected)

    quantized = zoo.load(zoo.save(model, tmp_path / "int8", int8=True))
    assert (quantized(images) - expected).abs().max() <= 0.02 * expected.abs().max()


@semantic_models
def test_adding_a_pixel_path_does_not_change_the_logits(name, tmp_path):
    model, images = shared_model(name), torch.rand(1, 3, 45, 40)
    with_path = zoo.load(zoo.save(model, tmp_path), pixel_width=4)
    torch.testing.assert_close(with_path(images), model(images))


@every_model
def test_an_image_does_not_depend_on_its_batch(name):
    model, images = shared_model(name), torch.rand(3, 3, 32, 32)
    torch.testing.assert_close(model(images)[1:2], model(images[1:2]), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@every_model
def test_runs_in_the_callers_precision(name, dtype):
    model = copy.deepcopy(shared_model(name)).to(dtype)
    assert model(torch.rand(1, 3, 32, 32, dtype=dtype)).dtype == dtype


@semantic_models
def test_makes_no_tensor_on_another_device(name):
    model = copy.deepcopy(shared_model(name)).to("meta")
    model.crf = None  # the size of a lattice depends on the pixels' values, so the CRF has a test of its own
    assert model(torch.empty(1, 3, 40, 40, device="meta")).device.type == "meta"


@semantic_models
def test_predict_agrees_with_forward(name):
    model = shared_model(name)
    image, _ = patches(50, 70)
    expected = model(to_images(image)).softmax(dim=1)[0]
    found = model.predict(image, precision="fp32").probabilities
    torch.testing.assert_close(torch.from_numpy(found), expected, atol=1e-4, rtol=0)


@every_model
def test_wrong_input_is_explained(name):
    for images in (torch.zeros(1, 4, 8, 8), torch.zeros(3, 8, 8), torch.zeros(1, 3, 8, 8).byte()):
        with pytest.raises(zoo.ZooError, match=r"floats in 0\.\.1 of shape B×3×H×W"):
            shared_model(name)(images)
    with pytest.raises(zoo.ZooError, match="by 255"):
        shared_model(name)(255 * torch.rand(1, 3, 32, 32))


@every_model
def test_the_base_classes_follow_the_job(name):
    model = shared_model(name)
    base_classes = {
        "map": {zoo.Segmenter, zoo.SemanticSegmenter},
        "select": {zoo.Segmenter, zoo.InteractiveSegmenter},
        "describe": {zoo.Segmenter, zoo.SemanticSegmenter, zoo.CaptioningSegmenter},
    }
    every_base = set().union(*base_classes.values())
    assert {base for base in every_base if isinstance(model, base)} == base_classes[model.job]
    assert hasattr(model, "predict") is isinstance(model, zoo.SemanticSegmenter)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("crfas", {"discriminator_width": 10**6}),
        ("crfas", {"crf_arguments": {"iterations": 10**9}}),
        ("agmsseg", {"objects": 10**9}),
        ("agmsseg", {"corrections": 10**9}),
    ],
)
def test_absurd_sizes_are_refused_even_if_no_stored_tensor_shows_them(name, arguments):
    with pytest.raises(zoo.ZooError, match=r"(to|at most) 10"):
        small_model(name, **arguments)
