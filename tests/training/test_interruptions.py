import os
import shutil
import signal
import tempfile
import time

import lightning
import pytest
import torch

import zoo
from tests.faults import is_killed
from tests.support import start_python
from zoo.utils.files import stage_file

pytestmark = pytest.mark.usefixtures("no_report")
THREE_STEPS_AN_EPOCH = {"data.epoch_size": 12}


class Watch(lightning.Callback):
    """Notes each step's learning rate, and presses Ctrl-C in one of them."""

    def __init__(self, interrupt_at=None):
        self.rates, self._interrupt_at = {}, interrupt_at

    def on_train_batch_start(self, trainer, *_):
        self.rates[trainer.global_step] = trainer.optimizers[0].param_groups[0]["lr"]
        if trainer.global_step == self._interrupt_at:
            signal.raise_signal(signal.SIGINT)


def state(folder):
    return torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_ctrl_c_saves_and_the_schedule_carries_on(recipe, dataset, tmp_path, step):
    handler, before, after = signal.getsignal(signal.SIGINT), Watch(step), Watch()
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        zoo.fit(recipe, dataset, tmp_path, trainer={"callbacks": before}, **THREE_STEPS_AN_EPOCH)
    assert signal.getsignal(signal.SIGINT) is handler
    assert zoo.load(tmp_path).info.classes == ["red", "green", "blue"]
    zoo.fit(recipe, dataset, tmp_path, resume=True, trainer={"callbacks": after})
    assert [*before.rates, *after.rates] == list(range(9))
    cosine = (1 + torch.cos(torch.arange(9) / 9 * torch.pi)) / 2
    assert [*before.rates.values(), *after.rates.values()] == pytest.approx(0.01 * cosine, abs=1e-6)
    assert len(state(tmp_path)["callbacks"]["History"]["val_miou"]) >= 2


def test_ctrl_c_does_not_wait_for_a_validation_to_end(recipe, dataset, tmp_path):
    validated = []

    def interrupt(trainer, model, batch, index, *_):
        validated.append(index)
        signal.raise_signal(signal.SIGINT)

    pressing, after = lightning.pytorch.callbacks.LambdaCallback(on_validation_batch_start=interrupt), Watch()
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        zoo.fit(recipe, dataset, tmp_path, trainer={"callbacks": pressing}, **THREE_STEPS_AN_EPOCH)
    assert validated == [0]
    zoo.fit(recipe, dataset, tmp_path, resume=True, trainer={"callbacks": after})
    assert list(after.rates) == list(range(3, 9))


def test_a_kill_while_saving_leaves_no_half_checkpoint_for_good(run, recipe, dataset, tmp_path, monkeypatch):
    folder = shutil.copytree(run, tmp_path / "run")

    def die_before_renaming():
        with stage_file(folder / "checkpoints" / "last.ckpt") as temporary:
            temporary.write_bytes(b"half")
            os._exit(9)

    assert is_killed(die_before_renaming, at_step=None)
    assert len(list(folder.rglob("last.ckpt"))) == 2
    monkeypatch.setattr(tempfile, "mkstemp", lambda: pytest.fail("a kill would leave this file in the system's folder"))
    zoo.fit(recipe, dataset, folder, resume=True, trainer={"max_steps": 46})
    assert os.listdir(folder / "checkpoints") == ["last.ckpt"]  # noqa: PTH208


def test_a_resumed_run_must_beat_the_earlier_best(run, recipe, dataset, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    best = zoo.load(folder)
    best.info = best.info.replace(scores={"val": best.info.scores["val"] | {"miou": 100}})
    zoo.save(best, folder, overwrite=True)
    assert zoo.fit(recipe, dataset, folder, resume=True, trainer={"max_steps": 46}).info == best.info
    assert state(folder)["global_step"] == 46


def test_a_damaged_checkpoint_is_named(run, recipe, dataset, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    os.truncate(folder / "checkpoints" / "last.ckpt", 1000)
    with pytest.raises(zoo.ZooError, match=r"last\.ckpt: is damaged.*--from"):
        zoo.fit(recipe, dataset, folder, resume=True)


@pytest.mark.slow
def test_a_killed_run_resumes_with_its_clock(run, dataset, tmp_path, cli):
    source, folder = shutil.copytree(run, tmp_path / "source"), tmp_path / "run"
    words = ["fit", "finetune", "--data", dataset, "-o", folder, "--from", source, "--data.crop_size", 64]
    process = start_python("-m", "zoo", *words)
    try:
        while not (folder / "checkpoints" / "last.ckpt").exists():
            assert process.poll() is None, process.communicate()
            time.sleep(0.1)
    finally:
        process.kill()
        process.communicate()
    shutil.rmtree(source)
    killed = state(folder)
    cli(*words, "--resume", "--minutes", killed["callbacks"]["Clock"]["seconds"] / 60)
    assert 0 < state(folder)["global_step"] - killed["global_step"] < killed["global_step"]
    assert zoo.load(folder).info.scores
