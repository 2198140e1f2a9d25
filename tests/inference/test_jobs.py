import signal

import numpy as np
import pytest
import rasterio

from tests.faults import files_of_at_most
from tests.support import STORED, UTM, Brightest, patches, python, write_raster
from zoo import ZooError
from zoo.inference.runner import assign_ranks


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def write_scenes(folder, **sizes):
    for seed, (name, size) in enumerate(sizes.items()):
        write_raster(folder / f"{name}.tif", patches(*size, seed)[0], **UTM)
    return folder


def cut_short(path, share):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])


def test_a_folder_is_mapped_past_a_bad_file_and_a_rerun_does_only_what_is_missing(cli, run, tmp_path):
    scenes, out = write_scenes(tmp_path / "in", a=(64, 64), b=(64, 64), c=(64, 64)), tmp_path / "out"
    (scenes / "notes.txt").write_text("no image")
    (scenes / "._a.tif").write_text("left by a Mac")
    cut_short(scenes / "b.tif", 0.5)
    *_, heading, failure = cli("predict", scenes, "-o", out, "--model", run, status=1).err.splitlines()
    assert heading.startswith("error: 1 of 3 images failed")
    assert failure.startswith(f"{scenes / 'b.tif'}: cannot be read")
    assert sorted(path.name for path in out.iterdir()) == ["a.tif", "a.tif.aux.xml", "c.tif", "c.tif.aux.xml"]

    write_scenes(scenes, b=(64, 64))
    before = (out / "a.tif").stat().st_ino
    assert "Skipping 2 of 3" in cli("predict", scenes, "-o", out, "--model", run).err
    printed = cli("predict", scenes, "-o", out, "--polygons", out, "--model", run).out
    assert (printed.count("polygons: "), printed.count("map: "), (out / "a.tif").stat().st_ino) == (3, 0, before)
    assert cli("predict", scenes, "-o", out, "--model", run, "--overwrite").out.count("map: ") == 3
    assert "exists" in cli("predict", scenes / "a.tif", "-o", out / "a.tif", "--model", run, status=1).err
    assert "holds no images" in cli("predict", tmp_path, "-o", out, status=1).err


def test_scenes_are_shared_by_size():
    assert assign_ranks([5, 100, 3, 2], 2) == [0, None, 1, 1]
    assert assign_ranks([4, 4, 8], 2) == [1, 1, 0]
    assert assign_ranks([7], 1) == [0]


@pytest.mark.slow
def test_two_processes_give_one_processs_maps_and_survive_a_failure_in_either(cli, run, tmp_path):
    scenes = write_scenes(tmp_path / "in", huge=(1500, 1300), a=(64, 64), b=(70, 64))
    (scenes / "c.tif").write_text("no image")
    torchrun = (
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
        "-m",
        "zoo",
    )

    def words(out):
        return "predict", scenes, "-o", out, "--probabilities", out, "--model", run, "--precision", "fp32"

    cli(*words(tmp_path / "one"), status=1)
    done = python(*torchrun, *words(tmp_path / "two"))
    assert (done.returncode, done.stderr.count("1 of 4 images failed")) == (1, 1), done.stderr
    for name in ("huge", "a", "b"):
        assert np.array_equal(*(read(tmp_path / out / f"{name}.tif") for out in ("one", "two")))
        np.testing.assert_allclose(
            *(read(tmp_path / out / f"{name}_probabilities.tif") for out in ("one", "two")), atol=1e-5
        )

    cut_short(scenes / "huge.tif", 0.9)  # which only the second process reads
    done = python(*torchrun, *words(tmp_path / "cut"))
    assert "huge.tif: cannot be read" in done.stderr
    assert sorted(path.name for path in (tmp_path / "cut").glob("?.tif")) == ["a.tif", "b.tif"]
    assert not list((tmp_path / "cut").glob("huge*"))


@pytest.mark.parametrize(
    ("kind", "name", "cog"),
    [
        ("output", "a.tif", False),
        ("output", "a.tif", True),
        ("polygons", "a.gpkg", False),
        ("polygons", "a.json", False),
    ],
)
def test_a_disk_that_fills_at_any_point_leaves_no_file(kind, name, cog, tmp_path, capsys):
    image = patches(*((2100, 300, 0, 2) if kind == "output" else (128, 128, 0, 4)))[0]
    Brightest().predict(image, cog=cog, **{kind: tmp_path / name})
    size = (tmp_path / name).stat().st_size
    for room in (100, size // 2, size * 9 // 10, size - 20):
        with pytest.raises(ZooError, match="free space"), files_of_at_most(room):
            Brightest().predict(image, cog=cog, **{kind: tmp_path / "full" / name})
        assert not (tmp_path / "full").exists()


def test_a_kill_leaves_nothing_under_the_maps_name(tmp_path):
    script = """
import os, signal, sys
from zoo.cli import main
from zoo.inference import outputs
outputs._write_category_names = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""
    image, out = write_raster(tmp_path / "a.tif", patches()[0]), tmp_path / "out"
    words = "predict", image, "-o", out / "map.tif", "--model", STORED / "graph_1.onnx", "--precision", "fp32"
    assert python("-c", script, *words).returncode == -signal.SIGKILL
    assert [path.name[:9] for path in out.iterdir()] == [".partial-"]


def test_cloud_optimised_rasters_hold_the_same(tmp_path):
    image = write_raster(tmp_path / "a.tif", patches(1100, 300)[0], **UTM)
    for cog in (False, True):
        Brightest().predict(image, tmp_path / f"{cog}/m.tif", probabilities=tmp_path / f"{cog}/p.tif", cog=cog)
    assert sorted(path.name for path in (tmp_path / "True").iterdir()) == ["m.tif", "m.tif.aux.xml", "p.tif"]
    for name in ("m.tif", "p.tif"):
        with rasterio.open(tmp_path / "True" / name) as cog, rasterio.open(tmp_path / "False" / name) as plain:
            assert (cog.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], cog.overviews(1)) == ("COG", [2, 4])
            for key in ("crs", "transform", "descriptions", "colorinterp"):
                assert getattr(cog, key) == getattr(plain, key)
            assert (cog.tags(1), repr(cog.nodata)) == (plain.tags(1), repr(plain.nodata))
            assert np.array_equal(cog.read(), plain.read())


class Counting(Brightest):
    batches = []  # noqa: RUF012 (the runtime's copy shares it)

    def coarse_logits(self, images):
        self.batches.append(len(images))
        return super().coarse_logits(images)


def test_small_images_share_batches_and_each_gets_its_own_map(tmp_path, monkeypatch, cli):
    sides = [(48, 48)] * 9 + [(40, 70), (200, 230), (48, 48)]
    for number, (height, width) in enumerate(sides):
        write_raster(tmp_path / "in" / f"{number:02}.tif", patches(height, width, number)[0])
    (tmp_path / "in" / "04x.tif").write_bytes(b"no image")
    monkeypatch.setattr("zoo.hub.catalog.open_model", lambda *_: Counting())
    flags = "--tile", 48, "--precision", "fp32", "--device", "cpu"
    printed = cli("predict", tmp_path / "in", "-o", tmp_path / "out", *flags, status=1)
    assert "1 of 13 images failed" in printed.err
    assert Counting.batches[0] == 4
    for number, (height, width) in enumerate(sides):
        assert (read(tmp_path / "out" / f"{number:02}.tif") == patches(height, width, number)[1]).all()
