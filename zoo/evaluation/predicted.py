"""A folder of masks that another program predicted, in place of a model."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from zoo.data.datasets.description import DatasetConfig, LabelClass
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.patterns import is_raster
from zoo.data.datasets.samples import Sample
from zoo.data.labels.legends import legend_of
from zoo.data.labels.masks import MaskReader, is_color, read_codes
from zoo.evaluation.dataset import ClassMatch, is_nameless
from zoo.evaluation.segmentation import place_of
from zoo.geo.rasters import Dataset, open_raster, windows
from zoo.hub.catalog import list_models, models_tagged
from zoo.hub.config import CONFIG_FILE
from zoo.utils.errors import ZooError, some, warn
from zoo.utils.files import PathLike
from zoo.utils.info import NODATA
from zoo.utils.names import index_of
from zoo.utils.progress import progress

_SIDE = 1024
_Legend = tuple[LabelClass, ...]


def holds_masks(source: PathLike, data: Path) -> bool:
    """Whether `source` is a folder of predicted masks.

    A model's name wins over a folder of that name. A model's tag wins over a folder that contains `data`.
    """
    folder = Path(source)
    is_model = source in list_models() or any((folder / name).exists() for name in (CONFIG_FILE, "recipe.yaml"))
    is_tag = bool(models_tagged(str(source))) and data.resolve().is_relative_to(folder.resolve())
    return not is_model and not is_tag and any(map(is_raster, folder.rglob("*")))


class PredictedMasks:
    """Reads masks named for their images' ids or stems.

    Masks that name their classes are matched by name. Others hold class indices from 0, or the dataset's colours.

    Attributes:
        classes: With `unscored`, as for a `ClassMatch`.
    """

    def __init__(self, folder: Path, samples: Sequence[Sample], description: DatasetConfig) -> None:
        self._description = description
        files = [path for path in sorted(folder.rglob("*")) if is_raster(path)]
        by_id = {path.relative_to(folder).with_suffix("").as_posix(): path for path in files}
        masks, images = Counter(path.stem for path in files), Counter(sample.image.stem for sample in samples)
        by_stem = {path.stem: path for path in files if masks[path.stem] == images[path.stem] == 1}
        matches = {sample.id: by_id.get(sample.id) or by_stem.get(sample.image.stem) for sample in samples}
        self._paths = {name: path for name, path in matches.items() if path}
        if missing := [f"{name}.png" for name in matches if name not in self._paths]:
            raise ZooError(f"{folder}: lacks {len(missing)} of the split's {len(matches)} masks. Add {some(missing)}.")

        self._legends: dict[str, _Legend] = {}
        known: dict[_Legend, _Legend] = {}  # so that thousands of masks share one
        for name, path in progress(self._paths.items(), desc="Reading legends", unit="mask"):
            with open_raster(path) as dataset:
                legend = tuple(legend_of(dataset, path, folder))
            self._legends[name] = known.setdefault(legend, legend)
        self._matches = {
            legend: ClassMatch(description, _names(legend, description), f"the masks in {folder} have")
            for legend in known
            if legend and not description.places
        }
        widest = max(self._matches.values(), key=lambda match: len(match.classes), default=None)
        self.classes = widest.classes if widest else description.class_names
        self.unscored = widest.unscored if widest else description.unscored

    def __call__(self, sample: Sample, pair: Pair) -> Iterator[tuple[Window, np.ndarray]]:
        path, legend = self._paths[sample.id], self._legends[sample.id]
        names = [label.name for label in legend] if legend else self._description.class_names
        table = self._table(sample, legend)
        with open_raster(path) as dataset:
            if dataset.shape != pair.file_shape:
                sizes = [f"{width}×{height}" for height, width in (dataset.shape, pair.file_shape)]
                raise ZooError(f"{path}: is {sizes[0]} pixels, and its truth is {sizes[1]}. Predict at that size.")
            read = self._reader(dataset, path, legend)
            for window in windows(*pair.scene.shape, _SIDE):
                labels, truth = read(pair.scene.in_file(window)), pair.labels(window)
                scored = pair.scene.valid(window) & (truth != NODATA)
                # Were these left out, a mask could raise its score by passing over what is hard.
                if (stray := scored & ((labels < 0) | (labels >= len(names)))).any():
                    raise ZooError(
                        f"{path}: has the value {labels[stray][0]} on labelled ground. Give each pixel a class from 0 "
                        f"to {len(names) - 1}, in this order: {', '.join(names)}."
                    )
                yield window, table[truth, np.where(scored, labels, NODATA)]

    def _reader(self, dataset: Dataset, path: Path, legend: _Legend) -> Callable[[Window], np.ndarray]:
        """A function that gives indices into the legend, or with none into the dataset's classes."""
        if legend:
            return MaskReader(dataset, path, DatasetConfig.parse({"classes": legend, "stray": "ignore"}, path))
        plain = DatasetConfig()
        if is_color(dataset, plain):
            return MaskReader(dataset, path, self._description.model_copy(update={"mask_form": "plain"}))
        return lambda window: read_codes(dataset, path, window, plain).astype(np.int64)

    def _table(self, sample: Sample, legend: _Legend) -> np.ndarray:
        """256×256: from the true label and the mask's index to the label that counts as predicted."""
        if legend in self._matches:
            return self._matches[legend].lookup(sample.id)
        row = np.arange(NODATA + 1, dtype=np.uint8)
        if legend and (place := self._description.places.get(place_of(sample))):
            targets = [*place.target, self._description.class_names[1]]
            if any(is_target := [index_of(label.name, targets) is not None for label in legend]):
                row[: len(legend)] = is_target
            elif len(legend) != 2:
                raise ZooError(f"{self._paths[sample.id]}: has no class {place.target[0]!r}. Give maps that have one.")
        return np.broadcast_to(row, (NODATA + 1, NODATA + 1))


def _names(legend: _Legend, description: DatasetConfig) -> list[str]:
    """A legend's names. If only one side has real names, and both have as many classes, they pair by value or place."""
    names, truth = [label.name for label in legend], description.class_names
    if is_nameless(names) == is_nameless(truth) or len(names) != len(truth):
        return names
    indices = [description.values.get(label.value or 0, -1) for label in legend]
    matched = truth if -1 in indices else [truth[index] for index in indices]
    pairs = [f"{name} as {match}" for name, match in zip(names, matched, strict=True) if name != match]
    warn(f"{description.name}: only one of it and the maps names its classes. Scored {some(pairs)}.")
    return matched
