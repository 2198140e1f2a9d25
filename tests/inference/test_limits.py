"""Scenes and infos at and past the limits, and pixel sizes far from a model's."""

import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from rasterio import Affine

from tests.support import UTM, Brightest, patches, write_picture, write_raster
from zoo import ZooError, ZooWarning
from zoo.evaluation.segmentation import build_predictor
from zoo.geo.gdal import open_dataset
from zoo.geo.scene import Scene
from zoo.inference import predictor
from zoo.inference.outputs import Outputs
from zoo.utils.info import ModelInfo


def test_a_header_that_claims_a_million_pixels_a_side_is_refused(tmp_path):
    path = write_picture(tmp_path / "a.png", patches()[0])
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", 10**6, 10**6)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    with pytest.raises(ZooError, match=r"a\.png: claims 1,000,000×1,000,000 pixels"):
        Brightest().predict(path, tmp_path / "map.tif")
    assert list(tmp_path.iterdir()) == [path]


def test_a_large_scene_shows_progress_before_any_work(tmp_path, capsys):
    profile = {"width": 20_000, "height": 20_000, "count": 3, "dtype": "uint8", "tiled": True, "sparse_ok": True}
    open_dataset(tmp_path / "a.tif", "w", driver="GTiff", nodata=0, **profile, **UTM).close()

    def blocks(scene):
        raise RuntimeError(capsys.readouterr().err)
        yield

    mapper = predictor.Predictor(Brightest(), predictor.PredictOptions())
    with pytest.raises(RuntimeError, match=r"a\.tif: +0%"):
        mapper.write(tmp_path / "a.tif", Outputs(), blocks)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tile": 10**6}, "tile.*4096"),
        ({"classes": ["a", "b", "a"]}, "'a' stands 2 times"),
        ({"resolution": 1e999}, "finite"),
    ],
)
def test_an_absurd_info_is_refused(changes, message):
    with pytest.raises(ZooError, match=f"config.json: .*{message}"):
        ModelInfo.parse(Brightest().info.model_dump() | changes, "config.json")


def test_centimetre_pixels_are_seen_at_the_models_size_in_little_memory(tmp_path):
    class Recording(Brightest):
        def coarse_logits(self, images):
            assert images.shape[-2:] == (48, 64)
            return super().coarse_logits(images)

    image, labels = patches(48, 64)
    fine = UTM | {"transform": UTM["transform"] @ Affine.scale(1 / 30)}
    path = write_raster(tmp_path / "a.tif", image.repeat(30, 0).repeat(30, 1), **fine)
    Brightest().predict(image)  # compiles what it needs
    tracemalloc.start()
    found = Recording(resolution=0.3).predict(path, tmp_path / "map.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found.labels[15::30, 15::30], labels)
    assert peak < 48 * 64 * 30**2 * 3  # less than the image as bytes


def test_a_scene_that_shrinks_to_a_few_pixels_is_warned_of():
    with pytest.warns(ZooWarning, match="0.64 m across"):
        assert Brightest(resolution=0.3).predict(patches()[0], resolution=0.01).labels.shape == (64, 64)


def test_a_model_with_no_pixel_size_says_so_and_what_it_learned_from():
    model = Brightest(dataset="gid", summary="For Gaofen-2 imagery.")
    with pytest.warns(ZooWarning, match="9 m pixels.*model's pixel size is unknown.*gid: For Gaofen-2"):
        model.predict(patches()[0], resolution=9)


@pytest.mark.parametrize("size", [10, 2.1, 3e-6])
def test_pixels_that_the_model_does_not_suit_are_refused_unless_the_user_insists(tmp_path, size):
    model = Brightest(resolution=0.2, resolution_range=(0.2, 0.3))
    path = write_raster(tmp_path / "a.tif", patches()[0], crs=UTM["crs"], transform=Affine(size, 0, 5e5, 0, -size, 4e6))
    for mosaic in (False, True):
        with pytest.raises(ZooError, match=r"suits 0\.001 to 2 m.*zoo fit finetune.*--any-resolution"):
            model.predict(path, tmp_path / "map.tif", mosaic=mosaic)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.warns(ZooWarning):
        assert model.predict(path, any_resolution=True).labels.shape == (64, 64)
    assert np.array_equal(model.predict(path, resolution=0.3).labels, patches()[1])


@pytest.mark.parametrize(
    "command", [["predict", "--model", "world_fast", "-o"], ["extract", "water", "--model", "world_fast", "-o"]]
)
def test_commands_refuse_coarse_pixels_in_a_folder_too(tmp_path, cli, command):
    for name in "ab":
        write_raster(tmp_path / "in" / f"{name}.tif", patches()[0], **UTM)
    words = [*command, tmp_path / "out", tmp_path / "in", "--resolution", 10, "--runtime", "torch"]
    assert cli(*words, status=1).err.count("give --any-resolution") == 2
    cli(*words, "--any-resolution")


def test_describing_refuses_coarse_pixels(tmp_path, cli):
    words = ["describe", write_raster(tmp_path / "a.tif", patches()[0], **UTM), "--resolution", 10]
    assert "--any-resolution" in cli(*words, status=1).err
    assert cli(*words, "--any-resolution").out


def test_any_pixel_size_is_scored():
    scoring = build_predictor(Brightest(resolution=0.3), 10, {})
    with pytest.warns(ZooWarning, match="poor map"), Scene(patches()[0]) as scene:
        (block,) = scoring.blocks(scene)
    assert np.array_equal(block.labels, patches()[1])


def test_a_crs_with_no_tie_to_the_earth_gives_no_metres(tmp_path):
    path = write_raster(tmp_path / "a.tif", patches()[0], **UTM | {"crs": 'LOCAL_CS["Mercator",UNIT["metre",1]]'})
    model = Brightest(resolution=0.3)
    with pytest.raises(ZooError, match=r"a\.tif: its CRS has no tie to the Earth.*--resolution"):
        model.predict(path)
    assert model.predict(path, any_resolution=True).areas["red"].square_metres is None
    area = model.predict(path, resolution=0.3).areas["red"]
    assert area.square_metres == pytest.approx(0.09 * (patches()[1] == 0).sum())
