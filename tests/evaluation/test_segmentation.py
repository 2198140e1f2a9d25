import shutil

import numpy as np
import pytest
from PIL import Image

import zoo
from tests.support import CLASSES, Brightest, patches, small_model, write_picture


def test_scores_match_a_count_by_hand_at_any_batch_size(run, dataset):
    model, counts = zoo.load(run), np.zeros((3, 3), int)
    for path in (dataset / "test" / "images").iterdir():
        truth = np.asarray(Image.open(dataset / "test" / "masks" / path.name))
        np.add.at(counts, (truth, model.predict(path, tile=32, precision="fp32").labels), 1)
    for batch_size in (1, 5):
        assert zoo.evaluate(model, dataset, tile=32, batch_size=batch_size).confusion == counts.tolist()


def test_the_boundary_score_counts_pixels_near_an_edge_across_blocks(run, tmp_path):
    image, truth = patches(40, 300, side=17)
    truth[:5] = 255
    write_picture(tmp_path / "test" / "images" / "a.png", image)
    write_picture(tmp_path / "test" / "masks" / "a.png", truth)
    (tmp_path / "dataset.yaml").write_text("classes: [red, green, blue]\nignore: 255")
    predicted, counts = zoo.load(run).predict(image, precision="fp32").labels, np.zeros((3, 3), int)
    for y, x in np.argwhere(truth != 255):
        counts[truth[y, x], predicted[y, x]] += (truth[y - 3 : y + 4, max(x - 3, 0) : x + 4] != truth[y, x]).any()
    scores = zoo.evaluate(run, tmp_path, device="cpu")
    assert scores.boundary_confusion == counts.tolist()
    ious = counts.diagonal() / (counts.sum(axis=0) + counts.sum(axis=1) - counts.diagonal())
    assert scores.boundary_miou == pytest.approx(100 * ious.mean())


def test_validation_in_training_scores_as_evaluate_does(run, dataset):
    assert zoo.evaluate(run, dataset, split="val").headline() == pytest.approx(
        zoo.load(run).info.scores["val"], abs=0.02
    )


def test_classes_match_by_name(run, dataset, tmp_path):
    description = tmp_path / "other.yaml"
    description.write_text("classes: [{name: blue, value: 2}, {name: red, value: 0}, {name: green, value: 1}]")
    assert zoo.evaluate(run, dataset, description).classes == zoo.evaluate(run, dataset).classes
    description.write_text("classes: [a, b, c]")
    with pytest.raises(zoo.ZooError, match="has the classes a, b, c, and the model red"):
        zoo.evaluate(run, dataset, description)


def test_a_missing_split_is_named(run, dataset, tmp_path):
    copy = shutil.copytree(dataset, tmp_path / "copy", ignore=shutil.ignore_patterns("test"))
    with pytest.raises(zoo.ZooError, match=r"no 'test' split \(it has: train, val\)"):
        zoo.evaluate(run, copy)


def test_values_may_share_a_class_and_a_predicted_class_may_be_left_out(tmp_path):
    image, predicted = patches()
    truth = np.random.default_rng(0).choice(np.uint8([1, 2, 7]), predicted.shape)
    write_picture(tmp_path / "test" / "images" / "a.png", image)
    write_picture(tmp_path / "test" / "masks" / "a.png", truth)
    classes = "[{name: red, value: 1}, {name: green, value: 2, other_values: [7]}]"
    (tmp_path / "dataset.yaml").write_text(f"classes: {classes}\nignore_predicted: blue")
    model = small_model(classes=CLASSES)
    model.coarse_logits = Brightest(model.stride).coarse_logits
    predicted = model.predict(image, precision="fp32").labels
    assert (predicted == 2).any()
    is_green, says_green = (truth > 1)[predicted != 2], (predicted == 1)[predicted != 2]
    expected = 100 * (is_green & says_green).sum() / (is_green | says_green).sum()
    assert zoo.evaluate(model, tmp_path).classes["green"].iou == pytest.approx(expected)
