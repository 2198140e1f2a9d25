"""Batches and trainers that the tests of the models share."""

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import zoo
from tests.support import maps_classes, patches

every_model = pytest.mark.parametrize("name", zoo.list_models())
semantic_models = pytest.mark.parametrize("name", [name for name in zoo.list_models() if maps_classes(name)])


def to_images(*arrays):
    """Stack uint8 H×W×C arrays into float B×C×H×W images in 0..1."""
    return torch.from_numpy(np.stack(arrays)).permute(0, 3, 1, 2).contiguous() / 255


def make_batch(count=2, size=32, seed=0):
    """Return images of red, green and blue squares, and their masks."""
    images, masks = zip(*(patches(size, size, seed + index) for index in range(count)), strict=True)
    return {"image": to_images(*images), "mask": torch.from_numpy(np.stack(masks)).long()}


def fit_on_batch(model, batch, steps=1, **trainer_options):
    """Train on one batch with a plain Trainer, and return that."""
    trainer = lightning.Trainer(max_steps=steps, accelerator="cpu", barebones=True, **trainer_options)
    trainer.fit(model, DataLoader([batch] * steps, batch_size=None))
    return trainer
