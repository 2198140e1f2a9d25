"""One run in the place of another, and a run that is carried on."""

import itertools
import shutil
import signal

import lightning
import pytest
import torch

import zoo
from tests.faults import files_of_at_most, is_killed, snapshot
from tests.support import STORED, patches, write_dataset, write_picture
from zoo.training import folder as run_folder

RECIPE = STORED / "run_1" / "recipe.yaml"


class AtStep(lightning.Callback):
    def __init__(self, step, action):
        self._step, self._action = step, action

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self._step:
            self._action()


def fit(data, output, steps=2, callbacks=(), **options):
    trainer = {"max_steps": steps, "callbacks": list(callbacks), "enable_progress_bar": False}
    return zoo.fit(RECIPE, data, output, trainer=trainer, **options)


def steps_done(folder):
    return torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["global_step"]


def fail():
    raise zoo.ZooError("a late refusal")


@pytest.fixture(scope="module", autouse=True)
def _quick_report(skip_report):
    with pytest.MonkeyPatch.context() as patch:
        skip_report(patch)
        yield


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("data"), [("train", 2), ("val", 1), ("test", 1)])


@pytest.fixture(scope="module")
def first_run(data, tmp_path_factory, _quick_report):
    folder = tmp_path_factory.mktemp("first")
    fit(data, folder)
    (folder / "checkpoints" / "mine.txt").touch()
    return folder


@pytest.fixture
def folder(first_run, tmp_path):
    return shutil.copytree(first_run, tmp_path / "run")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"teacher": {"model": "mistyped"}}, "neither a model's name"),
        ({"teacher": {"model": str(STORED / "run_1_e070821")}}, "other classes"),
        ({"callbacks": [AtStep(1, fail)]}, "late refusal"),
    ],
)
def test_a_late_refusal_leaves_the_old_run_or_no_folder(options, message, data, folder, tmp_path):
    before = snapshot(tmp_path)
    for output in (folder, tmp_path / "new"):
        with pytest.raises(zoo.ZooError, match=message):
            fit(data, output, overwrite=True, **options)
    assert snapshot(tmp_path) == before


def test_a_disk_with_room_for_the_model_and_not_the_checkpoint_leaves_the_old_run(data, folder):
    before = snapshot(folder)
    room = (folder / "model.safetensors").stat().st_size + 1000
    with files_of_at_most(room), pytest.raises(zoo.ZooError, match=r"last\.ckpt.*free space"):
        fit(data, folder, overwrite=True, seed=7)
    assert snapshot(folder) == before


def test_a_run_does_not_replace_the_model_that_it_learns_from(data, folder):
    for options in ({"start_from": folder}, {"teacher": {"model": str(folder / "checkpoints/last.ckpt")}}):
        with pytest.raises(zoo.ZooError, match="also an input"):
            fit(data, folder, overwrite=True, **options)


def test_a_second_run_into_the_folder_is_refused_and_the_first_goes_on(data, tmp_path):
    def intrude():
        for options in ({}, {"overwrite": True}, {"resume": True}):
            with pytest.raises(zoo.ZooError, match="another command"):
                fit(data, tmp_path, **options)

    assert fit(data, tmp_path, callbacks=[AtStep(1, intrude)], seed=7).info == zoo.load(tmp_path).info


def test_a_replacement_that_fails_late_can_be_carried_on(data, folder, first_run, monkeypatch):
    monkeypatch.setattr("zoo.training.callbacks.CHECKPOINT_SECONDS", 0)
    for step in (1, 0):  # the second saves nothing, and must not cost the first its checkpoint
        with pytest.raises(zoo.ZooError, match="late refusal"):
            fit(data, folder, 3, [AtStep(step, fail)], overwrite=True, seed=7 + step)
        assert zoo.load(folder).info == zoo.load(first_run).info
    assert fit(data, folder, 3, resume=True).info.seed == zoo.load(folder).info.seed == 8
    assert sorted(path.name for path in folder.iterdir()) == sorted(path.name for path in first_run.iterdir())
    assert (steps_done(folder), (folder / "checkpoints" / "mine.txt").exists()) == (3, True)


