import json

import numpy as np
import pytest
import shapely.affinity

import zoo
from tests.box_support import NAMES, coco, discs, voc, write_box_dataset, write_boxes, yolo
from tests.support import REAL_DATA, UTM, needs_real_data, on_map, write_picture, write_polygons, write_raster
from zoo.data.reader import SampleReader
from zoo.data.samples import find_samples
from zoo.tasks.supervision.boxes import unpack_boxes

KINDS = ["coco", "voc", "yolo", "dota", "geojson"]


def read(root, **settings):
    """The module, and each training image's boxes as sorted (x0, y0, x1, y1, label)."""
    (root / "dataset.yaml").exists() or (root / "dataset.yaml").write_text("splits: {}")
    module = zoo.DataModule(root, **settings)
    found = module.chips("train").boxes.values()
    rows = [np.column_stack([own.corners.min(axis=1), own.corners.max(axis=1), own.labels]) for own in found]
    return module, [sorted(map(tuple, own.tolist())) for own in rows]


def with_text(root, name, text):
    write_raster(root / "images" / "a.tif", discs()[0], **UTM)
    (root / "boxes").mkdir()
    (root / "boxes" / name).write_text(text)
    return root


@pytest.mark.parametrize(
    ("kind", "encoding"), [*((k, e) for k in KINDS[:4] for e in ("utf-8-sig", "utf-16")), (KINDS[4], "")]
)
def test_each_format_gives_the_same_boxes(kind, encoding, tmp_path):
    module, found = read(write_box_dataset(tmp_path, kind, encoding=encoding))
    assert module.classes == ["background", *NAMES]
    assert found == [sorted(discs(number)[2]) for number in range(6)]


@pytest.mark.parametrize("kind", KINDS)
def test_boxes_off_the_edge_or_with_no_area_are_counted_and_an_image_may_have_none(kind, tmp_path):
    odd = [(80, 10, 110, 30, 1), (10, 10, 30, 30, 2), (100, 10, 120, 30, 1)]
    odd += [] if kind == "geojson" else [(40, 40, 40, 60, 1)]
    for name in "ab":
        write_raster(tmp_path / "images" / f"{name}.tif", discs()[0], **UTM)
    write_boxes(tmp_path, kind, {"a": odd, "b": []})
    module, found = read(tmp_path)
    assert found == [[(10, 10, 30, 30, 2), (80, 10, 96, 30, 1)], []]
    assert f"2 train; 1 clipped at the edge; {len(odd) - 2} dropped" in module.summary()


@pytest.mark.parametrize(
    ("kind", "images", "boxes"),
    [
        ("voc", "JPEGImages", "Annotations"),
        ("voc", "", ""),
        ("yolo", "images/train", "labels/train"),
        ("dota", "train/images", "train/labelTxt"),
        ("coco", "train", "train"),
        ("coco", "images", "labels"),
        ("coco", "images", "annotations"),
    ],
)
def test_the_layouts_of_detection_tools(kind, images, boxes, tmp_path):
    write_raster(tmp_path / images / "a.tif", discs()[0])
    write_boxes(tmp_path, kind, {"a": discs()[2]}, folder=boxes)
    assert read(tmp_path)[1] == [sorted(discs()[2])]


@pytest.mark.parametrize(
    ("file", "text", "classes"),
    [
        ("data.yaml", "names: {0: no, 1: yes}", ["no", "yes"]),
        ("dataset.yaml", "train: images\nnames: [a, b]", ["a", "b"]),
        ("dataset.yaml", "classes: [b, a]", ["b", "a"]),
        ("notes.md", "", ["class_0", "class_1"]),
    ],
)
def test_yolos_numbers_find_their_names(file, text, classes, tmp_path):
    (with_text(tmp_path, "a.txt", yolo(discs()[2], 96)) / file).write_text(text)
    module = zoo.DataModule(tmp_path)
    assert module.classes == ["background", *classes]
    assert module.chips("train").counts.all(axis=1).any()


@pytest.mark.parametrize("kind", ["dota", "yolo", "geojson"])
def test_an_oriented_box_keeps_its_angle(kind, tmp_path):
    shape = shapely.affinity.rotate(shapely.box(20, 35, 80, 55), 30)
    points = np.array(shape.exterior.coords[:4]).ravel()
    text = " ".join(map(str, [*points, "ship", 1] if kind == "dota" else [0, *points / 96]))
    with_text(tmp_path, "a.txt", text)
    if kind == "geojson":
        (tmp_path / "boxes" / "a.txt").unlink()
        write_polygons(tmp_path / "boxes" / "a.geojson", [on_map(shape)])
    (corners,) = read(tmp_path)[0].chips("train").boxes[0].corners
    assert shapely.Polygon(corners).hausdorff_distance(shape) < 0.02


