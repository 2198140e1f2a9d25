"""Images by URL, from a server on the loopback interface."""

import multiprocessing
import re
import socket
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
from rasterio.windows import Window

from tests.support import UTM, Brightest, patches, write_raster
from zoo import ZooError
from zoo.data.imagery.addresses import address_of, image_path
from zoo.data.imagery.scene import Scene
from zoo.data.imagery.sources import find_scenes, source_files

IMAGE, LABELS = patches(512, 512)

pytestmark = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="the server is forked")


class Ranges(BaseHTTPRequestHandler):
    """Serves one file as `scene.tif`. As `broken.tif`, its second half is missing."""

    def do_GET(self):
        content, name = self.server.content, self.path.partition("?")[0].lstrip("/")
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        start, stop = (int(asked[1]), min(int(asked[2]) + 1, len(content))) if asked else (0, len(content))
        if name not in ("scene.tif", "broken.tif") or (name == "broken.tif" and asked and stop > len(content) / 2):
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


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """The server has a process of its own, since GDAL may hold the interpreter's lock while it waits."""
    with HTTPServer(("127.0.0.1", 0), Ranges) as server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "*")
        server.content = write_raster(
            tmp_path_factory.mktemp("served") / "a.tif", IMAGE, tiled=True, **UTM
        ).read_bytes()
        process = multiprocessing.get_context("fork").Process(target=server.serve_forever, daemon=True)
        process.start()
        yield f"http://127.0.0.1:{server.server_port}"
        process.kill()
        process.join()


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
    with pytest.raises(ZooError, match=f"{url}/{name}: cannot be fetched") as caught:
        Brightest().predict(f"{url}/{name}?token=secret", tmp_path / "map.tif")
    assert "secret" not in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_a_refused_connection(url, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_MAX_RETRY", "0")
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(ZooError, match="cannot be fetched"):
            Scene(f"http://127.0.0.1:{held.getsockname()[1]}/a.tif")


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("s3://bucket/key/a.tif", "/vsis3/bucket/key/a.tif"),
        ("/vsizip//vsicurl/https://host/a.zip/b.tif", "/vsizip//vsicurl/https://host/a.zip/b.tif"),
        ("a.tif", None),
    ],
)
def test_an_address_survives_being_a_path(text, address):
    assert address_of(image_path(text)) == address_of(Path(text)) == address
