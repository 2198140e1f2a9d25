"""The actions that the annotator's page can request, and the state that it is sent. Positions are (x, y) pixels."""

import secrets
from collections.abc import Callable
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import shapely
from PIL import Image
from pydantic import Field, NonNegativeInt
from rasterio.features import sieve

from zoo.annotate.drafts import Draft, OpenImage, Prompt
from zoo.annotate.labels import MIN_AREA, LabelLayer, Region
from zoo.annotate.project import Project, file_has_class
from zoo.annotate.suggestions import DEFAULT_MIN_CONFIDENCE, Proposal, Suggester
from zoo.annotate.tiles import TILE_SIZE, render_label_tile, top_level
from zoo.geo.geometry import trace_regions
from zoo.geo.rasters import window_box
from zoo.geo.scene import Scene
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.strokes import Mark
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, Color
from zoo.utils.settings import Settings

Position = Annotated[float, Field(ge=-1e7, le=1e7)]

MAX_OPEN_IMAGES = 4
MAX_PREDICTED_SIDE = 2048
MIN_BRUSH_RADIUS = 0.75  # pixels: just over √2 / 2, below which a slanted stroke falls apart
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
        min_confidence: The page hides proposals below this, so they can be neither accepted nor dismissed.
    """

    image: NonNegativeInt = 0
    tab: str = Field(default="", pattern="^[0-9a-z]{0,32}$")
    points: list[tuple[Position, Position]] = Field(default_factory=list, max_length=5000)
    positive: bool = True
    step: float = Field(default=1, gt=0, le=1e5)
    radius: float = Field(default=10, gt=0, le=200)
    view: tuple[Position, Position, Position, Position] = (0, 0, 0, 0)
    value: NonNegativeInt | None = None
    into: NonNegativeInt | None = None
    min_confidence: float = Field(default=DEFAULT_MIN_CONFIDENCE, ge=0, le=1)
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
        regions = draft.layer.regions
        message = self.ACTIONS[action](self, image, draft, request)
        saved = draft.layer.regions is not regions
        if saved:
            self._invalidate_tiles()
        self._is_labelled[request.image] = bool(draft.layer.regions)
        return self._page_state(image, draft, request) | {"saved": saved, "message": message or ""}

    def list_images(self) -> dict[str, Any]:
        """Return the images' names and which are labelled, and what the page needs to set up its tools."""
        return {
            "names": [path.name for path in self._project.images],
            "labelled": self._is_labelled,
            "tile": TILE_SIZE,
            "predicts": bool(self._predictor),
            "boxes": self._model.takes_boxes,
            "min_confidence": DEFAULT_MIN_CONFIDENCE,
        }

    def render_tile(self, kind: str, index: int, level: int, column: int, row: int) -> Image.Image:
        """Render a tile of the image with this index. `kind` is `image` or `labels`."""
        image = self._get_image(index)
        if level > top_level(image.scene.shape):
            raise ZooError(f"There is no level {level}. Reload the page.")
        if kind == "image":
            return image.tiles.get(level, column, row)
        return render_label_tile(self._get_layer(image.path).intersecting, self._colors, level, column, row)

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
            path = self._get_image(index).path
            self._drafts[tab, index] = Draft(self._get_layer(path), partial(self._project.add_image, path))
        return self._drafts[tab, index]

    def _invalidate_tiles(self) -> None:
        self._tile_version = secrets.token_hex(4)

    def _refresh_labelled(self) -> None:
        self._is_labelled = [self._project.label_path(path).exists() for path in self._project.images]

    def _refresh_classes(self) -> None:
        """Update `class_names` in place from the project."""
        names = {label.value or 0: label.name for label in self._project.classes}
        self._colors = {label.value or 0: str(label.display) for label in self._project.classes}
        self.class_names.update(names)
        for value in self.class_names.keys() - names.keys():
            del self.class_names[value]
        self._invalidate_tiles()

    def _page_state(self, image: OpenImage, draft: Draft, request: Request) -> dict[str, Any]:
        height, width = image.scene.shape
        shares = dict.fromkeys(self.class_names, 0.0)
        for region in draft.layer.regions:
            shares[region.value] += region.polygon.area / (height * width)
        advice = NO_BACKGROUND_ADVICE if 0 < sum(shares.values()) < 0.9 and not self._has_background() else ""
        unfinished = [index for (tab, index), own in self._drafts.items() if tab == request.tab and own.unsaved.corners]
        if unfinished and request.image not in unfinished:
            advice = f"{self._project.images[unfinished[0]].name} has an unfinished polygon, which is not saved."
        return {
            "image": request.image,
            "width": width,
            "height": height,
            "top": top_level(image.scene.shape),
            "version": self._tile_version,
            "classes": [
                {"value": label.value, "name": label.name, "color": label.display, "share": shares[label.value or 0]}
                for label in self._project.classes
            ],
            "marks": [prompt.mark._asdict() for prompt in draft.unsaved.prompts],
            "outline": _rings(image.segment(draft.unsaved.prompts)),
            "corners": draft.unsaved.corners,
            "unfinished": bool(unfinished),
            "proposals": [
                {"rings": _rings(region.polygon), "color": self._colors[region.value], "confidence": confidence}
                for (_, confidence), region in draft.open_proposals().items()
            ],
            "labelled": bool(draft.layer.regions),
            "undoable": bool(draft.undo_stack),
            "redoable": bool(draft.redo_stack),
            "advice": advice,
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
        prompts = (*draft.unsaved.prompts, Prompt(Mark(request.points, request.positive), request.step))
        image.segment(prompts)  # refuses a mark that is off the image
        draft.edit("a scribble" if len(request.points) > 1 else "a click", prompts=prompts)

    def _box(self, image: OpenImage, draft: Draft, request: Request) -> None:
        """Start a new selection, from the box between a drag's ends."""
        corners = [*request.points[:1], *request.points[-1:]]
        prompts = (Prompt(Mark(corners, True, is_box=True), request.step),)
        image.segment(prompts)  # refuses an empty box
        draft.edit("a box", prompts=prompts)

    def _clear(self, image: OpenImage, draft: Draft, request: Request) -> None:
        if draft.unsaved.corners:
            draft.edit("clearing the polygon", corners=())
        elif draft.unsaved.prompts:
            draft.edit("clearing the selection", prompts=())
        else:
            draft.edit("clearing the proposals", proposals=())

    def _accept(self, image: OpenImage, draft: Draft, request: Request) -> None:
        """Label the unfinished polygon or, if there is none, the selection."""
        if draft.unsaved.corners:
            self._polygon(image, draft, request)
            return
        outline = image.segment(draft.unsaved.prompts, request.crf)
        if outline.is_empty:
            raise ZooError("There is nothing to accept. Choose a class, and click on an object.")
        value = self._require_class(request)
        regions = draft.layer.painted(outline, value, "clicks")
        draft.edit(f"accepting one {self.class_names[value]}", regions, prompts=())

    def _undo(self, image: OpenImage, draft: Draft, request: Request) -> str:
        return draft.undo()

    def _redo(self, image: OpenImage, draft: Draft, request: Request) -> str:
        return draft.redo()

    # Painting

    def _brush(self, image: OpenImage, draft: Draft, request: Request) -> None:
        value = self._require_class(request)
        path, stroke = _brush_stroke(image, request)
        regions = draft.layer.painted(stroke, value, "brush", path)
        draft.edit(f"a stroke of {self.class_names[value]}", regions)

    def _corner(self, image: OpenImage, draft: Draft, request: Request) -> None:
        draft.edit("a corner", corners=(*draft.unsaved.corners, *request.points))

    def _polygon(self, image: OpenImage, draft: Draft, request: Request) -> None:
        """Close the unfinished polygon, after any further corners that the request has."""
        value = self._require_class(request)
        corners = [*draft.unsaved.corners, *request.points]
        polygon = shapely.make_valid(shapely.Polygon(corners if len(corners) > 2 else None), method="structure")
        regions = draft.layer.painted(polygon & image.box, value, "polygon")
        draft.edit(f"a polygon of {self.class_names[value]}", regions, corners=())

    def _erase(self, image: OpenImage, draft: Draft, request: Request) -> None:
        path, stroke = _brush_stroke(image, request)
        draft.edit("erasing", draft.layer.erased(path if len(request.points) == 1 else stroke))

    def _fill_background(self, image: OpenImage, draft: Draft, request: Request) -> None:
        if draft.unsaved.prompts or draft.unsaved.corners:
            raise ZooError("An object is still selected or half drawn. Accept or clear it first.")
        view = window_box(image.visible_window(request.view))
        draft.edit("filling with background", draft.layer.filled([Region(view, 0, "rest")]))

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
        if values.size > MIN_AREA:
            values = sieve(values, MIN_AREA)  # or each stray pixel would be a polygon
        regions = [Region(polygon, value, "model") for polygon, value in trace_regions(values, values >= 0, window)]
        draft.edit("the model's labels", draft.layer.filled(regions))

    def _suggest(self, image: OpenImage, draft: Draft, request: Request) -> str:
        window = image.visible_window(request.view)
        proposals = self._suggester.propose(image.path, window, draft.layer, draft.unsaved.dismissed)
        draft.edit("suggesting", proposals=tuple(proposals))
        return "" if proposals else "Suggest found nothing more in view"

    def _accept_proposals(self, image: OpenImage, draft: Draft, request: Request) -> None:
        picked, others = _split_proposals(draft, request)
        if picked:
            draft.edit("accepting proposals", draft.layer.filled([*picked.values()]), proposals=others)

    def _dismiss_proposals(self, image: OpenImage, draft: Draft, request: Request) -> None:
        picked, others = _split_proposals(draft, request)
        if picked:
            dismissed = (*draft.unsaved.dismissed, *(proposal.region.polygon for proposal in picked))
            draft.edit("dismissing a proposal", proposals=others, dismissed=dismissed)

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
        "corner": _corner,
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


def _brush_stroke(image: OpenImage, request: Request) -> tuple[shapely.Geometry, shapely.Geometry]:
    """Return a stroke's centre line, or a click's pixel, and its area in the image. That is a pixel wide at least."""
    if not request.points:
        raise ZooError("A stroke needs a point. Drag on the image.")
    radius = request.radius * request.step
    points = np.floor(request.points) + 0.5 if radius < 1 or len(request.points) == 1 else request.points
    path = shapely.LineString(points) if len(points) > 1 else shapely.Point(points[0])
    return path, path.buffer(max(radius, MIN_BRUSH_RADIUS), quad_segs=4) & image.box


def _rings(shape: shapely.Geometry) -> list[list[list[float]]]:
    return [shapely.get_coordinates(ring).tolist() for ring in shapely.get_rings(shapely.get_parts(shape))]


def _split_proposals(draft: Draft, request: Request) -> tuple[dict[Proposal, Region], tuple[Proposal, ...]]:
    """Split off the proposal on show that is under a click or, with no click, all that are on show."""
    pixel = shapely.Point(np.floor(request.points[0]) + 0.5) if request.points else None
    remains = draft.open_proposals()
    picked = {
        proposal: region
        for proposal, region in remains.items()
        if proposal.confidence >= request.min_confidence and (pixel is None or region.polygon.covers(pixel))
    }
    return picked, tuple(proposal for proposal in remains if proposal not in picked)
