"""Downloads from a local repository, at which git's own settings point the public URL."""

import json
import os
import re
import socket
import subprocess

import pytest

import zoo
from tests.support import patches, write_picture
from zoo.data import download
from zoo.data.download import SOURCES, Source
from zoo.utils.files import shipped_descriptions
from zoo.utils.text import read_yaml

URL = "https://github.com/made/up.git"


def git(folder, *words):
    return subprocess.run(["git", "-C", folder, *words], check=True, capture_output=True, text=True).stdout.strip()


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Sets where the URL leads. Git may reach nothing else, and has a user's settings that would change line ends."""

    def point_at(address):
        (tmp_path / "gitconfig").write_text(
            f'[url "{address}"]\ninsteadOf = {URL}\n[protocol "https"]\nallow = never\n[http]\nproxy =\n'
            "[uploadpack]\nallowFilter = true\n[core]\nautocrlf = true\n[user]\nname = A\nemail = a@example.org\n"
        )

    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    monkeypatch.chdir(tmp_path)
    return point_at


@pytest.fixture
def origin(tmp_path, monkeypatch, serve):
    """A repository in the layout of `tokyo`, which has moved on since the pinned commit."""
    folder = tmp_path / "origin"
    serve(folder.as_uri())
    for number in (2, 3, 5, 10):
        image, labels = patches(seed=number)
        write_picture(folder / "images" / f"tokyo_{number}.png", image)
        write_picture(folder / "Groundtruth" / f"tokyo_{number}.png", labels + 3)
    (folder / "images" / "a note é.txt").write_bytes(b"one\ntwo\n")
    (folder / "model.pth").write_bytes(b"not ours")
    git(folder, "init")
    git(folder, "add", ".")
    git(folder, "commit", "-m", "Publish")
    commit = git(folder, "rev-parse", "HEAD")
    git(folder, "rm", "--cached", "images/tokyo_2.png")
    git(folder, "commit", "-m", "Withdraw a tile")
    monkeypatch.setitem(SOURCES, "tokyo", Source("", 90, "made/up", commit, ["images/*", "Groundtruth/*"]))
    return folder


def test_the_folder_has_the_published_bytes_and_our_splits(origin, cli, tmp_path):
    printed = cli("download", "tokyo")
    assert all(words in printed.err for words in ("90 MB", "credit: OpenEarthMap", "terms: No licence"))
    found = files_in(tmp_path / "tokyo")
    assert found.pop("dataset.yaml") == shipped_descriptions()["tokyo"].read_bytes()
    assert found.pop(".download")
    assert found == {path: data for path, data in files_in(origin).items() if path.startswith(("images", "Ground"))}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["gitconfig", "origin", "tokyo"]
    splits = {split: [sample.id for sample in samples] for split, samples in zoo.DataModule("tokyo").samples.items()}
    assert splits == {"train": ["2", "3"], "val": ["10"], "test": ["5"]}


def test_a_broken_download_leaves_no_folder_and_a_rerun_fetches_only_the_rest(origin, serve, tmp_path, monkeypatch):
    batches, run = [], subprocess.run

    def lose_the_server_after_two_batches(command, **options):
        if "--stdin" in command:
            if len(batches) == 2 and not (tmp_path / "failed").exists():
                (tmp_path / "failed").touch()
                serve((tmp_path / "gone").as_uri())
            else:
                batches.append(options["input"].decode().split())
        return run(command, **options)

    monkeypatch.setattr(subprocess, "run", lose_the_server_after_two_batches)
    with pytest.raises(zoo.ZooError, match="run it again to carry on"):
        zoo.download("tokyo", "data/city")
    assert not (tmp_path / "data" / "city").exists()
    repository = tmp_path / "data" / ".city.download" / "git"
    stored = git(repository, "cat-file", "--batch-all-objects", "--batch-check")
    assert set(re.findall(r"(\w+) blob", stored)) == {*batches[0], *batches[1]}

    (repository / "shallow.lock").touch()  # as a killed git leaves it
    serve(origin.as_uri())
    folder = zoo.download("tokyo", "data/city")
    published = json.loads((folder / ".download").read_text())["files"]
    assert sorted(blob for batch in batches for blob in batch) == sorted(published.values())
    assert len(published) == 9


def test_a_second_call_checks_the_files_with_no_network_and_replaces_none(origin, serve, tmp_path):
    folder = zoo.download("tokyo")
    serve((tmp_path / "gone").as_uri())
    assert zoo.download("tokyo") == folder
    (folder / "Groundtruth" / "tokyo_3.png").write_bytes(b"my corrections")
    (folder / "images" / "tokyo_5.png").unlink()
    with pytest.raises(zoo.ZooError, match=r"changed or lost Groundtruth/tokyo_3\.png, images/tokyo_5\.png"):
        zoo.download("tokyo")
    assert (folder / "Groundtruth" / "tokyo_3.png").read_bytes() == b"my corrections"
    with pytest.raises(zoo.ZooError, match="holds another download"):
        zoo.download("solar", folder)


def test_with_no_network_it_says_so_in_one_line(origin, serve, cli, tmp_path):
    with socket.socket() as deaf:  # ours, and not listening
        deaf.bind(("127.0.0.1", 0))
        serve(f"http://127.0.0.1:{deaf.getsockname()[1]}/up.git")
        lines = cli("download", "tokyo", status=1).err.splitlines()
    assert len(lines) == 4
    assert re.match(r"error: .* cannot be downloaded \(unable to access .*Check the network", lines[-1])
    assert not (tmp_path / "tokyo").exists()


def test_refusals(origin, tmp_path, monkeypatch):
    with pytest.raises(zoo.ZooError, match="Did you mean 'tokyo'"):
        zoo.download("tokio")
    before = files_in(origin)
    with pytest.raises(zoo.ZooError, match=r"is in use.*origin.tokyo"):
        zoo.download("tokyo", origin)
    assert files_in(origin) == before
    (tmp_path / "empty").mkdir()
    assert (zoo.download("tokyo", "empty") / "dataset.yaml").is_file()
    monkeypatch.setenv("PATH", os.devnull)
    with pytest.raises(zoo.ZooError, match="git, which is not installed"):
        zoo.download("tokyo")


def test_gid_is_sorted_into_our_splits():
    moved = [download._gid_path(f"GID-MTL5/label_gray/meadow/{number}.tif") for number in range(1, 85)]
    assert [sum(path.startswith(split) for path in moved) for split in ("train", "val", "test")] == [59, 9, 16]
    assert download._gid_path("GID-MTL5/image/builtup/232.tif") == "test/images/builtup_0232.tif"


@pytest.mark.parametrize("name", SOURCES)
def test_each_dataset_is_listed_pinned_and_credited(name, capsys):
    with pytest.raises(SystemExit):
        zoo.cli.main(["download", "--help"])
    assert re.search(rf"^{name} +\d+ MB", capsys.readouterr().out, re.M)
    assert re.fullmatch("[0-9a-f]{40}", SOURCES[name].commit)
    description = read_yaml(shipped_descriptions()[SOURCES[name].description or name])
    assert description["credit"] and description["terms"]
