import shutil

import lightning
import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.loggers import CSVLogger

import zoo
from tests.support import UTM, maps_classes, patches, write_picture, write_raster
from zoo.training import callbacks

pytestmark = pytest.mark.usefixtures("no_report")
ON_CPU = {"trainer.accelerator": "cpu", "trainer.precision": "32-true"}
QUICK = {"data.crop_size": 32, "data.batch_size": 4, "data.epoch_size": 40, **ON_CPU}


def test_the_run_folder_repeats_the_run(run, dataset, tmp_path):
    again = zoo.fit(run / "recipe.yaml", dataset, tmp_path)
    torch.testing.assert_close(again.state_dict(), zoo.load(run).state_dict())
    assert yaml.safe_load((run / "versions.yaml").read_text())["nadir-zoo"] == zoo.__version__


def test_the_best_model_is_kept_and_not_the_last(run, recipe, dataset, tmp_path):
    class Sabotage(lightning.Callback):
        def on_validation_start(self, trainer, model):
            if trainer.current_epoch == 2:
                model.network.head.classifier.weight.data *= -1

    settings = {"start_from": run, "data.epoch_size": 4, "optimizer.lr": 1e-4}
    model = zoo.fit(recipe, dataset, tmp_path, trainer={"callbacks": [Sabotage()]}, **settings)
    assert zoo.evaluate(model, dataset, split="val").miou == pytest.approx(model.info.scores["val"]["miou"], abs=0.02)
    assert model.info.scores["val"]["miou"] > 70


def test_nothing_is_overwritten_unasked(run, recipe, dataset, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    (folder / "notes.txt").touch()
    with pytest.raises(zoo.ZooError, match=r"--resume.*--overwrite"):
        zoo.fit(recipe, dataset, folder)
    with pytest.raises(zoo.ZooError, match="holds no images"):
        zoo.fit(recipe, tmp_path, folder, overwrite=True)
    assert zoo.load(folder).info == zoo.load(run).info
    with pytest.raises(zoo.ZooError, match="holds no run"):
        zoo.fit(recipe, dataset, tmp_path, overwrite=True)
    assert zoo.fit(recipe, dataset, folder, overwrite=True, seed=7, trainer={"max_steps": 2}).info.seed == 7
    assert (folder / "notes.txt").exists()


def test_minutes_fit_the_whole_schedule_into_the_time(run, dataset, tmp_path, monkeypatch):
    class Ticking(lightning.Callback):
        """Stands in for the time module: each step takes a second."""

        def __init__(self):
            self.rates = []

        def monotonic(self):
            return len(self.rates)

        def on_train_batch_start(self, trainer, *_):
            self.rates.append(max(group["lr"] for group in trainer.optimizers[0].param_groups))

    clock = Ticking()
    for module in (callbacks, zoo.training.run):
        monkeypatch.setattr(module, "time", clock)
    model = zoo.fit("finetune", dataset, tmp_path, start_from=run, minutes=0.6, trainer={"callbacks": clock}, **QUICK)
    assert 30 <= len(clock.rates) <= 36
    assert max(clock.rates[0], clock.rates[-1]) < 0.1 * max(clock.rates)
    assert model.info.scores["val"]["miou"] > 80


def test_bands_scaling_and_resolution_travel_with_the_model(run, tmp_path):
    labels = (patches(96, 160, side=1)[1] > 0).astype(np.uint8)  # only the fifth band shows these, pixel by pixel
    random = np.random.default_rng(0)
    image = np.dstack([random.normal(900, 200, (96, 160, 4)), random.normal(8.0 * labels - 20, 1)]).astype(np.float32)
    scene = write_raster(tmp_path / "data" / "images" / "a.tif", image, **UTM)
    write_picture(tmp_path / "data" / "masks" / "a.png", 255 * labels)
    settings = {"start_from": run, "trainer.max_steps": 60, "optimizer.lr": 0.01, **QUICK}
    zoo.fit("finetune", tmp_path / "data", tmp_path / "run", **settings)

    model = zoo.load(tmp_path / "run")
    assert (model.info.classes, model.info.resolution) == (["background", "foreground"], 0.3)
    assert (model.predict(scene).labels == labels).mean() > 0.97
    image[..., 4] = np.minimum(image[..., 4], -19)  # scaled by itself, this would look like both classes
    assert model.predict(image).labels.mean() < 0.03
    with pytest.warns(zoo.ZooWarning, match="unlike the model's"):
        model.predict(image / 10_000)
    assert zoo.evaluate(tmp_path / "run", tmp_path / "data", split="val").miou == pytest.approx(
        model.info.scores["val"]["miou"], abs=0.3
    )


def test_finetune_head_leaves_the_encoder_as_it_is(run, dataset, tmp_path):
    old = zoo.load(run).network
    new = zoo.fit("finetune-head", dataset, tmp_path, start_from=run, **QUICK | {"trainer.max_steps": 3}).network
    torch.testing.assert_close(new.encoder.state_dict(), old.encoder.state_dict(), atol=0, rtol=0)
    assert not torch.equal(new.head.classifier.weight, old.head.classifier.weight)


@pytest.mark.parametrize(("bands", "is_frozen"), [("[red, green, blue]", True), ("[red, green, nir]", False)])
def test_the_stem_learns_only_for_other_bands(bands, is_frozen, run, dataset, tmp_path):
    (tmp_path / "bands.yaml").write_text(f"bands: {bands}\nband_numbers: [1, 2, 3]")
    settings = QUICK | {"trainer.max_steps": 2, "data.dataset": tmp_path / "bands.yaml"}
    model = zoo.fit("finetune", dataset, tmp_path / "run", start_from=run, **settings)
    stems = (next(own.pretrainable.parameters()) for own in (model, zoo.load(run, bands=model.info.bands)))
    assert torch.equal(*stems) == is_frozen


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.list_models(pretrained=True))
def test_any_shipped_model_can_be_fine_tuned(name, dataset, tmp_path):
    recipe = "finetune" if maps_classes(name) else "agmsseg/finetune"
    model = zoo.fit(
        recipe, dataset, tmp_path, start_from=name, **QUICK | {"trainer.max_steps": 2, "data.crop_size": 64}
    )
    assert model.info.started_from == name
    assert zoo.load(name).info.license in model.info.license


def test_lightnings_loggers_work_as_objects_or_by_name(recipe, dataset, tmp_path):
    loggers = [CSVLogger(tmp_path, "mine"), {"class_path": "CSVLogger", "init_args": {"name": "named"}}]
    zoo.fit(recipe, dataset, tmp_path / "run", trainer={"logger": loggers, "max_steps": 2})
    logs = [path for path in tmp_path.rglob("metrics.csv") if "val_miou" in path.read_text()]
    assert {path.parents[1].name for path in logs} == {"mine", "named", "logs"}
    with pytest.raises(zoo.ZooError, match="Did you mean 'tensorboard'"):
        zoo.fit(recipe, dataset, tmp_path / "other", trainer={"logger": "tensorbord"})
