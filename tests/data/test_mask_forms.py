"""Masks that are not one band of class ids."""

import numpy as np
import pytest
from PIL import Image

import zoo
from tests.label_support import CLASSES, TRUTH, write, write_image
from tests.support import read_labels, write_picture, write_raster

COLORS = np.uint8([(0, 0, 0), (0, 160, 30), (250, 40, 0)])


@pytest.fixture
def root(tmp_path):
    write_image(tmp_path / "images" / "a.tif")
    return tmp_path


def spread(count):
    """Labels that have each of `count` classes."""
    return np.uint8((np.indices(TRUTH.shape)[1] // 8 + TRUTH) % count)


@pytest.mark.parametrize(("count", "level"), [(2, 1), (3, 1), (4, 1), (5, 1), (4, 255), (6, 255), (3, np.float32(1))])
@pytest.mark.parametrize("has_background", [True, False])
@pytest.mark.parametrize("is_described", [True, False])
def test_one_hot_masks(root, count, level, has_background, is_described):
    classes = count + (not has_background)
    bands = np.eye(classes, dtype=np.uint8)[spread(classes)][..., -count:] * level
    write_raster(root / "masks" / "a.tif", bands)
    if is_described:
        write(root / "dataset.yaml", f"classes: {['background', *'abcdef'][:classes]}")
    module, labels = read_labels(root)
    assert len(module.classes) == classes
    assert np.array_equal(labels["a"], spread(classes))


def test_bands_name_their_classes_and_other_stacks_are_refused(root):
    write_raster(root / "masks" / "a.tif", np.eye(3, dtype=np.uint8)[TRUTH][..., 1:], descriptions=CLASSES[1:])
    module, labels = read_labels(root)
    assert module.classes == CLASSES
    assert np.array_equal(labels["a"], TRUTH)
    write_raster(root / "masks" / "a.tif", np.dstack([TRUTH] * 5))
    with pytest.raises(zoo.ZooError, match="has 5 bands, and is not one-hot"):
        read_labels(root)


@pytest.mark.parametrize("description", ["name: x", "classes: [background, roof]"])
@pytest.mark.parametrize("color", [(0, 0, 0), (255, 255, 255), (255, 0, 0), (0,), (255,)])
def test_objects_of_one_colour_on_transparency(root, color, description):
    alpha = np.uint8(TRUTH > 0) * 255
    write_picture(root / "masks" / "a.png", np.dstack([*(np.full_like(alpha, level) for level in color), alpha]))
    write(root / "dataset.yaml", description)
    assert np.array_equal(read_labels(root)[1]["a"], TRUTH > 0)


def test_black_and_red_objects_on_transparency(root):
    write_picture(root / "masks" / "a.png", np.uint8([(0, 0, 0, 0), (0, 0, 0, 255), (200, 0, 0, 255)])[TRUTH])
    assert np.array_equal(read_labels(root)[1]["a"], TRUTH)
    assert np.array_equal(read_labels(root, outside="unlabelled")[1]["a"], TRUTH - np.uint8(1))


def write_palette(path, labels, **options):
    picture = Image.fromarray(labels)
    picture.putpalette(COLORS.tobytes())
    path.parent.mkdir(exist_ok=True)
    picture.save(path, **options)


def test_a_palettes_transparent_entry_is_a_class(root):
    write_palette(root / "masks" / "a.png", TRUTH, transparency=0)
    assert np.array_equal(read_labels(root)[1]["a"], TRUTH)


def test_float_masks(root):
    write_raster(root / "masks" / "a.tif", np.float32(TRUTH > 0) * 0.99999, nodata=0)
    assert np.array_equal(read_labels(root)[1]["a"], TRUTH > 0)
    write_raster(root / "masks" / "a.tif", np.float32(TRUTH > 0) * 0.7 + 0.1)
    assert np.array_equal(read_labels(root, stray="snap")[1]["a"], TRUTH > 0)


@pytest.mark.parametrize("rgb", [np.dstack([TRUTH] * 3), COLORS[TRUTH]], ids=["grey", "colour"])
def test_a_class_that_the_palette_files_lack(root, rgb):
    for name in "bc":
        write_image(root / "images" / f"{name}.tif")
    write_palette(root / "masks" / "a.png", TRUTH % 2)
    write_picture(root / "masks" / "b.png", rgb)
    write_picture(root / "masks" / "c.png", TRUTH)
    assert np.array_equal([*read_labels(root)[1].values()], [TRUTH % 2, TRUTH, TRUTH])


def test_values_and_colours_with_nothing_to_tie_them_are_refused(root):
    write_image(root / "images" / "b.tif")
    write_picture(root / "masks" / "a.png", COLORS[TRUTH])
    write_picture(root / "masks" / "b.png", TRUTH)
    with pytest.raises(zoo.ZooError, match="no palette ties them"):
        read_labels(root)


def test_small_objects_outlive_jpeg(tmp_path):
    truth = np.zeros((128, 128), np.uint8)
    truth[:, 67:] = 1
    for top in range(5, 120, 23):
        truth[top : top + 9, 21:34] = 2
    write_picture(tmp_path / "images" / "a.png", COLORS[truth])
    write_picture(tmp_path / "masks" / "a.jpg", COLORS[truth], quality=80)
    module, labels = read_labels(tmp_path, stray="snap")
    assert len(module.classes) == 3
    assert (labels["a"] == truth)[truth == 2].mean() > 0.85


@pytest.mark.parametrize("file", ["a_{}.png", "{}-a.png", "a_{}_mask.jpg", "{}/a.png", "a/{}.png"])
def test_a_file_for_each_class(root, file):
    write_image(root / "images" / "a_2.tif")
    for index, name in enumerate(CLASSES[1:], 1):
        write_picture(root / "masks" / file.format(name), np.uint8(index == TRUTH) * 255)
    write_picture(root / "masks" / file.replace("a", "a_2", 1).format("pool"), np.uint8(TRUTH == 1) * 255)
    module, labels = read_labels(root)
    assert module.classes == CLASSES
    assert np.array_equal([labels["a"], labels["a_2"]], [TRUTH, TRUTH % 2])


def test_files_for_classes_that_overlap_or_hold_several(root):
    write_picture(root / "masks" / "a_pool.png", np.uint8(TRUTH > 0))
    write_picture(root / "masks" / "a_roof.png", np.uint8(TRUTH == 2))
    with pytest.warns(zoo.ZooWarning, match="several classes"):
        assert np.array_equal(read_labels(root)[1]["a"], TRUTH)
    write_picture(root / "masks" / "a_pool.png", TRUTH)
    with pytest.raises(zoo.ZooError, match=r"a_pool\.png: is named as the mask of one class"):
        read_labels(root)