def test_a_replacement_that_saved_nothing_is_not_resumed_over_the_old_run(data, folder):
    shutil.copytree(folder, folder / "replacement-1", ignore=shutil.ignore_patterns("checkpoints"))
    with pytest.warns(zoo.ZooWarning, match="earlier run is carried on"):
        fit(data, folder, 3, resume=True)
    assert (steps_done(folder), (folder / "replacement-1" / "checkpoints").exists()) == (3, False)


def test_ctrl_c_puts_the_new_run_in_place_without_the_old_report(data, folder):
    with pytest.raises(KeyboardInterrupt, match="--resume in place of --overwrite"):
        fit(data, folder, 3, [AtStep(0, lambda: signal.raise_signal(signal.SIGINT))], overwrite=True, seed=7)
    assert (zoo.load(folder).info.seed, steps_done(folder), (folder / "report.html").exists()) == (7, 1, False)


def test_a_kill_while_the_new_run_moves_in_leaves_a_model_and_is_made_good(data, first_run, tmp_path):
    new_run = tmp_path / "new"
    fit(data, new_run, 1, seed=7)

    def replace(folder):
        with run_folder.lock_run_folder(folder, resume=False, overwrite=True) as working:
            shutil.copytree(new_run, working)

    outcomes = set()
    for step in itertools.count(step=2):
        folder = shutil.copytree(first_run, tmp_path / str(step))
        if not is_killed(lambda folder=folder: replace(folder), step):
            break
        zoo.load(folder)
        with run_folder.lock_run_folder(folder, resume=True, overwrite=False):
            pass
        seed = zoo.load(folder).info.seed
        assert f"seed: {seed}" in (folder / "recipe.yaml").read_text()
        outcomes.add((seed, steps_done(folder)))
    assert outcomes == {(0, 2), (7, 1)}


@pytest.mark.parametrize(
    ("files", "difference"),
    [
        (["train/images/1.png"], "changed: train/1"),
        (["val/masks/0.png"], "changed: val/0"),
        (["train/images/9.png", "train/masks/9.png"], "new: train/9"),
    ],
)
def test_resuming_with_other_data_is_refused(files, difference, data, folder, tmp_path):
    other, before = shutil.copytree(data, tmp_path / data.name), snapshot(folder)
    for name in files:
        write_picture(other / name, patches(seed=99)["masks" in name])
    with pytest.raises(zoo.ZooError, match=rf"is other data.*\({difference}\)"):
        fit(other, folder, 3, resume=True)
    assert snapshot(folder) == before


def test_resuming_with_other_class_names_is_refused(data, folder, tmp_path):
    (tmp_path / "other.yaml").write_text("classes: [a, b, c]")
    with pytest.raises(zoo.ZooError, match="other classes"):
        fit(data, folder, 3, resume=True, **{"data.dataset": tmp_path / "other.yaml"})


def test_a_run_resumes_on_a_copy_of_its_data_and_after_a_refusal(data, folder, tmp_path):
    moved = shutil.copytree(data, tmp_path / "moved", copy_function=shutil.copyfile)
    shutil.rmtree(moved / "test")
    with pytest.raises(zoo.ZooError, match="mistyped"):
        fit(moved, folder, 4, resume=True, teacher={"model": "mistyped"})
    fit(moved, folder, 3, resume=True)
    assert steps_done(folder) == 3
    assert "max_steps: 3" in (folder / "recipe.yaml").read_text()


def test_a_run_with_no_hashes_cannot_check_its_data_and_says_so(data, folder, tmp_path):
    (folder / "samples.json").unlink()
    with pytest.warns(zoo.ZooWarning, match=r"has no samples\.json"):
        fit(shutil.copytree(data, tmp_path / "renamed"), folder, 3, resume=True)
    assert steps_done(folder) == 3


@pytest.mark.slow
def test_forked_processes_replace_a_run_as_in_a_notebook(data, folder):
    trainer = {"strategy": "ddp_fork", "devices": 2, "accelerator": "cpu", "max_steps": 1}
    assert zoo.fit(RECIPE, data, folder, overwrite=True, seed=7, trainer=trainer).info.seed == 7
    assert (zoo.load(folder).info.seed, steps_done(folder)) == (7, 1)
    assert '"loss": [[1, ' in (folder / "report.html").read_text()
