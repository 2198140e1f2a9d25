"""What a run folder holds beside its model."""

import json
import shutil
from pathlib import Path
from typing import Any

from zoo.core.errors import ZooError
from zoo.core.files import write_text
from zoo.core.text import dump_yaml
from zoo.core.versions import versions
from zoo.data.datamodule import DESCRIPTION_KEYS
from zoo.data.datasets.description import FILE_NAME, Description
from zoo.hub.config import CARD_FILE, CONFIG_FILE, WEIGHTS_FILE
from zoo.training.recipe import Recipe

RECIPE_FILE = "recipe.yaml"
VERSIONS_FILE = "versions.yaml"
REPORT_FILE = "report.html"
CHECKPOINT = Path("checkpoints", "last.ckpt")


def is_run(folder: Path) -> bool:
    return (folder / RECIPE_FILE).is_file() and (folder / VERSIONS_FILE).is_file()


def check_free(folder: Path, overwrite: bool) -> None:
    if is_run(folder):
        if not overwrite:
            raise ZooError(
                f"{folder}: holds a run. Carry on with --resume, replace it with --overwrite, or choose another."
            )
    elif folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise ZooError(f"{folder}: is not empty, and holds no run. Choose a new folder.")


def clear(folder: Path) -> None:
    """Remove an earlier run's results, and nothing that the user put there."""
    for name in (CONFIG_FILE, WEIGHTS_FILE, CARD_FILE, REPORT_FILE, CHECKPOINT):
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / "logs", ignore_errors=True)


def record(folder: Path, plan: Recipe, description: Description) -> None:
    """Write what it takes to repeat the run. Loggers and callbacks that were given as objects are left out."""
    trainer = {key: value for key, value in plan.trainer.items() if _is_plain(value)}
    in_description = set() if plan.data.folders else set(DESCRIPTION_KEYS)
    stored = plan.model_copy(update={"trainer": trainer}).model_dump(mode="json", exclude={"data": in_description})
    stored["data"]["dataset"] = FILE_NAME
    write_text(folder / FILE_NAME, description.to_yaml())
    write_text(folder / RECIPE_FILE, dump_yaml(stored))
    write_text(folder / VERSIONS_FILE, dump_yaml(versions()))


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
