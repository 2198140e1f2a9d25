"""No command damages what was there before."""

import os
import re
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import rasterio.shutil
from rasterio.windows import Window

import zoo
from tests.box_support import write_box_dataset
from tests.faults import files_of_at_most, snapshot
from tests.support import (
    STORED,
    UTM,
    Brightest,
    Flood,
    boxes,
    patches,
    small_model,
    write_dataset,
    write_picture,
    write_raster,
)
from zoo.annotate.project import link_image
from zoo.utils.locks import lock_outputs

PREDICT = "predict scene.tif --model run --overwrite -o"
SELECT = "select scene.tif --inside 30,40 --overwrite -o"
DESCRIBE = "describe scene.tif --model msrin --overwrite"
# Each command ends with a file that it writes.
COMMANDS = [
    f"{PREDICT} out/a.tif",
    f"{PREDICT} out/a.tif --polygons out/a.geojson",
    f"{PREDICT} out --probabilities out/p.tif",
    *(f"{SELECT} out/a.{suffix}" for suffix in ("tif", "png", "gpkg", "geojson")),
    f"{SELECT} out/a.png --preview out/a.jpg",
    f"{DESCRIBE} --polygons out/a.geojson",
    f"{DESCRIBE} --polygons out/a.gpkg",
    *(f"extract red scene.tif --model run --overwrite -o out/a.{suffix}" for suffix in ("gpkg", "geojson")),
    *(f"stats map.tif --overwrite -o out/a.{suffix}" for suffix in ("csv", "gpkg")),
    "assess map.tif --reference map.tif --overwrite --report out/a.html",
    "assess map.tif --sample 20 --overwrite -o out/a.gpkg",
    "inspect data --overwrite --save out/a.yaml --preview out/a.png",
    "evaluate --model run --data data --split val --overwrite --record out/a.json",
    "export --model run --overwrite -o out/a.onnx",
]
# These write the given file into the folder `out`.
FOLDER_COMMANDS = {
    "fit finetune --data data": "config.json",
    "masks --data boxes --model run": "dataset.yaml",
    "annotate scene.tif --no-browser": "dataset.yaml",
    "leaderboard --records records": "leaderboard.html",
    "demo": "demo_map.tif",
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_raster(folder / "scene.tif", boxes(), **UTM)
    write_raster(folder / "map.tif", patches(64, 64)[1], **UTM)
    write_dataset(folder / "data", [("train", 1), ("val", 1)])
    write_box_dataset(folder / "boxes", counts=[("train", 2)])
    shutil.copytree(STORED / "run_1", folder / "run")
    (folder / "records").mkdir()
    shutil.copy(STORED / "record_1.json", folder / "records")
    return folder


@pytest.fixture(autouse=True)
def desk(inputs, tmp_path, monkeypatch):
    """A working folder with the inputs, and quick stand-ins for what is slow and writes nothing."""
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path, dirs_exist_ok=True))
    for command in ("select", "annotate"):
        monkeypatch.setattr(f"zoo.cli.{command}.load_interactive", lambda _: Flood())
    monkeypatch.setattr("zoo.evaluation.records._measure_throughput", lambda *_: None)
    monkeypatch.setattr("zoo.evaluation.records.BOOTSTRAP_RESAMPLES", 10)
    monkeypatch.setattr("zoo.training.inspection.CHIPS_SHOWN", {"train": 1, "val": 1})
    monkeypatch.setattr("zoo.annotate.box_masks.mask_blocks", lambda _, scene, *__: [(scene.file_window(None), 1)])


def prepare(command, monkeypatch):
    if command.startswith("describe"):
        zoo.save(small_model("msrin"), "describer")
    if command.startswith("export"):
        graph = SimpleNamespace(SerializeToString=lambda: bytes(1000))
        traced = SimpleNamespace(proto=graph, metadata=SimpleNamespace(left_out=[]))
        monkeypatch.setattr("zoo.inference.onnx.export.export_onnx", lambda *_: traced)
    return command.replace("msrin", "describer").split()


def refusal(cli, *words):
    """Run a command that must fail with one message and change nothing, and return the message."""
    before = snapshot(Path())
    (message,) = [line for line in cli(*words, status=1).err.splitlines() if line.startswith("error")]
    assert snapshot(Path()) == before
    return message


