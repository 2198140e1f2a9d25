import json

import pytest

import zoo
from tests.support import ROOT, python
from zoo import registry


def test_the_table_has_each_model_of_the_package():
    modules = {f"zoo.models.{path.parent.name}.module" for path in ROOT.glob("zoo/models/*/module.py")}
    assert {entry.module for entry in registry.BUILT_IN.values()} == modules
    for name, entry in registry.BUILT_IN.items():
        cls = registry.model_class(name)
        assert (cls.__module__, cls.job) == (entry.module, entry.job)


def test_a_name_cannot_be_taken_over():
    with pytest.raises(zoo.ZooError, match="belongs to zoo"):
        zoo.register("scattnet_v2")(type("Mine", (), {}))


THEIRS = """
import zoo
from torch import nn
from zoo.nn.encoders import TimmEncoder

class Network(nn.Module):
    def __init__(self, num_classes, in_channels):
        super().__init__()
        self.encoder = TimmEncoder("test_resnet", in_channels)
        channels, self.stride = (own[0] for own in self.encoder.feature_info)
        self.head = nn.Conv2d(channels, num_classes, 1)

    def forward(self, images):
        return self.head(self.encoder(images)[0])

@zoo.register("their_net")
class TheirNet(zoo.Segmenter):
    "One convolution on an encoder."

    def __init__(self, num_classes: int = 2, in_channels: int = 3):
        super().__init__(num_classes, in_channels)
        self.save_hyperparameters()
        self.network = Network(num_classes, in_channels)
"""


@pytest.mark.slow
def test_another_package_adds_a_model_that_every_command_then_knows(tmp_path, dataset):
    (tmp_path / "theirs.py").write_text(THEIRS)
    (tmp_path / "theirs.yaml").write_text(
        "{model: their_net, data: {crop_size: 64, batch_size: 4}, optimizer: {lr: 0.02}, trainer: {max_steps: 40}}"
    )
    (tmp_path / "theirs-1.dist-info").mkdir()
    (tmp_path / "theirs-1.dist-info" / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (tmp_path / "theirs-1.dist-info" / "entry_points.txt").write_text("[nadir_zoo.models]\ntheir_net = theirs\n")
    commands = [
        ["list"],
        ["fit", "theirs.yaml", "--data", str(dataset), "-o", "run"],
        ["predict", str(dataset / "test" / "images"), "-o", "maps", "--model", "run"],
        ["evaluate", "--model", "run", "--data", str(dataset), "--json"],
    ]
    done = python("-c", f"from zoo.cli import main\nfor words in {commands}: assert not main(words)", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "\ntheir_net " in done.stdout
    assert len(list(tmp_path.glob("maps/*.tif"))) == 2
    assert json.loads(done.stdout.splitlines()[-1])["miou"] > 70
