"""Extraction of one class as vector features, from a scene that a model maps or from a finished class map."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from zoo.analysis.class_map import ClassMap, open_map
from zoo.analysis.class_raster import CellGrid, ClassRaster, FeatureBatch, write_class_raster
from zoo.analysis.features import Features
from zoo.analysis.ground import GroundScale
from zoo.analysis.outlines import extract_outlines
from zoo.analysis.presets import ROAD, Preset, Shape, for_object_head, get_preset
from zoo.analysis.roads import extract_centre_lines
from zoo.geo.gdal import open_dataset
from zoo.geo.opened import Raster
from zoo.geo.scene import Imagery
from zoo.geo.vector_io import Batches, LayerSpec, write_batches
from zoo.inference.blending import Block
from zoo.inference.outputs import STAMP_TAG, Outputs, as_os_errors
from zoo.inference.predictor import BlockSource, Predictor, with_progress
from zoo.inference.resolution import MIN_ZOOM_STEP, SLACK
from zoo.inference.scenes import AreaOptions, Image, area_in_pixels, no_overlap_error
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import guarded_write, scratch_folder, stage_files
from zoo.utils.info import NODATA, RGB, ModelInfo, to_rgb
from zoo.utils.names import find_class
from zoo.utils.settings import Settings

if TYPE_CHECKING:
    from zoo.viz.overlays import FeaturePlot

DEFAULT_PIXEL_SIZE = 0.3  # metres, to judge shapes by if neither the scene nor the model gives any
MIN_FEATURE_CELLS = 4

BackgroundReader = Callable[[Block], np.ndarray]
"""Returns the C×h×w pixels in 0..1 that the preview shows behind a block's features."""


class ExtractOptions(Settings):
    """Options for turning one class's mask into vector features. Unset options take that class's defaults."""

    shape: Shape | None = None
    min_area: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    min_confidence: float | None = Field(default=None, ge=0, le=1)
    split: bool | None = None


class FeatureOutputs(Outputs):
    """The output files of an extraction. The features go to `polygons`."""

    @property
    def needs_logits(self) -> bool:
        return True


class Extractor:
    """Extracts one class from scene after scene, with a predictor. Any `others` go into the same file, as polygons."""

    def __init__(
        self, predictor: Predictor, class_name: str, options: ExtractOptions, others: Sequence[str] = ()
    ) -> None:
        self._predictor = predictor
        self._class_indices = [find_class(name, predictor.info.classes, "The model") for name in (class_name, *others)]
        self._options = options
        predictor.runs_object_head |= _uses_object_head(predictor.info, self._class_indices[0], options)

    def write(self, image: Image, outputs: Outputs, source: BlockSource | None = None) -> Features:
        """Map an image and write validated `outputs`. With no file for the features, the result holds them."""
        map_blocks = source or self._predictor.blocks
        with self._predictor.open(image) as scene:
            return self.write_scene(scene, with_progress(map_blocks(scene), scene), outputs)

    def write_scene(self, scene: Imagery, blocks: Iterable[Block], outputs: Outputs) -> Features:
        """Do as `write`, for an open scene and its mapped blocks."""
        writer = self._writer(scene)
        if not self._predictor.options.any_resolution:
            writer.check_countable()
        if not writer.in_metres:
            _warn_of_pixel_units(scene.name)
        return writer.write(blocks, outputs, lambda block: scene.read(block.window)[0])

    def trace(self, scene: Imagery, blocks: Iterable[Block]) -> np.ndarray:
        """Return the features in an open scene's mapped blocks, as N shapes in its (column, row)."""
        return self._writer(scene).trace(blocks)

    def _writer(self, scene: Imagery) -> "FeatureWriter":
        predictor = self._predictor
        return FeatureWriter(scene, predictor.info, self._class_indices, self._options, predictor.options.resolution)


def _warn_of_pixel_units(name: str) -> None:
    warn(f"{name}: has no pixel size, so sizes are in pixels. For metres, give --resolution.")


def _uses_object_head(info: ModelInfo, class_index: int, options: ExtractOptions) -> bool:
    """Return whether the model's object head tells this class's instances apart, and the user wants that."""
    name = info.classes[class_index]
    if name not in info.objects or options.shape == "lines":
        return False
    if options.split is not None:
        return options.split
    # A land-cover model's trees are a canopy, unless the user asks for each.
    knows_only_objects = len(info.classes) <= len(info.objects) + 1
    return knows_only_objects or get_preset(name).split


