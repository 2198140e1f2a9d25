"""Accuracy assessment: the comparison of a class map with reference polygons, points or a raster."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from zoo.analysis.accuracy import Assessment, Estimates
from zoo.analysis.class_map import ClassMap, open_map
from zoo.analysis.reference import (
    MAP_CLASS_FIELD,
    ClassMatching,
    ReferenceReader,
    find_labels,
    is_layer_file,
    polygon_reader,
    raster_reader,
    read_reference_layer,
)
from zoo.analysis.samples import KEY_FIELD, Strata
from zoo.data.labels.formats.base import Table
from zoo.data.labels.layers import attribute_text, to_pixels
from zoo.geo.geometry import as_polygons
from zoo.geo.opened import raster_name
from zoo.geo.rasters import full_window, window_box
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import PathLike, write_text
from zoo.utils.info import NODATA, default_color
from zoo.utils.names import name_key

if TYPE_CHECKING:
    from zoo.viz.pictures import AgreementPlot


def assess_map(class_map: ClassMap, reference: Any, *, report: PathLike | None, **options: Any) -> Assessment:
    """Score an open map against a reference, and write the `report` if there is one. `options` go to `Comparison`."""
    picture = None
    if report:
        from zoo.viz.pictures import AgreementPlot  # matplotlib is slow to import
        from zoo.viz.reports import render_page

        picture = AgreementPlot(class_map.shape)
    comparison = Comparison(class_map, reference, picture=picture, **options)
    if is_layer_file(reference):
        assessment, all_classes = comparison.against_layer()
    else:
        assessment, all_classes = comparison.against_raster()
    if report and picture:
        colors = class_map.colors + [default_color(index) for index in range(len(class_map.colors), len(all_classes))]
        title = f"{Path(class_map.name).name} against {Path(raster_name(reference)).name}"
        shown = [colors[all_classes.index(name)] for name in assessment.classes]
        context = {"title": title, "assessment": assessment, "colors": shown, "figure": picture.figure(colors)}
        write_text(Path(report), render_page("assessment.html", **context))
    return assessment


@dataclass(frozen=True)
class Comparison:
    """A map, its `reference` raster or layer, and the options of `assess`. The comparison is drawn into `picture`."""

    class_map: ClassMap
    reference: Any
    field: str | None
    layer: str | None
    rename: Mapping[str, str]
    outside: str | None
    strata: Any
    resolution: float | None
    picture: "AgreementPlot | None"

    def against_raster(self) -> tuple[Assessment, list[str]]:
        """Return the assessment against a raster, and all classes of both."""
        with open_map(self.reference) as raster:
            labels = [str(value) for value in raster.names] if raster.is_nameless else raster.classes
            rename = {str(old): new for old, new in self.rename.items()}
            # In masks, 255 is no label, though few are tagged so. A mask of 0 and 255 is another matter.
            if str(NODATA) in labels and len({"0", *labels}) > 2:
                rename.setdefault(str(NODATA), "")
            if "0" in labels and self.outside:
                rename.setdefault("0", self.outside)
            is_nodata_named = attribute_text(raster.nodata) in rename
            nodata_label = attribute_text(raster.nodata) if is_nodata_named else ""
            matching = ClassMatching(self.class_map, [*labels, nodata_label], rename, self.outside, self.reference)
            classes = matching.indices(labels)

            # A GIS tags the background as no data when it rasterizes. Beside a background, no data is unlabelled.
            has_background = 0 in raster.names or matching.outside in classes
            if is_nodata_named or has_background:
                nodata_class = matching.indices([nodata_label])[0]
            else:
                nodata_class = matching.outside
            read_reference = raster_reader(self.class_map, raster, classes, nodata_class)
            return self._compare_pixels(read_reference, matching), matching.classes

    def against_layer(self) -> tuple[Assessment, list[str]]:
        """Return the assessment against points or polygons, and all classes of both."""
        path = self.reference
        table = read_reference_layer(path, self.layer)
        labels = find_labels(table, self.field, [*self.class_map.classes, *map(str, self.rename)], path)
        matching = ClassMatching(self.class_map, labels, self.rename, self.outside, path)
        has_shape = shapely.get_num_coordinates(table.shapes) > 0
        if not has_shape.any():
            raise ZooError(f"{path}: has no shape with readable coordinates. Export it again.")
        if not has_shape.all():
            warn(f"{path}: {(~has_shape).sum()} of {len(labels)} rows have no shape, and are left out.")
        dimensions = set(shapely.get_dimensions(table.shapes[has_shape]).tolist())
        if dimensions == {0}:
            return self._compare_points(table, labels, matching), matching.classes
        if dimensions == {2}:
            return self._compare_polygons(table, labels, matching), matching.classes
        raise ZooError(f"{path}: must hold only polygons, or only points. Buffer lines, and save each kind apart.")

    def _compare_polygons(self, table: Table, labels: list[str], matching: ClassMatching) -> Assessment:
        class_map = self.class_map
        polygons = as_polygons(to_pixels(table.shapes, table.crs, class_map.georeference, class_map.shape))
        if not shapely.intersects(polygons, window_box(full_window(class_map.shape))).any():
            raise self._no_overlap_error()
        if "" in labels:
            warn(f"{self.reference}: {labels.count('')} of {len(labels)} polygons have no label, and are left out.")
        areas = shapely.area(as_polygons(table.shapes))
        read_reference = polygon_reader(polygons, areas, matching.indices(labels), matching.outside)
        return self._compare_pixels(read_reference, matching)

    def _compare_pixels(self, read_reference: ReferenceReader, matching: ClassMatching) -> Assessment:
        counts = self._count_pixels(read_reference, matching)
        indices = self._compared_classes(counts, matching)
        if len(self.class_map.classes) == 1 and counts[:NODATA, NODATA].any():
            raise ZooError(
                f"{self.class_map.name}: has only one class beside no data, so no miss would count. Name its "
                "background too, as in --classes 0=other,1=building."
            )
        confusion = counts[np.ix_(indices, indices)]
        names = [matching.classes[index] for index in indices]
        assessment = Assessment.from_confusion(confusion, confusion, names, "pixels", None)
        is_complete = self.outside or counts[:NODATA].sum() == math.prod(self.class_map.shape)
        has_several_classes = np.count_nonzero(confusion.sum(axis=1)) > 1
        return assessment if is_complete or has_several_classes else assessment.recall_only()

    def _count_pixels(self, read_reference: ReferenceReader, matching: ClassMatching) -> np.ndarray:
        """Return the 256×256 confusion matrix of all pixels, and draw them into the picture."""
        counts = np.zeros((NODATA + 1, NODATA + 1), np.int64)
        for window in self.class_map.blocks("Comparing"):
            true = read_reference(window)
            if true is None and not self.picture:
                continue
            mapped = matching.from_map[self.class_map.read(window)]
            if true is not None:
                counts += _confusion_matrix(true, mapped)
            if self.picture:
                self.picture.add(window, mapped, true)
        return counts

    def _compare_points(self, table: Table, labels: list[str], matching: ClassMatching) -> Assessment:
        path, class_map = self.reference, self.class_map
        points, rows = _points_in_pixels(table, class_map)
        point_labels = np.array(labels)[rows]
        is_blank = point_labels == ""
        true = matching.indices(point_labels)
        mapped = class_map.read_points(points, matching.from_map)
        counts = _confusion_matrix(true, mapped)
        indices = self._compared_classes(counts, matching)
        if self.picture:
            self._count_pixels(lambda window: None, matching)  # draws the map behind the points
            is_compared = (true != NODATA) & (mapped != NODATA)
            self.picture.add_points(points[is_compared], (true == mapped)[is_compared])

        strata = self._find_strata(table, rows)
        if strata is None:
            weighted, estimates = counts, None
            unused = (is_blank | (mapped == NODATA)).sum()
            if unused:
                warn(f"{path}: {unused} of {len(points)} points have no label or no map under them, and are left out.")
        else:
            mapped_areas = np.bincount(matching.from_map, class_map.class_areas(), minlength=NODATA + 1)[:NODATA]
            indices = np.union1d(indices, np.flatnonzero(mapped_areas))
            classes = {index: (matching.classes[index], float(mapped_areas[index])) for index in indices}
            sample = strata.weighted_sample(is_blank, mapped != NODATA, path)
            weighted = _confusion_matrix(true, mapped, sample.weights)
            estimates = Estimates.from_sample(sample, true, mapped, classes, class_map.ground.area_unit)
            if strata.deleted and estimates.area.value - 2 * estimates.area.margin > mapped_areas.sum():
                raise ZooError(
                    f"{path}: lacks points of its sample, and the rest stand for more than {class_map.name} covers. "
                    "Put back the points that lie off this map. They need no label."
                )
        block = np.ix_(indices, indices)
        names = [matching.classes[index] for index in indices]
        return Assessment.from_confusion(counts[block], weighted[block], names, "points", estimates)

    def _find_strata(self, table: Table, rows: np.ndarray) -> Strata | None:
        """Return the strata of the points in these rows, or None if nothing says that they are a stratified sample.

        They come from the points' keys, or else from the map that the points were drawn from. That is `strata`, or
        the assessed map if the points are numbered and record a map's class.
        """
        path = self.reference
        fields = {}
        for name, values in table.fields.items():
            fields[name_key(name).replace(" ", "_")] = [attribute_text(values[row]) for row in rows]
        if KEY_FIELD in fields:
            return Strata.from_keys(fields[KEY_FIELD], self.class_map, path)
        recorded = fields.get(MAP_CLASS_FIELD) if "point" in fields else None

        def from_map(source: ClassMap) -> Strata:
            points, _ = _points_in_pixels(table, source)
            return Strata.from_map(source, points, recorded, path)

        if not self.strata:
            return from_map(self.class_map) if recorded else None
        # The user's --classes apply to the assessed map alone.
        if not recorded and self.strata == self.class_map.path:
            return from_map(self.class_map)
        with open_map(self.strata, resolution=self.resolution) as source:
            return from_map(source)

    def _compared_classes(self, counts: np.ndarray, matching: ClassMatching) -> np.ndarray:
        """Validate a 256×256 confusion matrix, and return the indices of the classes that occur in it."""
        compared = counts[:NODATA, :NODATA]
        if not compared.any():
            raise self._no_overlap_error()
        matching.check_unmatched(compared.sum(axis=1))
        return np.flatnonzero(compared.any(axis=0) | compared.any(axis=1))

    def _no_overlap_error(self) -> ZooError:
        return ZooError(f"{self.reference}: labels nothing that {self.class_map.name} maps. Check the CRS of both.")


def _confusion_matrix(true: np.ndarray, mapped: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the 256×256 counts of pairs of uint8 indices, with the reference in rows and the map in columns."""
    size = NODATA + 1
    pairs = true.astype(np.int32) * size + mapped
    return np.bincount(pairs.ravel(), weights, minlength=size**2).reshape(size, size)


def _points_in_pixels(table: Table, class_map: ClassMap) -> tuple[np.ndarray, np.ndarray]:
    """Return a layer's points as N×2 (column, row) on a map, and the row of the layer that each comes from."""
    shapes = to_pixels(table.shapes, table.crs, class_map.georeference, class_map.shape)
    return shapely.get_coordinates(shapes, return_index=True)
