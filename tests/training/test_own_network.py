import sys

import pytest
import torch

import zoo
from tests.support import patches, write_raster
from zoo import registry

SOURCE = """
from torch import nn

class Net(nn.Module):
    def __init__(self, in_channels, classes, width=4):
        super().__init__()
        self.encoder, self.head = nn.Conv2d(in_channels, width, 2, 2), nn.Conv2d(width, classes, 1)

    def forward(self, images):
        return {"out": self.head(self.encoder(images))}
"""


@pytest.fixture
def forget(tmp_path, monkeypatch):
    """Puts `mine.py` in the working folder, and returns a function that starts afresh, as a new process would."""
    (tmp_path / "mine.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def forget():
        registry._classes.pop("mine.Net", None)
        sys.modules.pop("mine", None)

    yield forget
    forget()


@pytest.mark.usefixtures("no_report")
def test_the_baselines_recipe_trains_it_and_only_trust_loads_it(forget, dataset, tmp_path, cli):
    short = [
        "--trainer.max_steps",
        40,
        "--data.crop_size",
        32,
        "--batch-size",
        4,
        "--optimizer.lr",
        0.05,
        "--arguments.width",
        6,
    ]
    cli("fit", "smp/baseline", "--model", "mine.Net", "--data", dataset, "--data.dataset", "null", "-o", "run", *short)
    assert zoo.evaluate("run", dataset).miou > 80

    forget()
    predict = "predict", write_raster(tmp_path / "a.tif", patches()[0]), "--model", "run", "-o", "map.tif"
    assert "cannot import code" in cli(*predict, status=1).err
    assert "mine" not in sys.modules
    cli(*predict, "--trust", "mine.Net")
    forget()
    assert zoo.load("run", trust="mine.Net", num_classes=5).network.module.head.weight.shape == (5, 6, 1, 1)


@pytest.mark.parametrize(("path", "message"), [("mine.Nett", "cannot be imported"), ("math.pi", "is a float")])
def test_a_wrong_path_is_explained(forget, path, message, dataset, recipe):
    with pytest.raises(zoo.ZooError, match=message):
        zoo.fit(recipe, dataset, "run", model=path)


def test_any_module_is_scored(dataset):
    assert zoo.evaluate(torch.nn.Identity(), dataset).miou == 100  # the brightest band is the class
    swapping = torch.nn.Conv2d(3, 3, 1, bias=False)
    swapping.weight.data = torch.eye(3)[[1, 0, 2], :, None, None]
    assert zoo.evaluate(swapping, dataset).miou == pytest.approx(100 / 3)
    with pytest.raises(zoo.ZooError, match="Return logits of shape B×3×H×W"):
        zoo.evaluate(torch.nn.Conv2d(3, 5, 1), dataset)
