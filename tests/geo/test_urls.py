"""Images by URL, from a server on the loopback interface."""

import multiprocessing
import re
import time
import traceback
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import quote
from urllib.request import urlopen

import numpy as np
import pytest
from rasterio.windows import Window

from tests.support import UTM, Brightest, patches, write_raster
from zoo import ZooError
from zoo.geo.gdal import gdal_address, image_path
from zoo.geo.scene import Scene
from zoo.geo.sources import copy_suffix, find_scenes, source_files

IMAGE, LABELS = patches(512, 512)

pytestmark = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="the server is forked")


class RangeHandler(BaseHTTPRequestHandler):
    """Serves one file as `scene.tif`. As `broken.tif`, its second half is missing.

    As `download` it needs a token, and as `busy.tif` it is unavailable for ten seconds from the first request.
    """

    def do_GET(self):
        content, name = self.server.content, self.path.partition("?")[0].lstrip("/")
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        start, stop = (int(asked[1]), min(int(asked[2]) + 1, len(content))) if asked else (0, len(content))
        if name == "busy.tif":
            if not hasattr(self.server, "back_at"):
                self.server.back_at = time.monotonic() + 10
            if time.monotonic() < self.server.back_at:
                self.send_error(503)
                return
        is_served = name in ("scene.tif", "broken.tif", "busy.tif") or self.path == "/download?token=secret"
        if not is_served or (name == "broken.tif" and asked and stop > len(content) / 2):
            self.send_error(404)
            return
        self.send_response(206 if asked else 200)
        self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(content)}")
        self.send_header("Content-Length", str(stop - start))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content[start:stop])

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serving(server):
    """The server has a process of its own, since GDAL may hold the interpreter's lock while it waits."""
    process = multiprocessing.get_context("fork").Process(target=server.serve_forever, daemon=True)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with HTTPServer(("127.0.0.1", 0), RangeHandler) as server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "*")
        path = write_raster(tmp_path_factory.mktemp("served") / "a.tif", IMAGE, tiled=True, **UTM)
        server.content = path.read_bytes()
        with serving(server):
            yield f"http://127.0.0.1:{server.server_port}"


@pytest.mark.parametrize("spelling", ["{}/scene.tif", "/vsicurl/{}/scene.tif", "{}/scene.tif?signature=a.b/c"])
def test_a_url_maps_as_the_file_does(url, spelling):
    (scene,) = find_scenes([spelling.format(url)])
    assert (scene.stem, source_files(scene)) == ("scene", [])
    assert np.array_equal(Brightest().predict(scene).labels, LABELS)


def test_only_the_window_is_fetched(url):
    with Scene(f"{url}/broken.tif") as scene:
        assert np.array_equal(scene.read(Window(0, 0, 64, 64))[0].argmax(axis=0), LABELS[:64, :64])


@pytest.mark.parametrize("name", ["missing.tif", "broken.tif"])
def test_a_remote_failure_is_named_without_its_secrets_and_leaves_nothing(url, name, tmp_path):
    address = f"{url}/{name}?token=secret"
    with pytest.raises(ZooError, match=f"{url}/{name}: cannot be fetched") as caught:
        Brightest().predict(address, tmp_path / "map.tif")
    assert "=secret" not in "".join(traceback.format_exception(caught.value))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "spell",
    [
        lambda url: url,
        lambda url: url.replace("://", "://me:secret@"),
        lambda url: f"/vsicurl?use_head=no&url={quote(url, safe='')}",
    ],
    ids=["token", "password", "options"],
)
def test_secrets_are_in_no_output_name_or_message(url, spell, cli, run, tmp_path):
    good, bad = (spell(f"{url}/{name}?token=secret") for name in ("download", "missing"))
    printed = cli("predict", good, bad, "--model", run, "-o", tmp_path / "maps", "--polygons", tmp_path, status=1)
    assert f"{url}/missing: cannot be fetched" in printed.err
    assert not re.search("[:=]secret", printed.out + printed.err)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.name.partition(".")[0] for path in files} == {"download"}
    assert not any(b"secret" in path.read_bytes() for path in files)
    with pytest.raises(ZooError, match=f"^{url}/download: has a query or a password"):
        copy_suffix(image_path(good))


def test_secrets_of_a_reference_or_of_zones_are_in_no_report_or_message(url, cli, tmp_path):
    class_map = tmp_path / "map.tif"
    Brightest().predict(f"{url}/scene.tif", class_map)
    with HTTPServer(("127.0.0.1", 0), RangeHandler) as server:
        server.content = class_map.read_bytes()
        address = f"http://me:secret@127.0.0.1:{server.server_port}/scene.tif?token=secret"
        with serving(server):
            cli("assess", address, "--reference", address, "--report", tmp_path / "report.html")
            errors = cli("assess", address, "--reference", address, "--classes", "a,b,c", status=1).err
            errors += cli("stats", class_map, "--zones", address, status=1).err
    assert "scene.tif: no such file" in errors
    for text in (errors, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert not re.search("[:=]secret", text)


@pytest.mark.slow  # it waits for 15 seconds
def test_a_server_that_is_busy_for_ten_seconds_is_waited_for(url):
    assert np.array_equal(Brightest().predict(f"{url}/busy.tif").labels, LABELS)


def test_a_server_that_stays_away_is_retried_and_named_and_works_once_it_is_back(url, monkeypatch, caplog):
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.01")
    with HTTPServer(("127.0.0.1", 0), RangeHandler, bind_and_activate=False) as server:
        server.server_bind()
        address = f"http://me:secret@127.0.0.1:{server.server_port}/scene.tif?token=secret"
        with pytest.raises(ZooError, match=r"scene\.tif: cannot be fetched.*stayed away"):
            Scene(address)
        assert "Retrying" in caplog.text
        assert "secret" not in caplog.text
        server.content = urlopen(f"{url}/scene.tif").read()
        server.server_activate()
        with serving(server), Scene(address) as scene:
            assert scene.shape == LABELS.shape


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("s3://bucket/key/a.tif", "/vsis3/bucket/key/a.tif"),
        ("/vsizip//vsicurl/https://host/a.zip/b.tif", "/vsizip//vsicurl/https://host/a.zip/b.tif"),
        ("a.tif", None),
    ],
)
def test_an_address_survives_being_a_path(text, address):
    assert gdal_address(image_path(text)) == address
    assert gdal_address(Path(text)) == address
