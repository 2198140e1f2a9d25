"""Datasets of band files, of tagged files, and with untagged fill."""

import numpy as np
import pytest

import zoo
from tests.geo.test_scaling import LANDSAT, PLAIN, SENTINEL_2, write_stored
from tests.support import UTM, patches, write_picture, write_raster
from zoo.data.reader import SampleReader
from zoo.data.samples import find_samples
from zoo.training.initialization import build_datamodule, build_model
from zoo.training.recipe import read_recipe

IMAGE, LABELS = patches()


def read_all(root, **settings):
    """The module, and each image's H×W×C pixels and labels. Every image gets the same mask."""
    for name in "abc":
        write_picture(root / "masks" / f"{name}.png", LABELS)
    module, found = zoo.DataModule(root, **settings), []
    for sample in find_samples(root, module.description):
        with SampleReader(sample, module.description) as pair:
            pixels, labels = pair.read()
            found.append((pixels.transpose(1, 2, 0), labels))
    assert len(found) == 3
    return module, found


@pytest.mark.parametrize("layout", ["{}_B0{}.tif", "{}/B0{}.tif"])
def test_band_files_with_a_band_of_another_type(tmp_path, layout):
    infrared = np.float32(IMAGE[..., 1] / 1000)
    for name in "abc":
        for number, band in zip((4, 3, 2, 8), [*IMAGE.transpose(2, 0, 1), infrared], strict=True):
            write_raster(tmp_path / "images" / layout.format(name, number), band, **UTM)
    module, found = read_all(tmp_path)
    assert module.description.bands == ["blue", "green", "red", "nir"]
    expected = np.dstack([IMAGE[..., ::-1] / 255, infrared * 0.8 / np.percentile(infrared, 99)])
    np.testing.assert_allclose(found[0][0], expected, atol=1e-4)


@pytest.mark.parametrize(
    "all_tags", [(SENTINEL_2, SENTINEL_2, None), (None, None, SENTINEL_2), (LANDSAT, PLAIN, LANDSAT)]
)
def test_one_range_serves_files_with_different_tags(tmp_path, all_tags):
    reflectance = IMAGE / 255 * 0.28
    for name, tags in zip("abc", all_tags, strict=True):
        write_stored(tmp_path / "images" / f"{name}.tif", reflectance, tags or PLAIN, tagged=bool(tags))
    module, found = read_all(tmp_path)
    assert module.description.scale_offset == [all_tags[0] or (1, 0)] * 3
    for pixels, _ in found:
        np.testing.assert_allclose(pixels, reflectance * 0.8 / np.percentile(reflectance, 99), atol=2e-3)


@pytest.mark.parametrize(
    ("place", "written", "is_dropped"),
    [(UTM, "", True), (UTM, "nodata: none", False), ({}, "", False), ({}, "nodata: auto", True)],
)
def test_a_collar_is_unlabelled_in_maps_and_on_request(tmp_path, place, written, is_dropped):
    collar = np.indices(LABELS.shape).sum(axis=0) < 30
    for name in "abc":
        write_raster(tmp_path / "images" / f"{name}.tif", IMAGE * ~collar[..., None], **place)
    (tmp_path / "dataset.yaml").write_text(f"classes: [red, green, blue]\n{written}\n")
    module, found = read_all(tmp_path)
    assert np.array_equal(found[0][1], np.where(collar & is_dropped, 255, LABELS))
    assert any("a collar of 0" in note for note in module.sources[0].notes) == is_dropped


def test_a_model_that_trained_on_plain_files_maps_tagged_ones_alike(tmp_path, recipe):
    reflectance = IMAGE / 255 * 0.28
    for name in "abc":
        write_stored(tmp_path / "data" / "images" / f"{name}.tif", reflectance, PLAIN, tagged=False)
        write_picture(tmp_path / "data" / "masks" / f"{name}.png", LABELS)
    _, plan = read_recipe(recipe, {})
    model, _ = build_model(plan, "small", build_datamodule(plan, tmp_path / "data", False), False)
    plain, tagged = (
        model.predict(write_stored(tmp_path / f"{number}.tif", reflectance / 3, tags, bool(number))).probabilities
        for number, tags in enumerate((PLAIN, SENTINEL_2))
    )
    assert model.info.scale_offset == [(1, 0)] * 3
    np.testing.assert_allclose(tagged, plain, atol=1e-5)
