"""Looking a dataset over before any training."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zoo.data.datamodule import DataModule
from zoo.data.datasets.description import SPLITS, DatasetConfig
from zoo.geo.sources import dataset_files
from zoo.inference.outputs import SUFFIXES
from zoo.utils.errors import ZooError, ZooWarning
from zoo.utils.files import Output, reserved, staged_together
from zoo.utils.text import read_yaml
from zoo.viz.pictures import Panel, as_picture, contact_sheet, read_comment, save_figure

_CHIPS_SHOWN = {"train": 12, "val": 4, "test": 16}
DEFAULT_PREVIEW = Path("zoo-inspect.png")
_SHEET_COMMENT = "A contact sheet by zoo inspect"


class Inspection(NamedTuple):
    """What an inspection found. `problems` would stop a run, and `doubts` are only warnings.

    Attributes:
        files: The "contact sheet" and the "description", if they were written.
    """

    description: DatasetConfig
    summary: str
    doubts: list[str]
    problems: list[str]
    files: dict[str, Path]


def inspect(
    root: Path, preview: Path | None, save: Path | None = None, overwrite: bool = False, **settings: Any
) -> Inspection:
    """Read every label as training would. Draw a contact sheet into `preview`, and write the description to `save`."""
    outputs = [Output(save, "description", (), overwrite, _is_description)] if save else []
    if preview:
        replaces = overwrite or preview == DEFAULT_PREVIEW
        outputs.append(Output(preview, "contact sheet", SUFFIXES["preview"], replaces, _is_sheet))
    problems: list[str] = []
    with reserved(outputs, dataset_files(root)), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ZooWarning)
        module = DataModule(root, **settings)
        summary = module.summary(SPLITS, problems)
        panels = _panels(module)
        files = {output.kind: output.path for output in outputs if panels or output.path != preview}
        with staged_together(files) as paths:
            if "contact sheet" in paths:
                sheet = contact_sheet(panels, 8, module.classes, module.description.display_colors)
                save_figure(sheet, paths["contact sheet"], _SHEET_COMMENT)
            if "description" in paths:
                paths["description"].write_text(module.stored_description.to_yaml(), encoding="utf-8")
    doubts = dict.fromkeys(str(warning.message) for warning in caught if warning.category is ZooWarning)
    return Inspection(module.stored_description, summary, list(doubts), list(dict.fromkeys(problems)), files)


def _is_sheet(path: Path) -> bool:
    return path.name == DEFAULT_PREVIEW.name or read_comment(path) == _SHEET_COMMENT


def _is_description(path: Path) -> bool:
    if path.suffix.lower() not in (".yaml", ".yml"):
        return False
    try:
        DatasetConfig.parse(read_yaml(path), path)
    except ZooError:
        return False
    return True


def _panels(module: DataModule) -> list[Panel]:
    panels: list[Panel] = []
    present = [split for split in SPLITS if module.samples[split]]
    for split in [split for split in present if split != "test"] or present:
        chips = module.chips(split)
        for number in chips.spread(_CHIPS_SHOWN[split]):
            pixels, labels = map(np.asarray, chips.whole(number))
            panels += [(chips.name(number), as_picture(pixels, module.description.bands)), (split, labels)]
    return panels
