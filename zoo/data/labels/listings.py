"""Fitting the objects that a labelling tool lists to their image."""

import numpy as np

from zoo.core.errors import ZooError
from zoo.data.datasets.description import Description
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.scene import Scene
from zoo.data.labels.formats import read_listing
from zoo.data.labels.formats.base import Entry


def listed_objects(sample: Sample, scene: Scene, description: Description) -> tuple[list[Entry], np.ndarray]:
    """A sample's objects, and the (x, y) factors that take their coordinates to the scene's pixels."""
    entries, stated, relative = read_listing(sample.labels, sample.image)
    size = scene.shape[::-1]
    if stated and stated != size and not description.resize_images:
        raise ZooError(
            f"{sample.labels}: is for {stated[0]:g}×{stated[1]:g} pixels, and {sample.image} has {size[0]}×{size[1]}. "
            "Give the image that the labels were drawn on, or set resize_images: true if it shows the same ground."
        )
    return entries, np.divide(size, (1, 1) if relative else stated or size)
