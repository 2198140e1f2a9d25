import numpy as np
import rasterio
import torch
from PIL import Image

from tests.support import UTM, Brightest, patches, write_raster
from zoo.cli.demo import IMAGE
from zoo.inference.crf import CRFRefiner


def test_blocks_give_the_map_of_one_crf_over_the_whole_scene():
    with Image.open(IMAGE) as demo:
        image = np.pad(demo, ((0, 700), (0, 700), (0, 0)), "reflect")[:700, :1100] / np.float32(255)
    image[490:530, 100:600] = np.nan
    model, options = Brightest(stride=4, blur=9), {"value_range": (0, 1)}
    plain, refined = model.predict(image, **options), model.predict(image, crf=True, **options)
    logits = torch.from_numpy(plain.probabilities).log().nan_to_num()
    whole = CRFRefiner(3, torch.device("cpu")).crf(logits[None], torch.from_numpy(image).permute(2, 0, 1)[None])
    has_data = plain.labels != 255
    assert np.array_equal(refined.labels != 255, has_data)
    assert (refined.labels != plain.labels).mean() > 0.02
    assert np.abs(refined.probabilities - whole[0].detach().softmax(dim=0).numpy())[:, has_data].max() < 0.02


def test_a_blurred_map_snaps_to_the_edges():
    image, labels = patches(100, 130, side=13)
    wrong = [(Brightest(stride=8).predict(image, crf=crf).labels != labels).mean() for crf in (False, True)]
    assert wrong[1] < wrong[0] / 3


def test_from_the_command_line(cli, run, tmp_path):
    scene, found = write_raster(tmp_path / "scene.tif", patches(70, 600)[0], **UTM), []
    for flags in ([], ["--crf", "--preview", tmp_path / "preview.png"]):
        cli("predict", scene, "--model", run, "-o", tmp_path / "map.tif", "--overwrite", *flags)
        with rasterio.open(tmp_path / "map.tif") as written:
            found.append((written.read(1) == patches(70, 600)[1]).mean())
    assert found[1] > found[0]
