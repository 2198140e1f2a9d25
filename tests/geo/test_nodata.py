"""Collars and fill values that a file does not tag."""

import numpy as np
import pytest
from rasterio.windows import Window

from tests.support import UTM, Brightest, patches, write_picture, write_raster
from zoo import ZooWarning
from zoo.geo.rasters import iter_windows
from zoo.geo.scene import Scene

IMAGE, LABELS = patches(120, 150)
ROWS, COLUMNS = np.indices(LABELS.shape)
TURNED = np.abs(ROWS - 60) + np.abs(COLUMNS - 75) > 90


def filled(where, value, dtype="uint8"):
    image = IMAGE.astype(dtype)
    image[where] = value
    return image


@pytest.mark.parametrize(
    ("value", "dtype"),
    [(0, "uint8"), (255, "uint8"), (0, "uint16"), (65_535, "uint16"), (-9999, "int16"), (-3.4e38, "float32")],
)
@pytest.mark.parametrize("collar", [TURNED, COLUMNS < 30, (ROWS % 118 < 2) | (COLUMNS % 148 < 2)])
@pytest.mark.filterwarnings("ignore:.*are taken as 0..1")
def test_untagged_fill_is_no_data_and_is_announced(tmp_path, value, dtype, collar):
    tagged = write_raster(tmp_path / "tagged.tif", filled(collar, value, dtype), nodata=value, **UTM)
    with pytest.warns(ZooWarning) as caught:
        found = Brightest().predict(write_raster(tmp_path / "a.tif", filled(collar, value, dtype), **UTM))
    assert sum("--nodata none" in str(warning.message) for warning in caught) == 1
    assert np.array_equal(found.labels, np.where(collar, 255, LABELS))
    np.testing.assert_allclose(found.probabilities, Brightest().predict(tagged).probabilities, atol=1e-6)


@pytest.mark.filterwarnings("error::zoo.ZooWarning")
def test_the_user_can_say_otherwise(tmp_path):
    image = filled(TURNED, 0)
    image[50:60, 50:60] = 7
    path = write_raster(tmp_path / "a.tif", image, **UTM)
    assert (Brightest().predict(path, nodata="none").labels != 255).all()
    assert np.array_equal(Brightest().predict(path, nodata=7).labels == 255, (image == 7).all(axis=2))
    tagged = write_raster(tmp_path / "b.tif", image, nodata=0, **UTM)
    assert (Brightest().predict(tagged, nodata="none").labels != 255).all()


@pytest.mark.parametrize("value", [0, 255])
def test_ponds_and_roofs_of_the_collars_own_value_stay_data(value):
    image = filled(TURNED, value)
    image[40:80, 50:100] = image[:15, 65:85] = value
    with Scene(image, nodata="auto") as scene:
        assert np.array_equal(scene.read()[1], ~TURNED)


def test_dark_water_and_a_white_roof_in_a_corner_are_no_collar():
    water, roof = IMAGE.copy(), filled((ROWS < 30) & (COLUMNS < 40), 255)
    water[:, :60] = (COLUMNS[:, :60, None] // 4 - 6).clip(0)
    for image in (water, np.uint16(water), np.float32(water / 255), roof, filled(COLUMNS < 60, (2, 5, 9)), 0 * IMAGE):
        with Scene(image, nodata="auto") as scene:
            assert scene.read()[1].all()


def test_a_collar_that_jpeg_has_blurred(tmp_path):
    with Scene(write_picture(tmp_path / "a.jpg", filled(TURNED, 0), quality=90), nodata="auto") as scene:
        valid = scene.read()[1]
    assert valid[~TURNED].all()
    assert valid[TURNED].mean() < 0.2


@pytest.mark.parametrize("seed", range(8))
def test_any_window_in_any_order_sees_the_same_collar(tmp_path, seed, monkeypatch):
    monkeypatch.setattr("zoo.geo.nodata.STRIP_SIZE", 16)
    rng = np.random.default_rng(seed)
    angle, reach = rng.uniform(0, np.pi), rng.uniform(25, 45, 2)
    along = (ROWS - 60) * np.cos(angle) + (COLUMNS - 75) * np.sin(angle)
    across = (ROWS - 60) * np.sin(angle) - (COLUMNS - 75) * np.cos(angle)
    collar = (np.abs(along) > reach[0]) | (np.abs(across) > reach[1])
    image = filled(collar, 0)
    image[55:65, 70:80] = 0
    path = write_raster(tmp_path / "a.tif", image, tiled=bool(seed % 2), blockxsize=16, blockysize=16)
    with Scene(path, nodata="auto") as scene:
        for window in rng.permutation(list(iter_windows(*scene.shape, 37))):
            assert np.array_equal(scene.valid(window), ~collar[window.toslices()])
        scene.restrict(Window(30, 30, 90, 60))
        assert np.array_equal(scene.read(step=15)[1], ~collar[37:90:15, 37:120:15])


def test_a_fill_value_is_found_wherever_it_lies():
    image = IMAGE.astype(np.float32)
    image[70, 80, 1] = -9999
    with pytest.warns(ZooWarning, match="the fill value -9999"):
        labels = Brightest().predict(image, value_range=(0, 255)).labels
    assert np.argwhere(labels == 255).tolist() == [[70, 80]]
