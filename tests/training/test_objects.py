import html
import re
import shutil
from itertools import product

import lightning
import numpy as np
import pytest
import shapely
import torch
from scipy import ndimage

import zoo
from tests.support import STORED, UTM, small_model, write_picture, write_raster
from zoo.tasks.objects import MAX_DEPTH, ObjectDetections, object_regions, target_heat

RADIUS = 7
pytestmark = pytest.mark.filterwarnings("ignore:.*has no pixel size")


def discs(seed, size=96):
    """Returns a picture of chains of discs, which overlap too much to be parted at their necks, and their centres."""
    rng = np.random.default_rng(seed)
    centres = []
    for y in range(14, size - 8, 22):
        for start in range(12, size - 40, 48):
            x = start + rng.integers(6)
            centres += [(x + 11 * step, y + rng.integers(-2, 3)) for step in range(rng.integers(4))]
    rows, columns = np.indices((size, size)) + 0.5
    distances = np.min([np.hypot(columns - x, rows - y) for x, y in centres], axis=0)
    image = rng.normal(60, 6, (size, size, 3))
    image[..., 0] += (distances < RADIUS) * (170 - 12 * distances)
    return image.clip(0, 255).astype(np.uint8), np.array(centres)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("discs")
    for seed, split in enumerate(["train"] * 6 + ["val", "val", "test", "test"]):
        image, centres = discs(seed)
        write_picture(root / split / "images" / f"{seed}.png", image)
        (root / split / "boxes").mkdir(exist_ok=True)
        np.savetxt(root / split / "boxes" / f"{seed}.txt", np.hstack([centres - RADIUS, centres + RADIUS]), "%d")
    (root / "dataset.yaml").write_text("classes: [background, disc]\n")
    return root


