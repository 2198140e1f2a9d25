"""Learning a segmenter from a few examples on the imagery that it is to search: `zoo find`."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from rasterio.windows import Window
from shapely import affinity

from zoo.analysis.extractor import ExtractOptions, Extractor
from zoo.analysis.presets import get_preset
from zoo.annotate.few_shot import ENCODER, HIDDEN_UNITS, UNLABELLED_PIXELS, Example, FeatureMaps, learn_probe
from zoo.data.config import BACKGROUND
from zoo.data.labels.formats import is_annotation_file, is_layer, read_annotations, read_collection, read_tables
from zoo.data.labels.formats.base import ImageAnnotations, Table, make_polygon
from zoo.data.labels.layers import Layer, MemoryLayer, as_layer, attribute_text, read_table, to_pixels, validate_table
from zoo.geo.geometry import clip_shapes, largest_part, repair_shapes
from zoo.geo.rasters import full_window, window_box
from zoo.geo.scene import Imagery
from zoo.hub.loading import load
from zoo.hub.saving import MODEL_FILES, write_model
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.inference.resolution import check_resolution, choose_zoom, pixel_size
from zoo.inference.scenes import Image, open_imagery, touches_area
from zoo.inference.tiling import Axis, TiledScene
from zoo.nn.devices import choose_device
from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Mark
from zoo.utils.errors import ZooError, format_list
from zoo.utils.files import Output, PathLike, reserve_outputs
from zoo.utils.names import canonical_name, find_class, name_key, normalize_name
from zoo.utils.progress import progress

log = logging.getLogger(__name__)

MIN_EXAMPLE_AREA, MAX_SPECK_AREA = 16, 256  # in the network's pixels
EXAMPLE_TILES, UNLABELLED_TILES = 40, 32

PlacedExample = tuple[int, Image, shapely.Geometry]
"""The index of an example's class, its image, and its polygon or point in that image's (column, row)."""


class ExampleLayer(NamedTuple):
    """Shapes as their file has them. Without georeferencing, they belong to the image with this `stem`."""

    title: str
    stem: str
    names: list[str]
    source: Table | ImageAnnotations

    def to_pixels(self, scene: Imagery, is_own: bool) -> np.ndarray:
        """Return the shapes in a scene's (column, row), or none if they cannot be placed on it."""
        source, size = self.source, scene.shape[::-1]
        if isinstance(source, Table):
            is_plain = scene.georeference.transform.is_identity and not scene.georeference.warp
            are_degrees = source.crs and math.dist(*shapely.total_bounds(source.shapes).reshape(2, 2)) < 1
            if not is_plain or (is_own and not are_degrees):
                return to_pixels(source.shapes, source.crs, scene.georeference, scene.shape)
        elif is_own and source.size in (None, size):
            shapes = [entry.outline() if entry.outline else make_polygon(entry.points) for entry in source.entries]
            return repair_shapes(shapely.transform(shapes, lambda points: points * (size if source.relative else 1)))
        return np.empty(0, object)


def _table_examples(table: Table, title: str, stem: str, default_name: str) -> ExampleLayer:
    values = table.fields.get(canonical_name("class", list(table.fields)), [None] * len(table.shapes))
    return ExampleLayer(title, stem, [attribute_text(value) or default_name for value in values], table)


def read_examples(path: Layer) -> list[ExampleLayer]:
    """Read a GIS layer or a labelling tool's file. A shape with no `class` has the name of its layer or its file."""
    if isinstance(path, MemoryLayer):
        return [_table_examples(read_table(path), str(path), "", "object")]
    layers = []
    if is_annotation_file(path):
        for files in (read_collection(path) or {"": {PurePosixPath(path): read_annotations(path, path)}}).values():
            for file, annotations in files.items():
                names = [entry.name or path.stem for entry in annotations.entries]
                title = str(path) if file == PurePosixPath(path) else f"{path}, on {file.name}"
                layers.append(ExampleLayer(title, file.stem, names, annotations))
    elif is_layer(path):
        tables = read_tables(path)
        for table in tables:
            title, default = (f"{path}, {table.name}", table.name) if len(tables) > 1 else (str(path), path.stem)
            layers.append(_table_examples(validate_table(table, path), title, path.stem, default))
    if not any(layer.names for layer in layers):
        raise ZooError(f"{path}: holds no examples. Give polygons, boxes or points, such as GeoJSON or COCO.")
    return [layer for layer in layers if layer.names]


def _has_data(scene: Imagery, point: shapely.Point) -> bool:
    is_inside = not point.is_empty and point.x < scene.shape[1] and point.y < scene.shape[0]
    return is_inside and bool(scene.valid(Window(int(point.x), int(point.y), 1, 1)).any())


def _is_upright_box(polygon: shapely.Polygon) -> bool:
    """A box that was drawn in another CRS is turned by a degree or two."""
    return polygon.area > max(0.98 * polygon.oriented_envelope.area, 0.9 * polygon.envelope.area)


