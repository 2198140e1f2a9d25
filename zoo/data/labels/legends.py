"""Legends: the class names that come with masks, in a raster's own metadata or in a labelling tool's file."""

import re
from pathlib import Path

from zoo.data.datasets.description import BACKGROUND, LabelClass
from zoo.geo.gdal import Dataset
from zoo.geo.rasters import palette_of
from zoo.utils.errors import ZooError
from zoo.utils.info import RGB
from zoo.utils.names import normalize_name
from zoo.utils.text import find_columns, read_rows, read_text, read_xml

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


def legend_of(dataset: Dataset, path: Path, root: Path) -> Legend:
    """Return the classes that a mask under `root` names itself, or else those of the nearest legend file."""
    legend = map_legend(dataset, path)
    if legend:
        return legend
    file = find_legend_file(path.parent, root)
    legend = read_legend_file(file) if file else []
    if dataset.count >= 3 and not any(label.color for label in legend):  # bare names say nothing about colours
        return []
    return legend


def map_legend(dataset: Dataset, path: Path) -> Legend:
    """Return the classes in a raster's metadata, as `zoo predict` writes them, with their display colours."""
    names = {}
    for key, name in dataset.tags(1).items():
        if match := re.fullmatch(r"CLASS_(\d{1,5})", key):
            names[int(match[1])] = name
    if not names:
        names = _read_category_names(path)
    palette = palette_of(dataset) if names else None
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
    titles, records = find_columns(read_rows(path), _COLUMN_ALIASES, is_header=lambda keys: "name" in keys)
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
