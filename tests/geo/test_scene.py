"""The imagery that users bring."""

import numpy as np
import pytest
import rasterio.shutil
from PIL import Image

from tests.support import UTM, Brightest, patches, write_picture, write_raster
from zoo import ZooError, ZooWarning
from zoo.geo.scene import Scene
from zoo.inference.scenes import open_for_model

IMAGE = patches(48, 80)[0]
NIR = np.random.default_rng(0).integers(0, 220, (48, 80), dtype=np.uint8)


def read(image, **options):
    """H×W×C values on the 0..255 scale, and where they are valid."""
    with Scene(image, **options) as scene:
        pixels, valid = scene.read()
    return pixels.transpose(1, 2, 0) * 255, valid


def assert_reads_as(image, expected, tolerance=0.01, **options):
    pixels, valid = read(image, **options)
    assert valid.all()
    np.testing.assert_allclose(pixels, expected, atol=tolerance)


@pytest.mark.parametrize(
    ("dtype", "full"),
    [("uint16", 2047), ("uint16", 4095), ("int16", 10_000), ("uint16", 65_535), ("float32", 1), ("float64", 255)],
)
def test_any_bit_depth_reads_alike(tmp_path, dtype, full):
    assert_reads_as(write_raster(tmp_path / "a.tif", (IMAGE / 255 * full).astype(dtype)), IMAGE, 0.2)


@pytest.mark.parametrize("convert", [lambda x: x * 0.3 / 255, lambda x: x * 11.0, lambda x: x / 8 - 30])
def test_dim_reflectance_and_decibels_are_stretched(convert):
    pixels, _ = read(convert(IMAGE.astype(np.float32)))
    assert np.abs(pixels - IMAGE).max() < 22


def test_scaling_is_one_for_the_whole_scene():
    image = np.full((600, 600, 3), 3000, np.uint16)
    image[:300] = 300
    with Scene(image) as scene:
        dark, bright = (scene.read(rasterio.windows.Window(0, top, 64, 64))[0].mean() for top in (0, 400))
    assert bright / dark == pytest.approx(10)


@pytest.mark.parametrize(
    "labelling",
    [
        {"descriptions": ["Near-Infrared", "Band 2 (Blue)", "green", "RED"]},
        {"colorinterp": ["undefined", "blue", "green", "red"], "photometric": "minisblack"},
    ],
)
@pytest.mark.filterwarnings("error")
def test_bands_are_found_by_description_or_interpretation(tmp_path, labelling):
    assert_reads_as(write_raster(tmp_path / "a.tif", np.dstack([NIR, IMAGE[..., ::-1]]), **labelling), IMAGE)


SENTINEL_2 = [*(f"B{number}" for number in range(1, 9)), "B8A", "B9", "B11", "B12"]


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (SENTINEL_2, [4, 3, 2, 8]),
        ([f"B{number}" for number in range(1, 13)], [4, 3, 2, 8]),
        (["B02", "B03", "B04", "B08"], [3, 2, 1, 4]),
        ([f"SR_B{number}" for number in range(1, 8)], [4, 3, 2]),
        (["coastal_blue", "blue", "green_i", "green", "yellow", "red", "rededge", "nir"], [6, 4, 2, 8]),
        (["Coastal Blue", "Blue", "Green I", "Green II", "Yellow", "Red", "Red-Edge", "NIR"], [6, 4, 2, 8]),
        ([f"BAND_{letters}" for letters in ("C", "B", "G", "Y", "R", "RE", "N", "N2")], [5, 3, 2, 7]),
        (["Near-IR2", "Near-IR1", "Red Edge", "Red", "Yellow", "Green", "Blue", "Coastal"], [4, 6, 7, 2]),
    ],
)
@pytest.mark.filterwarnings("error::zoo.ZooWarning")
def test_bands_are_known_by_their_publishers_names(tmp_path, names, numbers):
    path = write_raster(tmp_path / "a.tif", np.ones((8, 8, len(names)), np.uint16), descriptions=names)
    with Scene(path, ["red", "green", "blue", "nir"][: len(numbers)]) as scene:
        assert scene.bands == numbers


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([None] * 4, "does not say which bands.*--bands.*3,2,1.*5,3,2"),
        (["Band 1", "Band 2", "Band 3", "Band 4"], "does not say which bands"),
        (["B1", "B2", "B3", "B4"], "does not say which bands"),
        (["B1", "B2", "B3", "B4", "B5", "B7"], "does not say which bands"),
        (["B8", "B4", "B3"], "nir, red, green, and no blue"),
        (["blue", "green_i", "red", "nir"], "no green,"),
    ],
)
def test_bands_that_may_be_others_are_refused_until_they_are_given(tmp_path, names, message):
    bands = np.dstack([IMAGE[..., ::-1], *[NIR] * (len(names) - 3)]).astype(np.uint16)
    path = write_raster(tmp_path / "a.tif", bands, descriptions=names)
    with pytest.raises(ZooError, match=rf"a\.tif: .*{message}"):
        read(path)
    assert_reads_as(path, IMAGE, bands=[3, 2, 1])


