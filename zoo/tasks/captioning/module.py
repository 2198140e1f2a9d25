"""`CaptioningSegmenter`, the base class of models that write a caption and find a mask for each of its nouns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from zoo.tasks.semantic import SemanticSegmenter
from zoo.utils.files import PathLike

if TYPE_CHECKING:
    import numpy as np

    from zoo.tasks.captioning.results import SceneCaptions, TileCaption
    from zoo.tasks.captioning.scenes import TileImage


class CaptioningSegmenter(SemanticSegmenter, ABC):
    """Base class of models that map classes and write captions. A subclass defines `caption_styles` and `caption_tile`.

    Examples:
        >>> import zoo
        >>> zoo.load("msrin").caption_styles
        ('natural', 'relations')
    """

    job = "describe"
    usage = (*SemanticSegmenter.usage, 'describe("scene.tif").caption')

    @property
    @abstractmethod
    def caption_styles(self) -> tuple[str, ...]:
        """The styles that the model can write, out of "natural" and "relations". The first is the default."""

    @abstractmethod
    def caption_tile(self, tile: "TileImage", styles: Sequence[str], beams: int) -> list["TileCaption"]:
        """Return a caption of one tile for each of `styles`, found by a beam search of width `beams`."""

    @property
    def word_rows(self) -> dict[str, list[str]]:
        """The words of each tensor that has one row per word. Fine-tuning matches the rows of two models by word."""
        return {}

    def describe(self, image: "PathLike | np.ndarray", style: str | None = None, **options: Any) -> "SceneCaptions":
        """Caption a scene, and locate each noun. A large scene gets a caption for each tile.

        Args:
            image: A raster file, or an H×W×C (or H×W) array. It is read as for `zoo predict`.
            style: "natural", the default if the model learned it, or "relations".
            **options: `bands`, counted from 1, `value_range`, `resolution` in metres, `any_resolution`, and `beams`.

        Returns:
            `.caption`; `.objects`, one for each noun, with `.noun`, `.label`, `.mask`, `.attention` and `.outline`;
            `.triples` of (subject, relation, object); and `.tiles`, with the same for each.

        Examples:
            >>> import numpy as np, zoo
            >>> image = np.full((128, 128, 3), (70, 110, 60), np.uint8)
            >>> result = zoo.load("msrin").describe(image, style="relations")
            >>> result.objects[0].mask.shape
            (128, 128)
        """
        from zoo.tasks.captioning.scenes import describe_scene  # torch.hub users may lack rasterio

        return describe_scene(self, image, style, **options)
