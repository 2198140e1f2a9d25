"""Settings of box supervision: the `boxes` section of a recipe. Every model holds them, so they import no scipy."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from zoo.utils.settings import Settings


class GeneratorSettings(Settings):
    """Settings of the generator of masks from boxes. Weights are in log-odds, to which each level adds -1 to 1.

    Attributes:
        components: Gaussians per mixture, for each of the encoder's last levels (coarse to fine), then for the image.
        context: Width in pixels of the ring around a box that the background mixture is fitted to. Other boxes of the
            same class are left out. None uses all the rest of the image.
        dimensions: Number of principal components to reduce each level to. None keeps all channels.
        memory: Weight of the coarser levels' evidence at each finer level.
        blur: Standard deviation, in cells, of the Gaussian that smooths a level's evidence.
        shape: Weight of a prior that favours a box's centre over its corners.
        prediction: Weight of the network's own log-odds. It is scaled by how much of the box the prediction spans.
        work_list: Whether, after the first level, only cells that the moving boundary reaches may change (Figure 3).
        tight: Whether to make the object touch each side of its box.
        crf: Whether to refine the masks with a dense CRF.
    """

    components: list[PositiveInt] = Field(default=[5, 5, 5], min_length=1)
    context: NonNegativeInt | None = 16
    dimensions: PositiveInt | None = 12
    memory: NonNegativeFloat = 0.5
    blur: NonNegativeFloat = 1.0
    shape: NonNegativeFloat = 0.6
    prediction: NonNegativeFloat = 0.5
    work_list: bool = True
    tight: bool = True
    crf: bool = False


PAPER_SETTINGS = GeneratorSettings(
    components=[3, 5, 10, 15, 20], context=None, dimensions=None, memory=0, blur=0, shape=0, prediction=0, tight=False
)
"""The generator as the box paper (Niu 2021) describes it."""


class BoxSettings(Settings):
    """Settings of training from boxes.

    Attributes:
        masks: The training targets: "dynamic" masks, generated from the features of each forward pass; masks
            generated from the "image" alone; or "filled" boxes.
        first_stage: Fraction of training, at its start, in which dynamic masks come from the image alone.
        generator: Settings of the mask generator.
        unsure: Pixels whose absolute log-odds are below this threshold are ignored.
        tightness: Weight of a loss that requires a pixel of the object on each line across its box.
    """

    masks: Literal["dynamic", "image", "filled"] = "dynamic"
    first_stage: float = Field(default=0.2, ge=0, le=1)
    generator: GeneratorSettings = GeneratorSettings()
    unsure: NonNegativeFloat = 0.3
    tightness: NonNegativeFloat = 0.2