def test_a_crowd_is_ignored(tmp_path):
    content = json.loads(coco({"a": [(0, 0, 20, 20, 1), (30, 30, 50, 50, 1)]}, 96))
    content["annotations"][0]["iscrowd"] = 1
    content["annotations"][1]["iscrowd"] = "0"
    module, found = read(with_text(tmp_path, "all.json", json.dumps(content)))
    assert found == [[(30, 30, 50, 50, 1)]]
    assert int((~module.chips("train")[0]["valid"]).sum()) == 400


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "0 0.5 0.5 0.2 0.2\n0 40 40 10 10", "line 2 is neither YOLO nor DOTA"),
        ("a.txt", "0 0,5 0,5 0,2 0,2", "line 1 is neither"),
        ("a.txt", "1 1 9 1 9 9 1 x ship 0", "line 1 has .* where numbers belong"),
        ("a.txt", "", "holds no box"),
        ("a.xml", "<annotation><object>", "is damaged"),
        ("a.xml", "", "is damaged"),
        ("a.xml", "<annotations/>", "Pascal VOC has <annotation>"),
        ("a.xml", "<annotation><object><name>x</name></object></annotation>", "<bndbox> of object 1"),
        ("a.xml", voc(discs()[2], 200), "is for 200×200 pixels"),
        ("a.xml", voc([(200, 0, 220, 20, 1), (300, 0, 320, 20, 1)], 96), "none of its boxes"),
        ("a.json", coco({"b": []}, 96), "lists none of the images"),
        ("a.json", coco({"a": discs()[2]}, 96)[:-9], "is damaged"),
        ("a.json", coco({"a": discs()[2]}, 96).replace("bbox", "box"), "'bbox' is missing"),
    ],
)
def test_a_bad_file_is_refused_by_name(name, text, message, tmp_path):
    with pytest.raises(zoo.ZooError, match=f"boxes.*{message}"):
        read(with_text(tmp_path, name, text))


@pytest.mark.parametrize("augment", [{}, {"rotate": 1.0, "zoom": [0.7, 1.5]}])
def test_boxes_follow_crops_flips_and_turns(augment, tmp_path):
    image = np.zeros((96, 96, 3), np.uint8)
    image[10:30, 20:70, 0] = image[50:90, 5:25, 1] = 255
    write_raster(tmp_path / "images" / "a.tif", image)
    write_boxes(tmp_path, "voc", {"a": [(20, 10, 70, 30, 1), (5, 50, 25, 90, 2)]})
    module = read(tmp_path, crop_size=64, batch_size=40, epoch_size=40, augment=augment)[0]
    (batch,) = module.train_dataloader()
    for image, valid, boxes in zip(batch["image"].numpy(), batch["valid"].numpy(), unpack_boxes(batch, 3), strict=True):
        filled = boxes.filled((64, 64), 0)
        for band in (0, 1):
            assert (filled[valid & (image[band] > 0.51)] == band + 1).all()
            assert (filled[valid & (image[band] < 0.2)] != band + 1).all()


def test_training_batches_carry_no_mask_and_nothing_that_depends_on_one(tmp_path):
    image, round_labels, found = discs()
    square_labels = np.zeros_like(round_labels)
    for x0, y0, x1, y1, label in found:
        square_labels[y0:y1, x0:x1] = label
    batches = []
    for name, labels in (("round", round_labels), ("square", square_labels)):
        write_picture(tmp_path / name / "images" / "a.png", image)
        write_picture(tmp_path / name / "masks" / "a.png", labels)
        (tmp_path / name / "dataset.yaml").write_text("classes: [background, a, b]")
        module = zoo.DataModule(tmp_path / name, as_boxes=True, crop_size=48, balance=0.8, augment={"rotate": 0.5})
        batches.append([*module.train_dataloader(), *module.val_dataloader()])
    for one, other in zip(*batches, strict=True):
        assert set(one) == {"image", "boxes", "labels", "valid"}
        assert all(one[key].equal(other[key]) for key in one)


@needs_real_data
@pytest.mark.parametrize("kind", ["voc", "coco", "yolo"])
def test_real_files_give_all_their_boxes(kind):
    folder = REAL_DATA / "files" / kind
    texts = [path.read_text() for path in folder.iterdir() if path.suffix in (".xml", ".json", ".txt")]
    expected = sum(text.count({"voc": "<object>", "coco": '"bbox"', "yolo": "0."}[kind]) for text in texts)
    description, count = zoo.DataModule(folder, as_boxes=True).description, 0
    for sample in find_samples(folder, description):
        with SampleReader(sample, description) as pair:
            count += len(pair.boxes.labels)
    assert count == expected // (4 if kind == "yolo" else 1)
