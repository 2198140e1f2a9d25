import json

import numpy as np
import pytest

from tests.support import Brightest, write_raster
from zoo.evaluation.leaderboard import rankings
from zoo.evaluation.records import read_record


def test_the_benchmark_scores_what_is_plain_to_see(cli, tmp_path, monkeypatch):
    def write(folder, band, shown, labelled):
        image, mask = np.zeros((120, 120, 4), np.uint8), np.zeros((120, 120), np.uint8)
        image[..., 3] = 50
        for part in shown:
            image[(*part, band)] = 250
        for part in labelled:
            mask[part] = 1
        write_raster(tmp_path / folder / "images" / "a.tif", image, photometric="minisblack")
        write_raster(tmp_path / folder / "masks" / "a.png", mask, driver="PNG")

    houses, speck = [np.s_[10:50, 10:50], np.s_[70:110, 60:100]], np.s_[5:8, 100:103]
    for folder in ("catanduanes/test", "geneva/test", "christchurch/val"):
        write(folder, 0, [houses[0], speck], houses)
    write("chicago/test", 1, [np.s_[20:40, :]], [np.s_[20:40, :], np.s_[80:100, :]])
    write("estonia/test", 2, [np.s_[10:20, 10:32], np.s_[60:70, 10:32]], [])
    boxes = {"images": [{"id": 1, "file_name": "a.tif"}], "categories": [{"id": 1, "name": "vehicle"}]}
    (tmp_path / "estonia/test/boxes").mkdir()
    annotations = [{"id": 1, "image_id": 1, "category_id": 1, "bbox": [9, 9, 24, 12]}]
    (tmp_path / "estonia/test/boxes/vehicles.json").write_text(json.dumps(boxes | {"annotations": annotations}))
    names = {"classes": ["building", "road", "vehicle", "other"], "colors": ["#000000"] * 4}
    model = Brightest(bands=[f"band{number}" for number in (1, 2, 3, 4)], **names)
    monkeypatch.setattr("zoo.evaluation.protocols.load_module_or_onnx", lambda _: model)
    monkeypatch.setattr("zoo.evaluation.records._describe_model", lambda *_: {})

    cli("evaluate", "--objects", "--data", tmp_path, "--runtime", "torch", "--record", tmp_path / "record.json")
    record = read_record(tmp_path / "record.json")
    expected = {"building_f1": 66.67, "regions_f1": 50, "vehicle_f1": 66.67, "vehicle_count": 200}
    assert record.headline() == pytest.approx(expected | {"road_completeness": 50, "road_correctness": 100}, abs=1)
    assert record.benchmark.fingerprint == "d90a1f28ed7f8f05"  # records are ranked together by this
    assert rankings([record])[0].title == "Objects: world"
    assert "holds no images" in cli("evaluate", "--objects", "--data", tmp_path, "--split", "val", status=1).err
