"""Scenes that come as one file per band, or as the variables of one file."""

import json
import shutil

import numpy as np
import pytest
import rasterio.shutil
from rasterio import Affine

from tests.support import UTM, Brightest, patches, write_picture, write_raster
from zoo import ZooError, ZooWarning
from zoo.geo.gdal import open_dataset
from zoo.geo.rasters import open_raster
from zoo.geo.scene import Scene
from zoo.geo.sources import copy_suffix, find_scenes, source_files
from zoo.inference.scenes import open_for_model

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
    (folder / SAFE / "MTD_MSIL2A.xml").write_text(product_metadata())
    return folder / SAFE


def product_metadata(level="2A", baseline="05.10", offsets=(-1000,) * 13):
    """The elements of ESA's Product Specification that bear on scaling, in their places."""
    kind = "BOA" if level == "2A" else "RADIO"
    listed = "".join(f'<{kind}_ADD_OFFSET band_id="{i}">{value}</{kind}_ADD_OFFSET>' for i, value in enumerate(offsets))
    if level == "2A":
        values = """<QUANTIFICATION_VALUES_LIST>
            <BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>
            <AOT_QUANTIFICATION_VALUE unit="none">1000.0</AOT_QUANTIFICATION_VALUE>
            <WVP_QUANTIFICATION_VALUE unit="cm">1000.0</WVP_QUANTIFICATION_VALUE>
        </QUANTIFICATION_VALUES_LIST>"""
        values += listed and f"<BOA_ADD_OFFSET_VALUES_LIST>{listed}</BOA_ADD_OFFSET_VALUES_LIST>"
    else:
        values = '<QUANTIFICATION_VALUE unit="none">10000</QUANTIFICATION_VALUE>'
        values += listed and f"<Radiometric_Offset_List>{listed}</Radiometric_Offset_List>"
    return f"""<?xml version="1.0" encoding="UTF-8" standalone="no"?>
    <n1:Level-{level}_User_Product xmlns:n1="https://psd-14.sentinel2.eo.esa.int/PSD/User_Product_Level-{level}.xsd">
        <n1:General_Info>
            <Product_Info><PROCESSING_BASELINE>{baseline}</PROCESSING_BASELINE></Product_Info>
            <Product_Image_Characteristics>{values}</Product_Image_Characteristics>
        </n1:General_Info>
    </n1:Level-{level}_User_Product>"""


def landsat_metadata(suffix):
    """Two groups of a Collection 2 MTL file, with the sun 30° high."""
    rescaling = {f"REFLECTANCE_MULT_BAND_{number}": "2.0000E-05" for number in range(1, 10)}
    rescaling |= {f"REFLECTANCE_ADD_BAND_{number}": "-0.100000" for number in range(1, 10)}
    groups = {"IMAGE_ATTRIBUTES": {"SUN_ELEVATION": "30.00000000"}, "LEVEL1_RADIOMETRIC_RESCALING": rescaling}

    def spell(key, value):
        inner = value if isinstance(value, str) else "".join(spell(*item) for item in value.items())
        if suffix == "xml":
            return f"<{key}>{inner}</{key}>\n"
        return f"{key} = {inner}\r\n" if isinstance(value, str) else f"GROUP = {key}\r\n{inner}END_GROUP = {key}\r\n"

    return json.dumps({"LANDSAT_METADATA_FILE": groups}) if suffix == "json" else spell("LANDSAT_METADATA_FILE", groups)


def write_loose(folder, name, reflectance, added):
    for band, values in zip(("B04", "B03", "B02"), reflectance.transpose(2, 0, 1), strict=True):
        write_band(folder / name.format(band), np.uint16(values * 10_000 + added + 0.5))
    return find_scenes([folder])[0]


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


@pytest.mark.parametrize("level", ["1C", "2A"])
@pytest.mark.parametrize(("baseline", "offsets"), [("03.01", ()), ("04.00", (0, -500, -600, -700, *[0] * 9))])
def test_each_band_has_the_offset_that_the_metadata_gives_it(tmp_path, level, baseline, offsets):
    added = -np.array(offsets[3:0:-1] or 0) / 10_000
    scene = write_loose(tmp_path, "T11SMT_20200511T182919_{}.jp2", REFLECTANCE + added, 0)
    (tmp_path / f"MTD_MSIL{level}.xml").write_text(product_metadata(level, baseline, offsets))
    np.testing.assert_allclose(reflectance_of(scene), REFLECTANCE, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (product_metadata()[:-200], "is damaged"),
        (product_metadata(offsets=()), "has no valid BOA_ADD_OFFSET"),
        (product_metadata().replace(">10000<", ">0<"), "has no valid BOA_QUANTIFICATION_VALUE"),
    ],
    ids=["cut", "no offsets", "zero"],
)
def test_metadata_that_does_not_tell_the_scaling_is_refused(tmp_path, text, message):
    scene = write_loose(tmp_path, "{}.jp2", REFLECTANCE, 1000)
    (tmp_path / "MTD_MSIL2A.xml").write_text(text)
    with pytest.raises(ZooError, match=rf"MTD_MSIL2A\.xml: {message}"):
        Scene(scene)


