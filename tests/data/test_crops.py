import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import zoo
from tests.support import patches, write_picture
from zoo.data.augmentation import Augmentation, cut_mix

WILD = {"rotate": 1, "zoom": [0.4, 2]}


def first_batch(root, **settings):
    return next(iter(zoo.DataModule(root, **{"epoch_size": 32, "batch_size": 32} | settings).train_dataloader()))


def agreement(images, masks):
    return (images.argmax(dim=1) == masks)[masks != 255].float().mean()


def test_flips_and_turns_move_pixels_whole(dataset):
    batch = first_batch(dataset, crop_size=33)
    assert agreement(batch["image"], batch["mask"]) == 1
    assert (255 * batch["image"] - (255 * batch["image"]).round()).abs().max() < 0.2
    assert 255 not in batch["mask"]


def test_masks_follow_rotation_and_zoom_with_no_new_values(tmp_path):
    image, labels = patches()
    image[labels == 1], labels[labels == 1] = (200, 0, 0), 0  # class 1 could now only come from blending 0 and 2
    write_picture(tmp_path / "images" / "a.png", image)
    write_picture(tmp_path / "masks" / "a.png", labels)
    (tmp_path / "dataset.yaml").write_text("classes: [red, green, blue]\nsplits: {train: a}")
    batch = first_batch(tmp_path, crop_size=64, augment=WILD)
    assert batch["mask"].unique().tolist() == [0, 2, 255]
    assert agreement(batch["image"], batch["mask"]) > 0.99


def test_padding_is_ignored(dataset):
    assert (first_batch(dataset, crop_size=96)["mask"] != 255).sum(dim=(1, 2)).unique().tolist() == [64 * 64]


def test_balance_draws_rare_classes(tmp_path):
    for number in range(20):
        write_picture(tmp_path / "train" / "images" / f"{number}.png", patches(32, 32, number)[0])
        write_picture(tmp_path / "train" / "masks" / f"{number}.png", np.full((32, 32), number == 0, np.uint8))
    (tmp_path / "dataset.yaml").write_text("classes: [common, rare]")
    many = {"crop_size": 32, "epoch_size": 300, "batch_size": 300}
    shares = [first_batch(tmp_path, balance=balance, **many)["mask"].float().mean().item() for balance in (0, 1)]
    assert shares == pytest.approx([0.05, 0.5], abs=0.06)


@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers_reading_from_disk_give_the_same_crops(dataset, start):
    settings = {"crop_size": 48, "epoch_size": 8, "augment": WILD}
    cached = zoo.DataModule(dataset, **settings).train_dataloader()
    crops = zoo.DataModule(dataset, cache_mb=0.02, **settings).train_dataloader().dataset
    crops[0]  # a handle left open here would be shared
    batches = list(DataLoader(crops, 4, num_workers=1, multiprocessing_context=start))
    for key, expected in next(iter(cached)).items():
        torch.testing.assert_close(torch.cat([batch[key] for batch in batches]), expected, atol=1e-3, rtol=0)


def test_forked_workers_decode_nothing_that_their_parent_has(dataset, monkeypatch):
    crops = zoo.DataModule(dataset, crop_size=48, epoch_size=8).train_dataloader().dataset
    expected = torch.stack([crops[number]["image"] for number in range(8)])
    monkeypatch.delattr("zoo.data.chips.SampleReader")
    batches = DataLoader(crops, 2, num_workers=2, multiprocessing_context="fork")
    torch.testing.assert_close(torch.cat([batch["image"] for batch in batches]), expected)


def test_cut_mix_moves_labels_with_their_pixels(dataset):
    batch = first_batch(dataset, crop_size=48)
    images, masks = cut_mix(batch["image"], batch["mask"], 0.5)
    assert agreement(images, masks) == 1
    assert 8 <= (masks != batch["mask"]).flatten(1).any(dim=1).sum() <= 24


@pytest.mark.parametrize("bands", [1, 3, 7])
def test_appearance_takes_any_band_count_and_stays_in_range(bands):
    changes = dict.fromkeys(["brightness", "contrast", "gamma", "saturation", "tint", "haze", "blur", "noise"], 0.5)
    images = torch.rand(8, bands, 32, 32)
    changed = Augmentation(**changes).appearance()(images)
    assert changed.shape == images.shape
    assert 0 <= changed.min() < changed.max() <= 1
    assert (changed - images).abs().mean() > 0.02


def changed(images, **settings):
    return Augmentation(**settings).appearance()(images)


def test_withering_turns_leaves_brown_and_leaves_roofs_and_water_alone():
    leaf, grey, tile, sea = (0.2, 0.4, 0.2), (0.5, 0.5, 0.5), (0.7, 0.3, 0.2), (0.1, 0.3, 0.5)
    images = torch.tensor([leaf, grey, tile, sea]).T.reshape(1, 3, 1, 4).expand(16, -1, -1, -1)
    withered = changed(images, wither=1)
    assert withered[..., 1:].equal(images[..., 1:])
    assert (withered[:, 1, 0, 0] - withered[:, 0, 0, 0]).max() < 0.08


@pytest.mark.parametrize("bands", [1, 3, 5])
def test_a_shadow_darkens_a_part_of_each_crop(bands):
    shaded = changed(torch.ones(16, bands, 64, 64), shadow=1).flatten(1)
    assert (shaded.amax(dim=1) == 1).all()
    assert ((shaded.amin(dim=1) >= 0.3) & (shaded.amin(dim=1) < 0.8)).all()


def test_sharpening_overshoots_at_an_edge_and_nowhere_else():
    images = torch.full((4, 3, 16, 16), 0.4)
    images[..., 8:] = 0.6
    sharp = changed(images, sharpen=1)
    assert (sharp[..., 8] - sharp[..., 7] > 0.25).all()
    torch.testing.assert_close(sharp[..., :4], images[..., :4])
