"""Class names: mapping them to indices and to sets of the model's classes, and reading them from legends."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from zoo.data.config import BACKGROUND, UNLABELLED, DatasetConfig, LabelClass
from zoo.data.labels.formats.base import UNNAMED
from zoo.geo.gdal import Dataset
from zoo.geo.rasters import read_palette
from zoo.utils.errors import ZooError, suggest_name
from zoo.utils.info import NODATA, RGB
from zoo.utils.names import canonical_name, lookup_class, name_key, normalize_name
from zoo.utils.text import find_columns, read_csv_rows, read_text, read_xml


def class_indices(path: Path, texts: Sequence[str], description: DatasetConfig, noun: str, field: str) -> np.ndarray:
    """Map class names or values to uint8 indices, with 255 for "" and for ignored ones.

    Args:
        noun: What the error message calls the labelled things, such as "polygon(s)".
        field: What the error message calls the texts.
    """
    known = {name: index for index, name in enumerate(description.class_names)}
    by_value = {str(label.value): index for index, label in enumerate(description.classes) if label.value is not None}
    if by_value:
        known |= by_value
    elif path.suffix.lower() == ".txt":  # YOLO numbers its classes, and has none for the background
        known = {str(number): index for number, index in enumerate(inside_indices(description))} | known
    if len(description.classes) == 2 and description.outside in known:  # a file with no classes holds the only one
        known = {UNNAMED: 1 - known[description.outside]} | known
    known |= {canonical_name(str(code), list(known)): NODATA for code in ("", *description.ignore)}

    spellings = list(known)
    indices = {}
    for text, count in Counter(texts).items():
        spelling = canonical_name(text, spellings)
        if spelling in known:
            indices[text] = known[spelling]
        elif description.stray in ("ignore", "outside"):
            indices[text] = stray_index(description)
        else:
            raise ZooError(
                f"{path}: {count} {noun} have the {field} {text!r}, which is no class of {description.name!r}. "
                "Add it to the description, or give --stray ignore."
            )
    return np.array([indices[text] for text in texts], np.uint8)


def outside_index(description: DatasetConfig) -> int:
    """Return the class index of what lies outside all shapes, or 255 if that is unlabelled."""
    if description.outside in UNLABELLED:
        return NODATA
    if description.outside not in description.class_names:
        raise ZooError(
            f"{description.name}: has no class {description.outside!r} for what lies outside the polygons or boxes. "
            "Set `outside` to one of its classes, or to unlabelled."
        )
    return description.class_names.index(description.outside)


def inside_indices(description: DatasetConfig) -> list[int]:
    """Return the indices of all classes but the `outside` class."""
    return [index for index in range(len(description.classes)) if index != outside_index(description)]


def stray_index(description: DatasetConfig) -> int:
    """Return the index for a label that is of no class, where such labels are not rejected."""
    return outside_index(description) if description.stray == "outside" else NODATA


def count_classes(labels: np.ndarray, description: DatasetConfig) -> np.ndarray:
    """Return the pixel count of each of the description's K classes."""
    return np.bincount(labels.ravel(), minlength=NODATA)[: len(description.classes)].copy()


# Sets of classes, for partial labels


def parse_class_set(terms: Sequence[str], classes: Sequence[str], source: str) -> frozenset[int]:
    """Return the indices of the classes that an entry of `stands_for` allows.

    A term is a class's name, or "not" and a name. If no term is a plain name, the set starts from all classes.
    """
    unknown = unknown_terms(terms, classes)
    if unknown:
        name, _ = _parse_term(unknown[0], classes)
        raise ZooError(
            f"{source} stands for {name!r}, which is none of the model's classes. {suggest_name(name, classes)} "
            "Correct `stands_for`, or list the model's classes in `data.classes`."
        )
    parsed = {_parse_term(term, classes) for term in terms}
    included = {index for index, name in enumerate(classes) if (name, False) in parsed}
    excluded = {index for index, name in enumerate(classes) if (name, True) in parsed}
    members = (included or set(range(len(classes)))) - excluded
    if not members:
        raise ZooError(f"{source} stands for no class at all. Correct `stands_for`, or write unlabelled.")
    return frozenset(members)


