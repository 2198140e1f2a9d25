"""Outlines and boxes in the pixels of an image, as labelling tools write them."""

import base64
import io

import numpy as np
import pytest
import shapely
from PIL import Image
from pycocotools import mask as coco_masks

import zoo
from tests.label_support import (
    CLASSES,
    HEIGHT,
    SHAPES,
    TRUTH,
    WIDTH,
    X,
    Y,
    coco,
    cvat,
    inside,
    labelme,
    runs,
    write,
    write_image,
    yolo,
)
from tests.support import read_labels
from zoo.data.labels.formats.base import polygonize_rle


def plain_rle(shape):
    return {"size": [HEIGHT, WIDTH], "counts": runs(inside(shape).T)}


def compressed_rle(mask):
    encoded = coco_masks.encode(np.asfortranarray(mask, np.uint8))
    return {"size": encoded["size"], "counts": encoded["counts"].decode()}


FILES = {
    "coco": ("annotations/all.json", coco("a")),
    "coco with no boxes": ("labels/all.json", coco("a", bbox=[])),
    "rle": ("annotations/all.json", coco("a", plain_rle)),
    "compressed crowds": ("all.json", coco("a", lambda shape: compressed_rle(inside(shape)), iscrowd=1)),
    "yolo": ("labels/a.txt", yolo()),
    "labelme": ("labels/a.json", labelme()),
    "cvat": ("annotations.xml", cvat("a")),
}


@pytest.fixture
def root(tmp_path):
    write_image(tmp_path / "images" / "a.tif")
    write(tmp_path / "data.yaml", "names: [pool, red roof]")
    return tmp_path


