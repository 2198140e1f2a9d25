"""The requests of the page, and what each does. Positions are (x, y) pixels of the image."""

import math
import secrets
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import shapely
from PIL import Image
from pydantic import Field, NonNegativeInt

from zoo.annotate.drafts import Draft, OpenImage
from zoo.annotate.labels import Labels, Region, without_specks
from zoo.annotate.project import Project
from zoo.annotate.suggestions import Suggester
from zoo.annotate.tiles import TILE, label_tile, top_level
from zoo.geo.rasters import whole_window, window_box
from zoo.geo.scene import Scene
from zoo.geo.vectors.geometry import trace
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.strokes import Mark
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, Color
from zoo.utils.settings import Settings

ACTIONS = (
    *("open", "mark", "box", "clear", "accept", "undo", "redo"),
    *("brush", "polygon", "erase", "rest", "predict"),
    *("suggest", "take", "dismiss"),
    *("set_class", "remove_class"),
)
TAB = r"[0-9a-z]{0,32}"

Position = Annotated[float, Field(ge=-1e7, le=1e7)]
_OPEN_IMAGES = 4
_MOST_PREDICTED_SIDE = 2048
_NO_BACKGROUND = (
    "No background is labelled yet, so a model would paint everything as your classes. Finish a view and press B, or "
    "brush some background."
)


class Request(Settings):
    """The arguments of all actions.

    Attributes:
        image: The image's index in the list of images.
        tab: Tells the browser's tabs apart. Each has its own selection, proposals and steps to undo.
        step: The image's pixels per pixel of the screen.
        radius: That of the brush or the eraser, on the screen.
        view: (x0, y0, x1, y1) of what the screen shows.
        value: The label value of the class to paint or change.
        into: The value of the class that takes over the labels of one that is removed.
    """

    image: NonNegativeInt = 0
    tab: str = Field(default="", pattern=f"^{TAB}$")
    points: list[tuple[Position, Position]] = Field(default_factory=list, max_length=5000)
    positive: bool = True
    step: float = Field(default=1, gt=0, le=1e5)
    radius: float = Field(default=10, gt=0, le=200)
    view: tuple[Position, Position, Position, Position] = (0, 0, 0, 0)
    value: NonNegativeInt | None = None
    into: NonNegativeInt | None = None
    crf: bool = False
    name: str = ""
    color: Color | None = None


