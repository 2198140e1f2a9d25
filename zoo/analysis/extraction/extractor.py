"""Drawing the things of one class: in a scene that a model maps, or in a finished map."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import Field

from zoo.analysis.class_map import ClassMap, open_map
from zoo.analysis.extraction.features import Features
from zoo.analysis.extraction.grid import Found, Grid, MappedClass, write_mapped
from zoo.analysis.extraction.kinds import ROAD, Kind, Shape, kind_of
from zoo.analysis.extraction.outlines import find_outlines
from zoo.analysis.extraction.roads import find_centre_lines
from zoo.analysis.ground import Ground
from zoo.geo.imagery import Imagery
from zoo.geo.rasters import open_dataset
from zoo.geo.vectors.writing import Batches, Layer, write_batches
from zoo.inference.blending import Block
from zoo.inference.outputs import STAMP_TAG, Outputs, as_os_errors
from zoo.inference.predictor import BlockSource, Predictor, with_progress
from zoo.inference.scenes import AreaOptions, Image, area_in_pixels, no_overlap
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import PathLike, scratch, staged_together, writing
from zoo.utils.info import NODATA, RGB, ModelInfo, to_rgb
from zoo.utils.names import find_class
from zoo.utils.settings import Settings

_USUAL_PIXEL_SIZE = 0.3  # metres, to judge shapes by if neither the scene nor the model gives any
_SPECK_PIXELS = 4


class ExtractOptions(Settings):
    """How to draw a class's things. What is left out goes by the class's name."""

    shape: Shape | None = None
    min_area: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    min_confidence: float | None = Field(default=None, ge=0, le=1)
    split: bool | None = None


class FeatureOutputs(Outputs):
    """The features go to `polygons`."""

    @property
    def needs_logits(self) -> bool:
        return True


class Extractor:
    """A predictor, and the class whose things it finds in scene after scene."""

    def __init__(self, predictor: Predictor, class_name: str, drawing: ExtractOptions) -> None:
        self._predictor = predictor
        index = find_class(class_name, predictor.info.classes, "The model")
        self._writer = _FeatureWriter(predictor.info, index, drawing, predictor.options.resolution)

    def write(self, image: Image, outputs: Outputs, source: BlockSource | None = None) -> Features:
        """Write outputs that have been checked. With no file for the features, the result holds them in memory."""
        with self._predictor.opened(image) as scene:
            return self.write_scene(scene, with_progress((source or self._predictor.blocks)(scene), scene), outputs)

    def write_scene(self, scene: Imagery, blocks: Iterable[Block], outputs: Outputs) -> Features:
        """As `write`, for an open scene and its mapped blocks."""
        return self._writer.write(scene, blocks, outputs, lambda block: scene.read(block.window)[0])


def trace_map(
    path: PathLike, class_name: str, drawing: ExtractOptions, options: AreaOptions, outputs: Outputs
) -> Features:
    """As `Extractor.write`, for a finished map. It holds no probabilities, so its features have no confidence."""
    with open_map(path, resolution=options.resolution) as class_map:
        name, shape = class_map.name, class_map.shape
        if drawing.min_confidence:
            raise ZooError(f"{name}: is a class map, with no confidences. For --min-confidence, give its image.")
        area = None
        if options.area:
            area = area_in_pixels(options.area, options.layer, class_map.georeference, shape)
            if area.is_empty:
                raise no_overlap(options.area, name)
        info = ModelInfo(classes=class_map.classes, colors=class_map.colors, bands=list(RGB))
        writer = _FeatureWriter(info, find_class(class_name, info.classes, name), drawing, options.resolution)
        blocks = (Block(window, class_map.read(window, area), None) for window in class_map.windows("Reading"))
        dimmed = np.transpose([to_rgb(color) for color in info.colors]) / 512  # so that outlines stand out
        return writer.write(class_map, blocks, outputs, lambda block: dimmed.take(block.labels, axis=1, mode="clip"))


@dataclass(frozen=True)
class _FeatureWriter:
    """Draws the class of this `index` among those of `info`. A `resolution` replaces the scene's own."""

    info: ModelInfo
    index: int
    drawing: ExtractOptions
    resolution: float | None

    def write(
        self,
        scene: Imagery | ClassMap,
        blocks: Iterable[Block],
        outputs: Outputs,
        pixels: Callable[[Block], np.ndarray],
    ) -> Features:
        """`pixels` gives the C×h×w background of a block in the preview."""
        ground = Ground(scene.georeference, scene.shape, self.resolution)
        if not ground.in_metres:
            warn(f"{scene.name}: has no pixel size, so sizes are in pixels. For metres, give --resolution.")
        name, grid = self.info.classes[self.index], self._grid(scene.shape, ground)
        kind = self._kind(grid, ground)
        picture = None
        if outputs.preview:
            from zoo.viz.overlays import FeaturePicture  # matplotlib is slow to import
            from zoo.viz.pictures import save_figure

            picture = FeaturePicture(scene.shape, self.info)
        with _workspace(next(iter(outputs.paths.values()), None)) as folder, staged_together(outputs.paths) as paths:
            are_lines, path = kind.shape == "lines", paths.get("polygons", folder / "features.gpkg")
            features = Features(name, are_lines, ground.in_metres, outputs.polygons or path)

            def shown() -> Iterator[Block]:
                has_data = False
                for block in blocks:
                    has_data = has_data or bool((block.labels != NODATA).any())
                    if picture:
                        picture.thumbnail.add(block.window, pixels(block), block.labels, block.logits)
                    yield block
                if not has_data:
                    warn(f"{scene.name}: has no data in any pixel, so nothing was found. Check its nodata and mask.")

            def batches() -> Batches:
                for found in self._find(shown(), grid, kind, folder):
                    shapes = grid.to_pixels(found.shapes)
                    measures, sizes = _measure(found, shapes, grid, ground)
                    confidences = found.confidences.round(3) * (np.nan if isinstance(scene, ClassMap) else 1)
                    features.count += len(shapes)
                    features.total += float(sizes.sum())
                    if picture:
                        picture.add_shapes(shapes)
                    fields = {"class": np.full(len(shapes), name, object), "confidence": confidences, **measures}
                    yield scene.georeference.shapes_to_map(shapes), fields

            tags = {STAMP_TAG: outputs.stamp} if outputs.stamp else {}
            layer = Layer("features", "LineString" if are_lines else "Polygon", tags)
            write_batches(path, batches(), scene.georeference, layer)
            if picture:
                save_figure(picture.figure(repr(features)), paths["preview"], outputs.stamp)
            if not outputs.polygons:
                _ = features.shapes  # read them while the temporary file is there
        return features

    def _find(self, blocks: Iterable[Block], grid: Grid, kind: Kind, folder: Path) -> Iterator[Found]:
        with as_os_errors():
            write_mapped(folder / "mapped.tif", blocks, grid, self.index)
            with open_dataset((folder / "mapped.tif").absolute()) as raster:
                mapped = MappedClass(raster, grid, self.info.classes, self.index)
                if kind.shape == "lines":
                    yield from find_centre_lines(mapped, kind)
                else:
                    yield from find_outlines(mapped, kind, folder)

    def _grid(self, shape: tuple[int, int], ground: Ground) -> Grid:
        """Imagery that is much finer than the network sees it, such as a drone's, is thinned: it shows no more."""
        seen = self.info.pixel_sizes
        if not ground.in_metres:
            return Grid(shape, 1, np.eye(2) * (seen[1] if seen else _USUAL_PIXEL_SIZE))
        finer = seen[0] / ground.pixel_side if seen and self.drawing.shape != "pixels" else 1
        return Grid(shape, 2 ** max(math.floor(math.log2(finer)), 0), ground.axes)

    def _kind(self, grid: Grid, ground: Ground) -> Kind:
        kind = ROAD if self.drawing.shape == "lines" else kind_of(self.info.classes[self.index])
        kind = kind._replace(min_area=max(kind.min_area, _SPECK_PIXELS * grid.side**2))
        kind = kind._replace(**self.drawing.model_dump(exclude_none=True))
        if self.drawing.min_area is not None and not ground.in_metres:
            return kind._replace(min_area=kind.min_area * grid.side**2)
        return kind


def _measure(found: Found, shapes: np.ndarray, grid: Grid, ground: Ground) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The fields for the sizes of shapes that are in pixels, and their areas or lengths."""
    if found.widths is None:
        areas = ground.areas(shapes)
        return {f"area_{ground.area_unit}": areas.round(2)}, areas
    lengths, widths = ground.lengths(shapes), found.widths / (1 if ground.in_metres else grid.side)
    return {f"length_{ground.length_unit}": lengths.round(2), f"width_{ground.length_unit}": widths.round(1)}, lengths


@contextmanager
def _workspace(output: Path | None) -> Iterator[Path]:
    """A temporary folder: beside the output if there is one, as the system's may be small."""
    if output:
        with scratch(output.parent, output) as folder:
            yield folder
    else:
        with writing("The temporary folder"), tempfile.TemporaryDirectory() as name:
            yield Path(name)