def is_boxed(module):
    return "boxes" in module.chips("train")[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("kind", FILES)
def test_each_format_gives_the_mask(root, kind, encoding):
    write(root / FILES[kind][0], FILES[kind][1], encoding)
    module, labels = read_labels(root)
    assert module.classes == CLASSES
    assert np.array_equal(labels["a"], TRUTH)
    assert not is_boxed(module)


@pytest.mark.parametrize("seed", range(4))
def test_random_compressed_masks_decode_as_they_were(root, seed):
    mask = np.random.default_rng(seed).random((HEIGHT // 4, WIDTH // 4)).repeat(4, 0).repeat(4, 1) < 0.25 * (seed + 1)
    content = coco("a", lambda _: compressed_rle(mask))
    write(root / "all.json", content | {"annotations": content["annotations"][:1]})
    assert np.array_equal(read_labels(root)[1]["a"], mask)


def test_runs_longer_than_a_block_are_whole():
    outline = polygonize_rle([2500 + 10, 2 * 2500, 5], 2500, 4)
    assert shapely.union_all(outline).equals(
        shapely.box(0, 1, 2500, 4) - shapely.box(0, 1, 10, 2) - shapely.box(10, 3, 2500, 4)
    )


def test_a_saved_description_keeps_its_reading(root):
    write(root / "labels" / "all.json", coco("a"))
    saved = write(root / "saved.yaml", zoo.DataModule(root).description.to_yaml())
    assert not is_boxed(zoo.DataModule(root, saved))
    assert is_boxed(zoo.DataModule(root, saved, as_boxes=True))


def test_boxes_that_are_written_as_outlines_stay_boxes(root):
    write(root / "all.json", coco("a", lambda shape: [shapely.get_coordinates(shape.envelope).ravel().tolist()]))
    assert is_boxed(zoo.DataModule(root))


def test_a_box_among_outlines_is_ignored(root):
    write(root / "labels" / "a.txt", yolo() + "0 0.75 0.25 0.125 0.25")
    with pytest.warns(zoo.ZooWarning, match="a box and no outline"):
        labels = read_labels(root)[1]["a"]
    assert np.array_equal(labels, np.where(inside(shapely.box(44, 6, 52, 18)), 255, TRUTH))


PATCH = np.tri(6, 8, dtype=bool)
PATCH_IN_PLACE = np.pad(PATCH, ((5, HEIGHT - 11), (44, WIDTH - 52)))
DISC = np.hypot(X - 50, Y - 10) < 5.2
BOX = inside(shapely.box(44, 6, 52, 18))


def patch_png():
    buffer = io.BytesIO()
    Image.fromarray(PATCH).save(buffer, "PNG")
    return base64.b64encode(buffer.getvalue()).decode()


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ({"shape_type": "rectangle", "points": [[52, 18], [44, 6]]}, BOX),
        ({"shape_type": "circle", "points": [[50, 10], [55.2, 10]]}, DISC),
        ({"shape_type": "point", "points": [[50, 10]]}, DISC),
        ({"shape_type": "mask", "points": [[44, 5], [51, 10]], "mask": patch_png()}, PATCH_IN_PLACE),
        ('<box label="pool" xtl="42" ytl="8" xbr="54" ybr="16" rotation="90"/>', BOX),
        ('<ellipse label="pool" cx="50" cy="10" rx="5.2" ry="5.2"/>', DISC),
        ('<points label="pool" points="50,10"/><tag label="sunny"/>', DISC),
        (f'<mask label="pool" rle="{str(runs(PATCH))[1:-1]}" left="44" top="5" width="8" height="6"/>', PATCH_IN_PLACE),
    ],
)
def test_the_other_shapes_of_labelme_and_cvat(root, shape, expected):
    if isinstance(shape, str):
        write(root / "annotations.xml", cvat("a", shape))
    else:
        write(root / "a.json", labelme({"label": "pool", **shape}))
    assert np.array_equal(read_labels(root, line_width=10.4 * 0.3)[1]["a"], TRUTH + expected)


ROWS = [(name, *map(int, shape.bounds)) for name, shape in SHAPES.items()]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("image_path,xmin,ymin,xmax,ymax,label", "a.tif,{x0},{y0},{x1},{y1},{name}"),
        ("filename,width,height,class,xmin,ymin,xmax,ymax", "C:\\x\\a.tif,64,48,{name},{x0},{y0},{x1},{y1}"),
        ("My boxes\n\nImage ID;X min;Y min;X max;Y max;Class", "a;{x0},0;{y0},0;{x1},0;{y1},0;{name}"),
        ("label_name,bbox_x,bbox_y,bbox_width,bbox_height,image_name", "{name},{x0},{y0},{width},{height},a.tif"),
        ("", "images/a.tif,{x0},{y0},{x1},{y1},{name}"),
    ],
)
def test_boxes_as_csv(root, header, row):
    lines = [row.format(name=n, x0=a, y0=b, x1=c, y1=d, width=c - a, height=d - b) for n, a, b, c, d in ROWS]
    write(root / "annotations.csv", "\n".join([header, *lines]), "utf-8-sig")
    write(root / "weather.csv", "day,rain\n1,0")
    write(root / "dataset.yaml", "splits: {}")
    module = zoo.DataModule(root)
    corners, labels = module.chips("train").boxes[0]
    boxes = [(module.classes[n], *box.min(axis=0), *box.max(axis=0)) for box, n in zip(corners, labels, strict=True)]
    assert sorted(boxes) == ROWS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", coco("a", lambda _: {"size": [10**6, 10**6], "counts": [0, 10**12]}), "does not fit its image"),
        ("a.json", coco("a", lambda _: {"size": [HEIGHT, WIDTH], "counts": [0, 10**6]}), "runs do not fit"),
        ("a.json", coco("a", lambda _: [[1, 1, 9, 2, 5, float("nan")]]), "where numbers belong"),
        ("a.json", coco("a", lambda _: [[1, 1, 9, 2, 5]]), "no whole COCO"),
        ("a.json", labelme({"label": "x", "shape_type": "cube", "points": []}), "shape 3 is a 'cube'"),
        ("a.json", labelme({"label": "x"}), "'points' is missing"),
        ("a.json", labelme() | {"imageWidth": 99}, "is for 99×48"),
        ("a.json", labelme({"label": "x", "shape_type": "line", "points": [[1, 1], [9, 9]]}), "--line-width"),
        ("a.xml", cvat("a", '<cuboid label="x"/>'), "<cuboid> of a.tif is not read"),
        ("a.csv", "image,a,b\na.tif,1,2", "no columns of boxes"),
        ("a.csv", "image,xmin,ymin,xmax,ymax\na.tif,1,2,3,x", "line 2 has .* where numbers belong"),
        ("a.csv", 'image,xmin,ymin,xmax,ymax\na.tif,1,2,3,"1,234"', "decimals or thousands"),
    ],
)
def test_a_bad_file_is_refused_by_name(root, name, content, message):
    write(root / "labels" / name, content)
    with pytest.raises(zoo.ZooError, match=f"{name}.*{message}"):
        read_labels(root)