@pytest.mark.parametrize("command", COMMANDS)
def test_an_earlier_file_outlives_a_full_disk_a_second_run_and_a_refusal(command, cli, monkeypatch):
    words = prepare(command, monkeypatch)
    cli(*words)
    output = Path(words[-1])
    with files_of_at_most(output.stat().st_size - 10):  # libraries are most apt to overlook their last write
        assert "free space" in refusal(cli, *words)
    with lock_outputs([output]):
        assert f"{output}: another command is writing it" in refusal(cli, *words)
    mistakes = {"inspect": "--dataset mistyped", "select": "--inside 999,999"}
    mistakes |= dict.fromkeys(("stats", "assess"), "--resolution -1.5")
    mistake = mistakes.get(words[0], "--model mistyped")
    assert mistake.split()[1][:3] in refusal(cli, *words, *mistake.split())


@pytest.mark.parametrize(("command", "name"), FOLDER_COMMANDS.items())
def test_a_folder_is_refused_to_a_second_run_and_on_a_full_disk(command, name, cli, monkeypatch):
    monkeypatch.setattr(zoo, "load", lambda _: Brightest())
    words = [*command.split(), "-o", "out", *(["--from", "run"] if command.startswith("fit") else [])]
    with lock_outputs([Path("out", name)]):
        assert "another" in refusal(cli, *words)
    with files_of_at_most(110 if command.startswith("annotate") else 1000):
        assert re.search("free space|more room", refusal(cli, *words))


def test_saving_is_refused_to_a_second_run_and_on_a_full_disk():
    model, before = zoo.load("run"), snapshot(Path())
    with lock_outputs([Path("run/config.json")]), pytest.raises(zoo.ZooError, match="run: another command"):
        zoo.save(model, "run", overwrite=True)
    with files_of_at_most(1000), pytest.raises(zoo.ZooError, match=r"run: .*free space"):
        zoo.save(model, "run", overwrite=True)
    assert snapshot(Path()) == before


@pytest.mark.parametrize(
    "command",
    [
        "predict outer.vrt --model run -o scene.tif",
        "predict link.tif --model run -o scene.tif",
        "predict scene.tif --model run -o a.tif --polygons run/config.json",
        "select outer.vrt --inside 5,5 -o scene.tif",
        "describe picture.vrt --preview picture.png",
        "inspect data --preview data/train/images/0.png",
        "inspect data --save data/val/masks/0.png",
        "inspect data --preview picture.png",
        "evaluate --model run --data data --split val --record run/config.json",
        "evaluate --model run --data data --split val --record data/captions.json",
    ],
)
def test_no_output_replaces_an_input_or_a_source_of_one(command, cli):
    write_picture(Path("picture.png"), boxes())
    for source, copy in (("scene.tif", "inner.vrt"), ("picture.png", "picture.vrt"), ("picture.png", "data/a.vrt")):
        rasterio.shutil.copy(Path(source).absolute(), Path(copy).absolute(), driver="VRT")
    Path("outer.vrt").write_text(Path("inner.vrt").read_text().replace("scene.tif", "inner.vrt"))
    Path("link.tif").symlink_to("scene.tif")
    Path("data/captions.json").write_text("{}")
    assert "also an input" in refusal(cli, *command.split(), "--overwrite")


def test_python_refuses_a_source_too():
    rasterio.shutil.copy("scene.tif", "a.vrt", driver="VRT")
    with pytest.raises(zoo.ZooError, match="also an input"):
        Brightest().predict("a.vrt", "scene.tif", overwrite=True)


def test_an_earlier_sheet_and_description_in_the_dataset_are_renewed(cli):
    for _ in range(2):
        cli("inspect", "data", "--preview", "data/sheet.jpg", "--save", "data/dataset.yaml", "--overwrite")
    assert "bands" in Path("data/dataset.yaml").read_text()


