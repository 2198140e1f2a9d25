import json
import shutil

import lightning
import numpy as np
import pyogrio.raw
import pytest
import shapely
import torch
from PIL import Image

import zoo
from tests.models.support import fit_on_batch, to_images
from tests.support import SMALL, UTM, on_map, patches, small_model, write_picture, write_raster
from zoo.metrics import captions as metrics
from zoo.utils.text import dump_yaml

CLASSES = ["grass", "pond", "red roof"]
NATURAL = ["Only a lawn.", "A pond in a lawn.", "A house in a lawn."]


def scene(label, seed=0):
    """Uint8 64×64×3 and its labels: grass, around a square of this class."""
    random, labels = np.random.default_rng(seed), np.zeros((64, 64), np.uint8)
    top, left = random.integers(2, 10, 2) * 4
    labels[top : top + 16, left : left + 16] = label
    colors = np.array([(70, 150, 60), (30, 60, 200), (210, 50, 40)])
    return (colors[labels] + random.integers(-15, 16, (64, 64, 3))).astype(np.uint8), labels


@pytest.fixture(scope="module")
def captioned(tmp_path_factory):
    root, captions = tmp_path_factory.mktemp("captioned"), {}
    for split, seeds in (("train", range(24)), ("val", range(30, 33)), ("test", range(40, 46))):
        for seed in seeds:
            image, labels = scene(seed % 3, seed)
            write_picture(root / split / "images" / f"{seed}.png", image)
            write_picture(root / split / "masks" / f"{seed}.png", labels)
            captions[f"{seed}.png"] = [NATURAL[seed % 3]]
    (root / "captions.json").write_text(json.dumps(captions))
    lexicon = {"lawn": "grass", "house": "red roof"}
    (root / "dataset.yaml").write_text(dump_yaml({"classes": CLASSES, "captions": {"lexicon": lexicon}}))
    return root


@pytest.fixture(scope="module")
def trained(tmp_path_factory, captioned):
    folder = tmp_path_factory.mktemp("msrin")
    recipe = {
        "model": "msrin",
        "arguments": SMALL["msrin"],
        "data": {"captions": True, "batch_size": 6, "crop_size": 64, "epoch_size": 600},
        "optimizer": {"lr": 0.01, "schedule": "linear"},
        "trainer": {"max_epochs": 1},
    }
    (folder / "recipe.yaml").write_text(dump_yaml(recipe))
    zoo.fit(folder / "recipe.yaml", captioned, folder / "run")
    return folder / "run"


def test_both_styles_name_the_objects_and_find_them(trained):
    model, (image, labels) = zoo.load(trained), scene(2, seed=99)
    natural, relations = model.describe(image), model.describe(image, "relations")
    assert natural.caption == "a house in a lawn"
    assert relations.caption == "grass surround red_roof"
    assert [(named.noun, named.label) for named in natural.objects] == [("house", "red roof"), ("lawn", "grass")]
    assert [(a.label, relation, b.label) for a, relation, b in relations.triples] == [("grass", "surround", "red roof")]
    for named in (*natural.objects, *relations.objects):
        true_mask = labels == CLASSES.index(named.label)
        assert np.mean(named.mask == true_mask) > 0.97
        assert named.attention.shape == (4, 4)
        assert named.attention.sum() == pytest.approx(1)
    assert model.describe(scene(0)[0], "relations").caption == "grass"


def test_a_noun_with_no_object_gets_no_mask(trained):
    model = zoo.load(trained)
    model.captioner.noun_scores.bias.data[1] = 100
    pond = model.describe(scene(2)[0], "relations").objects[0]
    assert pond.label == "pond"
    assert not pond.found
    assert not pond.mask.any()
    assert pond.outline.is_empty
    assert pond.tile_mask(corrected=False).any()


def test_a_large_scene_goes_tile_by_tile_into_json_polygons_and_a_picture(trained, cli, tmp_path):
    model, (image, labels) = zoo.load(trained), scene(1)
    model.info = model.info.replace(tile=64)
    path = write_raster(tmp_path / "a.tif", np.hstack([scene(0)[0], 0 * image, image]), nodata=0, **UTM)
    files = "--preview", tmp_path / "a.png", "--polygons", tmp_path / "a.gpkg"
    saved = zoo.save(model, tmp_path / "m")
    found = json.loads(cli("describe", path, "--model", saved, "--style", "relations", "--json", *files).out)
    assert found["tiles"] == [
        {"window": [0, 0, 64, 64], "caption": "grass"},
        {"window": [128, 0, 192, 64], "caption": "grass surround pond"},
    ]
    assert found["triples"] == [{"subject": "grass", "relation": "surround", "object": "pond", "objects": [1, 2]}]
    assert shapely.geometry.shape(found["objects"][2]["geometry"]).centroid.x == pytest.approx(-117, abs=1e-3)
    _, _, shapes, (nouns, *_) = pyogrio.raw.read(tmp_path / "a.gpkg")
    top, left = np.argwhere(labels)[0] + [0, 128]
    true_pond = on_map(shapely.box(left, top, left + 16, top + 16))
    assert shapely.from_wkb(shapes[nouns == "pond"][0]).hausdorff_distance(true_pond) < 1
    assert Image.open(tmp_path / "a.png").width > 600
    assert "x 128, y 0: a pond in a lawn" in cli("describe", path, "--model", tmp_path / "m").out


