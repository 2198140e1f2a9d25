import re
import shutil
import socket
import zlib

import pytest
from safetensors.numpy import load_file

import zoo
from tests.support import ROOT
from zoo.cli.demo import IMAGE
from zoo.evaluation.records import RESULTS_FOLDER, read_records
from zoo.hub.catalog import SHIPPED, resolve
from zoo.hub.config import WEIGHTS_FILE, read_config
from zoo.hub.transfer import has_object_head
from zoo.training.recipe import read_recipe
from zoo.utils.files import shipped_recipes

NAMES = zoo.list_models(pretrained=True)
WORLD_CLASSES = ["building", "road", "paved", "tree", "low vegetation", "bare ground", "water", "vehicle"]


@pytest.fixture
def offline(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("tried the network"))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("tried the network"))


def test_no_tag_changes_its_weights_by_accident():
    pinned = dict(line.split() for line in (ROOT / "tests" / "stored" / "checksums.txt").read_text().splitlines())
    assert {name: read_config(resolve(name)).sha256 for name in NAMES} == pinned


def test_all_fit_into_one_wheel():
    """PyPI takes 100 MB, compressed. The rest of the package is under 2 MB."""
    assert sum(len(zlib.compress(path.read_bytes(), 1)) for path in SHIPPED.rglob("*.*")) < 98e6


def test_a_tag_may_stand_alone_if_one_model_has_it_and_no_saved_model_has_its_name(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "world").mkdir()  # the benchmark's data
    assert resolve("world") == resolve("scattnet_v2:world")
    assert zoo.load("world_fast").info.classes == zoo.load("world").info.classes == WORLD_CLASSES
    with pytest.raises(zoo.ZooError, match=r"several models.*scattnet_v1:dlrsd"):
        zoo.load("dlrsd")
    with pytest.raises(zoo.ZooError, match="Did you mean 'world'"):
        zoo.load("wrold")
    shutil.copytree(run, "world", dirs_exist_ok=True)
    assert zoo.load("world").info == zoo.load(run).info


@pytest.mark.parametrize("name", NAMES)
def test_each_loads_offline_and_knows_its_origin(name, offline):
    model = zoo.load(name)
    assert model.info.recipe in shipped_recipes()
    recipe = read_recipe(model.info.recipe, {})[1]
    is_general = recipe.data.resolution is not None
    empty = {"value_range", "scale_offset"} | (set() if recipe.start_from else {"started_from"})
    empty |= set() if is_general else {"resolution_range"}
    empty |= set() if has_object_head(model) else {"objects"}
    empty |= set() if is_general or recipe.limits else {"limits"}
    empty |= set() if is_general or model.info.dataset in ("dlrsd", "dlrsd_objects") else {"resolution"}
    assert {key for key, value in model.info if not value and value != 0} == empty
    assert recipe.arguments.items() <= model.hparams.items()
    assert (recipe.seed, recipe.summary) == (model.info.seed, model.info.summary)


@pytest.mark.parametrize("name", zoo.list_models())
def test_an_untrained_model_downloads_nothing(name, offline):
    assert zoo.load(name, weights=None).info.scores == {}


@pytest.mark.parametrize("name", NAMES)
def test_the_stated_scores_are_those_of_the_records(name):
    """`zoo leaderboard --check` scores the stored files themselves."""
    config, records = read_config(resolve(name)), [own for own in read_records(RESULTS_FOLDER) if own.shipped == name]
    assert {record.sha256 for record in records} == {config.sha256}
    for record in records:
        if record.benchmark.protocol in ("objects", "counts"):  # those score `zoo extract` too, and are not on the card
            continue
        stated = config.info.scores.get(f"{record.benchmark.dataset} test") or config.info.scores["test"]
        recorded = {key: own for key, own in record.headline().items() if key != "boundary_miou"}
        assert recorded.items() <= stated.items()


def stored_tensors(name):
    shares = read_config(resolve(name)).shares
    return (stored_tensors(shares) if shares else {}) | load_file(resolve(name) / WEIGHTS_FILE)


@pytest.mark.parametrize("page", ["README.md", "docs/weights.md"])
def test_the_manual_gives_each_models_recorded_scores_and_size(page):
    rows = re.findall(r"^\| `([\w:]+)` .*\|(.*)\|(.* MB) \|$", (ROOT / page).read_text(encoding="utf-8"), re.M)
    listed = ["world", "world_fast", "scattnet_v2", "agmsseg"] if page == "README.md" else NAMES
    assert sorted(resolve(row[0]) for row in rows) == sorted(map(resolve, listed))
    for name, scores, size in rows:
        records = [own for own in read_records(RESULTS_FOLDER) if own.sha256 == read_config(resolve(name)).sha256]
        figures = re.findall(r"(\d+\.(\d+)) (mIoU|CIDEr|clicks)", scores)
        assert figures
        for figure, decimals, unit in figures:
            key = {"clicks": "noc85"}.get(unit, unit.lower())
            assert figure in [f"{own.scores[key].value:.{len(decimals)}f}" for own in records if key in own.scores]
        used = zoo.load(name).state_dict()
        tensors = [tensor for key, tensor in stored_tensors(name).items() if key.partition(":")[0] in used]
        assert size.strip() == f"{sum(tensor.nbytes for tensor in tensors) / 1e6:.0f} MB"


def test_one_click_on_the_demo_image_outlines_its_road():
    with zoo.load("agmsseg").session(IMAGE) as session:
        mask = session.click(330, 560)
    assert mask[[20, 300, 800, 1000], [178, 250, 490, 640]].all()  # along it
    assert not mask[[300, 500, 800, 900], [100, 420, 300, 800]].any()  # beside it
    assert 0.05 < mask.mean() < 0.08