def unknown_terms(terms: Iterable[str], classes: Sequence[str]) -> list[str]:
    """Return the terms of `stands_for` that name none of `classes`."""
    return [term for term in terms if _parse_term(term, classes)[0] not in (*classes, *UNLABELLED)]


def _parse_term(term: str, classes: Sequence[str]) -> tuple[str, bool]:
    """Return the class that a term names, and whether it is negated. A class's own name may begin with "not"."""
    is_negated = lookup_class(term, classes) is None and name_key(term).startswith("not ")
    name = term.split(maxsplit=1)[-1] if is_negated else term
    return canonical_name(name, classes), is_negated


class ClassSets:
    """Numbers sets of classes as mask values: 0..K-1 are the model's classes, and higher values are larger sets."""

    def __init__(self, classes: Sequence[str]) -> None:
        self.classes = list(classes)
        self._sets = [frozenset([index]) for index in range(len(classes))]

    def __len__(self) -> int:
        return len(self._sets)

    def mask_value(self, members: frozenset[int]) -> int:
        """Return the value of a set, and assign one if it is new. The set of all classes is unlabelled, 255."""
        if members not in self._sets:
            if len(members) == len(self.classes):
                return NODATA
            if len(self._sets) == NODATA:
                raise ZooError(f"The datasets have over {NODATA} classes and sets of classes. Join some of them.")
            self._sets.append(members)
        return self._sets.index(members)

    def lookup_table(self, sets: Sequence[frozenset[int]]) -> np.ndarray:
        """Return 256 mask values, to be indexed by a label. Label n stands for `sets[n]`."""
        values = np.full(NODATA + 1, NODATA, np.uint8)
        values[: len(sets)] = [self.mask_value(members) for members in sets]
        return values

    def intersection_table(self, labels: Sequence[frozenset[int]], predictions: Sequence[frozenset[int]]) -> np.ndarray:
        """Return 256×256 mask values, to be indexed by a label and a teacher's prediction: the classes both allow.

        Where they have no class in common, the label wins. Where there is no label, the prediction is used.
        """
        values = np.repeat(self.lookup_table(labels)[:, None], NODATA + 1, axis=1)
        values[NODATA] = self.lookup_table(predictions)
        for row, label in enumerate(labels):
            for column, prediction in enumerate(predictions):
                common = label & prediction
                values[row, column] = self.mask_value(common or label)
        return values

    def members(self) -> np.ndarray:
        """Return bool S×K: which classes each mask value allows."""
        return np.array([[index in members for index in range(len(self.classes))] for members in self._sets])


Legend = list[LabelClass]
"""The classes that come with masks, in a raster's own metadata or in a labelling tool's file."""
NAME_LISTS = ("class_names.txt", "classes.txt", "labels.txt")
"""Files with only a name on each line, so that the values have to be guessed."""
_LEGEND_FILES = ("labelmap.txt", "_classes.csv", "class_dict.csv", "classes.csv", "label_colors.txt", *NAME_LISTS)
_COLUMN_ALIASES = {
    "name": ("classname", "name", "label", "class"),
    "value": ("pixelvalue", "value", "classid", "id", "index"),
    "red": ("r", "red"),
    "green": ("g", "green"),
    "blue": ("b", "blue"),
}


def find_legend(dataset: Dataset, path: Path, root: Path) -> Legend:
    """Return the classes that a mask under `root` names itself, or else those of the nearest legend file."""
    legend = read_raster_legend(dataset, path)
    if legend:
        return legend
    file = find_legend_file(path.parent, root)
    legend = read_legend_file(file) if file else []
    if dataset.count >= 3 and not any(label.color for label in legend):  # bare names say nothing about colours
        return []
    return legend