class Finder:
    """Learns the classes of the `examples` on the `images`, when its `model` is first needed."""

    def __init__(self, images: Sequence[Image], examples: Any, negatives: Any, options: PredictOptions) -> None:
        examples, negatives = as_layer(examples, "examples"), as_layer(negatives, "negatives")
        # OpenVINO would compile each new probe anew, which takes longer than most searches.
        prefers_torch = options.runtime == "auto" and options.precision != "int8"
        self.options = options.model_copy(update={"runtime": "torch"}) if prefers_torch else options
        self.files = [path for path in (examples, negatives) if isinstance(path, Path)]
        self._images = images
        self._title = str(examples)
        self._layers = read_examples(examples)
        for layer in read_examples(negatives) if negatives else []:
            self._layers.append(layer._replace(names=[BACKGROUND] * len(layer.names)))
        names = [normalize_name(name) for layer in self._layers for name in layer.names]
        self._classes = list({name_key(name): name for name in [BACKGROUND, *names, BACKGROUND]}.values())
        if len(self._classes) < 2:
            raise ZooError(f"{examples}: has only examples of the {BACKGROUND}. Add some of what is to be found.")
        self._speck_areas: list[float] = []

    @contextmanager
    def saving(self, folder: PathLike | None, overwrite: bool) -> Iterator[None]:
        """Reserve a folder, if one is given, and save the model there when the block has succeeded."""
        with reserve_outputs(Output(Path(folder, name), "model", (), overwrite) for name in MODEL_FILES if folder):
            yield
            if folder:
                log.info("Saved the model in %s", write_model(self.model, Path(folder), False, overwrite))

    @cached_property
    def _base(self) -> Any:
        return load(ENCODER).to(choose_device(self.options.device))

    @cached_property
    def model(self) -> Any:
        """An ordinary segmenter of the background and the examples' classes."""
        placed = self._place()
        shuffled = [placed[index] for index in np.random.default_rng(0).permutation(len(placed))]
        chosen = []
        for label, name in enumerate(self._classes):
            of_class = [example for example in shuffled if example[0] == label]
            chosen += of_class[: math.ceil(EXAMPLE_TILES / len({example[0] for example in placed}))]
            if of_class:
                log.info("%s: %d example(s)", name, len(of_class))
        num_views = int(np.clip(EXAMPLE_TILES // len(chosen), 1, 4))
        examples = [self._sample(example, num_views) for example in progress(chosen, desc="Learning", unit="example")]
        examples = [example for example in examples if len(example.inside)]
        for label, name in enumerate(self._classes[1:], 1):
            if not any(len(example.ring) for example in examples if example.classes == (label,)):
                raise ZooError(
                    f"{self._title}: no example of {name} shows an object and its edge. Outline single ones."
                )

        model: Any = load(ENCODER, classes=self._classes, probe_width=HIDDEN_UNITS, objects=[])
        channels = [layer.in_channels for layer in model.network.probe.lateral]
        model.network.probe = learn_probe(examples, self._sample_unlabelled(), channels, len(self._classes))
        for parameter in model.network.head.classifier.parameters():  # so the probe alone decides
            torch.nn.init.zeros_(parameter)
        summary = f"Learned by zoo find from {len(chosen)} example(s), on the frozen features of {ENCODER}."
        model.info = model.info.replace(summary=summary, started_from=ENCODER)
        return model

    def prepare(self, options: ExtractOptions) -> tuple[Predictor, Extractor]:
        """Return what searches an image. By default it parts objects, and drops those far smaller than any example."""
        predictor, names = Predictor(self.model, self.options), self._classes[1:]
        shape = "smooth" if any(get_preset(name).shape == "lines" for name in names) else None
        values = {"shape": shape, "split": True, "min_area": min(self._speck_areas)}
        options = ExtractOptions.parse(values | options.model_dump(exclude_none=True), "find")
        return predictor, Extractor(predictor, names[0], options, names[1:])

    @contextmanager
    def _open(self, image: Image, with_area: bool = False) -> Iterator[TiledScene]:
        """Open an image at the network's scale. With a stride of 1, a tile can be read at any corner."""
        info = self._base.info
        options = self.options if with_area else self.options.model_copy(update={"area": None})
        with open_imagery(image, info, options, quiet=True) as scene:
            check_resolution(scene, info, options)
            zooms = choose_zoom(pixel_size(scene, options), info, scene.name)
            axes = [Axis(size, zoom, info.tile, 0, 1) for size, zoom in zip(scene.shape, zooms, strict=True)]
            yield TiledScene(scene, *axes)

    def _place(self) -> list[PlacedExample]:
        """Put each example on the first image that shows it, and refuse any that none does."""
        placed = []
        faults = [dict.fromkeys(range(len(layer.names)), "off the imagery") for layer in self._layers]
        for image in progress(self._images, desc="Placing the examples", unit="image"):
            with self._open(image) as tiled:
                scene = tiled.scene
                for layer, unplaced in zip(self._layers, faults, strict=True):
                    is_only = len(self._images) == 1 and layer.stem in ["", *(path.stem for path in self.files)]
                    shapes = layer.to_pixels(scene, is_only or name_key(layer.stem) == name_key(Path(scene.name).stem))
                    for row, shape in enumerate(clip_shapes(shapes, window_box(full_window(scene.shape)))):
                        point = shape.point_on_surface()
                        if row not in unplaced or not _has_data(scene, point):
                            continue
                        if 0 < largest_part(shape).area * tiled.rows.zoom * tiled.columns.zoom < MIN_EXAMPLE_AREA:
                            unplaced[row] = "too small to see"
                            continue
                        label = find_class(layer.names[row], self._classes, layer.title)
                        placed.append((label, image, largest_part(shape) if shape.area else point))
                        del unplaced[row]
            if not any(faults):
                break
        for layer, unplaced in zip(self._layers, faults, strict=True):
            if unplaced:
                listed = [f"example {row + 1} ({layer.names[row]}) is {fault}" for row, fault in unplaced.items()]
                raise ZooError(
                    f"{layer.title}: {format_list(listed)}. Delete or redraw such examples, or check the CRS. "
                    "Examples in pixels must be for an image of the same name and size."
                )
        return placed

    def _sample(self, example: PlacedExample, num_views: int) -> Example:
        """Sample an example from tiles around random points of its edge, each turned another way."""
        label, image, shape = example
        views, rng = [], np.random.default_rng(0)
        with self._open(image) as tiled:
            rows, columns = tiled.rows, tiled.columns
            if not shape.area or (label and _is_upright_box(shape)):
                shape = self._outline(tiled.scene, shape, rows.zoom)
            outline = affinity.scale(shape, columns.zoom, rows.zoom, origin=(0, 0))
            if label:
                unit = math.prod(pixel_size(tiled.scene, self.options) or (1, 1)) / (rows.zoom * columns.zoom)
                self._speck_areas.append(min(outline.area / 4, MAX_SPECK_AREA) * unit)
            for turns in range(num_views):
                # The edge of a large example may lie where there is no data.
                for centre in (outline.exterior.interpolate(rng.random(), normalized=True), outline.point_on_surface()):
                    top = int(np.clip(centre.y - rows.length / 2, 0, rows.working - rows.length))
                    left = int(np.clip(centre.x - columns.length / 2, 0, columns.working - columns.length))
                    pixels = tiled.read_tile((top, left))
                    if pixels is not None:
                        maps = FeatureMaps(self._base, pixels, turns)
                        views.append(maps.example(affinity.translate(outline, -left, -top), (label,), label > 0))
                        break
        return Example((label,), torch.cat([view.inside for view in views]), torch.cat([view.ring for view in views]))

    @cached_property
    def _outliner(self) -> Any:
        return load("agmsseg").to(self._base.device)

    def _outline(self, scene: Any, prompt: shapely.Geometry, zoom: float) -> shapely.Polygon:
        """Return the outline of the object in an upright box, or under a point."""
        x0, y0, x1, y1 = prompt.bounds
        mark = Mark([(x0, y0), (x1, y1)], True, is_box=True) if prompt.area else Mark([(x0, y0)], True)
        selection = Selection(self._outliner, scene)
        selection.add(mark.stroke(scene.shape, scene.name))
        outline = largest_part(selection.outline())
        if outline.area * zoom**2 >= MIN_EXAMPLE_AREA:
            return outline
        return prompt if prompt.area else prompt.buffer(math.sqrt(MIN_EXAMPLE_AREA) / zoom)

    def _sample_unlabelled(self) -> torch.Tensor:
        """Return the features of random pixels, in tiles from all over the imagery that is to be searched."""
        rng = np.random.default_rng(0)
        shuffled = (self._images[index] for index in rng.permutation(len(self._images)))
        searched = (image for image in shuffled if len(self._images) == 1 or touches_area(image, self.options))
        images = list(islice(searched, UNLABELLED_TILES))
        tiles: list[np.ndarray] = []
        for image in images:
            with self._open(image, with_area=True) as tiled:
                read = map(tiled.read_tile, rng.permutation(tiled.corners).tolist())
                tiles += islice((tile for tile in read if tile is not None), UNLABELLED_TILES // len(images))
        if not tiles:
            raise ZooError(f"{self.options.area}: the imagery has no data in this area. Check both in a GIS.")
        count = UNLABELLED_PIXELS // len(tiles)
        return torch.cat([FeatureMaps(self._base, tile).sample(count) for tile in progress(tiles, desc="Learning")])
