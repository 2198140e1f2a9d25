"""Object assessment: the comparison of a layer of objects with reference polygons, boxes or points."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import shapely
from pydantic import BeforeValidator, Field, InstanceOf

from zoo.analysis.ground import GroundScale
from zoo.analysis.reference import MAX_GAP, grid_around, is_layer_file, object_classes, read_objects, share_crs
from zoo.data.labels.formats.base import Table
from zoo.data.labels.layers import AreaLayer, Layer, read_polygons, to_pixels
from zoo.geo.geometry import clip_shapes, is_on_earth
from zoo.geo.opened import OpenRaster, as_raster
from zoo.geo.rasters import full_window, window_box
from zoo.geo.scene import Scene
from zoo.metrics.objects import MAX_DISTANCE, MIN_IOU, MatchRule, ObjectCounts, match_objects
from zoo.utils.errors import ZooError, format_list
from zoo.utils.files import PathLike, write_text
from zoo.utils.names import canonical_name, find_class
from zoo.utils.settings import Settings

MAX_UNCOVERED = 20  # more objects than this beyond the other layer, and over a tenth of their own, are no accident


class ObjectOptions(Settings):
    """The options of `zoo.assess` for a layer of objects."""

    field: str | None
    layer: str | None
    rename: dict[str, str]
    resolution: float | None
    image: Annotated[str | Path | InstanceOf[OpenRaster] | None, BeforeValidator(as_raster)] = None
    area: AreaLayer = None
    match: MatchRule | None = None
    max_distance: float = Field(default=MAX_DISTANCE, gt=0, allow_inf_nan=False)


@dataclass(kw_only=True)
class ObjectAssessment(ObjectCounts):
    """The counts and scores of all objects, those of each of the `classes`, and the `rule` of matching in words."""

    classes: dict[str, ObjectCounts]
    rule: str

    def class_rows(self) -> list[list[str]]:
        """Return the counts and scores of each class, and their total, as rows of text after a row of headings."""
        rows = [["class", "reference", "predicted", "matched", "precision", "recall", "F1", "count error %"]]
        for name, counts in (self.classes if len(self.classes) == 1 else self.classes | {"(all)": self}).items():
            scores = (counts.precision, counts.recall, counts.f1, counts.count_error)
            texts = ["–" if score is None else f"{score:.1f}" for score in scores]
            rows.append([name, f"{counts.true:,}", f"{counts.predicted:,}", f"{counts.matched:,}", *texts])
        return rows

    def headline(self) -> str:
        missed, false = self.true - self.matched, self.predicted - self.matched
        return f"{self.matched:,} found, {missed:,} missed and {false:,} false, matched one to one {self.rule}."


def assess_objects(
    path: Layer, reference: Layer | OpenRaster, report: PathLike | None, given: dict
) -> ObjectAssessment:
    """Score a layer of objects against a reference, and write the `report` if there is one. See `zoo.assess`."""
    options = ObjectOptions.parse(given, "assess")
    if isinstance(reference, OpenRaster):
        raise ZooError(f"{reference}: is a raster, and objects need a layer as their reference. Extract them first.")
    with Scene(options.image, wanted=None) if options.image else nullcontext() as scene:
        areas = [read_polygons(options.area, None)] if options.area and options.area != Path("all") else []
        tables = share_crs([read_objects(path, None, scene), read_objects(reference, options.layer, scene), *areas])
        grid = (scene.georeference, scene.shape) if scene else grid_around(tables[:2], equidistant=True)
        whole = window_box(full_window(grid[1]))
        placed = [clip_shapes(to_pixels(table.shapes, table.crs, *grid), whole) for table in tables]
        for source, shapes in zip((path, reference, options.area), placed, strict=False):
            if len(shapes) and shapely.is_empty(shapes).all():
                raise ZooError(f"{source}: lies apart from {scene.name if scene else path}. Check the CRS of both.")

        ground = GroundScale(*grid, options.resolution if scene or not is_on_earth(grid[0].crs) else None)
        rule, words = _choose_rule(tables, ground, options)
        area = shapely.union_all(placed[2]) if areas else whole
        predicted_classes, true_classes = _match_classes(tables, path, reference, options)
        classes, groups = {}, []
        for name in sorted({*predicted_classes, *true_classes} - {""}):
            predicted, truth = placed[0][predicted_classes == name], placed[1][true_classes == name]
            metric = [shapely.transform(shapes, lambda xy: xy @ ground.axes.T) for shapes in (predicted, truth)]
            rows, columns = match_objects(metric[0], metric[1], rule, max_distance=options.max_distance).T
            # The area is applied after the matching, so that its edge parts no pair.
            is_predicted, is_true = (shapely.covers(area, shapely.centroid(shapes)) for shapes in (predicted, truth))
            found = predicted[rows[is_true[columns]]]
            is_predicted[rows] = is_true[columns] = False
            missed, false = truth[is_true], predicted[is_predicted]
            classes[name] = ObjectCounts(len(found) + len(missed), len(found) + len(false), len(found))
            groups.append((found, missed, false))

        total = sum(classes.values(), ObjectCounts())
        if not total.true + total.predicted:
            raise ZooError(f"{reference}: leaves no objects to compare with {path}. Check --area and --rename.")
        assessment = ObjectAssessment(total.true, total.predicted, total.matched, classes=classes, rule=words)
        if options.area is None and is_layer_file(reference):  # a labelling tool's file covers its whole image
            _check_coverage(placed[1], placed[0], reference, path)
            _check_coverage(placed[0], placed[1], path, reference)
        if report:
            from zoo.viz.objects import plot_outcomes  # matplotlib is slow to import
            from zoo.viz.reports import render_page

            figure = plot_outcomes([np.concatenate(group) for group in zip(*groups, strict=True)], scene)
            write_text(Path(report), render_page("objects.html", layers=tables, assessment=assessment, figure=figure))
    return assessment


def _choose_rule(tables: list[Table], ground: GroundScale, options: ObjectOptions) -> tuple[MatchRule, str]:
    """Return the rule that was asked for, or else the one that suits the shapes, and that rule in words."""
    predicted, truth = tables[0].shapes, tables[1].shapes
    has_distance = "max_distance" in options.model_fields_set
    possible: list[MatchRule] = ["inside", "distance"] if shapely.area(truth).all() else ["distance"]
    if shapely.area(truth).all() and shapely.area(predicted).all():
        are_true_boxes = (shapely.get_num_coordinates(truth) == 5).all()
        are_upright_boxes = np.allclose(shapely.area(predicted) / shapely.area(shapely.envelope(predicted)), 1)
        possible.insert(1 if are_true_boxes and not are_upright_boxes else 0, "iou")
    rule = options.match or ("distance" if has_distance else possible[0])
    if rule not in possible:
        raise ZooError(f"--match {rule} needs outlines, and points have no size. Give --match {possible[0]}.")
    if rule == "distance" and not (ground.in_metres or has_distance):
        raise ZooError("The layers have no CRS, so distances are unknown. Give --resolution, or --max-distance.")
    distance = f"within {options.max_distance:g} {ground.length_unit}"
    return rule, {"iou": f"at an IoU of {MIN_IOU}", "inside": "by centroids in the reference"}.get(rule, distance)


def _match_classes(tables: list[Table], path: Layer, reference: Layer, options: ObjectOptions) -> list[np.ndarray]:
    """Return the class of each predicted and each true object, with "" for one that is left out."""
    predicted_classes = object_classes(tables[0], None, [], path)
    known = sorted(set(predicted_classes))
    labels: list[str] = list(object_classes(tables[1], options.field, [*known, *options.rename], reference))
    names = sorted(set(labels))
    rename = {names[find_class(old, names, reference)]: new for old, new in options.rename.items()}
    if len(known) == len(names) == 1:
        rename.setdefault(names[0], known[0])
    unknown = [name for name in names if name not in rename and canonical_name(name, known) not in known]
    if known and unknown:
        raise ZooError(
            f"{reference}: {path} has no class {format_list(unknown)}. Match each as in --rename '{unknown[0]}="
            f"{known[0]}', leave it out with '{unknown[0]}=', or count it as missed with '{unknown[0]}={unknown[0]}'."
        )
    return [predicted_classes, np.array([canonical_name(rename.get(name, name), known) for name in labels], object)]


def _check_coverage(shapes: np.ndarray, others: np.ndarray, path: Layer, other_path: Layer) -> None:
    """Refuse a layer that seems to cover only a part of the ground of another, or none of it."""
    hull = shapely.GeometryCollection(list(shapes)).convex_hull
    distances = shapely.distance(hull, others)
    beyond = np.count_nonzero(distances > hull.length / 100)
    if beyond > max(MAX_UNCOVERED, len(others) / 10) or np.count_nonzero(distances > MAX_GAP) == len(others) > 0:
        raise ZooError(
            f"{other_path}: {beyond:,} of its objects lie beyond those of {path}, which may not cover their ground. "
            "Check the CRS of both. Then give the ground that both cover as --area FILE, or --area all to count all."
        )
