"""The actions that the annotator's page can request, and the state that it is sent. Positions are (x, y) pixels."""

import math
import secrets
from collections.abc import Callable
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import shapely
from PIL import Image
from pydantic import Field, NonNegativeInt

from zoo.annotate.drafts import Draft, OpenImage, Prompt
from zoo.annotate.labels import LabelLayer, Region, remove_specks
from zoo.annotate.project import Project, file_has_class
from zoo.annotate.suggestions import Suggester
from zoo.annotate.tiles import TILE_SIZE, render_label_tile, top_level
from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import full_window, window_box
from zoo.geo.scene import Scene
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.strokes import Mark
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, Color
from zoo.utils.settings import Settings

Position = Annotated[float, Field(ge=-1e7, le=1e7)]

TAB_PATTERN = r"[0-9a-z]{0,32}"
MAX_OPEN_IMAGES = 4
MAX_PREDICTED_SIDE = 2048
NO_BACKGROUND_ADVICE = (
    "No background is labelled yet, so a model would paint everything as your classes. Finish a view and press B, or "
    "brush some background."
)


class Request(Settings):
    """The arguments of all actions.

    Attributes:
        image: The image's index in the list of images.
        tab: The id of the browser tab. Each has its own selection, proposals and undo history.
        step: The image's pixels per pixel of the screen.
        radius: The radius of the brush or the eraser, in pixels of the screen.
        view: (x0, y0, x1, y1) of what the screen shows.
        value: The label value of the class to paint or change.
        into: The value of the class that takes over the labels of one that is removed.
    """

    image: NonNegativeInt = 0
    tab: str = Field(default="", pattern=f"^{TAB_PATTERN}$")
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
    """Applies the page's actions to a project. Actions must run one at a time. Any thread may ask for tiles.

    Args:
        model: The click model.
        predictor: The model whose predictions the user corrects, if any.

    Attributes:
        class_names: The name of each class by its value. Every image's layer shares this one dictionary.
    """

    def __init__(
        self, project: Project, model: InteractiveSegmenter, predictor: Predictor | None, options: PredictOptions
    ) -> None:
        self._project = project
        self._model = model
        self._predictor = predictor
        self._options = options
        self._suggester = Suggester(model.device, options)
        self.class_names: dict[int, str] = {}
        self._refresh_classes()
        self._refresh_labelled()
        self._layers: dict[Path, LabelLayer] = {}
        self._drafts: dict[tuple[str, int], Draft] = {}
        self._get_image = lru_cache(MAX_OPEN_IMAGES)(self._open_image)
        self._file_has_background = cache(partial(file_has_class, value=0))

        self._get_draft("", 0)  # so that a bad file stops the command now
        self._get_image(0).segment((Prompt(Mark([(0, 0)], True), 1),))  # so that the first click is quick

    def act(self, action: str, request: Request) -> dict[str, Any]:
        """Run one of the `ACTIONS`, and return all that the page shows."""
        image = self._get_image(request.image)
        draft = self._get_draft(request.tab, request.image)
        regions, proposals = draft.layer.regions, draft.proposals
        message = self.ACTIONS[action](self, image, draft, request)
        saved = draft.layer.regions is not regions
        if saved or draft.proposals is not proposals:
            self._invalidate_tiles()
        self._is_labelled[request.image] = bool(draft.layer.regions)
        return self._page_state(image, draft) | {"image": request.image, "saved": saved, "message": message or ""}

    def list_images(self) -> dict[str, Any]:
        """Return the images' names and which are labelled, and what the page needs to set up its tools."""
        return {
            "names": [path.name for path in self._project.images],
            "labelled": self._is_labelled,
            "tile": TILE_SIZE,
            "predicts": bool(self._predictor),
            "boxes": self._model.takes_boxes,
        }

    def render_tile(self, kind: str, index: int, level: int, column: int, row: int) -> Image.Image:
        """Render a tile of the image with this index. `kind` is `image`, `labels` or `proposals-<tab>`."""
        image = self._get_image(index)
        if level > top_level(image.scene.shape):
            raise ZooError(f"There is no level {level}. Reload the page.")
        if kind == "image":
            return image.tiles.get(level, column, row)
        colors = {label.value or 0: str(label.display) for label in self._project.classes}
        if kind == "labels":
            return render_label_tile(self._get_layer(image.path).intersecting, colors, level, column, row)
        draft = self._drafts.get((kind.removeprefix("proposals-"), index))
        proposals = draft.proposals if draft else ()
        return render_label_tile(partial(_intersecting, proposals), colors, level, column, row, hatched=True)

    # State

    def _open_image(self, index: int) -> OpenImage:
        if index >= len(self._project.images):
            raise ZooError(f"There is no image {index}. Reload the page.")
        return OpenImage(self._project.images[index], self._model, self._options)

    def _get_layer(self, image_path: Path) -> LabelLayer:
        path = self._project.label_path(image_path)
        if path not in self._layers:
            with Scene(image_path, None) as scene:
                layer = LabelLayer(path, scene.georeference, self.class_names)
            self._layers.setdefault(path, layer)  # a tile's thread may have got there first
        return self._layers[path]

    def _get_draft(self, tab: str, index: int) -> Draft:
        if (tab, index) not in self._drafts:
            self._drafts[tab, index] = Draft(self._get_layer(self._get_image(index).path))
        return self._drafts[tab, index]

    def _invalidate_tiles(self) -> None:
        self._tile_version = secrets.token_hex(4)

    def _refresh_labelled(self) -> None:
        self._is_labelled = [self._project.label_path(path).exists() for path in self._project.images]

    def _refresh_classes(self) -> None:
        """Update `class_names` in place from the project."""
        names = {label.value or 0: label.name for label in self._project.classes}
        self.class_names.update(names)
        for value in self.class_names.keys() - names.keys():
            del self.class_names[value]
        self._invalidate_tiles()

    def _page_state(self, image: OpenImage, draft: Draft) -> dict[str, Any]:
        height, width = image.scene.shape
        shares = dict.fromkeys(self.class_names, 0.0)
        for region in draft.layer.regions:
            shares[region.value] += region.polygon.area / (height * width)
        rings = shapely.get_rings(shapely.get_parts(image.segment(draft.prompts)))
        lacks_background = 0 < sum(shares.values()) < 0.9 and not self._has_background()
        return {
            "width": width,
            "height": height,
            "top": top_level(image.scene.shape),
            "version": self._tile_version,
            "classes": [
                {"value": label.value, "name": label.name, "color": label.display, "share": shares[label.value or 0]}
                for label in self._project.classes
            ],
            "marks": [prompt.mark._asdict() for prompt in draft.prompts],
            "outline": [shapely.get_coordinates(ring).astype(int).tolist() for ring in rings],
            "proposals": len(draft.proposals),
            "labelled": bool(draft.layer.regions),
            "undoable": bool(draft.undo_stack),
            "redoable": bool(draft.redo_stack),
            "advice": NO_BACKGROUND_ADVICE if lacks_background else "",
        }

    def _has_background(self) -> bool:
        """Return whether any image has background labels. Files are queried once each, and only until one has."""
        layers = self._layers.copy()  # a tile's thread may add one
        if any(region.value == 0 for layer in layers.values() for region in layer.regions):
            return True
        return any(self._file_has_background(path) for path in self._project.label_files() if path not in layers)

    def _require_class(self, request: Request) -> int:
        if request.value is None or request.value not in self.class_names:
            raise ZooError("There is no such class. Choose one.")
        return request.value

    def _layers_with_class(self, value: int) -> list[LabelLayer]:
        return [self._get_layer(path) for path in self._project.images_with_class(value)]

    # Selecting with the click model

    def _open(self, image: OpenImage, draft: Draft, request: Request) -> None:
        """Do nothing, since `act` has already opened the image."""

    def _mark(self, image: OpenImage, draft: Draft, request: Request) -> None:
        prompts = (*draft.prompts, Prompt(Mark(request.points, request.positive), request.step))
        image.segment(prompts)  # refuses a mark that is off the image
        draft.edit("a scribble" if len(request.points) > 1 else "a click", prompts=prompts)

    def _box(self, image: OpenImage, draft: Draft, request: Request) -> None:
        """Start a new selection, from the box between a drag's ends."""
        corners = [*request.points[:1], *request.points[-1:]]
        prompts = (Prompt(Mark(corners, True, is_box=True), request.step),)
        image.segment(prompts)  # refuses an empty box
        draft.edit("a box", prompts=prompts)

    def _clear(self, image: OpenImage, draft: Draft, request: Request) -> None:
        draft.edit("clearing the selection", prompts=())

    def _accept(self, image: OpenImage, draft: Draft, request: Request) -> None:
        outline = remove_specks(image.segment(draft.prompts, request.crf))
        if outline.is_empty or request.value not in self.class_names:
            raise ZooError("There is nothing to accept. Choose a class, and click on an object.")
        self._project.add_image(image.path)
        regions = draft.layer.painted(outline, request.value, "clicks")
        draft.edit(f"accepting one {self.class_names[request.value]}", prompts=(), regions=regions)

    def _undo(self, image: OpenImage, draft: Draft, request: Request) -> str:
        return draft.undo()

    def _redo(self, image: OpenImage, draft: Draft, request: Request) -> str:
        return draft.redo()

    # Painting

    def _brush(self, image: OpenImage, draft: Draft, request: Request) -> None:
        self._paint(image, draft, _brush_stroke(request), self._require_class(request), "brush")

    def _polygon(self, image: OpenImage, draft: Draft, request: Request) -> None:
        polygon = shapely.Polygon(request.points if len(request.points) > 2 else None)
        self._paint(image, draft, shapely.make_valid(polygon), self._require_class(request), "polygon")

    def _paint(self, image: OpenImage, draft: Draft, shape: shapely.Geometry, value: int, tool: str) -> None:
        shape = shape.intersection(window_box(full_window(image.scene.shape)))
        if not shape.area:
            raise ZooError("That covers nothing of the image. Draw on it, and give a polygon three corners or more.")
        self._project.add_image(image.path)
        noun = "stroke" if tool == "brush" else tool
        regions = draft.layer.painted(shape, value, tool, dissolve=tool == "brush")
        draft.edit(f"a {noun} of {self.class_names[value]}", regions=regions)

    def _erase(self, image: OpenImage, draft: Draft, request: Request) -> None:
        if request.points:
            shape = _brush_stroke(request) if len(request.points) > 1 else _clicked_pixel(request)
            draft.edit("erasing", regions=draft.layer.erased(shape))

    def _fill_background(self, image: OpenImage, draft: Draft, request: Request) -> None:
        if draft.prompts:
            raise ZooError("An object is still selected. Accept or clear it first.")
        view = window_box(image.visible_window(request.view))
        self._project.add_image(image.path)
        draft.edit("filling with background", regions=draft.layer.filled([Region(view, 0, "rest")]))

    # Labels from models

    def _predict(self, image: OpenImage, draft: Draft, request: Request) -> None:
        window = image.visible_window(request.view)
        if not self._predictor:
            raise ZooError("There is no model to predict with. Start `zoo annotate` with --from world.")
        if window.width * window.height > MAX_PREDICTED_SIDE**2:
            raise ZooError(f"The view holds over {MAX_PREDICTED_SIDE}² pixels. Zoom in, and predict in parts.")
        info = self._predictor.info
        predicted = self._predictor.predict_window(image.path, window)
        values = np.full(predicted.shape, -1, np.int32)  # -1 for no data, and for classes that the user removed
        for index in np.unique(predicted[predicted != NODATA]):
            value = self._project.find_or_add_class(info.classes[index], info.colors[index])
            if value is not None:
                values[predicted == index] = value
        self._refresh_classes()
        self._project.add_image(image.path)
        regions = [Region(polygon, value, "model") for polygon, value in trace_regions(values, values >= 0, window)]
        draft.edit("the model's labels", regions=draft.layer.filled(regions))

    def _suggest(self, image: OpenImage, draft: Draft, request: Request) -> str:
        proposals = self._suggester.propose(image.path, image.visible_window(request.view), draft.layer)
        draft.edit("suggesting", proposals=tuple(proposals))
        return "Click a proposal to accept it, or press A for all" if proposals else "All in view is labelled"

    def _accept_proposals(self, image: OpenImage, draft: Draft, request: Request) -> None:
        picked, remaining = _pick_proposals(draft.proposals, request)
        if picked:
            self._project.add_image(image.path)
            draft.edit("accepting proposals", proposals=remaining, regions=draft.layer.filled(picked))

    def _dismiss_proposals(self, image: OpenImage, draft: Draft, request: Request) -> None:
        _, remaining = _pick_proposals(draft.proposals, request)
        draft.edit("dismissing proposals", proposals=remaining)

    # Classes

    def _set_class(self, image: OpenImage, draft: Draft, request: Request) -> None:
        value = self._project.set_class(request.value, request.name, request.color)
        old_name = self.class_names.get(value)
        self._refresh_classes()
        if old_name is not None and old_name != self.class_names[value]:
            for layer in self._layers_with_class(value):
                layer.save(layer.regions)  # each polygon stores its class's name

    def _remove_class(self, image: OpenImage, draft: Draft, request: Request) -> str:
        value = self._require_class(request)
        into = request.into
        if value == 0 or into == value or (into is not None and into not in self.class_names):
            raise ZooError("The background stays, and a class merges only into another. Choose again.")
        name = self.class_names[value]
        for other in self._drafts.values():
            other.clear_history()
        # The files go first: if that is cut short, they still hold only classes that the description has.
        for layer in self._layers_with_class(value):
            regions = [region for region in layer.regions if region.value != value]
            if into is not None:
                regions += [region._replace(value=into) for region in layer.regions if region.value == value]
            layer.save(regions)
        self._project.remove_class(value, into)
        self._refresh_classes()
        self._refresh_labelled()
        return f"Removed {name}" if into is None else f"Merged {name} into {self.class_names[into]}"

    # The page's name for each action. One may return a message for the status line.
    ACTIONS: ClassVar[dict[str, Callable[["Editor", OpenImage, Draft, Request], str | None]]] = {
        "open": _open,
        "mark": _mark,
        "box": _box,
        "clear": _clear,
        "accept": _accept,
        "undo": _undo,
        "redo": _redo,
        "brush": _brush,
        "polygon": _polygon,
        "erase": _erase,
        "rest": _fill_background,
        "predict": _predict,
        "suggest": _suggest,
        "take": _accept_proposals,
        "dismiss": _dismiss_proposals,
        "set_class": _set_class,
        "remove_class": _remove_class,
    }


def _brush_stroke(request: Request) -> shapely.Geometry:
    points = request.points * 2 if len(request.points) == 1 else request.points
    return shapely.LineString(points).buffer(request.radius * request.step, quad_segs=4)


def _clicked_pixel(request: Request) -> shapely.Point:
    x, y = request.points[0]
    return shapely.Point(math.floor(x) + 0.5, math.floor(y) + 0.5)


def _intersecting(regions: tuple[Region, ...], shape: shapely.Geometry) -> list[Region]:
    intersects = shapely.intersects([region.polygon for region in regions], shape)
    return [regions[index] for index in np.flatnonzero(intersects)]


def _pick_proposals(proposals: tuple[Region, ...], request: Request) -> tuple[list[Region], tuple[Region, ...]]:
    """Split the proposals into those under a click or a drag, or with neither all of them, and the rest."""
    if not request.points:
        return list(proposals), ()
    pointer = shapely.LineString(request.points) if len(request.points) > 1 else _clicked_pixel(request)
    picked = _intersecting(proposals, pointer)
    picked_ids = {id(region) for region in picked}
    return picked, tuple(region for region in proposals if id(region) not in picked_ids)