class Editor:
    """Actions run one at a time. Tiles may be asked for from any thread."""

    def __init__(
        self, project: Project, model: InteractiveSegmenter, predictor: Predictor | None, options: PredictOptions
    ) -> None:
        self.project, self.model, self._predictor, self.options = project, model, predictor, options
        self.names = {label.value or 0: label.name for label in project.classes}
        self._labelled = [project.labels_of(image).exists() for image in project.images]
        self._version = secrets.token_hex(4)
        self._labels: dict[Path, Labels] = {}
        self._drafts: dict[tuple[str, int], Draft] = {}
        self._suggester = Suggester(model.device, options)
        self._image = lru_cache(_OPEN_IMAGES)(self._read_image)
        self._draft("", 0)  # a bad file stops the command now
        self._image(0).outline(((Mark([(0, 0)], True), 1),))  # so that the first click is quick
        self._had_background = project.files_with(0)

    def act(self, action: str, request: Request) -> dict[str, Any]:
        """Do one of the `ACTIONS`, and return all that the page shows."""
        opened, draft = self._image(request.image), self._draft(request.tab, request.image)
        regions, proposals = draft.labels.regions, draft.work.proposals
        message = getattr(self, f"_{action}")(opened, draft, request)
        saved = draft.labels.regions is not regions
        if saved or draft.work.proposals is not proposals:
            self._version = secrets.token_hex(4)
        self._labelled[request.image] = bool(draft.labels.regions)
        return self._state(opened, draft) | {"image": request.image, "saved": saved, "message": message or ""}

    def tile(self, layer: str, image: int, level: int, column: int, row: int) -> Image.Image:
        """A tile of the layer `image`, `labels` or `proposals-<tab>`."""
        opened = self._image(image)
        if level > top_level(opened.scene.shape):
            raise ZooError(f"There is no level {level}. Reload the page.")
        if layer == "image":
            return opened.tiles.tile(level, column, row)
        colors = {label.value or 0: str(label.display) for label in self.project.classes}
        if layer == "labels":
            return label_tile(self._labels_of(opened.path).touching, colors, level, column, row)
        draft = self._drafts.get((layer.partition("-")[2], image))
        proposals = draft.work.proposals if draft else ()
        return label_tile(lambda box: _touching(proposals, box), colors, level, column, row, hatched=True)

    def listing(self) -> dict[str, Any]:
        names = [image.name for image in self.project.images]
        abilities = {"predicts": bool(self._predictor), "boxes": self.model.takes_boxes}
        return {"names": names, "labelled": self._labelled, "tile": TILE, **abilities}

    def _read_image(self, number: int) -> OpenImage:
        if number >= len(self.project.images):
            raise ZooError(f"There is no image {number}. Reload the page.")
        return OpenImage(self.project.images[number], self.model, self.options)

    def _labels_of(self, image: Path) -> Labels:
        path = self.project.labels_of(image)
        if path not in self._labels:
            with Scene(image, None) as scene:
                self._labels.setdefault(path, Labels(path, scene.georeference, self.names))
        return self._labels[path]

    def _draft(self, tab: str, image: int) -> Draft:
        if (tab, image) not in self._drafts:
            self._drafts[tab, image] = Draft(self._labels_of(self._image(image).path))
        return self._drafts[tab, image]

    def _state(self, opened: OpenImage, draft: Draft) -> dict[str, Any]:
        areas = dict.fromkeys(self.names, 0.0)
        height, width = opened.scene.shape
        for region in draft.labels.regions:
            areas[region.value] += region.polygon.area / (height * width)
        rings = shapely.get_rings(shapely.get_parts(opened.outline(draft.work.marks)))
        lacks_background = 0 < sum(areas.values()) < 0.9 and not self._has_background()
        return {
            "width": width,
            "height": height,
            "top": top_level(opened.scene.shape),
            "version": self._version,
            "classes": [
                {"value": label.value, "name": label.name, "color": label.display, "share": areas[label.value or 0]}
                for label in self.project.classes
            ],
            "marks": [mark._asdict() for mark, _ in draft.work.marks],
            "outline": [shapely.get_coordinates(ring).astype(int).tolist() for ring in rings],
            "proposals": len(draft.work.proposals),
            "labelled": bool(draft.labels.regions),
            "undoable": bool(draft.past),
            "redoable": bool(draft.future),
            "advice": _NO_BACKGROUND if lacks_background else "",
        }

    def _has_background(self) -> bool:
        opened = self._labels.copy()
        in_opened = any(region.value == 0 for labels in opened.values() for region in labels.regions)
        return in_opened or any(path not in opened for path in self._had_background)

    def _chosen(self, request: Request) -> int:
        if request.value is None or request.value not in self.names:
            raise ZooError("There is no such class. Choose one.")
        return request.value

    def _open(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        """Do nothing, since `act` has already opened the image."""

    def _mark(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        marks = (*draft.work.marks, (Mark(request.points, request.positive), request.step))
        opened.outline(marks)  # refuses a mark that is off the image
        draft.do("a scribble" if len(request.points) > 1 else "a click", draft.work._replace(marks=marks))

    def _box(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        """Start a new selection, from the box between a drag's ends."""
        marks = ((Mark([*request.points[:1], *request.points[-1:]], True, is_box=True), request.step),)
        opened.outline(marks)  # refuses an empty box
        draft.do("a box", draft.work._replace(marks=marks))

    def _clear(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        draft.do("clearing the selection", draft.work._replace(marks=()))

    def _undo(self, opened: OpenImage, draft: Draft, request: Request) -> str:
        return draft.undo()

    def _redo(self, opened: OpenImage, draft: Draft, request: Request) -> str:
        return draft.redo()

    def _accept(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        outline = without_specks(opened.outline(draft.work.marks, request.crf))
        if outline.is_empty or request.value not in self.names:
            raise ZooError("There is nothing to accept. Choose a class, and click on an object.")
        self.project.take_in(opened.path)
        regions = draft.labels.painted(outline, request.value, "clicks")
        draft.do(f"accepting one {self.names[request.value]}", draft.work._replace(marks=()), regions)

    def _brush(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        self._paint(opened, draft, _stroke(request), self._chosen(request), "brush")

    def _polygon(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        shape = shapely.Polygon(request.points if len(request.points) > 2 else None)
        self._paint(opened, draft, shapely.make_valid(shape), self._chosen(request), "polygon")

    def _paint(self, opened: OpenImage, draft: Draft, shape: shapely.Geometry, value: int, tool: str) -> None:
        shape = shape.intersection(window_box(whole_window(opened.scene.shape)))
        if not shape.area:
            raise ZooError("That covers nothing of the image. Draw on it, and give a polygon three corners or more.")
        self.project.take_in(opened.path)
        name = f"a {'stroke' if tool == 'brush' else tool} of {self.names[value]}"
        draft.do(name, regions=draft.labels.painted(shape, value, tool, joins=tool == "brush"))

    def _erase(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        if request.points:
            shape = _stroke(request) if len(request.points) > 1 else _pixel(request)
            draft.do("erasing", regions=draft.labels.erased(shape))

    def _rest(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        if draft.work.marks:
            raise ZooError("An object is still selected. Accept or clear it first.")
        box = window_box(opened.window(request.view))
        self.project.take_in(opened.path)
        draft.do("filling with background", regions=draft.labels.filled([Region(box, 0, "rest")]))

    def _predict(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        window = opened.window(request.view)
        if not self._predictor:
            raise ZooError("There is no model to predict with. Start `zoo annotate` with --from world.")
        if window.width * window.height > _MOST_PREDICTED_SIDE**2:
            raise ZooError(f"The view holds over {_MOST_PREDICTED_SIDE}² pixels. Zoom in, and predict in parts.")
        info, labels = self._predictor.info, self._predictor.map_window(opened.path, window)
        values = np.full(NODATA + 1, -1, np.int32)
        for index in np.unique(labels[labels != NODATA]):
            value = self.project.class_for(info.classes[index], info.colors[index])
            values[index] = -1 if value is None else value
        self._take_in_names()
        self.project.take_in(opened.path)
        regions = [
            Region(polygon, value, "model") for polygon, value in trace(values[labels], values[labels] >= 0, window)
        ]
        draft.do("the model's labels", regions=draft.labels.filled(regions))

    def _suggest(self, opened: OpenImage, draft: Draft, request: Request) -> str:
        proposals = self._suggester.propose(opened.path, opened.window(request.view), draft.labels)
        draft.do("suggesting", draft.work._replace(proposals=tuple(proposals)))
        return "Click a proposal to accept it, or press A for all" if proposals else "All in view is labelled"

    def _take(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        taken, left = _picked(draft, request)
        if taken:
            self.project.take_in(opened.path)
            draft.do("accepting proposals", draft.work._replace(proposals=left), draft.labels.filled(taken))

    def _dismiss(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        draft.do("dismissing proposals", draft.work._replace(proposals=_picked(draft, request)[1]))

    def _set_class(self, opened: OpenImage, draft: Draft, request: Request) -> None:
        earlier = self.names.copy()
        value = self.project.set_class(request.value, request.name, request.color)
        self._take_in_names()
        if earlier.get(value, self.names[value]) != self.names[value]:
            for labels in self._labels_with(value):
                labels.save(labels.regions)

    def _remove_class(self, opened: OpenImage, draft: Draft, request: Request) -> str:
        value, into = self._chosen(request), request.into
        if value == 0 or into == value or (into is not None and into not in self.names):
            raise ZooError("The background stays, and a class merges only into another. Choose again.")
        name = self.names[value]
        for other in self._drafts.values():
            other.forget()
        # The files go first: if that is cut short, they still hold only classes that the description has.
        for labels in self._labels_with(value):
            moved = [
                region._replace(value=into) for region in labels.regions if region.value == value and into is not None
            ]
            labels.save([region for region in labels.regions if region.value != value] + moved)
        self.project.remove_class(value, into)
        self._take_in_names()
        self._labelled[:] = [self.project.labels_of(image).exists() for image in self.project.images]
        return f"Removed {name}" if into is None else f"Merged {name} into {self.names[into]}"

    def _take_in_names(self) -> None:
        """Change `names` in place, as every image's labels share it."""
        names = {label.value or 0: label.name for label in self.project.classes}
        self.names |= names
        for value in self.names.keys() - names.keys():
            del self.names[value]
        self._version = secrets.token_hex(4)

    def _labels_with(self, value: int) -> list[Labels]:
        files = self.project.files_with(value)
        return [
            self._labels_of(image) for image in self.project.labelled_images() if self.project.labels_of(image) in files
        ]


def _stroke(request: Request) -> shapely.Geometry:
    points = request.points * 2 if len(request.points) == 1 else request.points
    return shapely.LineString(points).buffer(request.radius * request.step, quad_segs=4)


def _pixel(request: Request) -> shapely.Point:
    return shapely.Point([math.floor(coordinate) + 0.5 for coordinate in request.points[0]])


def _touching(regions: tuple[Region, ...], shape: shapely.Geometry) -> list[Region]:
    touches = shapely.intersects([region.polygon for region in regions], shape)
    return [regions[index] for index in np.flatnonzero(touches)]


def _picked(draft: Draft, request: Request) -> tuple[list[Region], tuple[Region, ...]]:
    """The proposals under a click or a drag, or with neither all of them; and the others."""
    proposals = draft.work.proposals
    if not request.points:
        return list(proposals), ()
    picked = _touching(proposals, shapely.LineString(request.points) if len(request.points) > 1 else _pixel(request))
    return picked, tuple(region for region in proposals if not any(region is other for other in picked))
