import runpy
import shutil
import sys
import threading
import types
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from importlib import metadata

import pytest
import torch
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import zoo
from tests.support import ROOT, python


def hub(function, *args, **options):
    return function(str(ROOT), *args, source="local", **options)


def test_loads_the_same_model_as_zoo_load():
    model, images = hub(torch.hub.load, "scattnet_v2"), torch.rand(1, 3, 40, 40)
    assert torch.equal(model(images), zoo.load("scattnet_v2")(images))
    assert hub(torch.hub.load, "scattnet_v2", num_classes=3, in_channels=4)(torch.rand(1, 4, 9, 9)).shape[1] == 3


@pytest.mark.parametrize("tag", ["world", "world_fast"])
def test_the_general_weights_load_by_their_tag(tag):
    assert hub(torch.hub.load, tag).info == zoo.load("scattnet_v2", tag).info


def test_list_and_help(monkeypatch):
    monkeypatch.setattr(torch.hub, "_get_cache_or_reload", lambda *_, **__: str(ROOT))
    assert torch.hub.list("owner/repo") == [*zoo.list_models(), "world", "world_fast"]
    assert "scattnet_v2:world_fast: " in torch.hub.help("owner/repo", "world_fast")
    text = torch.hub.help("owner/repo", "scattnet_v2")
    assert all(words in text for words in ("dlrsd_world (default)", "B×C×H×W", "decoder_widths"))


def install(names, site):
    """Link these distributions into a folder, with all that they require."""
    site.mkdir()
    done, waiting = set(), list(names)
    while waiting:
        if (name := canonicalize_name(waiting.pop())) not in done:
            done.add(name)
            package = metadata.distribution(name)
            for top in {file.parts[0] for file in package.files} - {".."}:
                if not (site / top).is_symlink():
                    (site / top).symlink_to(package.locate_file(top))
            needs = map(Requirement, package.requires or ())
            waiting += [own.name for own in needs if not own.marker or own.marker.evaluate({"extra": ""})]
    return done


def test_from_an_archive_of_the_repository_with_only_the_declared_dependencies(tmp_path):
    with zipfile.ZipFile(tmp_path / "main.zip", "w") as archive:
        archive.writestr("repo-main/", "")
        for path in [ROOT / "hubconf.py", *ROOT.glob("zoo/**/*.*"), *ROOT.glob("recipes/**/*.yaml")]:
            if "__pycache__" not in path.parts:
                archive.write(path, f"repo-main/{path.relative_to(ROOT).as_posix()}")
    owners = metadata.packages_distributions()
    declared = [owners[module][0] for module in runpy.run_path(str(ROOT / "hubconf.py"))["dependencies"]]
    assert not install(declared, tmp_path / "site") & {"nadir-zoo", "rasterio", "numba", "scipy", "kornia"}

    files = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), files) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        script = f"""
import sys, torch
torch.hub._git_archive_link = lambda *_: "http://127.0.0.1:{server.server_port}/main.zip"
for name in torch.hub.list("owner/repo:main", trust_repo=True, skip_validation=True):
    try:
        untrained = dict(weights=None) if name == "smp" else dict()
        model = torch.hub.load("owner/repo:main", name, trust_repo=True, skip_validation=True, **untrained)
        print(name, *model(torch.rand(1, 3, 9, 17)).shape)
    except ValueError as error:
        print(name, error)
print(sys.modules["zoo"].__file__)
"""
        offline = {"PYTHONPATH": "site", "HF_HUB_OFFLINE": "1", "no_proxy": "*", "TORCH_HOME": str(tmp_path)}
        done = python("-S", "-c", script, cwd=tmp_path, **offline)
    *lines, package = done.stdout.splitlines() or [done.stderr]
    assert package == str(tmp_path / "hub" / "owner_repo_main" / "zoo" / "__init__.py"), done.stderr
    found = dict(line.split(" ", 1) for line in lines)
    assert found["scattnet_v1"] == found["scattnet_v2"] == found["msrin"] == "1 17 9 17"
    assert found["crfas"] == "1 5 9 17"  # by the CRF's torch path, as numba is missing
    assert "needs the package segmentation_models_pytorch" in found["smp"]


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
