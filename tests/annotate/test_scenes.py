"""Annotating scenes that are no plain picture, and training on the result."""

import numpy as np
import pytest

from tests.annotate.support import discover_labels
from tests.geo.test_georeference import PLACES
from tests.support import UTM, Flood, boxes, write_raster
from zoo.annotate.editor import Editor, Request
from zoo.annotate.project import Project
from zoo.inference.predictor import PredictOptions

IMAGE = boxes(200, 240)


def write_band_files(folder):
    for index, band in enumerate(("B04", "B03", "B02")):
        write_raster(folder / f"a_{band}.tif", IMAGE[..., index], **UTM)


@pytest.mark.parametrize(
    "write",
    [
        write_band_files,
        lambda folder: write_raster(folder / "a.tif", IMAGE, **PLACES["25 points"]),
        lambda folder: write_raster(folder / "a.tif", IMAGE, **PLACES["rpcs"]),
    ],
    ids=["band files", "control points", "rpcs"],
)
@pytest.mark.filterwarnings("ignore:.*placed by RPCs")
def test_an_accepted_object_comes_back_on_its_pixels(tmp_path, write):
    write(tmp_path / "in")
    with Project(tmp_path / "out", [tmp_path / "in"], {"roof": ""}) as project:
        editor = Editor(project, Flood(), None, PredictOptions())
        editor.act("mark", Request(points=[(30, 40)]))
        editor.act("accept", Request(value=1))
        share = editor.act("rest", Request(view=(0, 0, 240, 200)))["classes"][1]["share"]
    labels = discover_labels(tmp_path / "out")[1]["a"]
    assert (labels == 1).mean() == pytest.approx(share)
    assert np.mean(labels != (IMAGE[..., 0] == 220)) < 0.002