@pytest.fixture(scope="module")
def counter(data, recipe, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "discs"
    zoo.fit(recipe, data, folder, **{"data.objects": True, "data.epoch_size": 200, "optimizer.lr": 0.02})
    return folder


def assert_finds(features, centres):
    found = shapely.get_coordinates(shapely.centroid(features.shapes))
    if features.crs:
        found = np.column_stack(~UTM["transform"] * tuple(found.T))
    assert len(found) == len(centres)
    assert np.linalg.norm(found[:, None] - centres, axis=2).min(axis=0).max() < 3


def test_a_head_learns_from_boxes_to_count_and_outline_what_a_rule_cannot_part(counter):
    image, centres = discs(50)
    features = zoo.extract("disc", image, model=counter)
    assert_finds(features, centres)
    assert np.median(shapely.area(features.shapes)) == pytest.approx(np.pi * RADIUS**2, rel=0.3)
    assert min(features.fields["confidence"]) >= zoo.load(counter).info.objects["disc"]
    assert len(zoo.extract("disc", image, model=counter, split=False)) < len(centres)
    assert len(zoo.extract("disc", image, model=counter, min_confidence=1)) < len(centres)


def test_a_stored_head_still_counts():
    image, centres = discs(50)
    assert_finds(zoo.extract("disc", image, model=STORED / "objects_1"), centres)


def test_an_object_on_the_seam_of_tiles_windows_or_files_comes_out_once(counter, tmp_path, monkeypatch):
    monkeypatch.setattr("zoo.analysis.class_raster.WINDOW_SIZE", 70)
    image, centres = discs(51, size=280)
    for name, left, right in (("west", 0, 122), ("east", 122, 280)):
        transform = UTM["transform"] * UTM["transform"].translation(left, 0)
        write_raster(tmp_path / "tiles" / f"{name}.tif", image[:, left:right], **UTM | {"transform": transform})
    assert_finds(zoo.extract("disc", tmp_path / "tiles", model=counter, mosaic=True, tile=96), centres)


@pytest.mark.slow
@pytest.mark.openvino
def test_the_head_is_exported_and_compiled_with_its_model(counter, cli, tmp_path):
    image, centres = discs(52)
    cli("export", "--model", counter, "-o", tmp_path / "discs.onnx")
    assert_finds(zoo.extract("disc", image, model=tmp_path / "discs.onnx"), centres)
    model = zoo.load(counter)
    assert_finds(zoo.extract("disc", image, model=model, tta=True), centres)
    assert model.predict(image).probabilities.shape == (2, 96, 96)


def test_the_report_and_the_evaluation_count_the_objects(counter, data):
    true = sum(len(discs(seed)[1]) for seed in (6, 7))
    page = html.unescape(re.sub(r"<[^>]+>", " ", (counter / "report.html").read_text(encoding="utf-8")))
    assert f"{true} objects counted where there are {true}" in page
    curves = torch.load(counter / "checkpoints" / "last.ckpt", weights_only=True)["callbacks"]["History"]
    best = zoo.load(counter).info.scores["val"]["object_f1/disc"]
    assert max(f1 for _, f1 in curves["val_overall"]) == pytest.approx(best, abs=0.01)
    scores = zoo.evaluate(counter, data)
    true = sum(len(discs(seed)[1]) for seed in (8, 9))
    assert (scores.total.true, scores.total.matched, scores.found_once) == (true, true, {"disc": 100})


def test_a_head_trains_under_the_users_trainer_and_opens_from_its_checkpoint(data, tmp_path):
    model = small_model(classes=["background", "disc"], objects=["disc"])
    before = model.object_head.classifier.weight.clone()
    trainer = lightning.Trainer(max_epochs=1, barebones=True)
    trainer.fit(model, zoo.DataModule(data, objects=True, batch_size=2, crop_size=64, epoch_size=4))
    assert not model.object_head.classifier.weight.equal(before)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert zoo.load(tmp_path / "last.ckpt").info.objects == model.info.objects != {}


@pytest.mark.usefixtures("no_report")
def test_a_student_learns_to_count_from_a_teacher_on_images_with_no_labels(counter, data, recipe, tmp_path):
    shutil.copytree(data, tmp_path / "data" / "labelled", ignore=shutil.ignore_patterns("test"))
    for seed in range(20, 26):
        write_picture(tmp_path / "data" / "plain" / f"{seed}.png", discs(seed)[0])
    folders = {"labelled": {"weight": 1e-9, "objects": True}, "plain": {"weight": 1}}
    settings = {"data.folders": folders, "data.epoch_size": 200, "optimizer.lr": 0.02}
    student = zoo.fit(recipe, tmp_path / "data", tmp_path / "run", teacher={"model": str(counter)}, **settings)
    image, centres = discs(50)
    assert_finds(zoo.extract("disc", image, model=student), centres)


def test_a_head_is_not_used_once_its_network_has_learned_without_it(counter, dataset, recipe, tmp_path):
    model = zoo.load(counter)
    batches = torch.utils.data.DataLoader([(torch.rand(3, 64, 64), torch.randint(2, (64, 64)))] * 2, batch_size=2)
    with pytest.warns(zoo.ZooWarning, match="mark no objects"):
        lightning.Trainer(max_epochs=1, barebones=True).fit(model, batches)
    assert model.info.objects == {}
    other = zoo.load(counter, classes=["background", "disc"])
    assert (other.object_head, other.info.objects) == (None, {})


def test_an_image_teaches_only_what_its_labels_know():
    masks = torch.zeros(2, 40, 40, dtype=torch.long)
    masks[:, 5:10, 5:10] = 1
    masks[:, 10:, :20] = 255
    masks[:, 30:, 30:] = 2  # either class
    sets = torch.tensor([[True, False], [False, True], [True, True]])
    regions, known = object_regions(masks, torch.tensor([[False, True], [False, False]]), sets, [1])
    assert regions.sum(dim=(1, 2, 3)).tolist() == [25, 0]
    rows, columns = [7, 12, 30, 2, 35], [7, 7, 7, 30, 35]  # the object, beside it, unlabelled, background, either
    assert known[:, 0, rows, columns].tolist() == [[True, True, False, True, True], [False, False, False, True, False]]


def test_the_threshold_makes_the_count_right():
    heat = torch.full((1, 1, 40, 40), 0.01)
    regions = torch.zeros(1, 1, 80, 80, dtype=torch.bool)
    for cell, confidence, is_true in ((4, 0.9, True), (12, 0.7, False), (20, 0.6, True), (28, 0.3, True)):
        heat[..., cell, cell] = confidence**2
        regions[..., 2 * cell : 2 * cell + 2, 2 * cell : 2 * cell + 2] = is_true
    detections = ObjectDetections(1)
    mapped = torch.nn.functional.interpolate((heat > 0.05).float(), scale_factor=2)
    detections.update(heat.logit(), mapped, regions, torch.ones_like(regions))
    assert detections.compute() == {0: (0.45, pytest.approx(200 / 3))}


def test_cars_are_not_counted_in_coarse_imagery(tmp_path):
    scene = write_picture(tmp_path / "scene.png", discs(0)[0])
    with pytest.raises(zoo.ZooError, match=r"1 m pixels.*too small to count.*0\.7 m or finer"):
        zoo.extract("vehicle", scene, model="world_fast", resolution=1)
    assert zoo.extract("vehicle", scene, model="world_fast", resolution=1, any_resolution=True).name == "vehicle"


@pytest.mark.parametrize("seed", range(5))
def test_the_target_heat_is_each_objects_depth_over_its_greatest(seed):
    rng = np.random.default_rng(seed)
    mask = np.zeros((96, 128), bool)
    for top, left in product(range(0, 96, 32), range(0, 128, 32)):
        height, width = rng.integers(2, 31, 2)
        mask[top + 1 : top + 1 + height, left + 1 : left + 1 + width] = True
    ids, count = ndimage.label(mask)
    depths = np.minimum(ndimage.distance_transform_edt(mask), MAX_DEPTH)
    expected = depths / np.append(1, ndimage.maximum(depths, ids, range(1, count + 1)))[ids]
    heat, weights = target_heat(torch.from_numpy(mask))
    np.testing.assert_allclose(heat, expected, atol=1e-6)
    assert (weights[~mask] == 1).all()
