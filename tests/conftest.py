import os
import signal
import socket
import threading
import time

import pytest
import torch
from huggingface_hub import constants

import zoo
from tests.hub.stand_in import TOKEN, Hub
from tests.support import SMALL, write_dataset
from zoo.cli import main
from zoo.inference import runtime
from zoo.utils.text import dump_yaml

torch.set_num_threads(1)  # on tensors this small, more threads only wait for each other
# Autograd refuses to fork if it first runs after `torch.export`, which makes it see a fake GPU.
torch.ones(1, requires_grad=True).backward()
os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # ONNX Runtime is a peer in some tests
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would our children


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Compiled graphs stay out of the user's cache. The workers of one run share theirs."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_HOME", str(folder / "torch"))
        yield


@pytest.fixture(scope="session", autouse=True)
def _pytorch_by_default():
    """Compiling takes seconds for each set of weights, which the tests of other things are spared."""
    with pytest.MonkeyPatch.context() as patch:
        prefers_openvino = runtime.prefers_openvino
        patch.setattr(runtime, "prefers_openvino", lambda _: False)
        yield prefers_openvino


@pytest.fixture(autouse=True)
def _openvino_if_marked(request, monkeypatch, _pytorch_by_default):
    if request.node.get_closest_marker("openvino"):
        monkeypatch.setattr(runtime, "prefers_openvino", _pytorch_by_default)


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    """A small folder in the users' layout. Do not change it."""
    return write_dataset(tmp_path_factory.mktemp("colours"))


@pytest.fixture(scope="session")
def recipe(tmp_path_factory):
    content = {
        "model": "scattnet_v2",
        "arguments": SMALL["scattnet_v2"],
        "data": {"batch_size": 4, "crop_size": 64, "epoch_size": 60},
        "optimizer": {"lr": 0.01, "schedule": "cosine"},
        "trainer": {"max_epochs": 3, "precision": "32-true", "accelerator": "cpu"},
    }
    path = tmp_path_factory.mktemp("recipe") / "small.yaml"
    path.write_text(dump_yaml(content))
    return path


@pytest.fixture(scope="session")
def run(tmp_path_factory, recipe, dataset):
    """The folder of a finished run of `recipe` on `dataset`. Do not change it."""
    folder = tmp_path_factory.mktemp("runs") / "colours"
    zoo.fit(recipe, dataset, folder)
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a `zoo` command, checks its exit status, and returns its `.out` and `.err`."""

    def call(*words, status=0):
        capsys.readouterr()
        found = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return call


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """The real client, with a cache of its own, which can reach the stand-in and nothing else."""
    with Hub() as server:
        look_up = socket.getaddrinfo

        def only_the_stand_in(host, port, *others, **options):
            if (host, port) != server.server_address:
                pytest.fail(f"tried to reach {host}")
            return look_up(host, port, *others, **options)

        monkeypatch.setattr(socket, "getaddrinfo", only_the_stand_in)
        monkeypatch.setattr(time, "sleep", lambda _: None)
        for name, value in {"HF_ENDPOINT": server.url, "HF_TOKEN": TOKEN, "no_proxy": "*"}.items():
            monkeypatch.setenv(name, value)
        own = {
            "HF_HUB_CACHE": str(tmp_path / "cache"),
            "HF_TOKEN_PATH": str(tmp_path / "token"),
            "ENDPOINT": server.url,
            "HUGGINGFACE_CO_URL_TEMPLATE": server.url + "/{repo_id}/resolve/{revision}/{filename}",
        }
        flags = {"HF_HUB_DISABLE_XET": True, "HF_HUB_DISABLE_TELEMETRY": True, "HF_HUB_OFFLINE": False}
        for name, value in (own | flags).items():
            monkeypatch.setattr(constants, name, value)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()
