import numpy as np
import pytest

import zoo
from tests.support import UTM, patches, write_dataset, write_raster
from zoo import ZooWarning
from zoo.training.initialization import apply_retain, build_datamodule
from zoo.training.recipe import read_recipe

pytestmark = pytest.mark.usefixtures("no_report")
SHORT = {
    "minutes": None,
    "trainer.max_steps": 25,
    "data.batch_size": 4,
    "data.crop_size": 32,
    "data.val_chips": 2,
    "optimizer.frozen_blocks": 0,
}


def corrected_tile(folder, run, bands=3):
    """A tile with no green, whose labels are the model's own polygons."""
    image, labels = patches(128, 128, seed=5)
    image[labels == 1] = image[labels == 0][0]
    write_raster(
        folder / "images" / "a.tif", np.dstack([image, image[..., :1]])[..., :bands], photometric="minisblack", **UTM
    )
    zoo.load(run).predict(folder / "images" / "a.tif", polygons=folder / "labels" / "a.gpkg")
    return folder


@pytest.mark.parametrize("bands", [3, 4])
def test_a_class_that_the_tile_lacks_is_kept_with_its_place_and_colour(run, tmp_path, bands):
    before = zoo.load(run)
    with pytest.warns(ZooWarning, match="little or none of green"):
        after = zoo.fit(
            "finetune", corrected_tile(tmp_path / "data", run, bands), tmp_path / "run", start_from=str(run), **SHORT
        )
    assert (after.info.classes, after.info.colors) == (before.info.classes, before.info.colors)
    image, labels = patches(96, 96, seed=9)
    found = after.predict(np.dstack([image, image[..., :1]])[..., :bands]).labels
    assert (found[labels == 1] == 1).mean() > 0.8
    stored = read_recipe(tmp_path / "run" / "recipe.yaml", {})[1]
    assert (stored.retain, stored.teacher.yields_to_labels) == (None, True)


def test_names_in_another_case_and_order_are_the_models(run, tmp_path):
    image, labels = patches(128, 128)
    write_raster(tmp_path / "data" / "images" / "a.tif", image)
    write_raster(tmp_path / "data" / "masks" / "a.tif", 2 - labels)
    (tmp_path / "data" / "masks" / "classes.txt").write_text("Blue\nGreen\nred\n")
    settings = SHORT | {"start_from": str(run), "trainer.max_steps": 3}
    kept = zoo.fit("finetune", tmp_path / "data", tmp_path / "kept", **settings)
    assert kept.info.classes == ["red", "green", "blue"]
    assert kept.info.scores["val"]["miou"] > 60
    fresh = zoo.fit("finetune", tmp_path / "data", tmp_path / "fresh", retain=None, **settings)
    assert fresh.info.classes == ["Blue", "Green", "red"]


@pytest.mark.parametrize(
    ("resolution_range", "resolution", "kept"),
    [(None, 1.2, [0.3, 0.3]), (None, 1.5, None), ((0.1, 0.3), 2.0, [0.1, 0.3]), ((0.1, 0.3), 2.1, None)],
)
def test_the_pixel_size_is_kept_wherever_predict_would_resample(resolution_range, resolution, kept, run, tmp_path):
    model = zoo.load(run)
    model.info = model.info.replace(resolution=0.3, resolution_range=resolution_range)
    data = write_dataset(tmp_path / "data", [("train", 1), ("val", 1)])
    (data / "dataset.yaml").write_text(f"classes: [red, green, blue]\nresolution: {resolution}")
    _, recipe = read_recipe("finetune", {"start_from": zoo.save(model, tmp_path / "model")})
    assert apply_retain(recipe, build_datamodule(recipe, data, False)).data.resolution == kept