def test_scoring_the_map_and_the_captions(trained, captioned, cli, monkeypatch):
    monkeypatch.setattr(metrics.shutil, "which", lambda _: None)
    assert zoo.evaluate(trained, captioned).miou > 85
    scores = zoo.evaluate(trained, captioned, captions=True)
    assert scores.natural["bleu4"] == 1
    assert scores.relations.grounded == 100
    assert scores.relations.triple_recall == 100
    assert scores.relations.nouns_per_caption == pytest.approx(5 / 3)
    assert "absent" in cli("evaluate", "--model", trained, "--data", captioned, "--captions").out

    wrong = zoo.load(trained)
    wrong.captioner.noun_scores.bias.data[1] = 100
    assert zoo.evaluate(wrong, captioned, captions=True).relations.grounded < 90


def test_fine_tuning_on_masks_alone_gives_relations_between_the_new_classes(trained, dataset, tmp_path):
    settings = {"trainer.max_steps": 40, "data.crop_size": 64, "data.batch_size": 4, "optimizer.lr": 0.01}
    model = zoo.fit("msrin/finetune", dataset, tmp_path, start_from=str(trained), **settings)
    image, labels = patches(seed=99)
    described = model.describe(image)
    first = described.objects[0]
    assert described.style == "relations"
    assert (labels[first.mask] == model.info.classes.index(first.label)).mean() > 0.7
    with pytest.raises(zoo.ZooError, match="no natural captions"):
        model.describe(scene(0)[0], "natural")


def test_known_words_keep_their_vectors_in_a_new_vocabulary(trained):
    old, new = zoo.load(trained), zoo.load(trained, words=["zebra", "pond"])
    before, after = (model.captioner.words.weight[model.vocabulary.encode(["pond", "with"])] for model in (old, new))
    assert before.equal(after)


@pytest.mark.parametrize(
    ("keys", "without_gradient"),
    [
        (["mask", "captions"], set()),
        (["mask"], set()),
        (["captions"], {"regions", "network.classifier"}),
        (["regions"], {"captioner", "network.classifier"}),
        (["relations"], {"regions", "network.classifier"}),
    ],
)
def test_a_sample_may_lack_any_kind_of_label(keys, without_gradient):
    images, masks = zip(scene(1), scene(2), strict=True)
    masks = torch.from_numpy(np.stack(masks))
    labels = {
        "mask": masks,
        "regions": 0 * masks,
        "captions": [["An unknown pond."], [""]],
        "relations": [[], ["grass near pond"]],
    }
    model, learning = small_model("msrin", classes=CLASSES, words=["pond"]), set()

    class Watch(lightning.Callback):
        def on_after_backward(self, trainer, model):
            assert all(parameter.grad.isfinite().all() for parameter in model.parameters())  # or DDP would wait for it
            learning.update(name for name, parameter in model.named_parameters() if parameter.grad.any())

    batch = {"image": to_images(*images)} | {key: labels[key] for key in keys}
    fit_on_batch(model, batch, callbacks=[Watch()])
    parts = ("regions", "captioner", "network.classifier")
    assert {part for part in parts if not any(name.startswith(part) for name in learning)} == without_gradient


@pytest.mark.slow
def test_the_papers_recipe_keeps_the_branches_and_their_rates_apart(captioned, tmp_path):
    rates = {}

    class Watch(lightning.Callback):
        def on_train_start(self, trainer, model):
            lr_of = {
                parameter: group["lr"] for group in trainer.optimizers[0].param_groups for parameter in group["params"]
            }
            rates.update({name.split(".")[0]: lr_of.get(parameter) for name, parameter in model.named_parameters()})

    short_run = {"trainer.max_steps": 2, "data.crop_size": 64, "data.batch_size": 2, "trainer.callbacks": [Watch()]}
    model = zoo.fit("msrin/paper", captioned, tmp_path, pretrained_encoder=False, **short_run, **{"data.val_chips": 1})
    assert rates == {
        "network": 1e-4,
        "region_encoder": 1e-5,
        "regions": 1e-5,
        "caption_encoder": None,
        "captioner": 1e-3,
    }
    assert model.describe(scene(0)[0].repeat(2, 0), beams=1).style == "natural"
    shutil.rmtree(tmp_path)  # a gigabyte