def test_loose_files_whose_names_tell_their_offset(tmp_path):
    scene = write_loose(tmp_path / "esa", "T11SMT_20220125T182919_{}_10m.jp2", REFLECTANCE, 1000)
    np.testing.assert_allclose(reflectance_of(scene), REFLECTANCE, atol=1e-4)
    for number, values in zip((4, 3, 2), (RED, GREEN, BLUE), strict=True):
        name = f"LC08_L1TP_041036_20240511_20240512_02_T1_B{number}.TIF"
        write_band(tmp_path / "usgs" / name, np.uint16(values * 50_000 + 5000.5))
    np.testing.assert_allclose(reflectance_of(*find_scenes([tmp_path / "usgs"])), REFLECTANCE, atol=1e-4)


@pytest.mark.parametrize("name", ["{}.tif", "T11SMT_20240511T182919_{}_10m.tif", "T11SMT_20200511T182919_{}.jp2"])
def test_an_offset_that_nothing_tells_is_asked_for(tmp_path, name):
    def seen(scene, given=None, **info):
        with open_for_model(scene, Brightest(**info).info, None, given) as opened:
            return opened.read()[0].transpose(1, 2, 0)

    shifted, plain = (write_loose(tmp_path / str(added), name, REFLECTANCE, added) for added in (1000, 0))
    for info in ({}, {"value_range": [(0, 2500)] * 3}):
        with pytest.raises(ZooError, match=r"offset of 1,000.*MTD_MSIL2A\.xml.*--value-range"):
            seen(shifted, **info)
    np.testing.assert_allclose(seen(shifted, (1000, 4000)), REFLECTANCE / 0.3, atol=1e-3)
    np.testing.assert_allclose(seen(plain, value_range=[(0, 3000)] * 3), REFLECTANCE / 0.3, atol=1e-3)
    # A model that learned from these very files takes them as they are.
    np.testing.assert_allclose(seen(shifted, value_range=[(0, 4000)] * 3), (REFLECTANCE + 0.1) / 0.4, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "numbers", "scale", "offset", "suffix"),
    [
        ("LC09_L2SP_041036_20240511_20240512_02_T1_SR_B{}.TIF", (4, 3, 2), 2.75e-5, -0.2, "xml"),
        ("LT05_L2SP_041036_19990511_20200907_02_T1_SR_B{}.TIF", (3, 2, 1), 2.75e-5, -0.2, "txt"),
        # Level 1 takes its scaling from the metadata, over the sine of 30°.
        ("LC08_L1TP_041036_20240511_20240512_02_T1_B{}.TIF", (4, 3, 2), 4e-5, -0.2, "txt"),
        ("LC08_L1TP_041036_20240511_20240512_02_T1_B{}.TIF", (4, 3, 2), 4e-5, -0.2, "xml"),
        ("LC08_L1TP_041036_20240511_20240512_02_T1_B{}.TIF", (4, 3, 2), 4e-5, -0.2, "json"),
    ],
)
@pytest.mark.filterwarnings("error::zoo.ZooWarning")
def test_each_landsat_has_its_own_band_numbers(tmp_path, name, numbers, scale, offset, suffix):
    folder, product = tmp_path / "scene", name[:40]
    for number, values in zip((*numbers, 7), (RED, GREEN, BLUE, RED / 2), strict=True):
        write_band(folder / name.format(number), np.uint16((values - offset) / scale + 0.5))
    write_band(folder / f"{product}_QA_PIXEL.TIF", IMAGE[..., 0])
    write_picture(folder / f"{product}_thumb_small.jpeg", IMAGE)
    metadata = folder / f"{product}_MTL.{suffix}"
    metadata.write_text(landsat_metadata(suffix))
    for source in (folder, metadata, shutil.make_archive(tmp_path / product, "tar", folder)):
        (scene,) = find_scenes([source])
        assert scene.stem == product
        np.testing.assert_allclose(reflectance_of(scene), REFLECTANCE, atol=1e-4)


@pytest.mark.parametrize(
    "names", [("a_B04", "a_B03", "a_B02"), ("a/red", "a/green", "a/blue"), ("a.B4", "a.B3", "a.B2")]
)
@pytest.mark.filterwarnings("error::zoo.ZooWarning")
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


def test_an_archive_that_holds_no_one_scene_is_refused(tmp_path):
    for scene in ("a", "b"):
        write_loose(tmp_path / "two", scene + "_{}.tif", REFLECTANCE, 0)
    write_raster(tmp_path / "none" / "a.tif", IMAGE)
    (tmp_path / "damaged.zip").write_bytes(b"PK")
    for archive, message in [
        (shutil.make_archive(tmp_path / "two", "tar", tmp_path / "two"), r"two\.tar: holds several scenes"),
        (shutil.make_archive(tmp_path / "none", "zip", tmp_path / "none"), r"none\.zip: holds no scene.*/vsizip/"),
        (tmp_path / "damaged.zip", r"damaged\.zip: cannot be unpacked"),
    ]:
        with pytest.raises(ZooError, match=message):
            Scene(archive)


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


def test_steps_in_time_are_no_colours(tmp_path):
    with open_dataset(write_raster(tmp_path / "a.tif", np.float32(IMAGE)), "r+") as dataset:
        dataset.update_tags(1, NETCDF_DIM_time=0)
    with pytest.raises(ZooError, match=r"steps in time.*--bands"):
        Scene(tmp_path / "a.tif")
