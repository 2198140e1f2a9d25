"""Locking and staging outputs. `tests/cli/test_safe_outputs.py` checks that each command does both."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from zoo import ZooError
from zoo.utils.files import Output, file_digest, quick_digest, reserve_outputs, stage_file, stage_files, write_text
from zoo.utils.locks import lock_outputs, workspace


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder, **texts):
    for name, text in texts.items():
        (folder / name).write_text(text)
    return contents(folder)


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path):
    write_text(tmp_path / "a.txt", "old")
    with pytest.raises(KeyboardInterrupt), stage_file(tmp_path / "a.txt") as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a.txt": "old"}


def test_a_file_in_place_of_the_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ZooError, match=r"a\.txt: cannot write here"):
        write_text(tmp_path / "file" / "a.txt", "")


def test_one_file_cannot_be_two_outputs(tmp_path):
    with pytest.raises(ZooError, match="another output"), lock_outputs([tmp_path / "new/a", tmp_path / "new/a"]):
        pass
    assert not list(tmp_path.iterdir())


def test_only_the_same_file_is_refused_to_a_second_writer_whatever_it_calls_the_folder(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path)
    with lock_outputs([tmp_path / "a", tmp_path / "b"]):
        with lock_outputs([tmp_path / "c"]):
            write_text(tmp_path / "c", "")
        with (
            pytest.raises(ZooError, match=rf"link/b: another command.*{os.getpid()}"),
            lock_outputs([tmp_path / "link/b"]),
        ):
            pass
    with lock_outputs([tmp_path / "b"]):
        pass
    assert sorted(os.listdir(tmp_path)) == ["c", "link"]  # noqa: PTH208


def test_of_writers_that_start_together_exactly_one_goes_on(tmp_path):
    start, end = threading.Barrier(3), threading.Barrier(3)

    def goes_on(_):
        start.wait()
        try:
            with lock_outputs([tmp_path / "new" / "a"]):
                end.wait()
                return True
        except ZooError:
            end.wait()
            return False

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(goes_on, range(3))) == [False, False, True]


def kill_while_writing(path):
    child = os.fork()
    if not child:
        try:
            with lock_outputs([path]), stage_file(path) as temporary:
                temporary.write_text("half")
                os._exit(0)
        finally:
            os._exit(1)
    os.waitpid(child, 0)
    assert list(path.parent.rglob(path.name))


def test_what_a_killed_writer_left_is_no_obstacle_and_is_cleared(tmp_path):
    kill_while_writing(tmp_path / "a")
    with lock_outputs([tmp_path / "a"]):
        pass
    assert not list(tmp_path.iterdir())


def test_a_write_with_no_lock_clears_it_too_unless_it_is_another_machines(tmp_path, monkeypatch):
    kill_while_writing(tmp_path / "a")
    with monkeypatch.context() as patch:
        patch.setattr("platform.node", lambda: "another machine")
        write_text(tmp_path / "b", "new")
    assert list(tmp_path.rglob("a"))
    write_text(tmp_path / "b", "new")
    assert contents(tmp_path) == {"b": "new"}


def test_a_drive_without_locks_is_written_and_nobodys_work_is_cleared(tmp_path, monkeypatch):
    def no_locks(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("zoo.utils.locks._file_lock", no_locks)
    with workspace(tmp_path, "other") as other, lock_outputs([tmp_path / "a"]):
        write_text(tmp_path / "a", "new")
        assert other.is_dir()
    assert contents(tmp_path) == {"a": "new"}


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_by_any_name(tmp_path, link):
    write(tmp_path, image="pixels")
    link(tmp_path / "image", tmp_path / "alias")
    for output, source in (("image", "alias"), ("alias", "image")):
        with (
            pytest.raises(ZooError, match="also an input"),
            reserve_outputs([Output(tmp_path / output, "map", overwrite=True)], [tmp_path / source]),
        ):
            pass


def test_sidecars_go_with_their_file_and_those_of_its_namesakes_stay(tmp_path):
    own = ["a.tif", "a.tif.aux.xml", "a.tif.ovr", "a.tif.msk", "a.tfw", "a.gpkg", "a.gpkg-wal", "b.tif"]
    others = dict.fromkeys(["a.png", "a.pgw", "a.png.aux.xml", "a.qml", "b.tiff", "b.tfw"], "other")
    write(tmp_path, **dict.fromkeys(own, "old"), **others)
    for name in ("a.tif", "a.gpkg", "b.tif"):
        write_text(tmp_path / name, "new")
    assert contents(tmp_path) == {"a.tif": "new", "a.gpkg": "new", "b.tif": "new", **others}


@pytest.mark.parametrize("failing_step", range(6))
def test_a_failure_while_files_move_in_puts_all_the_earlier_ones_back(tmp_path, monkeypatch, failing_step):
    before = write(tmp_path, **dict.fromkeys(["a.tif", "a.tif.aux.xml", "a.tif.ovr", "c.png"], "old"))
    steps, replace = iter(range(100)), Path.replace

    def failing(source, target):
        if next(steps) == failing_step:
            raise PermissionError(errno.EACCES, "It is open elsewhere")
        return replace(source, target)

    paths = {name: tmp_path / name for name in ("a.tif", "b.gpkg", "c.png")}
    with pytest.raises(ZooError, match="open elsewhere"), stage_files(paths) as temporary:
        for path in (*temporary.values(), temporary["a.tif"].with_name("a.tif.aux.xml")):
            path.write_text("new")
        monkeypatch.setattr(Path, "replace", failing)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("size", [1, 4096, 70_000, 1_000_003])
def test_digests_follow_the_bytes_and_not_the_name(tmp_path, size):
    for name, content in {"a": b"x" * size, "copy": b"x" * size, "edited": b"x" * (size - 1) + b"y"}.items():
        (tmp_path / name).write_bytes(content)
    for digest in (file_digest, quick_digest):
        assert digest(tmp_path / "a") == digest(tmp_path / "copy") != digest(tmp_path / "edited")
