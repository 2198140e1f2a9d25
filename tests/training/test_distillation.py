import pytest
import torch

import zoo
from tests.support import small_model


def test_a_student_follows_a_teacher_that_outweighs_the_labels(run, recipe, dataset, tmp_path):
    liar = zoo.load(run)
    for tensor in liar.network.head.classifier.parameters():
        tensor.data = tensor.data.roll(1, 0)
    teacher = {"model": str(zoo.save(liar, tmp_path / "liar")), "classes": 20, "relations": 1}
    student = zoo.fit(recipe, dataset, tmp_path / "run", teacher=teacher, **{"trainer.limit_val_batches": 0})
    images = next(iter(zoo.DataModule(dataset, crop_size=64).train_dataloader()))["image"]
    assert (student(images).argmax(dim=1) == liar(images).argmax(dim=1)).float().mean() > 0.8


@pytest.mark.parametrize("epochs", [{"from_epoch": 3}, {"until_epoch": 0}])
def test_a_teacher_changes_nothing_outside_its_epochs(epochs, run, recipe, dataset, tmp_path):
    student = zoo.fit(recipe, dataset, tmp_path, teacher={"model": str(run), **epochs})
    torch.testing.assert_close(student.state_dict(), zoo.load(run).state_dict())


def test_a_teacher_of_other_classes_is_refused(recipe, dataset, tmp_path):
    with pytest.raises(zoo.ZooError, match="other classes"):
        zoo.fit(recipe, dataset, tmp_path / "run", teacher={"model": str(zoo.save(small_model(), tmp_path / "other"))})