@pytest.mark.parametrize(
    ("names", "wanted"),
    [
        ([None] * 4, ["red", "green", "blue", "band4"]),
        ([None] * 4, ["blue", "green", "red", "nir"]),
        (["B1", "B2", "B3", "B4"], ["b1", "blue", "green", "red"]),
        (["B2", "B3", "B4", "B8"], ["blue", "green", "red", "b8"]),
        (["BAND_B", "BAND_G", "BAND_R", "BAND_N"], ["band b", "band g", "band r", "band n"]),
        (["blue", "green_i", "green", "red"], ["blue", "band2", "green", "red"]),
        (["blue", "green_i", "green", "red", "nir"], ["red", "green", "blue", "band4", "band5"]),
    ],
)
def test_a_model_takes_the_files_that_it_was_trained_on(tmp_path, names, wanted):
    path = write_raster(tmp_path / "a.tif", np.full((8, 8, len(names)), 900, np.uint16), descriptions=names)
    info = Brightest(bands=wanted, value_range=[(0, 3000)] * len(names)).info
    with open_for_model(path, info, None, None) as scene:
        assert scene.bands == list(range(1, len(names) + 1))


def test_a_model_of_8_bit_files_does_not_take_unnamed_deeper_ones_in_its_order():
    info = Brightest(bands=["red", "green", "blue", "nir"]).info
    with pytest.raises(ZooError, match="does not say which bands are red, green, blue, nir"):
        open_for_model(np.dstack([IMAGE, NIR]).astype(np.uint16), info, None, None)


@pytest.mark.parametrize("count", [1, 3, 4, 13, 60])
@pytest.mark.parametrize("bands", [None, [1, 1, 1]])
def test_an_array_with_its_bands_first_is_refused(count, bands):
    with pytest.raises(ZooError, match="bands first"):
        read(np.ones((count, 48, 80), np.uint8), bands=bands)


def test_unnamed_8_bit_bands_are_guessed_aloud_or_given(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.dstack([IMAGE[..., ::-1], NIR, NIR]), photometric="minisblack")
    with pytest.warns(ZooWarning, match="a.tif.*guessing 1,2,3.*--bands"):
        read(path)
    assert_reads_as(path, IMAGE, bands=[3, 2, 1])
    for bands in ([1, 2], [0, 1, 2], [1, 2, 6]):
        with pytest.raises(ZooError, match="3 numbers from 1 to 5"):
            read(path, bands=bands)


def test_near_infrared_tagged_as_alpha_is_a_band(tmp_path):
    path = write_raster(tmp_path / "naip.tif", np.dstack([IMAGE, NIR]), photometric="rgb", alpha="yes")
    assert not NIR.all()
    assert_reads_as(path, IMAGE)
    assert_reads_as(path, np.dstack([IMAGE, NIR]), wanted=["red", "green", "blue", "nir"])


