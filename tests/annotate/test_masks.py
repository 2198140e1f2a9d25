import numpy as np
import pytest
import rasterio

import zoo
from tests.box_support import discs, write_box_dataset
from tests.support import UTM, Flood, boxes, read_labels, small_model
from zoo.annotate import box_masks
from zoo.annotate.labels import LabelLayer
from zoo.annotate.project import Project
from zoo.geo.georeference import Georeference
from zoo.metrics.clicks import iou

IMAGE, TRUTH, FOUND = discs()
BOXES, LABELS = np.array(FOUND)[:, :4], np.array(FOUND)[:, 4]


@pytest.fixture
def model():
    return small_model("boxgmm")


def test_boxes_of_any_label_become_masks(model):
    found = zoo.masks_from_boxes(IMAGE, BOXES.tolist(), np.array([0, 255, 700])[LABELS], model=model)
    assert set(np.unique(found)) == {0, 255, 700}
    assert min(iou(TRUTH == 1, found == 255), iou(TRUTH == 2, found == 700)) > 93


def test_a_scene_in_blocks_has_the_masks_of_the_whole(model, monkeypatch):
    whole = zoo.masks_from_boxes(IMAGE, BOXES, LABELS, model=model)
    monkeypatch.setattr(box_masks, "BLOCK_SIZE", 30)
    monkeypatch.setattr(box_masks, "BLOCK_MARGIN", 32)
    assert iou(whole > 0, zoo.masks_from_boxes(IMAGE, BOXES, LABELS, model=model) > 0) > 97


def test_no_box_gives_nothing_and_every_box_gives_something(model):
    assert not zoo.masks_from_boxes(IMAGE, [], [], model=model).any()
    with pytest.warns(zoo.ZooWarning, match="1 clipped at the edge; 1 dropped"):
        found = zoo.masks_from_boxes(IMAGE, [[-9, 0, 96, 96], [3, 3, 5, 4], [7, 7, 7, 9]], [1, 2, 3], model=model)
    assert set(np.unique(found)) - {0} == {1, 2}


@pytest.mark.parametrize(
    ("bounds", "labels", "message"),
    [
        ([[0, 0, 9]], [1], "Give N×4"),
        ([[0, 0, 9, 9]], [1, 2], "and N labels"),
        ([[0, 0, 9, np.nan]], [1], "finite"),
        ([[20, 20, 9, 9]], [1], "ends before it starts"),
        ([[0, 0, 9, 9]], [0], "from 1 up"),
        ([[0, 0, 9, 9]], ["car"], "no arrays of numbers"),
    ],
)
def test_bad_boxes_are_explained(bounds, labels, message):
    with pytest.raises(zoo.ZooError, match=message):
        zoo.masks_from_boxes(IMAGE, bounds, labels)


def test_the_command_writes_a_dataset_to_train_on_and_to_correct(cli, model, tmp_path):
    data, made = write_box_dataset(tmp_path / "data", "coco", (("train", 2), ("val", 1))), tmp_path / "made"
    command = "masks", "--data", data, "-o", made, "--model", zoo.save(model, tmp_path / "model")
    assert "3 image(s), 12 box(es)" in cli(*command).out
    assert {path.name for path in made.glob("previews/*")} == {"train_0.jpg", "train_1.jpg", "val_0.jpg"}
    module, labels = read_labels(made)
    assert module.classes == ["background", "pond", "red roof"]
    assert [sample.id for sample in module.samples["val"]] == ["val_0"]
    assert (labels["val_0"] == TRUTH).mean() > 0.98
    with rasterio.open(made / "masks" / "val_0.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), labels["val_0"])
        assert raster.transform == UTM["transform"]
        place = Georeference.from_dataset(raster)

    with Project(made, [made], {}) as project:
        drawn = LabelLayer(project.label_path(project.images[2]), place, dict(enumerate(module.classes)))
        drawn.save(drawn.painted(next(region.polygon for region in drawn.regions if region.value == 1), 2, "clicks"))
    assert (read_labels(made)[1]["val_0"] == 2).sum() > (labels["val_0"] == 2).sum()
    assert "is not empty" in cli(*command, status=1).err


def test_a_bad_file_leaves_no_folder(cli, model, tmp_path):
    data = write_box_dataset(tmp_path / "data")
    (data / "val" / "boxes" / "1.xml").write_text("<annotation>")
    saved = zoo.save(model, tmp_path / "model")
    assert "1.xml: is damaged" in cli("masks", "--data", data, "-o", tmp_path / "made", "--model", saved, status=1).err
    assert {path.name for path in tmp_path.iterdir()} == {"data", "model"}


@pytest.mark.parametrize("block", [768, 30])
def test_a_click_model_takes_each_box_as_a_prompt(block, monkeypatch):
    monkeypatch.setattr(box_masks, "BLOCK_SIZE", block)
    turned = [(90, 10), (135, 55), (90, 100), (45, 55)]
    found = zoo.masks_from_boxes(boxes(), [[(8, 18), (52, 18), (52, 62), (8, 62)], turned], [7, 300], model=Flood())
    np.testing.assert_array_equal(found, 7 * (boxes()[..., 0] == 220) + 300 * (boxes()[..., 2] == 220))


def test_the_default_model_outlines_discs():
    found = zoo.masks_from_boxes(IMAGE, BOXES, LABELS)
    assert min(iou(TRUTH == 1, found == 1), iou(TRUTH == 2, found == 2)) > 85  # filled boxes have 78
