"""What the page can ask for, and what each request does. Positions are (x, y) pixels of the image."""

import math
import secrets
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import shapely
from PIL import Image
from pydantic import Field, NonNegativeInt
from rasterio.windows import Window

from zoo.annotate.tiles import TILE, ImageTiles, label_tile, top_level
from zoo.core.errors import ZooError
from zoo.core.info import NODATA, Color
from zoo.core.settings import Settings
from zoo.data.imagery.scene import Scene
from zoo.data.vectors.tracing import trace
from zoo.inference.opening import open_for_model
from zoo.inference.predictor import Options, Predictor
from zoo.labelling.labels import Labels, Region
from zoo.labelling.project import Project
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Mark

ACTIONS = ("open", "mark", "undo", "clear", "accept", "erase", "rest", "predict", "set_class")
_OPEN_IMAGES = 4
_MOST_PREDICTED_SIDE = 2048
_ERASER_RADIUS = 10  # on the screen

Position = Annotated[float, Field(ge=-1e7, le=1e7)]


class Request(Settings):
    """The arguments of all actions.

    Attributes:
        image: The image's index in the list of images.
        step: The image's pixels per pixel of the screen.
        view: (x0, y0, x1, y1) of what the screen shows.
        value: The label value of the class to paint or change.
    """

    image: NonNegativeInt = 0
    points: list[tuple[Position, Position]] = Field(default_factory=list, max_length=5000)
    positive: bool = True
    step: float = Field(default=1, gt=0, le=1e5)
    view: tuple[Position, Position, Position, Position] = (0, 0, 0, 0)
    value: NonNegativeInt | None = None
    crf: bool = False
    name: str = ""
    color: Color | None = None


class _OpenImage:
    """An open image, its labels, and the marks for the next object."""

    def __init__(self, editor: "Editor", path: Path) -> None:
        self.path, self._model = path, editor.model
        info, bands, nodata = editor.model.info, editor.options.bands, editor.options.nodata
        self.scene = open_for_model(path, info, bands, editor.options.value_range, nodata)
        self.tiles = ImageTiles(Scene(path, info.bands, bands, self.scene.value_range, nodata=nodata))
        self.labels = Labels(editor.project.labels_of(path), self.scene.georeference, editor.names)
        self.marks: list[Mark] = []

    @cached_property
    def selection(self) -> Selection:
        return Selection(self._model, self.scene)

    def window(self, view: tuple[float, ...]) -> Window:
        left, top, right, bottom = np.clip(view, 0, 2 * self.scene.shape[::-1]).round()
        if left >= right or top >= bottom:
            raise ZooError("None of the image is in view. Press F to bring it back.")
        return Window(int(left), int(top), int(right - left), int(bottom - top))


