import json

import numpy as np
import pytest
import shapely
from rasterio.windows import Window
from scipy import ndimage

import zoo
from tests.support import UTM, on_map, write_picture, write_polygons, write_raster
from zoo.data.labels.objects import ObjectRasterizer, Objects
from zoo.geo.rasters import iter_windows

BOXES = [(8, 8, 28, 24), (28, 8, 48, 24), (10, 40, 30, 60)]  # the first two touch
CENTRES = [((x0 + x1) // 2, (y0 + y1) // 2) for x0, y0, x1, y1 in BOXES]
PICTURE = np.full((64, 64, 3), 90, np.uint8)


def read_mask(root, **settings):
    data = zoo.DataModule(root, objects=True, **settings)
    return data.chips("train")[0]


def write_layer(root, shapes):
    write_raster(root / "train/images/a.tif", PICTURE, **UTM)
    write_polygons(root / "train/labels/a.gpkg", [on_map(shape) for shape in shapes])
    (root / "dataset.yaml").write_text("splits: {}")


def write_text_labels(root, name, text):
    write_picture(root / "train/images/a.png", PICTURE)
    (root / "train/labels").mkdir()
    (root / "train/labels" / name).write_text(text)
    (root / "dataset.yaml").write_text("splits: {}")


def labelme(shape_type, points):
    shapes = [{"label": "car", "shape_type": shape_type, "points": own} for own in points]
    return json.dumps({"imagePath": "a.png", "imageWidth": 64, "imageHeight": 64, "shapes": shapes})


WRITERS = {
    "plain boxes": lambda root: write_text_labels(root, "a.txt", "\n".join(" ".join(map(str, b)) for b in BOXES)),
    "rectangles": lambda root: write_text_labels(root, "a.json", labelme("rectangle", [[b[:2], b[2:]] for b in BOXES])),
    "rectangles in a GIS": lambda root: write_layer(root, [shapely.box(*box) for box in BOXES]),
    "points": lambda root: write_text_labels(root, "a.json", labelme("point", [[centre] for centre in CENTRES])),
    "points in CSV": lambda root: write_text_labels(root, "a.csv", "x,y\n" + "\n".join(f"{x},{y}" for x, y in CENTRES)),
    "points in a GIS": lambda root: write_layer(root, shapely.points(CENTRES)),
}


@pytest.mark.filterwarnings("ignore:.*unknown pixel size")
@pytest.mark.parametrize("form", WRITERS)
def test_a_box_or_a_point_is_a_region_in_its_middle_within_an_unlabelled_ring(form, tmp_path):
    WRITERS[form](tmp_path)
    width = {"line_width": 16 * 0.3 if "GIS" in form else 16} if "points" in form else {}
    item = read_mask(tmp_path, **width)
    mask = item["mask"].numpy()
    regions, count = ndimage.label(mask == 1)
    middles = np.array(ndimage.center_of_mass(mask == 1, regions, range(1, count + 1)))[:, ::-1] + 0.5
    np.testing.assert_allclose(sorted(middles.tolist()), sorted(CENTRES), atol=0.3)
    assert (mask[42, 12], mask[60, 60]) == (255, 0)
    assert item["objects"].tolist() == [False, True]


def test_outlines_are_drawn_whole_and_parted_where_they_touch(tmp_path):
    triangles = [shapely.Polygon([(4, 4), (60, 4), (4, 60)]), shapely.Polygon([(60, 4), (60, 60), (4, 60)])]
    write_layer(tmp_path, triangles)
    mask = read_mask(tmp_path)["mask"].numpy()
    assert ndimage.label(mask == 1, np.ones((3, 3)))[1] == 2
    assert (mask > 0).sum() == 56**2
    assert (mask == 255).sum() <= 3 * 56


@pytest.mark.parametrize("seed", range(5))
def test_no_two_objects_join_and_windows_agree(seed):
    rng = np.random.default_rng(seed)
    corners = rng.uniform(-5, 90, (30, 2))
    boxes = shapely.box(*corners.T, *(corners + rng.uniform(6, 20, (30, 2))).T)
    draw = ObjectRasterizer(Objects(boxes, np.arange(1, 31), "boxes"), outside=0)
    whole = draw(Window(0, 0, 96, 96))
    regions, count = ndimage.label((whole > 0) & (whole < 255))
    assert all(len(np.unique(whole[regions == region])) == 1 for region in range(1, count + 1))
    for window in iter_windows(96, 96, 40):
        np.testing.assert_array_equal(draw(window), whole[window.toslices()])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "x,y\n20,20\n40,40", "Give their width in metres with --line-width"),
        ("a.csv", "x,y,width,height\n20,20,5,5", "has no columns of boxes"),
        ("a.txt", "20 20 5 5", "line 1 is no box"),
        ("a.txt", "", "holds no box"),
    ],
)
def test_labels_that_give_no_objects_are_refused(name, text, message, tmp_path):
    write_text_labels(tmp_path, name, text)
    with pytest.raises(zoo.ZooError, match=message):
        read_mask(tmp_path)
