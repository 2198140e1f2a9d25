"""The fully connected CRF as a layer."""

import math
from collections.abc import Callable
from importlib.util import find_spec

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from zoo.ops import lattice
from zoo.utils.errors import ZooError, first_line, warn

MAX_COLOR_DIMENSIONS = 16  # a lattice's memory can grow with the square of its dimensions
MAX_COLOR_VALUE = 1e4  # in standard deviations; beyond it, float32 cannot locate a point within its lattice cell
MAX_ITERATIONS = 1000
MIN_THETA = 0.01


class DenseCRF(nn.Module):
    """Mean-field inference in a fully connected CRF, unrolled, with gradients to the logits and the parameters.

    Untrained, it is the Potts model with symmetrically normalised kernels, and its arguments mean what they do in
    pydensecrf. The bandwidths are not learned.

    Args:
        num_classes: Number of classes, K.
        iterations: Number of mean-field updates.
        appearance_weight: Weight of the bilateral kernel, which links nearby pixels of similar colour.
        smoothness_weight: Weight of the spatial kernel, which links nearby pixels of any colour.
        theta_alpha: Standard deviation of the appearance kernel in space, in pixels.
        theta_beta: Its standard deviation in colour, on the 0..255 scale.
        theta_gamma: Standard deviation of the smoothness kernel, in pixels.

    Attributes:
        kernel_weights: Learnable 2×K weights of the appearance and the smoothness kernel, for each class.
        compatibility: Learnable K×K, the cost of a class (row) beside a neighbour's class (column). It starts as
            minus the identity, which is the Potts model less a constant.

    Examples:
        >>> import torch, zoo
        >>> crf = zoo.nn.DenseCRF(num_classes=4)
        >>> logits, images = torch.randn(1, 4, 32, 32), torch.rand(1, 3, 32, 32)
        >>> crf(logits, images).shape
        torch.Size([1, 4, 32, 32])
    """

    def __init__(
        self,
        num_classes: int,
        iterations: int = 5,
        appearance_weight: float = 8.0,
        smoothness_weight: float = 10.0,
        theta_alpha: float = 40.0,
        theta_beta: float = 18.0,
        theta_gamma: float = 3.0,
    ) -> None:
        super().__init__()
        for name, count, minimum in (("num_classes", num_classes, 1), ("iterations", iterations, 0)):
            if not isinstance(count, int) or count < minimum:
                raise ZooError(f"{name} is {count!r}. Give a whole number from {minimum} up.")
        if iterations > MAX_ITERATIONS:
            raise ZooError(f"iterations is {iterations}. Give at most {MAX_ITERATIONS}: ten are enough to settle.")
        for name, theta in (("theta_alpha", theta_alpha), ("theta_beta", theta_beta), ("theta_gamma", theta_gamma)):
            if not MIN_THETA <= theta < math.inf:
                raise ZooError(f"{name} is {theta!r}. Give a finite number from {MIN_THETA} up.")
        if not math.isfinite(appearance_weight + smoothness_weight):
            raise ZooError(f"The kernels' weights are {appearance_weight} and {smoothness_weight}. Give finite ones.")

        self.num_classes = num_classes
        self.iterations = iterations
        self.theta_alpha = theta_alpha
        self.theta_beta = theta_beta
        self.theta_gamma = theta_gamma
        weights = torch.tensor([[float(appearance_weight)], [float(smoothness_weight)]])
        self.kernel_weights = nn.Parameter(weights.repeat(1, num_classes))
        self.compatibility = nn.Parameter(-torch.eye(num_classes))

    def extra_repr(self) -> str:
        names = ("num_classes", "iterations", "theta_alpha", "theta_beta", "theta_gamma")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def forward(
        self, logits: Tensor, images: Tensor, valid: Tensor | None = None, origin: tuple[int, int] = (0, 0)
    ) -> Tensor:
        """Refine logits, and return them in the same shape and dtype.

        Args:
            logits: B×K×H×W.
            images: Float B×C×H×W in 0..1. More than 16 bands are reduced to their first 16 cosine components.
            valid: Bool B×H×W. A pixel that is False here, or not finite in the image, has no data: it influences no
                other pixel, and keeps its logits.
            origin: The (x, y) of the first pixel in a larger scene, so that all its windows lie on one lattice.
        """
        if torch.jit.is_tracing() or torch.compiler.is_exporting():
            raise ZooError(
                "DenseCRF cannot be traced or exported: it builds a lattice from each image's colours, and a graph "
                "would keep that of the example. Export the model without it, as `zoo export` does."
            )
        return self._refine(logits, images, valid, origin)

    @torch.compiler.disable
    def _refine(self, logits: Tensor, images: Tensor, valid: Tensor | None, origin: tuple[int, int]) -> Tensor:
        self._check_inputs(logits, images, valid)
        if not self.iterations or not logits.numel():
            return logits
        dtype = torch.promote_types(logits.dtype, torch.float32)
        with torch.autocast(logits.device.type, enabled=False):
            images = images.detach().to(dtype).flatten(2)
            has_data = (images * 0).sum(dim=1) == 0  # False where a band is NaN or infinite
            if valid is not None:
                has_data &= valid.flatten(1).bool()
            positions = _pixel_positions(logits, origin, dtype)
            appearance = torch.cat([positions / self.theta_alpha, self._color_features(images)], dim=1)
            smoothness = positions / self.theta_gamma
            mixes = -self.kernel_weights.to(dtype)[:, :, None] * self.compatibility.to(dtype).T
            unary = logits.to(dtype).flatten(2).mT
            mean_field = _choose_mean_field(unary)
            refined = mean_field(unary, [appearance, smoothness], mixes, has_data, self.iterations)
        return refined.mT.unflatten(2, logits.shape[2:]).to(logits.dtype)

    def _color_features(self, images: Tensor) -> Tensor:
        """Scale B×C×N colours to units of `theta_beta`, and reduce many bands by a discrete cosine transform."""
        colors = (images * (255 / self.theta_beta)).nan_to_num_().clamp_(-MAX_COLOR_VALUE, MAX_COLOR_VALUE)
        num_bands = colors.shape[1]
        if num_bands <= MAX_COLOR_DIMENSIONS:
            return colors
        bands = torch.arange(num_bands, dtype=colors.dtype, device=colors.device)
        frequencies = math.pi / num_bands * bands[:MAX_COLOR_DIMENSIONS, None]
        basis = F.normalize(torch.cos(frequencies * (bands + 0.5)))
        return basis @ colors

    def _check_inputs(self, logits: Tensor, images: Tensor, valid: Tensor | None) -> None:
        if logits.ndim != 4 or logits.shape[1] != self.num_classes or not logits.is_floating_point():
            raise ZooError(
                f"Got {logits.dtype} logits of shape {tuple(logits.shape)}, and the CRF has {self.num_classes} "
                f"classes. Give floats of shape B×{self.num_classes}×H×W."
            )
        batch, _, height, width = logits.shape
        if images.shape[:1] + images.shape[2:] != (batch, height, width) or not images.is_floating_point():
            raise ZooError(
                f"Got {images.dtype} images of shape {tuple(images.shape)} for logits of shape "
                f"{tuple(logits.shape)}. Give floats in 0..1 of shape {batch}×C×{height}×{width}."
            )
        if valid is not None and valid.shape != (batch, height, width):
            raise ZooError(f"valid has the shape {tuple(valid.shape)}. Give booleans of {batch}×{height}×{width}.")


def _choose_mean_field(unary: Tensor) -> Callable[..., Tensor]:
    """Return the numba implementation for float32 on the CPU if it loads, and otherwise the PyTorch one."""
    if not (unary.is_cpu and unary.dtype == torch.float32 and find_spec("numba")):
        return lattice.mean_field
    try:
        from zoo.ops import lattice_cpu
    except (ImportError, AttributeError) as error:  # `ops/simd.py` builds on internals that numba may move
        warn(f"The CRF's fast kernels do not load with this numba ({first_line(error)}), so it runs in PyTorch.")
        return lattice.mean_field
    return lattice_cpu.mean_field


def _pixel_positions(maps: Tensor, origin: tuple[int, int], dtype: torch.dtype) -> Tensor:
    """Return the (x, y) of each pixel of B×K×H×W maps, as B×2×N."""
    batch, _, height, width = maps.shape
    left, top = origin
    x = torch.arange(left, left + width, dtype=dtype, device=maps.device)
    y = torch.arange(top, top + height, dtype=dtype, device=maps.device)
    return torch.stack(torch.meshgrid(x, y, indexing="xy")).flatten(1).expand(batch, -1, -1)