class Editor:
    """Actions run one at a time. Tiles may be asked for from any thread."""

    def __init__(
        self, project: Project, model: InteractiveSegmenter, predictor: Predictor | None, options: Options
    ) -> None:
        self.project, self.model, self._predictor, self.options = project, model, predictor, options
        self.names = {label.value or 0: label.name for label in project.classes}
        self._predicted = [self._value_of(name) for name in predictor.info.classes] if predictor else []
        self._labelled = [project.labels_of(image).exists() for image in project.images]
        self._version = ""
        self._image = lru_cache(_OPEN_IMAGES)(self._read_image)
        self._image(0).selection  # noqa: B018 (a bad file stops the command now, and the first click is quick)

    def _read_image(self, number: int) -> _OpenImage:
        if number >= len(self.project.images):
            raise ZooError(f"There is no image {number}. Reload the page.")
        return _OpenImage(self, self.project.images[number])

    def _value_of(self, name: str) -> int:
        return next(value for value, class_name in self.names.items() if class_name == name)

    def act(self, action: str, request: Request) -> dict[str, Any]:
        """Do one of the `ACTIONS`, and return all that the page shows."""
        opened = self._image(request.image)
        before = opened.labels.regions
        getattr(self, f"_{action}")(opened, request)
        if saved := opened.labels.regions is not before:
            self._labelled[request.image], self._version = True, secrets.token_hex(4)
        return self._state(opened) | {"image": request.image, "saved": saved}

    def tile(self, layer: str, image: int, level: int, column: int, row: int) -> Image.Image:
        opened = self._image(image)
        if level > top_level(opened.scene.shape):
            raise ZooError(f"There is no level {level}. Reload the page.")
        if layer == "image":
            return opened.tiles.tile(level, column, row)
        colors = {label.value or 0: str(label.display) for label in self.project.classes}
        return label_tile(opened.labels, colors, level, column, row)

    def listing(self) -> dict[str, Any]:
        names = [image.name for image in self.project.images]
        return {"names": names, "labelled": self._labelled, "tile": TILE, "predicts": bool(self._predictor)}

    def _state(self, opened: _OpenImage) -> dict[str, Any]:
        areas = dict.fromkeys(self.names, 0.0)
        height, width = opened.scene.shape
        for region in opened.labels.regions:
            areas[region.value] += region.polygon.area / (height * width)
        rings = shapely.get_rings(shapely.get_parts(opened.selection.outline())) if opened.marks else []
        return {
            "width": width,
            "height": height,
            "top": top_level(opened.scene.shape),
            "version": self._version,
            "classes": [
                {"value": label.value, "name": label.name, "color": label.display, "share": areas[label.value or 0]}
                for label in self.project.classes
            ],
            "marks": [mark._asdict() for mark in opened.marks],
            "outline": [shapely.get_coordinates(ring).astype(int).tolist() for ring in rings],
            "undoable": bool(opened.marks) or opened.labels.can_undo,
        }

    def _open(self, opened: _OpenImage, request: Request) -> None:
        """Do nothing, since `act` has already opened the image."""

    def _mark(self, opened: _OpenImage, request: Request) -> None:
        mark = Mark(request.points, request.positive)
        # A user who has zoomed out is pointing at a large object.
        opened.selection.add(mark.stroke(opened.scene.shape, opened.path.name), least_step=request.step / 2)
        opened.marks.append(mark)

    def _undo(self, opened: _OpenImage, request: Request) -> None:
        if opened.marks:
            opened.marks.pop()
            opened.selection.undo()
        else:
            opened.labels.undo()

    def _clear(self, opened: _OpenImage, request: Request) -> None:
        opened.marks.clear()
        opened.selection.reset()

    def _accept(self, opened: _OpenImage, request: Request) -> None:
        outline = opened.selection.outline(request.crf)
        if outline.is_empty or request.value not in self.names:
            raise ZooError("There is nothing to accept. Choose a class, and click on an object.")
        self.project.take_in(opened.path)
        opened.labels.paint(outline, request.value)
        self._clear(opened, request)

    def _erase(self, opened: _OpenImage, request: Request) -> None:
        if len(request.points) > 1:
            opened.labels.erase(shapely.LineString(request.points).buffer(_ERASER_RADIUS * request.step, quad_segs=4))
        elif request.points:
            opened.labels.erase(shapely.Point([math.floor(coordinate) + 0.5 for coordinate in request.points[0]]))

    def _rest(self, opened: _OpenImage, request: Request) -> None:
        if opened.marks:
            raise ZooError("An object is still selected. Accept or clear it first.")
        box = _box(opened.window(request.view))
        self.project.take_in(opened.path)
        opened.labels.fill([Region(box, 0, "rest")], box)

    def _predict(self, opened: _OpenImage, request: Request) -> None:
        window = opened.window(request.view)
        if not self._predictor:
            raise ZooError("There is no model to predict with. Start `zoo annotate` with --from world.")
        if window.width * window.height > _MOST_PREDICTED_SIDE**2:
            raise ZooError(f"The view holds over {_MOST_PREDICTED_SIDE}² pixels. Zoom in, and predict in parts.")
        labels = self._predictor.map_window(opened.path, window)
        traced = trace(labels, labels != NODATA, window)
        self.project.take_in(opened.path)
        opened.labels.fill(
            [Region(polygon, self._predicted[index], "model") for polygon, index in traced], _box(window)
        )

    def _set_class(self, opened: _OpenImage, request: Request) -> None:
        value = self.project.set_class(request.value, request.name, request.color)
        name = request.name.strip()
        is_renamed = self.names.get(value, name) != name
        self.names[value] = name
        self._version = secrets.token_hex(4)
        if is_renamed:
            for image in self.project.labelled_images():
                with Scene(image, None) as scene:
                    labels = Labels(self.project.labels_of(image), scene.georeference, self.names)
                    labels.save(labels.regions)


def _box(window: Window) -> shapely.Polygon:
    (top, bottom), (left, right) = window.toranges()
    return shapely.box(left, top, right, bottom)
