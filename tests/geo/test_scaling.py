"""Scale and offset tags, clouds, and bands of several types."""

import tracemalloc

import numpy as np
import pytest
from rasterio.windows import Window
from scipy import ndimage

from tests.support import UTM, Brightest, patches, write_raster
from zoo import ZooError, ZooWarning
from zoo.geo.gdal import open_dataset
from zoo.geo.scene import Scene
from zoo.geo.sources import find_scenes
from zoo.inference.scenes import open_for_model

REFLECTANCE = np.random.default_rng(0).triangular(0.03, 0.17, 0.235, (100, 100, 3))
PLAIN, SENTINEL_2, LANDSAT = (1e-4, 0), (1e-4, -0.1), (2.75e-5, -0.2)


def write_stored(path, reflectance, tags, tagged=True):
    write_raster(path, np.uint16((reflectance - tags[1]) / tags[0] + 0.5), **UTM)
    if tagged:
        with open_dataset(path, "r+") as dataset:
            dataset.scales, dataset.offsets = [tags[0]] * 3, [tags[1]] * 3
    return path


def model_input(image, given=None, **info):
    with open_for_model(image, Brightest(**info).info, None, given) as scene:
        return scene.read()[0].transpose(1, 2, 0)


@pytest.mark.parametrize("tags", [PLAIN, SENTINEL_2, LANDSAT])
def test_a_tagged_file_reads_as_the_same_reflectance_stored_plainly(tmp_path, tags):
    path = write_stored(tmp_path / "a.tif", REFLECTANCE, tags)
    np.testing.assert_allclose(model_input(path), REFLECTANCE * 0.8 / np.percentile(REFLECTANCE, 99), atol=1e-3)
    stored = np.uint16((REFLECTANCE - tags[1]) / tags[0] + 0.5)
    np.testing.assert_allclose(model_input(path, (0, 20_000)), stored / 20_000, atol=1e-6)


@pytest.mark.parametrize("tags", [None, PLAIN, SENTINEL_2, LANDSAT])
@pytest.mark.parametrize(
    ("trained_range", "trained_tags"), [((0, 4000), (1, 0)), ((1000, 5000), SENTINEL_2), ((7273, 21_818), LANDSAT)]
)
@pytest.mark.filterwarnings("error::zoo.ZooWarning")
def test_a_models_range_means_the_same_reflectance_in_any_file(tmp_path, tags, trained_range, trained_tags):
    path = write_stored(tmp_path / "a.tif", REFLECTANCE, tags or PLAIN, tagged=bool(tags))
    found = model_input(path, value_range=[trained_range] * 3, scale_offset=[trained_tags] * 3)
    np.testing.assert_allclose(found, REFLECTANCE / 0.4, atol=1e-3)


def test_a_landsat_models_range_fits_files_that_lost_their_tags(tmp_path):
    path = write_stored(tmp_path / "a.tif", REFLECTANCE, LANDSAT, tagged=False)
    found = model_input(path, scale_offset=[LANDSAT] * 3, value_range=[(7273, 21_818)] * 3)
    np.testing.assert_allclose(found, REFLECTANCE / 0.4, atol=1e-3)


@pytest.mark.parametrize("brightness", [0.4, 1, 1.3])
@pytest.mark.parametrize("tags", [SENTINEL_2, LANDSAT])
def test_a_models_range_with_no_tags_fits_the_files_it_came_from(tmp_path, tags, brightness):
    def stored(reflectance):
        return (reflectance - tags[1]) / tags[0]

    high = np.percentile(stored(np.multiply.outer([0.4, 1, 1.3], REFLECTANCE)), 99) / 0.8
    with pytest.warns(ZooWarning, match="has an offset"):
        found = model_input(
            write_stored(tmp_path / "a.tif", REFLECTANCE * brightness, tags), value_range=[(0, high)] * 3
        )
    np.testing.assert_allclose(found, stored(REFLECTANCE * brightness) / high, atol=1e-3)


@pytest.mark.parametrize(("odd", "unit", "trained"), [(65_535, 5000, (0, 65_535)), (-9999, 1, (-9999, 2500))])
@pytest.mark.filterwarnings("ignore:.*the fill value")
def test_a_models_range_with_no_tags_holds_though_glint_or_fill_had_set_it(odd, unit, trained):
    image = np.float32(REFLECTANCE * unit)
    image[40:60, 40:60] = odd
    expected = (image[:40] - trained[0]) / (trained[1] - trained[0])
    np.testing.assert_allclose(model_input(image, value_range=[trained] * 3)[:40], expected, atol=1e-5)


