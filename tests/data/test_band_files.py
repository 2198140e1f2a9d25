"""Scenes that come as one file per band, or as the variables of one file."""

import shutil

import numpy as np
import pytest
import rasterio.shutil
from rasterio import Affine

from tests.support import UTM, patches, write_picture, write_raster
from zoo import ZooError, ZooWarning
from zoo.data.imagery.rasters import open_raster
from zoo.data.imagery.scene import Scene
from zoo.data.imagery.sources import copy_suffix, find_scenes, source_files

IMAGE = patches(48, 60, side=12)[0]
REFLECTANCE = IMAGE / 255 * 0.3
RED, GREEN, BLUE = REFLECTANCE.transpose(2, 0, 1)
SAFE = "S2B_MSIL2A_20240511T182919_N0510_R027_T11SMT_20240511T221514.SAFE"


def write_band(path, values, coarser=1, **profile):
    transform = UTM["transform"] @ Affine.scale(coarser)
    return write_raster(path, values[::coarser, ::coarser], crs=UTM["crs"], transform=transform, **profile)


def write_safe(folder):
    granule = folder / SAFE / "GRANULE" / "L2A_T11SMT_A037503"
    for band, values, sizes in [
        ("B02", BLUE, (10, 20)),
        ("B03", GREEN, (10, 20)),
        ("B04", RED, (10, 20)),
        ("B8A", RED / 2, (20,)),
        ("B09", GREEN / 2, (60,)),
        ("SCL", RED, (20,)),
    ]:
        for metres in sizes:
            path = granule / "IMG_DATA" / f"R{metres}m" / f"T11SMT_20240511T182919_{band}_{metres}m.jp2"
            write_band(path, np.uint16(values * 10_000 + 1000.5), metres // 10)
        write_band(granule / "QI_DATA" / f"MSK_DETFOO_{band}.jp2", IMAGE[..., 0])
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{index}">-1000</BOA_ADD_OFFSET>' for index in range(13))
    (folder / SAFE / "MTD_MSIL2A.xml").write_text(
        '<root><AOT_QUANTIFICATION_VALUE unit="none">1000.0</AOT_QUANTIFICATION_VALUE>'
        f'<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>{offsets}</root>'
    )
    return folder / SAFE


def reflectance_of(image):
    """The H×W×3 colours of a scene, by GDAL's own rule for its tags."""
    with Scene(image) as scene, open_raster(image) as dataset:
        bands = [dataset.read(n) * dataset.scales[n - 1] + dataset.offsets[n - 1] for n in scene.bands]
        assert dataset.transform.almost_equals(UTM["transform"])
    return np.dstack(bands)


@pytest.mark.filterwarnings("error::zoo.ZooWarning")
def test_a_sentinel_2_product_is_one_scene_however_it_is_named(tmp_path):
    safe = write_safe(tmp_path / "products")
    archive = shutil.make_archive(tmp_path / safe.stem, "zip", safe.parent)
    finest = next(safe.rglob("R10m"))
    for inputs in ([safe], [safe.parent], [safe / "MTD_MSIL2A.xml"], [archive], [finest], finest.iterdir()):
        (scene,) = find_scenes(inputs)
        np.testing.assert_allclose(reflectance_of(scene), REFLECTANCE, atol=1e-4)
    with Scene(safe, None) as scene, open_raster(safe) as dataset:
        assert scene.band_names == ["blue", "green", "red", "nir08", "nir09"]
        assert np.array_equal(dataset.read(4)[1::2, 1::2], np.uint16(RED / 2 * 10_000 + 1000.5)[::2, ::2])
    assert (len(source_files(safe)), copy_suffix(safe)) == (6, ".vrt")


@pytest.mark.parametrize(
    ("name", "numbers", "scale", "offset"),
    [
        ("LC09_L2SP_041036_20240511_20240512_02_T1_SR_B{}.TIF", (4, 3, 2), 2.75e-5, -0.2),
        ("LT05_L2SP_041036_19990511_20200907_02_T1_SR_B{}.TIF", (3, 2, 1), 2.75e-5, -0.2),
        ("LC08_L1TP_041036_20240511_20240512_02_T1_B{}.TIF", (4, 3, 2), 2e-5, -0.1),
    ],
)
@pytest.mark.filterwarnings("error::zoo.ZooWarning")
def test_each_landsat_has_its_own_band_numbers(tmp_path, name, numbers, scale, offset):
    folder, product = tmp_path / "scene", name[:40]
    for number, values in zip((*numbers, 7), (RED, GREEN, BLUE, RED / 2), strict=True):
        write_band(folder / name.format(number), np.uint16((values - offset) / scale + 0.5))
    write_band(folder / f"{product}_QA_PIXEL.TIF", IMAGE[..., 0])
    write_picture(folder / f"{product}_thumb_small.jpeg", IMAGE)
    lines = [f"REFLECTANCE_MULT_BAND_{n} = 2.0000E-05\r\nREFLECTANCE_ADD_BAND_{n} = -0.100000\r\n" for n in range(10)]
    (folder / f"{product}_MTL.txt").write_text("".join(lines))
    for source in (folder, folder / f"{product}_MTL.txt", shutil.make_archive(tmp_path / product, "tar", folder)):
        (scene,) = find_scenes([source])
        assert scene.stem == product
        np.testing.assert_allclose(reflectance_of(scene), REFLECTANCE, atol=1e-4)


@pytest.mark.parametrize(
    "names", [("a_B04", "a_B03", "a_B02"), ("a/red", "a/green", "a/blue"), ("a.B4", "a.B3", "a.B2")]
)
@pytest.mark.filterwarnings("ignore:.*guessing 3,2,1")
def test_loose_band_files_are_joined_and_other_images_are_not(tmp_path, names):
    files = [write_band(tmp_path / f"{name}.tif", IMAGE[..., index]) for index, name in enumerate(names)]
    others = [write_picture(tmp_path / f"colour_B0{number}.png", IMAGE) for number in (2, 3, 4)]
    for number in (2, 3, 4):
        transform = UTM["transform"] @ Affine.translation(60 * number, 0)
        others.append(write_raster(tmp_path / f"grid_B{number}.tif", IMAGE[..., 0], transform=transform))
    scene, *rest = find_scenes([tmp_path])
    assert (scene.stem, rest, source_files(scene)) == ("a", others, sorted(files))
    assert np.array_equal(reflectance_of(scene), IMAGE)


def test_band_files_that_make_no_scene_are_refused(tmp_path):
    for band in ("B02", "B03", "B08"):
        write_band(tmp_path / "no red" / f"a_{band}.tif", IMAGE[..., 0])
        write_band(tmp_path / "cut" / f"a_{band}.tif", IMAGE[: 20 if band == "B08" else 48, :, 0])
    for folder, message in [("no red", "blue, green, nir, and no red"), ("cut", "a_B08.tif does not cover the ground")]:
        with pytest.raises(ZooError, match=message):
            Scene(*find_scenes([tmp_path / folder]))


def test_netcdf_variables_are_bands_and_one_can_be_named(tmp_path):
    path = tmp_path / "a.nc"
    rasterio.shutil.copy(write_raster(tmp_path / "a.tif", IMAGE, **UTM), path, driver="netCDF")
    assert np.array_equal(reflectance_of(path), IMAGE)
    (variable,) = find_scenes([f'NETCDF:"{path}":Band2'])
    with pytest.warns(ZooWarning, match="grey"):
        assert np.array_equal(reflectance_of(variable), IMAGE[..., [1, 1, 1]])
    assert (variable.stem, source_files(variable)) == ("a", [path])


def test_hdf5_variables(tmp_path):
    source = write_raster(tmp_path / "a.tif", IMAGE, **UTM)
    rasterio.shutil.copy(source, tmp_path / "a.nc", driver="netCDF", format="NC4")
    path = (tmp_path / "a.nc").rename(tmp_path / "a.h5")
    assert np.array_equal(reflectance_of(path), IMAGE)
    with open_raster(f'HDF5:"{path}"://Band1') as dataset:
        assert np.array_equal(dataset.read(1), IMAGE[::-1, :, 0])  # it is stored from the south


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning", "error::RuntimeWarning")
def test_a_truncated_netcdf_file_is_refused(tmp_path):
    path = tmp_path / "a.nc"
    rasterio.shutil.copy(write_raster(tmp_path / "a.tif", IMAGE, **UTM), path, driver="netCDF")
    path.write_bytes(path.read_bytes()[:-500])
    for image in (path, f'NETCDF:"{path}":Band3'):
        with pytest.raises(ZooError, match=r"a\.nc: is truncated"):
            Scene(image)


def test_the_sources_of_nested_vrts_and_of_archives_are_listed(tmp_path):
    source = write_raster(tmp_path / "in" / "a.tif", IMAGE, **UTM)
    inner, outer = tmp_path / "inner.vrt", tmp_path / "outer.vrt"
    rasterio.shutil.copy(source, inner, driver="VRT")
    outer.write_text(inner.read_text().replace("in/a.tif", "inner.vrt"))
    assert source_files(outer) == [source, inner, outer]
    shutil.make_archive(tmp_path / "all", "zip", source.parent)
    (zipped,) = find_scenes([f"/vsizip/{tmp_path}/all.zip/a.tif"])
    assert source_files(zipped) == [tmp_path / "all.zip"]
    assert np.array_equal(reflectance_of(zipped), IMAGE)
    assert find_scenes([f"zip://{tmp_path}/all.zip!a.tif"]) == [zipped]
