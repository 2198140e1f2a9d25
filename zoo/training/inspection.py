"""`zoo inspect`: a summary and a contact sheet of a dataset, as training would read it."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zoo.data.config import SPLITS, DatasetConfig
from zoo.data.datamodule import DataModule
from zoo.geo.sources import dataset_files
from zoo.inference.outputs import SUFFIXES
from zoo.utils.errors import ZooError, ZooWarning
from zoo.utils.files import Output, reserve_outputs, stage_files
from zoo.utils.text import read_yaml
from zoo.viz.pictures import Panel, plot_contact_sheet, read_comment, save_figure, to_rgb_image

DEFAULT_PREVIEW = Path("zoo-inspect.png")
CHIPS_SHOWN = {"train": 12, "val": 4, "test": 16}
SHEET_COMMENT = "A contact sheet by zoo inspect"


class Inspection(NamedTuple):
    """What an inspection found.

    Attributes:
        warnings: Warnings, with which a run would go on.
        problems: Errors that would stop a run.
        files: The paths of the "contact sheet" and the "description", if they were written.
    """

    summary: str
    warnings: list[str]
    problems: list[str]
    files: dict[str, Path]


def inspect(
    root: Path, preview: Path | None, save: Path | None = None, overwrite: bool = False, **settings: Any
) -> Inspection:
    """Read every label as training would. Write a contact sheet to `preview`, and the description to `save`."""
    outputs = []
    if save:
        outputs.append(Output(save, "description", (), overwrite, _is_description))
    if preview:
        overwrite_preview = overwrite or preview == DEFAULT_PREVIEW
        outputs.append(Output(preview, "contact sheet", SUFFIXES["preview"], overwrite_preview, _is_contact_sheet))
    files = {output.kind: output.path for output in outputs}
    problems: list[str] = []
    with reserve_outputs(outputs, dataset_files(root)), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ZooWarning)
        datamodule = DataModule(root, **settings)
        summary = datamodule.summary(SPLITS, problems)
        panels = _sample_panels(datamodule)
        if not panels:
            files.pop("contact sheet", None)
        with stage_files(files) as paths:
            if "contact sheet" in paths:
                sheet = plot_contact_sheet(panels, 8, datamodule.classes, datamodule.description.display_colors)
                save_figure(sheet, paths["contact sheet"], SHEET_COMMENT)
            if "description" in paths:
                paths["description"].write_text(datamodule.stored_description.to_yaml(), encoding="utf-8")
    messages = [str(warning.message) for warning in caught if warning.category is ZooWarning]
    return Inspection(summary, list(dict.fromkeys(messages)), list(dict.fromkeys(problems)), files)


def _sample_panels(datamodule: DataModule) -> list[Panel]:
    """Return image and label panels of a few chips. The test split is shown only if there is no other."""
    splits = [split for split in SPLITS if datamodule.samples[split]]
    if splits != ["test"]:
        splits = [split for split in splits if split != "test"]
    panels: list[Panel] = []
    for split in splits:
        chips = datamodule.chips(split)
        for index in chips.select_chips(CHIPS_SHOWN[split]):
            pixels, labels = map(np.asarray, chips.read_chip(index))
            panels.append((chips.name(index), to_rgb_image(pixels, datamodule.description.bands)))
            panels.append((split, labels))
    return panels


def _is_contact_sheet(path: Path) -> bool:
    return path.name == DEFAULT_PREVIEW.name or read_comment(path) == SHEET_COMMENT


def _is_description(path: Path) -> bool:
    if path.suffix.lower() not in (".yaml", ".yml"):
        return False
    try:
        DatasetConfig.parse(read_yaml(path), path)
    except ZooError:
        return False
    return True
