"""The real command, in a process of its own and with the threads that users get: it ends, and it can be stopped."""

import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import rasterio

from tests.support import STORED, UTM, patches, python, start_python, write_raster

# The first use of NumPy by OpenVINO's bindings runs inside a C++ static's set-up. Pausing a worker there, as a busy
# machine does by chance, hangs the process for certain if a second worker can get in.
WITH_A_PAUSED_WORKER = """
import sys, threading, time
from zoo.cli import main

def pause(frame, event, _):
    if event == "call" and type(frame.f_locals.get("self")).__name__ == "NumpyVersion":
        sys.setprofile(None)
        time.sleep(0.5)

threading.setprofile(pause)
sys.exit(main())
"""


def test_the_first_command_ends_with_a_map_by_world_even_if_a_worker_stalls(tmp_path):
    write_raster(tmp_path / "scene.tif", patches(600, 600)[0], **UTM)
    words = ["predict", "scene.tif", "-o", "map.tif", "--preview", "map.png"]
    done = python("-c", WITH_A_PAUSED_WORKER, *words, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with rasterio.open(tmp_path / "map.tif") as written:
        assert "low vegetation" in str(written.tags() | written.tags(1))
    assert (tmp_path / "map.png").is_file()


def test_ctrl_c_ends_a_command_that_waits_in_native_code(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(200)
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/scene.tif"
        process = start_python("-m", "zoo", "predict", url, "-o", "map.tif", cwd=tmp_path, no_proxy="*")
        try:
            with silent.accept()[0]:
                process.send_signal(signal.SIGINT)
                process.communicate(timeout=25)  # GDAL would wait for minutes
        finally:
            process.kill()
    assert process.returncode == 130
    assert not (tmp_path / "map.tif").exists()


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_between_renames_leaves_all_files_new(tmp_path, name):
    script = f"""
import signal
from pathlib import Path
from zoo.utils.files import write_texts

files = [Path("a.txt"), Path("b.txt"), Path("c.txt")]
write_texts(dict.fromkeys(files, "old"))
replace = Path.replace

def replace_then_signal(source, target):
    replace(source, target)
    if target.name == "a.txt":
        signal.raise_signal(signal.{name})

Path.replace = replace_then_signal
write_texts(dict.fromkeys(files, "new"))
"""
    assert python("-c", script, cwd=tmp_path).returncode == -signal.Signals[name]
    assert [path.read_text() for path in tmp_path.glob("*.txt")] == ["new"] * 3


def test_the_work_goes_on_after_its_reader_has_ended(tmp_path):
    for name in "abc":
        write_raster(tmp_path / "tiles" / f"{name}.tif", patches()[0], **UTM)
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "zoo", "predict", tmp_path / "tiles", "-o", tmp_path / "maps", "--resolution", "0.5"]
    words += ["--model", STORED / "graph_1.onnx", "--precision", "fp32"]
    status = subprocess.run(words, stdout=writer, stderr=writer, timeout=300).returncode
    os.close(writer)
    assert status == 0
    assert sorted(path.name for path in tmp_path.glob("maps/*.tif")) == ["a.tif", "b.tif", "c.tif"]


@pytest.mark.parametrize("library", ["numpy", "torch", "openvino"])
def test_too_little_memory_is_one_line(library, cli, monkeypatch):
    import torch

    from zoo.inference.onnx.engine import import_openvino

    openvino = import_openvino()
    allocate = {"numpy": np.empty, "torch": torch.empty, "openvino": lambda n: openvino.Tensor(openvino.Type.f32, n)}
    monkeypatch.setattr("zoo.cli.list_models.run", lambda _: allocate[library]([2**25, 2**25]))
    (line,) = cli("list", status=1).err.splitlines()
    assert line.startswith("error: Out of memory")
