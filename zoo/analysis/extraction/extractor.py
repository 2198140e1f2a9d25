"""Mapping scenes, and drawing the things of one class in them."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from zoo.analysis.extraction.features import Features
from zoo.analysis.extraction.grid import Grid
from zoo.analysis.extraction.kinds import ROAD, Kind, Shape, kind_of
from zoo.analysis.extraction.mapped import Found, MappedClass, write_mapped
from zoo.analysis.extraction.outlines import find_outlines
from zoo.analysis.extraction.roads import find_centre_lines
from zoo.analysis.ground import Ground
from zoo.analysis.names import find_class
from zoo.core.errors import warn
from zoo.core.files import scratch, staged_together, writing
from zoo.core.info import NODATA
from zoo.core.settings import Settings
from zoo.data.imagery.base import Imagery
from zoo.data.imagery.rasters import open_dataset
from zoo.data.vectors.writing import Batches, Layer, write_batches
from zoo.inference.assembling import Image
from zoo.inference.blending import Block
from zoo.inference.geotiff import as_os_errors
from zoo.inference.outputs import Outputs
from zoo.inference.predictor import BlockSource, Predictor, with_progress
from zoo.inference.stamps import STAMP_TAG

if TYPE_CHECKING:
    from zoo.plots.features import FeaturePicture

_USUAL_PIXEL_SIZE = 0.3  # metres, to judge shapes by if neither the scene nor the model gives any
_SPECK_PIXELS = 4


class Drawing(Settings):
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

    def __init__(self, predictor: Predictor, class_name: str, drawing: Drawing) -> None:
        self._predictor, self._drawing = predictor, drawing
        self._index = find_class(class_name, predictor.info.classes, "The model")
        self._name = predictor.info.classes[self._index]

    def write(self, image: Image, outputs: Outputs, source: BlockSource | None = None) -> Features:
        """Write outputs that have been checked. With no file for the features, the result holds them in memory."""
        with self._predictor.opened(image) as scene:
            return self.write_scene(scene, with_progress((source or self._predictor.blocks)(scene), scene), outputs)

    def write_scene(self, scene: Imagery, blocks: Iterable[Block], outputs: Outputs) -> Features:
        """As `write`, for an open scene and its mapped blocks."""
        predictor = self._predictor
        near = next(iter(outputs.paths.values()), None)
        with _workspace(near) as folder, staged_together(outputs.paths) as paths:
            ground = Ground(scene.georeference, scene.shape, predictor.options.resolution)
            if not ground.in_metres:
                warn(f"{scene.name}: has no pixel size, so sizes are in pixels. For metres, give --resolution.")
            grid = self._grid(scene, ground)
            kind = self._kind(grid, ground)
            picture = None
            if outputs.preview:
                from zoo.plots.features import FeaturePicture  # matplotlib is slow to import
                from zoo.plots.pictures import save_figure

                picture = FeaturePicture(scene.shape, predictor.info)
            are_lines, path = kind.shape == "lines", paths.get("polygons", folder / "features.gpkg")
            features = Features(self._name, are_lines, ground.in_metres, outputs.polygons or path)

            def batches() -> Batches:
                for found in self._find(_shown(blocks, scene, picture), grid, kind, folder):
                    shapes = grid.to_pixels(found.shapes)
                    fields, sizes = self._fields(found, shapes, grid, ground)
                    features.count += len(shapes)
                    features.total += float(sizes.sum())
                    if picture:
                        picture.add_shapes(shapes)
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
            write_mapped(folder / "mapped.tif", blocks, grid, self._index)
            with open_dataset((folder / "mapped.tif").absolute()) as raster:
                mapped = MappedClass(raster, grid, self._predictor.info.classes, self._index)
                if kind.shape == "lines":
                    yield from find_centre_lines(mapped, kind)
                else:
                    yield from find_outlines(mapped, kind, folder)

    def _grid(self, scene: Imagery, ground: Ground) -> Grid:
        """Imagery that is much finer than the network sees it, such as a drone's, is thinned: it shows no more."""
        seen = self._predictor.info.pixel_sizes
        if not ground.in_metres:
            return Grid(scene.shape, 1, np.eye(2) * (seen[1] if seen else _USUAL_PIXEL_SIZE))
        finer = seen[0] / ground.pixel_side if seen and self._drawing.shape != "pixels" else 1
        return Grid(scene.shape, 2 ** max(math.floor(math.log2(finer)), 0), ground.axes)

    def _kind(self, grid: Grid, ground: Ground) -> Kind:
        kind = ROAD if self._drawing.shape == "lines" else kind_of(self._name)
        kind = kind._replace(min_area=max(kind.min_area, _SPECK_PIXELS * grid.side**2))
        kind = kind._replace(**self._drawing.model_dump(exclude_none=True))
        if self._drawing.min_area is not None and not ground.in_metres:
            return kind._replace(min_area=kind.min_area * grid.side**2)
        return kind

    def _fields(
        self, found: Found, shapes: np.ndarray, grid: Grid, ground: Ground
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The fields of shapes that are in pixels, and their areas or lengths."""
        fields = {"class": np.full(len(shapes), self._name, object), "confidence": found.confidences.round(3)}
        if found.widths is None:
            areas = ground.areas(shapes)
            return fields | {f"area_{ground.area_unit}": areas.round(2)}, areas
        lengths, widths = ground.lengths(shapes), found.widths / (1 if ground.in_metres else grid.side)
        unit = ground.length_unit
        return fields | {f"length_{unit}": lengths.round(2), f"width_{unit}": widths.round(1)}, lengths


def _shown(blocks: Iterable[Block], scene: Imagery, picture: "FeaturePicture | None") -> Iterator[Block]:
    """Pass the blocks on, and add their pixels to the picture."""
    has_data = False
    for block in blocks:
        has_data = has_data or bool((block.labels != NODATA).any())
        if picture:
            picture.thumbnail.add(block.window, scene.read(block.window)[0], block.labels, block.logits)
        yield block
    if not has_data:
        warn(f"{scene.name}: has no data in any pixel, so nothing was found. Check its nodata value and mask.")


@contextmanager
def _workspace(output: Path | None) -> Iterator[Path]:
    """A temporary folder: beside the output if there is one, as the system's may be small."""
    if output:
        with scratch(output.parent, output) as folder:
            yield folder
    else:
        with writing("The temporary folder"), tempfile.TemporaryDirectory() as name:
            yield Path(name)
