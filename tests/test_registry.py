import pytest

import zoo
from tests.support import python
from zoo import registry


def test_reading_the_source_finds_what_importing_it_registers():
    for name, found in registry._built_in().items():
        registry.model_class(name)
        assert registry._entries[name] == found


def test_a_name_cannot_be_taken_over():
    with pytest.raises(zoo.ZooError, match="belongs to zoo"):
        zoo.register("scattnet_v2")(type("Mine", (), {}))


def test_another_package_adds_a_model_through_an_entry_point(tmp_path):
    (tmp_path / "theirs.py").write_text(
        "import zoo\nfrom zoo.models.scattnet.module import SCAttNetV1\n"
        "@zoo.register('their_net')\nclass TheirNet(SCAttNetV1): pass\n"
    )
    (tmp_path / "theirs-1.dist-info").mkdir()
    (tmp_path / "theirs-1.dist-info" / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (tmp_path / "theirs-1.dist-info" / "entry_points.txt").write_text("[nadir_zoo.models]\ntheir_net = theirs\n")
    script = "import zoo; print(type(zoo.load(zoo.save(zoo.load('their_net', None, width=4), 'saved'))).__name__)"
    done = python("-c", script, cwd=tmp_path)
    assert done.stdout == "TheirNet\n", done.stderr
