"""A folder of masks that another program predicted, in place of a model."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from zoo.core.errors import ZooError, some
from zoo.core.files import PathLike
from zoo.core.info import NODATA
from zoo.data.datasets.description import Description
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.patterns import is_raster
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.rasters import Dataset, open_raster, windows
from zoo.data.labels.masks import is_color, read_codes, read_mask
from zoo.hub.catalog import list_models, models_tagged
from zoo.hub.config import CONFIG_FILE

_SIDE = 1024


def holds_masks(source: PathLike, data: Path) -> bool:
    """Whether `source` is a folder of predicted masks.

    A model's name wins over a folder of that name. A model's tag wins over a folder that contains `data`.
    """
    folder = Path(source)
    is_model = source in list_models() or any((folder / name).exists() for name in (CONFIG_FILE, "recipe.yaml"))
    is_tag = bool(models_tagged(str(source))) and data.resolve().is_relative_to(folder.resolve())
    return not is_model and not is_tag and any(map(is_raster, folder.rglob("*")))


class PredictedMasks:
    """Reads masks named for their images' ids or stems. They hold class indices from 0, or the dataset's colours."""

    def __init__(self, folder: Path, samples: Sequence[Sample], description: Description) -> None:
        self._description = description
        files = [path for path in sorted(folder.rglob("*")) if is_raster(path)]
        by_id = {path.relative_to(folder).with_suffix("").as_posix(): path for path in files}
        masks, images = Counter(path.stem for path in files), Counter(sample.image.stem for sample in samples)
        by_stem = {path.stem: path for path in files if masks[path.stem] == images[path.stem] == 1}
        matches = {sample.id: by_id.get(sample.id) or by_stem.get(sample.image.stem) for sample in samples}
        self._paths = {name: path for name, path in matches.items() if path}
        if missing := [f"{name}.png" for name in matches if name not in self._paths]:
            raise ZooError(f"{folder}: lacks {len(missing)} of the split's {len(matches)} masks. Add {some(missing)}.")

    def __call__(self, sample: Sample, pair: Pair) -> Iterator[tuple[Window, np.ndarray]]:
        path, classes = self._paths[sample.id], len(self._description.classes)
        with open_raster(path) as dataset:
            if dataset.shape != pair.file_shape:
                sizes = [f"{width}×{height}" for height, width in (dataset.shape, pair.file_shape)]
                raise ZooError(f"{path}: is {sizes[0]} pixels, and its truth is {sizes[1]}. Predict at that size.")
            for window in windows(*pair.scene.shape, _SIDE):
                labels = self._read(dataset, path, pair.scene.in_file(window))
                scored = pair.scene.valid(window) & (pair.labels(window) != NODATA)
                # Were these left out, a mask could raise its score by passing over what is hard.
                if (stray := scored & ((labels < 0) | (labels >= classes))).any():
                    raise ZooError(
                        f"{path}: has the value {labels[stray][0]} on labelled ground. Give each pixel a class from 0 "
                        f"to {classes - 1}, in this order: {', '.join(self._description.class_names)}."
                    )
                yield window, np.where(scored, labels, NODATA).astype(np.uint8)

    def _read(self, dataset: Dataset, path: Path, window: Window) -> np.ndarray:
        if is_color(dataset):
            return read_mask(dataset, path, self._description, window).astype(np.int64)
        codes = read_codes(dataset, path, window).astype(np.int64)
        names = self._description.class_names
        labels = codes.copy()
        for index in range(len(names)):  # a map of `zoo predict` names its classes, which may be in another order
            if (name := dataset.tags(1).get(f"CLASS_{index}")) in names:
                labels[codes == index] = names.index(name)
        return labels
