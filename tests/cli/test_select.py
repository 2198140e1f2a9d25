import json
import re
import signal
import urllib.request

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from PIL import Image
from rasterio import warp

import zoo
from tests.support import UTM, Flood, boxes, on_map, read_labels, small_model, start_python, write_picture, write_raster

RED = boxes()[..., 0] == 220
(EAST,), (NORTH,) = on_map(shapely.Point(30, 40)).xy
(LONGITUDE,), (LATITUDE,) = warp.transform(UTM["crs"], "EPSG:4326", [EAST], [NORTH])


@pytest.fixture
def image(tmp_path, monkeypatch):
    monkeypatch.setattr("zoo.cli.select.load_interactive", lambda _: Flood())
    return write_raster(tmp_path / "scene.tif", boxes(), **UTM)


@pytest.mark.parametrize(
    ("point", "kind"),
    [("30,40", "pixel"), ("20,30,40,50", "pixel"), (f"{EAST},{NORTH}", "map"), (f"{LONGITUDE},{LATITUDE}", "lonlat")],
)
def test_a_mask_from_any_coordinates(point, kind, image, tmp_path, cli):
    printed = cli("select", image, "--inside", point, "--coordinates", kind, "-o", tmp_path / "roof.tif")
    assert "1,600 px, 144.1 m²" in printed.out
    with rasterio.open(tmp_path / "roof.tif") as mask:
        assert (mask.crs, mask.transform) == (UTM["crs"], UTM["transform"])
        assert (mask.read(1) == RED).all()


def test_a_mask_from_a_box(image, tmp_path, cli):
    printed = cli("select", image, "--box", "55,65,5,15", "-o", tmp_path / "roof.png", "--preview", tmp_path / "p.png")
    assert "1,600 px" in printed.out
    assert (np.array(Image.open(tmp_path / "roof.png")) == 255 * RED).all()


def test_polygons_pictures_and_empty_selections(image, tmp_path, cli):
    marks = ["--inside", "30,40", "90,50", "--outside", "5,5"]
    cli("select", image, *marks, "-o", tmp_path / "a.gpkg", "--preview", tmp_path / "look.png")
    found = shapely.union_all(shapely.from_wkb(pyogrio.raw.read(tmp_path / "a.gpkg")[2]))
    assert found.hausdorff_distance(on_map(shapely.box(10, 20, 50, 60) | shapely.box(70, 30, 110, 80))) < 1e-6
    assert Image.open(tmp_path / "look.png").width > 500
    cli("select", image, "--inside", "30,40", "--crf", "-o", tmp_path / "a.png")
    assert (np.asarray(Image.open(tmp_path / "a.png")) == 255 * RED).all()
    cli("select", image, "--outside", "30,40", "-o", tmp_path / "a.geojson", "--preview", tmp_path / "none.png")
    assert json.loads((tmp_path / "a.geojson").read_text())["features"] == []


def test_refusals_write_nothing(image, tmp_path, cli):
    picture, out = write_picture(tmp_path / "plain.png", boxes()), tmp_path / "out.tif"
    for words, reason in (
        ([image, "--inside", "500,1", "-o", out], "off the image"),
        ([image, "-o", out], "nothing is marked"),
        ([picture, "--inside", "5,5", "--coordinates", "map", "-o", out], "no map coordinates"),
        ([image, "--inside", "5,5", "-o", image, "--overwrite"], "also an input"),
        ([image, "--inside", "5,5", "-o", picture], "exists"),
    ):
        assert reason in cli("select", *words, status=1).err
    assert not out.exists()


@pytest.mark.slow
def test_an_accepted_object_survives_a_kill(image, tmp_path):
    model = zoo.save(small_model("agmsseg"), tmp_path / "model")
    words = ["-m", "zoo", "annotate", image, "-o", tmp_path / "out", "--model", model, "--no-browser"]
    shares = []
    for actions, stop in (
        ({"mark": {"points": [[5, 5], [60, 9]]}, "accept": {"value": 1}}, signal.SIGKILL),
        ({"open": {}}, signal.SIGINT),
    ):
        process = start_python(*words)
        try:
            url = re.search(r"http://\S+", process.stdout.readline())[0]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            states = [json.load(direct.open(url + name, json.dumps(own).encode())) for name, own in actions.items()]
            shares.append(states[-1]["classes"][1]["share"])
            process.send_signal(stop)
            printed = process.communicate(timeout=60)[0]
        finally:
            process.kill()
    assert (process.returncode, "zoo fit finetune" in printed) == (0, True)
    assert shares == pytest.approx([(read_labels(tmp_path / "out")[1]["scene"] == 1).mean()] * 2)
    assert shares[0] > 0