def test_an_old_legend_and_old_overviews_do_not_outlive_their_raster():
    Brightest().predict("scene.tif", "a.tif")
    Path("a.tif.ovr").touch()
    Brightest().predict("scene.tif", probabilities="a.tif", overwrite=True)
    assert list(Path().glob("a.*")) == [Path("a.tif")]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("--model other", "another model"),
        ("--tta", "other options"),
        ("--cog", "other options"),
        ("namesake", "another image"),
        ("source", "another image"),
        ("--polygons theirs.gpkg", "does not say"),
    ],
)
def test_a_rerun_into_a_folder_keeps_nothing_stale(change, reason, cli):
    rasterio.shutil.copy("scene.tif", "a.vrt", driver="VRT")
    words = ["predict", "a.vrt", "-o", "maps", "--model", "run"]
    cli(*words)
    if change in ("namesake", "source"):
        write_raster(Path("a.tif" if change == "namesake" else "scene.tif"), boxes()[::-1], **UTM)
        words[1] = "a.tif" if change == "namesake" else "a.vrt"
    else:
        zoo.save(small_model(), "other")
        Path("theirs.gpkg").write_text("the user's")
        words += change.split()
    assert reason in refusal(cli, *words)
    cli(*words, "--overwrite")
    assert "Skipping 1 of 1" in cli(*words).err


@pytest.mark.parametrize("further", ["--polygons maps --preview maps", "--polygons a.geojson --preview a.jpg"])
def test_a_rerun_knows_each_format_and_copies_of_its_inputs(further, cli):
    cli("predict", "scene.tif", "-o", "maps", "--model", "run", *further.split())
    shutil.copytree("run", "copies")
    shutil.copy("scene.tif", "copies")
    Path("copies/scene.tif.aux.xml").write_text("<PAMDataset/>")
    words = ["predict", "copies/scene.tif", "-o", "maps", "--model", "copies", "--batch-size", 1]
    assert "Skipping 1 of 1" in cli(*words, *further.split()).err
    assert ("scene.gpkg" in cli(*words, "--tta", "--overwrite").err) == further.endswith("maps")


def test_masks_go_into_an_empty_folder_as_windows_allows(cli, monkeypatch):
    def replace(source, target, replace=os.replace):
        if Path(target).is_dir():
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    Path("out").mkdir()
    cli("masks", "--data", "boxes", "--model", "run", "-o", "out")
    assert sorted(path.name for path in Path("out").iterdir())[:4] == ["dataset.yaml", "images", "labels", "masks"]


@pytest.mark.parametrize("owns_image", [True, False], ids=["linked", "copied"])
def test_a_read_only_image_joins_a_dataset_for_a_user_who_is_not_root(owns_image):
    earlier = os.geteuid()
    user = earlier or 65534
    with tempfile.TemporaryDirectory() as folder:  # only their owner may enter pytest's folders
        image, target = Path(shutil.copy("scene.tif", folder)), Path(folder, "out", "a.tif")
        for path in (folder, image) if owns_image else (folder,):
            os.chown(path, user, -1)
        image.chmod(0o444)
        os.seteuid(user)
        try:
            link_image(image, target)
        finally:
            os.seteuid(earlier)
        assert (target.read_bytes(), image.stat().st_mode & 0o777) == (image.read_bytes(), 0o444)


@pytest.fixture
def huge():
    layout = {"tiled": True, "blockxsize": 2048, "blockysize": 2048, "sparse_ok": True, "compress": "deflate"}
    with rasterio.open("huge.tif", "w", "GTiff", 200_000, 200_000, 3, dtype="uint8", **layout, **UTM) as dataset:
        dataset.write(boxes().transpose(2, 0, 1), window=Window(100_000, 150_000, 128, 96))
    return "huge.tif"


def test_an_object_in_a_huge_scene_takes_no_time_or_memory(huge, cli):
    words = ["select", huge, "--inside", "100030,150040", "-o"]
    assert "too large for a PNG" in refusal(cli, *words, "a.png")
    cli(*words, "a.tif")
    with rasterio.open("a.tif") as mask:
        assert (mask.read(1, window=Window(100_000, 150_000, 128, 96)) == (boxes()[..., 0] == 220)).all()
        assert mask.read(1, window=Window(0, 0, 2, 1), masked=True).tolist() == [[0, 0]]
    with pytest.raises(zoo.ZooError, match="37 GiB"):
        zoo.masks_from_boxes(huge, [[0, 0, 9, 9]], [1], model="run")