def _hole(value, dtype):
    image = IMAGE.astype(dtype)
    image[:10] = value
    return image


OPAQUE = np.repeat(np.arange(48)[:, None] >= 10, 80, axis=1)
RGBA = np.dstack([IMAGE, OPAQUE * np.uint8(255)])


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_raster(path, RGBA, photometric="rgb", alpha="yes"),
        lambda path: write_picture(path.with_suffix(".png"), RGBA),
        lambda path: write_raster(path, IMAGE, mask=OPAQUE),
        lambda path: write_raster(path, _hole(0, "uint8"), nodata=0),
        lambda path: write_raster(path, _hole(65_535, "uint16"), nodata=65_535),
        lambda path: write_raster(path, _hole(-3.4e38, "float32"), nodata=-3.4e38),
        lambda path: write_raster(path, _hole(np.nan, "float32")),
        lambda path: np.ma.masked_equal(_hole(0, "uint8"), 0),
    ],
    ids=["alpha", "png", "internal mask", "zero", "65535", "float marker", "nan", "masked array"],
)
def test_no_data_is_marked_and_left_out_of_the_scaling(tmp_path, write):
    pixels, valid = read(write(tmp_path / "a.tif"))
    assert np.array_equal(valid, OPAQUE)
    np.testing.assert_allclose(pixels[10:], IMAGE[10:], atol=0.01)


def test_one_black_band_is_not_nodata(tmp_path):
    image = IMAGE * np.uint8([1, 1, 0])
    assert_reads_as(write_raster(tmp_path / "a.tif", image, nodata=0), image)


@pytest.mark.parametrize(
    ("mode", "name"),
    [("L", "a.png"), ("1", "a.png"), ("P", "a.png"), ("P", "a.tif"), ("CMYK", "a.jpg"), ("CMYK", "a.tif")],
)
@pytest.mark.filterwarnings("ignore:.*grey picture")
def test_pictures_read_as_a_viewer_shows_them(tmp_path, mode, name):
    Image.fromarray(IMAGE).convert(mode).save(tmp_path / name)
    assert_reads_as(tmp_path / name, np.asarray(Image.open(tmp_path / name).convert("RGB")), 1.01)


def test_exif_rotation(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # show it turned clockwise
    path = write_picture(tmp_path / "a.jpg", IMAGE, exif=exif)
    assert_reads_as(path, np.rot90(np.asarray(Image.open(path)), -1))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("é [1] (x).TIF", {"driver": "GTiff"}),
        ("a.tiff", {"driver": "COG"}),
        ("a.vrt", {"driver": "VRT"}),
        ("a.jp2", {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}),
    ],
)
def test_formats_and_names(tmp_path, name, options):
    rasterio.shutil.copy(write_raster(tmp_path / "source.tif", IMAGE, **UTM), tmp_path / name, **options)
    assert_reads_as(tmp_path / name, IMAGE)


@pytest.mark.parametrize("name", ["cut.tif", "cut.png", "cut.jpg"])
def test_a_truncated_file_is_refused(tmp_path, name):
    path = write_picture(tmp_path / name, IMAGE)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ZooError, match=f"{name}.*truncated"):
        read(path)


def test_other_refusals(tmp_path):
    (tmp_path / "text.tif").write_text("hello")
    for image, message in [
        (write_raster(tmp_path / "slc.tif", NIR.astype(np.complex64)), "slc.tif.*complex.*amplitude"),
        (write_raster(tmp_path / "two.tif", IMAGE[..., :2]), "two.tif: has 2 band"),
        (tmp_path / "text.tif", "text.tif: cannot be read"),
        (tmp_path / "none.tif", "none.tif: no such file"),
        (IMAGE[None], "H×W×C"),
    ]:
        with pytest.raises(ZooError, match=message):
            read(image)
