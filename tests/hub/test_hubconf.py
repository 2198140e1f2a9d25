import shutil
import sys
import types

import pytest
import torch

import zoo
from tests.support import ROOT, python


def hub(function, *args, **options):
    return function(str(ROOT), *args, source="local", **options)


def test_loads_the_same_model_as_zoo_load():
    model, images = hub(torch.hub.load, "scattnet_v2"), torch.rand(1, 3, 40, 40)
    assert torch.equal(model(images), zoo.load("scattnet_v2")(images))
    assert hub(torch.hub.load, "scattnet_v2", num_classes=3, in_channels=4)(torch.rand(1, 4, 9, 9)).shape[1] == 3


def test_list_and_help(monkeypatch):
    monkeypatch.setattr(torch.hub, "_get_cache_or_reload", lambda *_, **__: str(ROOT))
    assert torch.hub.list("owner/repo") == zoo.list_models()
    assert all(word in torch.hub.help("owner/repo", "scattnet_v2") for word in ("dlrsd (default)", "B×C×H×W"))


def test_a_forward_pass_from_another_folder_needs_no_geospatial_library(tmp_path):
    script = f"""
import sys, torch
sys.modules.update(dict.fromkeys(["rasterio", "pyogrio", "shapely", "kornia", "segmentation_models_pytorch"]))
print(*torch.hub.load({str(ROOT)!r}, "scattnet_v2", source="local")(torch.rand(1, 3, 9, 17)).shape)
"""
    done = python("-c", script, cwd=tmp_path, PYTHONPATH="", HF_HUB_OFFLINE="1")
    assert done.stdout == "1 17 9 17\n", done.stderr


def test_another_module_called_zoo(monkeypatch):
    monkeypatch.setitem(sys.modules, "zoo", types.ModuleType("zoo"))
    with pytest.raises(ImportError, match="Another module called 'zoo'"):
        hub(torch.hub.load, "scattnet_v2")


def test_another_copy_of_ours_must_be_the_same_version(tmp_path):
    shutil.copy(ROOT / "hubconf.py", tmp_path)
    shutil.copytree(ROOT / "zoo", tmp_path / "zoo", ignore=shutil.ignore_patterns("*.safetensors", "__pycache__"))
    assert torch.hub.load(str(tmp_path), "smp", weights=None, source="local").info.classes
    (tmp_path / "zoo" / "registry.py").write_text("# changed")
    with pytest.raises(ImportError, match="Another version of nadir-zoo"):
        torch.hub.load(str(tmp_path), "smp", weights=None, source="local")