def extract_from_map(
    path: Raster, class_name: str, options: ExtractOptions, read_options: AreaOptions, outputs: Outputs
) -> Features:
    """Do as `Extractor.write`, for a class map. It holds no probabilities, so its features have no confidence."""
    with open_map(path, resolution=read_options.resolution) as class_map:
        name = class_map.name
        if options.min_confidence:
            raise ZooError(f"{name}: is a class map, with no confidences. For --min-confidence, give its image.")
        area = None
        if read_options.area:
            area = area_in_pixels(read_options.area, read_options.layer, class_map.georeference, class_map.shape)
            if area.is_empty:
                raise no_overlap_error(read_options.area, name)
        info = ModelInfo(classes=class_map.classes, colors=class_map.colors, bands=list(RGB))
        class_index = find_class(class_name, info.classes, name)
        writer = FeatureWriter(class_map, info, [class_index], options, read_options.resolution)
        if not writer.in_metres:
            _warn_of_pixel_units(name)
        blocks = (Block(window, class_map.read(window, area), None) for window in class_map.blocks("Reading"))
        dimmed = np.transpose([to_rgb(color) for color in info.colors]) / 512  # so that outlines stand out
        return writer.write(blocks, outputs, lambda block: dimmed.take(block.labels, axis=1, mode="clip"))


