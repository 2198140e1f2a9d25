import json
import threading
from contextlib import ExitStack
from http.client import HTTPConnection

import pytest

from tests.support import UTM, Flood, boxes, write_picture, write_raster
from zoo.annotate.editor import Editor
from zoo.annotate.project import Project
from zoo.annotate.server import Server
from zoo.inference.predictor import PredictOptions, Predictor


class Annotator(ExitStack):
    """A running server, and a client for it."""

    def __init__(self, sources, folder, classes=("roof", "pool"), mapper=None):
        super().__init__()
        names = dict.fromkeys([*classes, *(mapper.info.classes if mapper else ())], "")
        project = self.enter_context(Project(folder, sources, names))
        editor = Editor(project, Flood(), mapper and Predictor(mapper, PredictOptions()), PredictOptions())
        self.server = self.enter_context(Server(editor))
        threading.Thread(target=self.server.serve_forever, args=[0.01]).start()
        self.callback(self.server.shutdown)

    def ask(self, route, body=None, token=None, **headers):
        connection = HTTPConnection(*self.server.server_address)
        connection.request("GET" if body is None else "POST", f"/{token or self.server.token}/{route}", body, headers)
        with connection.getresponse() as response:
            return response.status, response.read()

    def act(self, action, status=200, **request):
        found, body = self.ask(action, json.dumps(request))
        assert found == status, body
        return json.loads(body)

    def label(self, x, y, value, image=0):
        self.act("mark", points=[[x, y]], image=image)
        return self.act("accept", value=value, image=image)


@pytest.fixture
def images(tmp_path):
    write_raster(tmp_path / "in" / "a.tif", boxes(), **UTM)
    write_picture(tmp_path / "in" / "b & é.png", boxes())
    return tmp_path / "in"


@pytest.fixture
def start(images, tmp_path):
    with ExitStack() as running:
        yield lambda source=images, **options: running.enter_context(Annotator([source], tmp_path / "out", **options))