@pytest.mark.parametrize("high", [2780, 0.278])
@pytest.mark.parametrize("tags", [SENTINEL_2, LANDSAT])
def test_a_models_range_with_no_tags_is_converted_for_files_that_it_would_overexpose(tmp_path, tags, high):
    with pytest.warns(ZooWarning, match="has an offset"):
        found = model_input(write_stored(tmp_path / "a.tif", REFLECTANCE, tags), value_range=[(0, high)] * 3)
    np.testing.assert_allclose(found, REFLECTANCE / 0.278, atol=1e-3)


@pytest.mark.parametrize("unit", [1, 2200, 10_000])
@pytest.mark.parametrize(("side", "blur", "level"), [(20, 0, 0.9), (40, 0, 0.7), (30, 3, 0.9), (40, 2, 1.2)])
def test_clouds_do_not_darken_the_rest(unit, side, blur, level):
    cover = np.zeros((100, 100, 1))
    cover[30 : 30 + side, 30 : 30 + side] = 1
    cover = ndimage.gaussian_filter(cover, (blur, blur, 0))
    cloudy = np.float32(unit * (REFLECTANCE * (1 - cover) + level * cover))
    if unit == 2200 and blur:
        cloudy = cloudy.clip(0, 1500)  # an 11-bit sensor saturates
    with Scene(cloudy) as scene:
        assert scene.value_range[0][1] == pytest.approx(unit * np.percentile(REFLECTANCE, 99) / 0.8, rel=0.1)


def test_a_speck_of_data_is_found_window_by_window(tmp_path):
    profile = {"width": 9000, "height": 4200, "count": 1, "dtype": "uint16", "tiled": True, "sparse_ok": True}
    with open_dataset(tmp_path / "a.tif", "w", driver="GTiff", nodata=0, **profile) as dataset:
        dataset.write(np.full((1, 8, 8), 400, np.uint16), window=Window(150, 150, 8, 8))
    tracemalloc.start()
    with Scene(tmp_path / "a.tif", None) as scene:
        assert scene.value_range == [(0, 500)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 9000 * 4200 / 2


def test_an_island_is_no_cloud():
    sea = np.full((100, 100, 3), 300, np.uint16)
    sea[:12] = 10_000 * REFLECTANCE[:12]
    with Scene(sea) as scene:
        assert scene.value_range[0][1] == pytest.approx(np.percentile(sea, 99) / 0.8, rel=1e-3)


def test_each_band_of_a_mixed_file_is_scaled_by_its_own_type(tmp_path):
    image, heights = patches(100, 100)[0] // 2, np.float32(REFLECTANCE[..., 0] * 100)
    for name, band in zip(("red", "green", "blue", "nir"), [*image.transpose(2, 0, 1), heights], strict=True):
        write_raster(tmp_path / f"a_{name}.tif", band, **UTM)
    with Scene(*find_scenes([tmp_path]), ["red", "green", "blue", "nir"]) as scene:
        pixels = scene.read()[0].transpose(1, 2, 0)
    np.testing.assert_allclose(pixels, np.dstack([image / 255, heights * 0.8 / np.percentile(heights, 99)]), atol=1e-4)


def test_colours_in_different_units_keep_their_balance(tmp_path):
    colors = REFLECTANCE * [1, 0.7, 0.5]
    write_raster(tmp_path / "a_B04.tif", np.float32(colors[..., 0]), **UTM)
    write_raster(tmp_path / "a_B03.tif", np.uint16(colors[..., 1] * 10_000), **UTM)
    write_raster(tmp_path / "a_B02.tif", np.int16(colors[..., 2] * 10_000), **UTM)
    np.testing.assert_allclose(
        model_input(*find_scenes([tmp_path])), colors * 0.8 / np.percentile(colors, 99), atol=1e-3
    )


def test_a_scale_of_0_is_none_and_a_negative_one_is_refused(tmp_path):
    path = write_stored(tmp_path / "a.tif", REFLECTANCE, PLAIN, tagged=False)
    expected = model_input(path)
    with open_dataset(path, "r+") as dataset:
        dataset.scales = [0] * 3
    assert np.array_equal(model_input(path), expected)
    with open_dataset(path, "r+") as dataset:
        dataset.scales = [-1] * 3
    with pytest.raises(ZooError, match=r"a\.tif: band 1 has a negative scale"):
        model_input(path)