class FeatureWriter:
    """Turns one scene's mapped blocks into features, and writes them.

    Args:
        class_indices: Indices into `info.classes`. Lines and object heads take only one class.
        resolution: Metres per pixel, which overrides the scene's own.
    """

    def __init__(
        self,
        scene: Imagery | ClassMap,
        info: ModelInfo,
        class_indices: Sequence[int],
        options: ExtractOptions,
        resolution: float | None,
    ) -> None:
        self._scene = scene
        self._info = info
        self._ground = GroundScale(scene.georeference, scene.shape, resolution)
        self.in_metres = self._ground.in_metres
        self._heat_index = None
        if _uses_object_head(info, class_indices[0], options):
            self._heat_index = list(info.objects).index(info.classes[class_indices[0]])
        self._grid = self._choose_grid(options)
        self._presets = {index: self._resolve_preset(info.classes[index], options) for index in class_indices}
        self._are_lines = any(preset.shape == "lines" for preset in self._presets.values())
        self._preview: FeaturePlot | None = None

    def _choose_grid(self, options: ExtractOptions) -> CellGrid:
        """Subsample imagery that is much finer than the network sees it, such as a drone's: its map shows no more."""
        model_sizes = self._info.pixel_sizes
        if not self._ground.in_metres:
            pixel_size = model_sizes[1] if model_sizes else DEFAULT_PIXEL_SIZE
            return CellGrid(self._scene.shape, 1, np.eye(2) * pixel_size)
        step = 1
        if model_sizes and options.shape != "pixels":
            octaves = math.floor(math.log2(model_sizes[0] / self._ground.pixel_side))
            step = 2 ** max(octaves, 0)
        return CellGrid(self._scene.shape, step, self._ground.axes)

    def _resolve_preset(self, class_name: str, options: ExtractOptions) -> Preset:
        """Return the class's preset, with the options that are set in place of its own."""
        preset = ROAD if options.shape == "lines" else get_preset(class_name)
        if self._heat_index is not None:
            preset = for_object_head(preset, self._info.objects[class_name])
        cell_area = self._grid.cell_size**2
        overrides = options.model_dump(exclude_none=True)
        if options.min_area is None:
            overrides["min_area"] = max(preset.min_area, MIN_FEATURE_CELLS * cell_area)
        elif not self._ground.in_metres:  # the user gave it in pixels
            overrides["min_area"] = options.min_area * cell_area
        return preset._replace(**overrides)

    def check_countable(self) -> None:
        """Refuse to count objects that are too few pixels across, unless the model was trained on such imagery."""
        model_sizes = self._info.pixel_sizes
        if not (self._ground.in_metres and model_sizes):
            return
        for index, preset in self._presets.items():
            limit = max(preset.max_pixel_size, MIN_ZOOM_STEP * model_sizes[1])
            if preset.split and self._ground.pixel_side > limit * SLACK:
                raise ZooError(
                    f"{self._scene.name}: has {self._ground.pixel_side:.3g} m pixels, in which a "
                    f"{self._info.classes[index]} is too small to count. Give imagery of {limit:g} m or finer. "
                    "For a poor count, give --any-resolution."
                )

    def write(self, blocks: Iterable[Block], outputs: Outputs, read_background: BackgroundReader) -> Features:
        """Stream the blocks through extraction into the output files."""
        if outputs.preview:
            from zoo.viz.overlays import FeaturePlot  # matplotlib is slow to import
            from zoo.viz.pictures import save_figure

            self._preview = FeaturePlot(self._scene.shape, self._info)
        tags = {STAMP_TAG: outputs.stamp} if outputs.stamp else {}
        layer = LayerSpec("features", "LineString" if self._are_lines else "Polygon", tags)

        with _temporary_folder(list(outputs.paths.values())) as folder, stage_files(outputs.paths) as paths:
            path = paths.get("polygons", folder / "features.gpkg")
            name = ", ".join(self._info.classes[index] for index in self._presets)
            features = Features(name, self._are_lines, self._ground.in_metres, outputs.polygons or path)
            batches = self._extract(self._watch_blocks(blocks, read_background), folder)
            write_batches(path, self._georeference_batches(batches, features), self._scene.georeference, layer)
            if self._preview:
                save_figure(self._preview.figure(repr(features)), paths["preview"], outputs.stamp)
            if not outputs.polygons:
                _ = features.shapes  # read them while the temporary file is there
        return features

    def trace(self, blocks: Iterable[Block]) -> np.ndarray:
        """Return the features as N shapes in the scene's (column, row), and write no file."""
        with _temporary_folder([]) as folder:
            batches = [self._grid.ground_to_pixels(batch.shapes) for _, batch in self._extract(blocks, folder)]
        return np.concatenate([np.empty(0, object), *batches])

    def _watch_blocks(self, blocks: Iterable[Block], read_background: BackgroundReader) -> Iterator[Block]:
        """Pass the blocks on, adding each to the preview, and warn if none has data."""
        has_data = False
        for block in blocks:
            has_data = has_data or bool((block.labels != NODATA).any())
            if self._preview:
                self._preview.thumbnail.add(block.window, read_background(block), block.labels, block.logits)
            yield block
        if not has_data:
            warn(f"{self._scene.name}: has no data in any pixel, so nothing was found. Check its nodata and mask.")

    def _extract(self, blocks: Iterable[Block], folder: Path) -> Iterator[tuple[str, FeatureBatch]]:
        path = (folder / "mapped.tif").absolute()
        with as_os_errors():
            write_class_raster(path, blocks, self._grid, list(self._presets), self._heat_index, self._are_lines)
            with open_dataset(path) as dataset:
                for index, preset in self._presets.items():
                    raster = ClassRaster(dataset, self._grid, self._info.classes, index)
                    name = self._info.classes[index]
                    if preset.shape == "lines":
                        yield name, extract_centre_lines(raster, preset)
                    else:
                        yield from ((name, batch) for batch in extract_outlines(raster, preset, folder))

    def _georeference_batches(self, batches: Iterable[tuple[str, FeatureBatch]], features: Features) -> Batches:
        """Yield each batch in map coordinates with its fields, and add it to the preview and the `features`' totals."""
        ground = self._ground
        for name, batch in batches:
            shapes = self._grid.ground_to_pixels(batch.shapes)
            fields = {"class": np.full(len(shapes), name, object), "confidence": batch.confidences.round(3)}
            if isinstance(self._scene, ClassMap):
                fields["confidence"] = np.full(len(shapes), np.nan)
            if batch.widths is None:
                sizes = ground.areas(shapes)
                fields[f"area_{ground.area_unit}"] = sizes.round(2)
            else:
                sizes = ground.lengths(shapes)
                widths = batch.widths if ground.in_metres else batch.widths / self._grid.cell_size
                fields[f"length_{ground.length_unit}"] = sizes.round(2)
                fields[f"width_{ground.length_unit}"] = widths.round(1)
            features.count += len(shapes)
            features.total += float(sizes.sum())
            if self._preview:
                self._preview.add_shapes(shapes)
            yield self._scene.georeference.shapes_to_map(shapes), fields


@contextmanager
def _temporary_folder(outputs: list[Path]) -> Iterator[Path]:
    """Create a temporary folder: beside the first output if there is one, as the system's may be small."""
    if outputs:
        with scratch_folder(outputs[0].parent, outputs[0]) as folder:
            yield folder
    else:
        with guarded_write("The temporary folder"), tempfile.TemporaryDirectory() as name:
            yield Path(name)
