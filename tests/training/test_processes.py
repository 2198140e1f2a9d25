"""Two real processes."""

import pytest
import torch

import zoo
from tests.support import python, write_dataset

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("launcher", "val_images"),
    [([], 3), (["-m", "torch.distributed.run", "--nproc-per-node", 2, "--master-addr", "127.0.0.1"], 1)],
    ids=["lightning", "torchrun"],
)
def test_two_processes_write_one_run_and_score_as_one_does(launcher, val_images, run, tmp_path):
    data, folder = write_dataset(tmp_path / "data", [("train", 4), ("val", val_images)]), tmp_path / "run"
    flags = ["--trainer.devices", 2, "--trainer.accelerator", "cpu", "--trainer.precision", "32-true"]
    flags += ["--data.crop_size", 64, "--data.epoch_size", 32, "--data.batch_size", 8, "--from", run]
    flags += ["--minutes", 0.1] if launcher else ["--trainer.max_epochs", 3]
    done = python(*launcher, "-m", "zoo", "fit", "finetune", "--data", data, "-o", folder, *flags)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("report.html") == 1
    assert len(list(folder.glob("logs/*"))) == 1
    model = zoo.load(folder)
    assert model.info.scores["val"] == zoo.evaluate(model, data, split="val").headline()
    if not launcher:
        assert torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 3 * 32 // (2 * 8)
