"""Looking a dataset over before any training."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zoo.core.errors import ZooWarning
from zoo.core.files import staged
from zoo.data.datamodule import DataModule
from zoo.data.datasets.description import SPLITS, Description
from zoo.plots.pictures import as_picture, save_figure
from zoo.plots.sheets import Panel, contact_sheet

_CHIPS_SHOWN = {"train": 12, "val": 4}


class Inspection(NamedTuple):
    """What an inspection found. `problems` would stop a run, and `doubts` are only warnings."""

    description: Description
    summary: str
    doubts: list[str]
    problems: list[str]


def inspect(root: Path, preview: Path, **settings: Any) -> Inspection:
    """Read every label as training would, and draw a contact sheet into `preview` if any is usable."""
    problems: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ZooWarning)
        module = DataModule(root, **settings)
        summary = module.summary(SPLITS, problems)
        if panels := _panels(module):
            with staged(preview) as path:
                save_figure(contact_sheet(panels, 8, module.classes, module.description.display_colors), path)
    doubts = [str(warning.message) for warning in caught if warning.category is ZooWarning]
    return Inspection(module.stored_description, summary, list(dict.fromkeys(doubts)), list(dict.fromkeys(problems)))


def _panels(module: DataModule) -> list[Panel]:
    panels: list[Panel] = []
    for split in SPLITS:
        if split in _CHIPS_SHOWN and module.samples[split]:
            chips = module.chips(split)
            for number in chips.spread(_CHIPS_SHOWN[split]):
                pixels, labels = map(np.asarray, chips.whole(number))
                panels += [(chips.name(number), as_picture(pixels, module.description.bands)), (split, labels)]
    return panels
