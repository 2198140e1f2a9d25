"""What the page can ask for. Positions are (x, y) pixels of the image."""

from typing import Annotated

from pydantic import Field, NonNegativeInt

from zoo.core.info import Color
from zoo.core.settings import Settings

ACTIONS = (
    *("open", "mark", "box", "clear", "accept", "undo", "redo"),
    *("brush", "polygon", "erase", "rest", "predict"),
    *("suggest", "take", "dismiss"),
    *("set_class", "remove_class"),
)
TAB = r"[0-9a-z]{0,32}"

Position = Annotated[float, Field(ge=-1e7, le=1e7)]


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