def read_raster_legend(dataset: Dataset, path: Path) -> Legend:
    """Return the classes in a raster's metadata, as `zoo predict` writes them, with their display colours."""
    names = {}
    for key, name in dataset.tags(1).items():
        if match := re.fullmatch(r"CLASS_(\d{1,5})", key):
            names[int(match[1])] = name
    if not names:
        names = _read_category_names(path)
    palette = read_palette(dataset) if names else None
    legend = []
    for value in sorted(names):
        name = normalize_name(names[value])
        if name and value != dataset.nodata:
            display = _hex(*palette[value, :3]) if palette is not None and value < len(palette) else None
            legend.append(LabelClass(name=name, value=value, display=display))
    return legend


def _read_category_names(path: Path) -> dict[int, str]:
    """Read GDAL's category names from the `.aux.xml` sidecar, where they outlive edits that drop a raster's tags."""
    try:
        root = read_xml(path.with_name(path.name + ".aux.xml"))
    except ZooError:  # it is missing or damaged, which GDAL ignores too
        return {}
    categories = root.iterfind("PAMRasterBand/CategoryNames/Category")
    return {value: category.text or "" for value, category in enumerate(categories)}


def find_legend_file(mask_folder: Path, root: Path) -> Path | None:
    """Return the legend file in a folder of masks, or in the nearest folder above it up to `root`."""
    for folder in (mask_folder, *mask_folder.parents):
        for name in _LEGEND_FILES:
            if folder.is_relative_to(root) and (folder / name).is_file():
                return folder / name
    return None


def read_legend_file(path: Path) -> Legend:
    """Read a legend file. Where it gives no values, they count from 0 in its order."""
    entries = _read_csv_entries(path) if path.suffix.lower() == ".csv" else _read_line_entries(path)
    entries = [entry for entry in entries if entry["name"] != "__ignore__"]  # LabelMe's -1
    legend = []
    for index, entry in enumerate(entries):
        name = BACKGROUND if entry["name"] == "_background_" else normalize_name(entry["name"])
        legend.append(LabelClass.parse({"value": index, **entry, "name": name}, path))
    return legend


def _read_line_entries(path: Path) -> list[dict[str, str]]:
    entries = []
    for number, line in enumerate(map(normalize_name, read_text(path).splitlines()), 1):
        if not line or line.startswith("#"):
            continue
        if match := re.match(r"(.*?) ?: ?(\d+) ?, ?(\d+) ?, ?(\d+)", line):  # CVAT: name:r,g,b:parts:actions
            entries.append({"name": match[1], "color": _hex(*match.group(2, 3, 4))})
        elif match := re.fullmatch(r"(\d+) (\d+) (\d+) (.+)", line):  # CamVid: r g b name
            entries.append({"name": match[4], "color": _hex(*match.group(1, 2, 3))})
        elif match := re.fullmatch(r"(\d+)[:,]? (\D.*)", line):  # value name
            entries.append({"name": match[2], "value": match[1]})
        elif match := re.fullmatch(r"([^:]+)::.*", line):  # CVAT, with no colour
            entries.append({"name": match[1]})
        elif re.search(r"[:,;] ?\d", line):
            raise ZooError(f"{path}: line {number} is not understood: {line!r:.60}. Write it as name:red,green,blue.")
        else:
            entries.append({"name": line})
    if 0 < sum("color" in entry for entry in entries) < len(entries):
        raise ZooError(f"{path}: gives some classes a colour and others none. Write each line as name:red,green,blue.")
    return entries


def _read_csv_entries(path: Path) -> list[dict[str, str]]:
    titles, records = find_columns(read_csv_rows(path), _COLUMN_ALIASES, is_header=lambda keys: "name" in keys)
    if not titles:
        raise ZooError(f"{path}: has no column of class names. Head its columns value, class.")
    entries = []
    for number, record in records.items():
        entry: dict[str, str] = {key: record[key] for key in ("name", "value") if key in record}
        if not all(entry.values()):
            raise ZooError(f"{path}: line {number} lacks a class or its value. Complete it, or delete it.")
        rgb = [record.get(band, "") for band in RGB]
        if all(level.isdecimal() for level in rgb):
            entry["color"] = _hex(*rgb)
        entries.append(entry)
    return entries


def _hex(*rgb: int | str) -> str:
    return "#" + "".join(f"{int(level):02X}" for level in rgb)
