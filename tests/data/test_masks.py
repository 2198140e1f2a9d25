"""The masks that users bring, with no description."""

import numpy as np
import pytest
from PIL import Image
from rasterio import Affine, warp

import zoo
from tests.support import UTM, patches, read_labels, write_picture, write_raster

IMAGE, LABELS = patches(96, 96)
COLORS = np.array([(0, 0, 200), (0, 160, 30), (250, 40, 0)], np.uint8)


def write_palette(path, order=(0, 1, 2)):
    picture = Image.fromarray(np.array(order, np.uint8)[LABELS])
    picture.putpalette(COLORS[np.argsort(order)].tobytes())
    path.parent.mkdir(exist_ok=True)
    picture.save(path)


@pytest.fixture
def root(tmp_path):
    write_raster(tmp_path / "images" / "a.tif", IMAGE, **UTM)
    return tmp_path


FORMS = {
    "grey": lambda path: write_picture(path.with_suffix(".png"), LABELS),
    "grey as rgb": lambda path: write_picture(path.with_suffix(".png"), np.dstack([LABELS] * 3)),
    "rgb": lambda path: write_picture(path.with_suffix(".png"), COLORS[LABELS]),
    "rgba": lambda path: write_picture(path.with_suffix(".png"), np.dstack([COLORS[LABELS], LABELS | 255])),
    "palette": lambda path: write_palette(path.with_suffix(".png")),
    "shuffled": lambda path: write_palette(path.with_suffix(".png"), (2, 0, 1)),
    "tiff": lambda path: write_raster(path.with_suffix(".tif"), LABELS.astype(np.int32), **UTM),
    "float": lambda path: write_raster(path.with_suffix(".tif"), LABELS.astype(np.float32)),
}


@pytest.mark.parametrize(
    "forms",
    [
        *([form] for form in FORMS if form != "shuffled"),
        ["palette", "shuffled"],
        ["palette", "shuffled", "rgb"],
        ["grey", "palette", "rgb"],
        ["grey", "grey as rgb", "tiff"],
    ],
    ids="+".join,
)
def test_every_form_of_a_mask_gives_the_same_classes(tmp_path, forms):
    for form in forms:
        write_raster(tmp_path / "images" / f"{form}.tif", IMAGE, **UTM)
        FORMS[form](tmp_path / "masks" / form)
    module, labels = read_labels(tmp_path)
    assert len(module.classes) == 3
    assert all(np.array_equal(labels[form], LABELS) for form in forms)


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ([0, 255, 255], {}, [0, 1, 1]),
        ([0, 255, 255], {"nodata": 0}, [0, 1, 1]),
        ([0, 1, 255], {}, [0, 1, 255]),
        ([0, 128, 255], {}, [0, 1, 2]),
        ([30, 10, 20], {}, [2, 0, 1]),
        ([-1, 0, 1], {}, [255, 0, 1]),
        ([0, 1, 7], {"nodata": 0}, [255, 0, 1]),
        ([np.nan, 300, 1000], {}, [255, 0, 1]),
    ],
)
def test_values_are_mapped_in_order(root, values, options, expected):
    dtype = np.float32 if np.isnan(values).any() else np.int16
    write_raster(root / "masks" / "a.tif", np.array(values, dtype)[LABELS], **options)
    assert np.array_equal(read_labels(root)[1]["a"], np.array(expected)[LABELS])


def test_the_mapping_is_shown_and_zero_can_be_ignored(root):
    write_picture(root / "masks" / "a.png", np.uint8([0, 3, 7])[LABELS])
    assert "--ignore 0" in zoo.DataModule(root).summary()
    module, labels = read_labels(root, ignore=0)
    assert np.array_equal(labels["a"], np.array([255, 0, 1])[LABELS])
    assert ["1", "class_7", "7"] in [line.split()[:3] for line in module.summary().splitlines()]


@pytest.mark.parametrize("palette", [COLORS, np.uint8([0, 255, 255])], ids=["colour", "binary"])
@pytest.mark.parametrize("damage", ["jpeg", "anti-aliased"])
def test_blurred_masks_are_refused_until_snapped_or_ignored(root, palette, damage):
    truth = np.roll(LABELS, (3, 5), (0, 1))
    if damage == "jpeg":
        write_picture(root / "masks" / "a.jpg", palette[truth], quality=90)
    else:
        large = Image.fromarray(palette[truth].repeat(4, 0).repeat(4, 1))
        write_picture(root / "masks" / "a.png", np.asarray(large.resize((96, 96), Image.Resampling.BILINEAR)))
    expected = truth if palette.ndim == 2 else truth > 0
    with pytest.raises(zoo.ZooError, match=r"a\.(jpg|png): \d+ pixels have the (colour #|value )\w+.*--stray snap"):
        zoo.DataModule(root).summary()
    assert (read_labels(root, stray="snap")[1]["a"] == expected).mean() > 0.99
    ignored = read_labels(root, stray="ignore")[1]["a"]
    assert 255 in ignored
    assert (ignored == expected)[ignored != 255].all()


def test_a_stray_id_is_named(root):
    mask = LABELS.copy()
    mask[5, 5:8] = 77
    write_picture(root / "masks" / "a.png", mask)
    with pytest.raises(zoo.ZooError, match=r"a\.png: 3 pixels have the value 77"):
        read_labels(root)


def test_a_mask_on_another_grid_is_aligned_by_map_position(root):
    shifted = UTM["transform"] @ Affine.translation(16, 0) @ Affine.scale(4)
    write_raster(root / "masks" / "a.tif", LABELS[::4, 16::4], crs=UTM["crs"], transform=shifted)
    labels = read_labels(root)[1]["a"]
    assert np.array_equal(labels[:, 16:], LABELS[:, 16:])
    assert (labels[:, :16] == 255).all()


def test_a_mask_in_another_crs(root):
    place = {"src_transform": UTM["transform"], "src_crs": UTM["crs"], "dst_crs": "EPSG:4326"}
    warped, transform = warp.reproject(LABELS + 1, dst_resolution=5e-7, **place)
    write_raster(root / "masks" / "a.tif", warped[0], crs="EPSG:4326", transform=transform, nodata=0)
    assert np.array_equal(read_labels(root)[1]["a"], LABELS)


@pytest.mark.parametrize(
    ("mask", "place", "message"),
    [
        (LABELS, UTM | {"crs": "EPSG:32612"}, "does not overlap"),
        (LABELS[:50], {}, "is 96×50 pixels"),
        (LABELS / 3, {}, "holds fractions"),
        (LABELS * 0, {}, "1 class"),
    ],
)
def test_unusable_masks_are_refused(root, mask, place, message):
    write_raster(root / "masks" / "a.tif", mask, **place)
    with pytest.raises(zoo.ZooError, match=f"masks.*{message}"):
        zoo.DataModule(root).summary()


def test_an_image_a_few_pixels_off_can_be_resized(root):
    write_picture(root / "masks" / "a.png", np.asarray(Image.fromarray(LABELS).resize((99, 93), 0)))
    (root / "dataset.yaml").write_text("resize_images: true")
    chip = zoo.DataModule(root).chips("train")[0]
    assert (chip["image"].argmax(dim=0) == chip["mask"]).float().mean() > 0.98


def test_pixels_with_no_data_have_no_label(root):
    write_raster(root / "images" / "a.tif", IMAGE * (LABELS > 0)[..., None], nodata=0)
    write_picture(root / "masks" / "a.png", LABELS)
    assert np.array_equal(read_labels(root)[1]["a"] == 255, LABELS == 0)
