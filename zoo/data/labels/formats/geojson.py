"""GeoJSON, through GDAL."""

import json
import re
from pathlib import Path
from typing import Any

from zoo.core.text import check_json_depth, parse_json, read_text
from zoo.data.labels.formats.base import LayerFormat, Table, whole_file
from zoo.data.labels.formats.gis import read_with_gdal


def _read(path: Path) -> list[Table]:
    text = read_text(path)
    check_json_depth(text, path)
    # GDAL drops a feature in silence unless its type is spelt just so.
    has_odd_types = len(re.findall(r'"geometry"\s*:', text)) > len(re.findall(r'"type"\s*:\s*"Feature"', text))
    if has_odd_types or '"FeatureCollection"' not in text:
        text = _with_standard_types(text, path)
    tables = read_with_gdal(text.encode(errors="replace"), path)  # GDAL reads JSON only as UTF-8
    return [table._replace(name=path.stem, legend=_legend(text)) for table in tables]


def _with_standard_types(text: str, path: Path) -> str:
    content = parse_json(text, path)
    if not isinstance(content, dict) or "features" not in content or "geometryType" in content:  # the last is Esri's
        return text
    with whole_file(path, "GeoJSON"):
        features = [feature | {"type": "Feature"} for feature in content.pop("features")]
    return json.dumps(content | {"type": "FeatureCollection", "features": features})


def _legend(text: str) -> Any:
    match = re.search(r'"(legend|features)"\s*:\s*(?=\[)', text)
    try:
        return json.JSONDecoder().raw_decode(text, match.end())[0] if match and match[1] == "legend" else None
    except ValueError:
        return None


FORMAT = LayerFormat(suffixes=(".geojson", ".json"), read=_read)
