"""The Python form of `zoo assess`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely

from zoo.analysis.assessment import comparing
from zoo.analysis.assessment.matching import Matching
from zoo.analysis.assessment.references import labels_of, read_shapes
from zoo.analysis.assessment.results import Assessment, Estimates
from zoo.analysis.assessment.sampling import write_sample
from zoo.analysis.class_map import ClassMap, ClassNames, open_map
from zoo.analysis.tables import SUFFIXES
from zoo.core.errors import ZooError, some, warn
from zoo.core.files import PathLike, write_text
from zoo.core.info import NODATA, default_color
from zoo.core.outputs import Output, reserved
from zoo.data.imagery.rasters import whole_window, window_box
from zoo.data.inputs import image_files
from zoo.data.labels.formats import LAYER_SUFFIXES
from zoo.data.vectors.reading import polygons_of, to_pixels

if TYPE_CHECKING:
    from zoo.plots.agreement import AgreementPicture

_FEW_POINTS = 20


class _Reference(NamedTuple):
    path: PathLike
    field: str | None
    layer: str | None
    rename: Mapping[str, str]
    outside: str | None


class _Comparison(NamedTuple):
    """256×256 `counts`, and for points the 256 `areas` of the map's classes."""

    matching: Matching
    counts: np.ndarray
    areas: np.ndarray | None = None


def assess(
    class_map: PathLike,
    reference: PathLike | None = None,
    *,
    field: str | None = None,
    layer: str | None = None,
    rename: Mapping[str, str] | None = None,
    outside: str | None = None,
    report: PathLike | None = None,
    sample: int | None = None,
    output: PathLike | None = None,
    seed: int = 0,
    classes: ClassNames | None = None,
    resolution: float | None = None,
    overwrite: bool = False,
) -> Assessment | dict[str, int]:
    """Compare a map with a reference, class by class name. Or, with `sample`, draw points to label as a reference.

    Args:
        class_map: A raster of class values, such as `predict` writes.
        reference: Polygons, points or a raster, in any CRS. `field` holds a shape's class, and `layer` names one of
            several in the file.
        rename: The map's names for the reference's classes, as in `{"forest": "tree"}`. "" leaves a class out.
        outside: The class of what the polygons leave out, which is otherwise not compared. A name that the map
            lacks, such as `other`, stands for all of its classes that the reference does not name.
        report: An HTML file for a report of one page.
        sample: How many points to draw, at random within each class, into the `.gpkg`, `.geojson` or `.csv` `output`.
        classes: Names for the map's values, from 0 up or by value, if it has none of its own.
        resolution: Metres per pixel, if the map does not say.

    Returns:
        An `Assessment` with `.overall_accuracy`, `.kappa`, `.miou`, `.classes`, `.confusion` and, for points,
        `.estimates`. For a sample, the number of points in each class.
    """
    if sample is not None:
        if output is None or reference or report or seed < 0:
            raise ZooError("A sample takes an output (-o) and a seed of 0 or more, and no reference or report.")
        outputs = [Output(Path(output), "sample", SUFFIXES, overwrite)]
        with reserved(outputs, image_files([class_map])), open_map(class_map, classes, resolution) as opened:
            return write_sample(opened, sample, seed, Path(output))
    if reference is None or output:
        raise ZooError(
            "Give a --reference to compare the map with, or else --sample N -o FILE to draw points to label."
        )
    outputs = [Output(Path(report), "report", (".html", ".htm"), overwrite)] if report else []
    with reserved(outputs, image_files([class_map, reference])), open_map(class_map, classes, resolution) as opened:
        picture = None
        if report:
            from zoo.analysis.assessment.report import render  # matplotlib is slow to import
            from zoo.plots.agreement import AgreementPicture

            picture = AgreementPicture(opened.shape)
        compare = _with_shapes if Path(reference).suffix.lower() in {".csv", *LAYER_SUFFIXES} else _with_raster
        comparison = compare(opened, _Reference(reference, field, layer, rename or {}, outside), picture)
        assessment = _summarise(comparison, opened, reference)
        if report and picture:
            names = comparison.matching.classes
            colors = opened.colors + [default_color(index) for index in range(len(opened.colors), len(names))]
            title = f"{Path(opened.name).name} against {Path(reference).name}"
            write_text(Path(report), render(assessment, title, dict(zip(names, colors, strict=True)), picture))
    return assessment


