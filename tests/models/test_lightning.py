"""Every model behaves as Lightning's own documentation says."""

from itertools import pairwise

import lightning
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, Timer
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import zoo
from tests.models.support import every_model, make_batch
from tests.support import CLASSES, SMALL, STORED, maps_classes, small_model
from zoo.models.scattnet.module import SCAttNetV2

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def make_loader(seed=0, count=2):
    """Return a loader of (images, masks) pairs."""
    batch = make_batch(count, seed=seed)
    return DataLoader(TensorDataset(batch["image"], batch["mask"]), batch_size=2)


def make_model(name="scattnet_v2", **options):
    if maps_classes(name):
        options["classes"] = CLASSES
    return small_model(name, **options)


def make_trainer(folder, **options):
    options = QUIET | {"max_epochs": 1, "num_sanity_val_steps": 0} | options
    return lightning.Trainer(default_root_dir=folder, **options)


@every_model
def test_validate_fit_test_predict_save_and_resume(name, tmp_path):
    model = make_model(name, lr=0.02, loss={"dice": 1.0}, ignore_index=7, background=1)
    trainer = make_trainer(tmp_path, callbacks=[EarlyStopping("val_loss")])
    assert trainer.validate(model, make_loader(), verbose=False)[0]["val_loss"] > 0
    trainer.fit(model, make_loader(), make_loader(seed=5))
    assert max(group["lr"] for group in trainer.optimizers[0].param_groups) == 0.02
    assert trainer.test(model, make_loader(), verbose=False)[0]["test_loss"] > 0
    images = make_batch()["image"]
    (predicted,) = trainer.predict(model, DataLoader([{"image": image} for image in images], batch_size=2))
    torch.testing.assert_close(predicted, model.eval()(images))

    path = trainer.checkpoint_callback.best_model_path
    for loaded in (type(model).load_from_checkpoint(path), zoo.load(path)):
        assert loaded.hparams.lr == 0.02
        assert loaded.loss.dice == 1
        assert loaded.ignore_index == 7
        assert loaded.background == 1
        assert loaded.info == model.info
        torch.testing.assert_close(loaded.eval()(images), predicted)

    resumed = make_trainer(tmp_path, max_epochs=2)
    resumed.fit(loaded, make_loader(), ckpt_path=path)
    assert resumed.global_step == 2

    saved = zoo.load(zoo.save(loaded, tmp_path / "saved"))
    assert saved.hparams.keys() == model.arguments.keys()  # without the training options


def test_options_set_as_attributes_are_kept_and_a_keyword_wins_over_them(tmp_path):
    model = make_model()
    trainer = make_trainer(tmp_path)
    model.optimization = model.optimization.model_copy(update={"lr": 0.02, "encoder_lr": 0.01, "weight_decay": 0.1})
    trainer.fit(model, make_loader())
    path = trainer.checkpoint_callback.best_model_path
    assert SCAttNetV2.load_from_checkpoint(path).optimization == model.optimization
    changed = SCAttNetV2.load_from_checkpoint(path, lr=0.001).optimization
    assert changed.lr == 0.001
    assert changed.encoder_lr == pytest.approx(0.0005)  # scaled with it
    assert changed.weight_decay == 0.1

    fresh = make_model()
    make_trainer(tmp_path, max_epochs=2).fit(fresh, make_loader(), ckpt_path=path)
    assert fresh.optimization == model.optimization


def test_the_logged_scores_are_those_of_each_loader(run, tmp_path):
    model = zoo.load(run)
    loaders = [make_loader(seed=0, count=4), make_loader(seed=10, count=3)]
    logged = make_trainer(tmp_path).test(model, loaders, verbose=False)[0]
    for index, loader in enumerate(loaders):
        images, masks = loader.dataset.tensors
        logits = model(images)
        found, true = logits.argmax(dim=1) == 1, masks == 1
        iou = 100 * (found & true).sum() / (found | true).sum()
        assert logged[f"test_iou/green/dataloader_idx_{index}"] == pytest.approx(iou.item())
        assert logged[f"test_loss/dataloader_idx_{index}"] == pytest.approx(F.cross_entropy(logits, masks).item(), 1e-4)


@every_model
def test_a_users_loss_gets_logits_of_the_masks_size(name, tmp_path):
    shapes = []

    def loss(logits, masks):
        shapes.append((logits.shape[2:], masks.shape[1:]))
        return F.cross_entropy(logits, masks, ignore_index=255)

    trainer = make_trainer(tmp_path)
    trainer.fit(make_model(name, loss=loss), make_loader())
    assert set(shapes) == {((32, 32), (32, 32))}
    loaded = zoo.load(trainer.checkpoint_callback.best_model_path)
    make_trainer(tmp_path).validate(loaded, make_loader())
    with pytest.raises(zoo.ZooError, match="pass it again as loss="):
        make_trainer(tmp_path).fit(loaded, make_loader())


