"""Distillation, and the mean teacher on few labels."""

import shutil

import pytest
import torch
from torch import nn

import zoo
from tests.support import Brightest, patches, small_model
from zoo.tasks.supervision.base import MaskSupervision
from zoo.tasks.supervision.teachers import MeanTeacherSupervision

pytestmark = pytest.mark.usefixtures("no_report")


def test_a_student_follows_a_teacher_that_outweighs_the_labels(run, recipe, dataset, tmp_path):
    liar = zoo.load(run)
    for tensor in liar.network.head.classifier.parameters():
        tensor.data = tensor.data.roll(1, 0)
    teacher = {"model": str(zoo.save(liar, tmp_path / "liar")), "classes": 20, "relations": 1}
    trainer = {"limit_val_batches": 0, "max_steps": 30}
    student = zoo.fit(recipe, dataset, tmp_path / "run", teacher=teacher, trainer=trainer)
    images = next(iter(zoo.DataModule(dataset, crop_size=64).train_dataloader()))["image"]
    assert (student(images).argmax(dim=1) == liar(images).argmax(dim=1)).float().mean() > 0.8


def test_a_teacher_changes_nothing_outside_its_epochs(run, recipe, dataset, tmp_path):
    def train(name, **epochs):
        teacher = {"model": str(run), **epochs} if epochs else None
        model = zoo.fit(recipe, dataset, tmp_path / name, teacher=teacher, trainer={"max_steps": 2})
        return model.network.head.classifier.weight

    alone = train("alone")
    assert torch.equal(train("later", from_epoch=1), alone)
    assert torch.equal(train("earlier", until_epoch=0), alone)
    assert not torch.equal(train("taught", from_epoch=0, until_epoch=1), alone)


def labelled_ids(dataset, fraction, seed):
    return {sample.id for sample in zoo.DataModule(dataset, seed=seed, label_fraction=fraction).samples["train"]}


def test_a_fraction_picks_whole_images_by_the_seed(dataset):
    assert [len(labelled_ids(dataset, fraction, 0)) for fraction in (0.01, 0.34, 0.5, 1)] == [1, 2, 3, 6]
    assert labelled_ids(dataset, 0.34, 0) == labelled_ids(dataset, 0.34, 0) < labelled_ids(dataset, 0.5, 0)
    assert len({frozenset(labelled_ids(dataset, 0.5, seed)) for seed in range(4)}) > 1


def test_unlabelled_crops_come_from_the_other_images_alone(dataset):
    module = zoo.DataModule(dataset, label_fraction=0.84, crop_size=96, epoch_size=8, augment={"flips": False})
    module.draws_unlabelled = True
    (left_out,) = set("012345") - {sample.image.stem for sample in module.samples["train"]}
    batch = next(iter(module.train_dataloader()))
    expected = torch.from_numpy(patches(seed=int(left_out))[0]).permute(2, 0, 1).flatten(1) / 255
    for image, valid in zip(batch["unlabelled"], batch["unlabelled_valid"], strict=True):
        torch.testing.assert_close(image[:, valid], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("confidence", "learns"), [(0.5, True), (1.0, False)])
def test_a_student_with_no_labels_learns_what_the_teacher_is_sure_of(confidence, learns):
    pairs = [patches(seed=seed) for seed in range(2)]
    images = torch.stack([torch.from_numpy(image) for image, _ in pairs]).permute(0, 3, 1, 2) / 255
    labels = torch.stack([torch.from_numpy(mask) for _, mask in pairs])
    model = small_model(num_classes=3).train()
    model.log = lambda *_: None
    supervision = MeanTeacherSupervision(MaskSupervision(), Brightest(), nn.Identity(), confidence)
    supervision.weight, optimizer = 1.0, torch.optim.Adam(model.parameters(), 0.02)
    batch = {
        "image": images,
        "mask": torch.full(labels.shape, 255),
        "unlabelled": images,
        "unlabelled_valid": labels < 9,
    }
    for _ in range(20):
        optimizer.zero_grad()
        supervision.step(model, batch, model.coarse_logits).loss.backward()
        optimizer.step()
    assert ((model(images).argmax(dim=1) == labels).float().mean() > 0.8) == learns


@pytest.mark.parametrize("joined", [{}, {"data.resolution": 0.3}])
def test_a_run_uses_images_with_no_labels_and_resumes_its_average(joined, recipe, dataset, tmp_path):
    data = shutil.copytree(dataset, tmp_path / "data")
    (data / "train" / "masks" / "0.png").unlink()
    zoo.fit(
        recipe,
        data,
        tmp_path / "run",
        mean_teacher=True,
        **{"trainer.max_steps": 4, "optimizer.schedule": "constant"} | joined,
    )
    path = tmp_path / "run" / "checkpoints" / "last.ckpt"
    before, key = torch.load(path), "network.head.classifier.weight"
    zoo.fit(recipe, data, tmp_path / "run", resume=True, **{"trainer.max_steps": 5})
    after = torch.load(path)
    expected = torch.lerp(before["callbacks"]["Averaging"][key], after["state_dict"][key], 10 / 15)
    torch.testing.assert_close(after["callbacks"]["Averaging"][key], expected)


def test_a_mean_teacher_with_nothing_to_learn_from_is_refused(recipe, dataset, tmp_path):
    with pytest.raises(zoo.ZooError, match="label_fraction"):
        zoo.fit(recipe, dataset, tmp_path / "run", mean_teacher=True)
