"""What every registered model must do."""

import lightning
import pytest
import torch
from torch.utils.data import DataLoader

import zoo
from tests.support import maps_classes, patches, small_model

every_model = pytest.mark.parametrize("name", zoo.list_models())
semantic_models = pytest.mark.parametrize("name", list(filter(maps_classes, zoo.list_models())))


def batch(count=2):
    images, masks = zip(*(map(torch.from_numpy, patches(seed=seed, side=32)) for seed in range(count)), strict=True)
    return {"image": torch.stack(images).permute(0, 3, 1, 2) / 255, "mask": torch.stack(masks).long()}


@pytest.mark.parametrize("size", [(9, 17), (1, 1), (64, 64), (70, 33)])
@every_model
def test_logits_and_features_fit_any_size(name, size):
    classes = {"num_classes": 4} if maps_classes(name) else {}
    model, images = small_model(name, in_channels=5, **classes), torch.rand(2, 5, *size)
    assert model(images).shape == (2, classes.get("num_classes", 2), *size)
    expected = [(2, c, -(-size[0] // s), -(-size[1] // s)) for c, s in zip(*model.feature_info, strict=True)]
    assert [level.shape for level in model.features(images)] == expected


@semantic_models
def test_every_parameter_of_the_map_gets_a_gradient(name):
    model = small_model(name).train()
    model(torch.rand(2, 3, 64, 64)).square().mean().backward()
    parameters = (model.network if model.describes else model).named_parameters()
    assert [key for key, p in parameters if p.grad is None or not p.grad.isfinite().all()] == []


@semantic_models
def test_a_plain_trainer_overfits_one_batch(name):
    model, data = small_model(name, num_classes=3), batch()
    model.optimization = model.optimization.model_copy(update={"lr": 0.01, "encoder_lr": None})
    trainer = lightning.Trainer(max_steps=80, accelerator="cpu", barebones=True)
    trainer.fit(model, DataLoader([data] * 80, batch_size=None))
    assert (model.eval()(data["image"]).argmax(dim=1) == data["mask"]).float().mean() > 0.9


@pytest.mark.parametrize(("int8", "tolerance"), [(False, 0), (True, 0.02)])
@every_model
def test_save_and_load(name, int8, tolerance, tmp_path):
    model, images = (
        small_model(name, classes=["roof", "rest"] if maps_classes(name) else None),
        torch.rand(1, 3, 40, 40),
    )
    loaded = zoo.load(zoo.save(model, tmp_path, int8=int8))
    assert (type(loaded), loaded.info, loaded.training) == (type(model), model.info, False)
    assert (loaded(images) - model(images)).abs().max() <= tolerance * model(images).abs().max()


@semantic_models
def test_a_pixel_path_joins_trained_weights_without_changing_them(name, tmp_path):
    model, images = small_model(name), torch.rand(1, 3, 45, 40)
    torch.testing.assert_close(zoo.load(zoo.save(model, tmp_path), pixel_width=4)(images), model(images))


@every_model
def test_an_image_does_not_depend_on_its_batch(name):
    model, images = small_model(name), torch.rand(3, 3, 32, 32)
    torch.testing.assert_close(model(images)[1:2], model(images[1:2]), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@every_model
def test_runs_in_the_callers_precision(name, dtype):
    assert small_model(name).to(dtype)(torch.rand(1, 3, 32, 32, dtype=dtype)).dtype == dtype


@semantic_models
def test_makes_no_tensor_on_another_device(name):
    model = small_model(name).to("meta")
    model.crf = None  # the size of a lattice depends on the pixels' values, so the CRF has a test of its own
    assert model(torch.empty(1, 3, 40, 40, device="meta")).device.type == "meta"


@semantic_models
def test_predict_agrees_with_forward(name):
    model, (image, _) = small_model(name), patches(50, 70)
    expected = model(torch.from_numpy(image).permute(2, 0, 1)[None] / 255).softmax(dim=1)[0]
    found = model.predict(image, precision="fp32").probabilities
    torch.testing.assert_close(torch.from_numpy(found), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("images", [torch.zeros(1, 4, 8, 8), torch.zeros(3, 8, 8), torch.zeros(1, 3, 8, 8).byte()])
@every_model
def test_wrong_input_is_explained(name, images):
    with pytest.raises(zoo.ZooError, match=r"floats in 0\.\.1 of shape B×3×H×W"):
        small_model(name)(images)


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