def test_a_loss_of_torchs_ignores_what_the_model_ignores_and_comes_back(tmp_path):
    weight = torch.tensor([1.0, 2.0, 3.0])
    model = make_model(loss=nn.CrossEntropyLoss(weight, label_smoothing=0.1), ignore_index=0)
    images, masks = make_loader().dataset.tensors
    expected = F.cross_entropy(model(images), masks, weight, ignore_index=0, label_smoothing=0.1)
    trainer = make_trainer(tmp_path)
    assert trainer.validate(model, make_loader(), verbose=False)[0]["val_loss"] == pytest.approx(expected.item(), 1e-4)
    trainer.fit(model, make_loader())
    loss = SCAttNetV2.load_from_checkpoint(trainer.checkpoint_callback.best_model_path).loss
    assert type(loss) is nn.CrossEntropyLoss
    assert loss.weight.tolist() == [1, 2, 3]
    assert loss.label_smoothing == 0.1
    torch.testing.assert_close(zoo.load(zoo.save(model, tmp_path / "saved"))(images), model.eval()(images))


@pytest.mark.parametrize("name", ["scattnet_v2", "crfas", "agmsseg"])
def test_the_tuner_finds_a_learning_rate(name, tmp_path):
    model = make_model(name)
    search = Tuner(make_trainer(tmp_path)).lr_find(
        model, make_loader(count=28), num_training=14, early_stop_threshold=None
    )
    assert all(earlier < later for earlier, later in pairwise(search.results["lr"]))
    assert model.optimization.lr == search.suggestion()


def test_stages_and_schedules_follow_max_time(tmp_path):
    timer = Timer({"seconds": 1000})
    timer.load_state_dict({"time_elapsed": {"train": 600}})
    model = make_model("crfas", alone=0.5, optimization={"schedule": "linear"})
    stop_after_one_epoch = EarlyStopping("train_loss", stopping_threshold=1e9)
    trainer = make_trainer(tmp_path, callbacks=[timer, stop_after_one_epoch], max_epochs=-1)
    trainer.fit(model, make_loader())
    assert "adversarial_loss" in trainer.callback_metrics
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.4e-3, rel=0.05)


@pytest.mark.parametrize("by_name", [False, True])
def test_lightning_cli(by_name, dataset, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train.py"])
    if by_name:
        source, model = zoo.load, {"source": str(STORED / "run_1"), "lr": 0.02, "loss": {"dice": 1.0}}
    else:
        source, model = SCAttNetV2, {"num_classes": 3, "lr": 0.02, **SMALL["scattnet_v2"]}
    data = {"root": str(dataset), "batch_size": 2, "crop_size": 32, "augment": {"blur": 0.5}}
    trainer = QUIET | {"max_steps": 2, "default_root_dir": str(tmp_path)}
    cli = LightningCLI(source, zoo.DataModule, args={"fit": {"model": model, "data": data, "trainer": trainer}})
    assert cli.trainer.global_step == 2
    assert cli.model.lr == 0.02
    assert zoo.load(zoo.save(cli.model, tmp_path / "saved")).arguments == cli.model.arguments
    assert type(cli.model).load_from_checkpoint(cli.trainer.checkpoint_callback.best_model_path).lr == 0.02


def test_lightning_cli_builds_a_loss_by_its_class_path(dataset, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train.py"])
    model = {"source": str(STORED / "run_1"), "loss": {"class_path": "torch.nn.CrossEntropyLoss"}}
    cli = LightningCLI(zoo.load, zoo.DataModule, run=False, args={"model": model, "data": {"root": str(dataset)}})
    assert isinstance(cli.model.loss, nn.CrossEntropyLoss)


def test_a_data_module_reads_nothing_until_it_is_needed(tmp_path):
    data = zoo.DataModule(tmp_path / "not yet")
    with pytest.raises(zoo.ZooError, match="no such folder"):
        data.setup("fit")


def test_a_recipe_names_callbacks_by_class_path(recipe, dataset, tmp_path):
    stop = {"monitor": "val_loss", "stopping_threshold": 1e9}
    callbacks = [{"class_path": "lightning.pytorch.callbacks.EarlyStopping", "init_args": stop}, "LearningRateMonitor"]
    zoo.fit(recipe, dataset, tmp_path / "run", trainer={"callbacks": callbacks})
    assert torch.load(tmp_path / "run" / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 15
    with pytest.raises(zoo.ZooError, match="Did you mean 'EarlyStopping'"):
        zoo.fit(recipe, dataset, tmp_path / "other", trainer={"callbacks": ["EarlyStoping"]})


def test_a_checkpoint_of_the_first_format_loads_and_one_with_code_does_not(tmp_path):
    assert zoo.load(STORED / "run_1" / "checkpoints" / "last.ckpt").info.classes == CLASSES
    torch.save({"state_dict": {}, "hyper_parameters": {"loss": nn.ReLU()}, "info": {}}, tmp_path / "a.ckpt")
    with pytest.raises(zoo.ZooError, match="more than tensors"):
        zoo.load(tmp_path / "a.ckpt")
