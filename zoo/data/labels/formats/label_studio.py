"""Label Studio's own JSON. It is not read, but recognised so that the error can name an export that is."""

from pathlib import Path
from typing import NoReturn

from zoo.data.labels.formats.base import CollectionFormat
from zoo.utils.errors import ZooError


def _recognises(text: str) -> bool:
    return '"original_width"' in text and '"FeatureCollection"' not in text


def _refuse(path: Path) -> NoReturn:
    raise ZooError(f"{path}: is Label Studio's own JSON, which is not read. Export the project as COCO or YOLO.")


FORMATS = [CollectionFormat(suffixes=(".json",), recognises=_recognises, read=_refuse)]