def _with_raster(class_map: ClassMap, reference: _Reference, picture: "AgreementPicture | None") -> _Comparison:
    with open_map(reference.path) as raster:
        labels = [str(value) for value in raster.names] if raster.is_nameless else raster.classes
        # In masks, this value is no label, though few are tagged so. A mask of 0 and 255 is another matter.
        if raster.is_nameless and len(labels) > 2 and str(NODATA) not in map(str, reference.rename):
            labels = ["" if label == str(NODATA) else label for label in labels]
        matching = Matching(class_map, labels, reference.rename, reference.outside, reference.path)
        truth = comparing.raster_truth(class_map, raster, matching.indices(labels))
        return _Comparison(matching, comparing.count_pixels(class_map, truth, matching, picture))


def _with_shapes(class_map: ClassMap, reference: _Reference, picture: "AgreementPicture | None") -> _Comparison:
    path = Path(reference.path)
    table = read_shapes(path, reference.layer)
    labels = labels_of(table, reference.field, [*class_map.classes, *map(str, reference.rename)], path)
    matching = Matching(class_map, labels, reference.rename, reference.outside, path)
    true, dimensions = matching.indices(labels), shapely.get_dimensions(table.shapes)
    if blank := labels.count(""):
        warn(f"{path}: {blank} of {len(labels)} shapes have no label, and are left out.")
    if 2 not in dimensions and 0 not in dimensions:
        raise ZooError(f"{path}: holds neither polygons nor points. Buffer its lines to their width.")
    is_used = dimensions == (2 if 2 in dimensions else 0)
    if not is_used.all():
        kind = "polygons" if 2 in dimensions else "points"
        warn(f"{path}: {(~is_used).sum()} of {len(labels)} shapes are no {kind}, and are left out.")
    shapes, true = to_pixels(table.shapes[is_used], table.crs, class_map.georeference, class_map.shape), true[is_used]
    if 2 in dimensions:
        polygons = polygons_of(shapes)
        if not shapely.intersects(polygons, window_box(whole_window(class_map.shape))).any():
            raise _apart(path, class_map)
        if len(set(true.tolist()) - {NODATA}) == 1 and not reference.outside:
            warn(f"{path}: has one class, so what the map adds to it goes unseen. If it is complete: --outside other")
        truth = comparing.polygon_truth(polygons, true, matching.outside)
        return _Comparison(matching, comparing.count_pixels(class_map, truth, matching, picture))
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    true, mapped = true[owners], matching.from_map[comparing.classes_at(class_map, points)]
    if (missed := (mapped == NODATA).sum()) and missed < len(points):
        warn(f"{path}: {missed} of {len(points)} points lie beyond the map or on no data, and are left out.")
    if picture:
        comparing.count_pixels(class_map, lambda _: None, matching, picture)
        is_compared = (true != NODATA) & (mapped != NODATA)
        picture.add_points(points[is_compared], (true == mapped)[is_compared])
    areas = np.bincount(matching.from_map, class_map.areas(), NODATA + 1)
    return _Comparison(matching, comparing.count_pairs(true, mapped), areas)


def _summarise(comparison: _Comparison, class_map: ClassMap, reference: PathLike) -> Assessment:
    counts = comparison.counts[:NODATA, :NODATA]
    if not counts.any():
        raise _apart(reference, class_map)
    mapped_areas = np.zeros(NODATA) if comparison.areas is None else comparison.areas[:NODATA]
    shown = np.flatnonzero(counts.any(axis=0) | counts.any(axis=1) | (mapped_areas > 0))
    counts, mapped_areas = counts[np.ix_(shown, shown)], mapped_areas[shown]
    names = [comparison.matching.classes[index] for index in shown]
    if comparison.areas is None:
        return Assessment.of(counts, names)
    sizes = {name: size for name, size, area in zip(names, counts.sum(axis=0), mapped_areas, strict=True) if area}
    if unseen := [name for name, size in sizes.items() if not size]:
        warn(f"{reference}: has no point where the map says {some(unseen)}, so the estimates leave that area out.")
    if few := [name for name, size in sizes.items() if 0 < size < _FEW_POINTS]:
        warn(
            f"{reference}: has under {_FEW_POINTS} points where the map says {some(few)}: intervals may be too narrow."
        )
    return Assessment.of(counts, names, Estimates.of(counts, names, mapped_areas, class_map.ground.area_unit))


def _apart(reference: PathLike, class_map: ClassMap) -> ZooError:
    return ZooError(f"{reference}: labels nothing that {class_map.name} maps. Check that both have the right CRS.")
