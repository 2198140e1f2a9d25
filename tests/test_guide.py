import re
import shlex

import rasterio
from rasterio import Affine
from shapely import box

from tests.support import ROOT, UTM, on_map, patches, write_polygons, write_raster


def test_the_guides_commands_lead_from_a_folder_to_a_map(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, top in (("south", 128), ("north", 0)):
        image, labels = patches(128, 128, seed=top)
        place = UTM | {"transform": UTM["transform"] @ Affine.translation(0, top)}
        write_raster(tmp_path / "my_folder" / "images" / f"{name}.tif", image, **place)
        squares = [(x, y + top) for x in range(0, 128, 16) for y in range(0, 128, 16) if labels[y, x] == 0]
        shapes = [on_map(box(x, y, x + 16, y + 16)) for x, y in squares]
        write_polygons(tmp_path / "my_folder" / "labels" / f"{name}.geojson", shapes)

    commands = re.findall(r"^zoo (.*)", (ROOT / "docs" / "fine-tuning.md").read_text(encoding="utf-8"), re.MULTILINE)
    for command in commands:
        cli(*shlex.split(command.replace("--minutes 10", "--trainer.max_steps 40 --data.crop_size 64")))
    with rasterio.open("north_map.tif") as found:
        assert (found.read(1) == (labels == 0)).mean() > 0.9
    assert (tmp_path / "runs" / "mine" / "report.html").is_file()
    assert (tmp_path / "zoo-inspect.png").is_file()
