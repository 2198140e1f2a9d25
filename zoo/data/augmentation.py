"""Augmentation. Geometric transforms apply to images and masks, and photometric ones to images only."""

import math
from collections.abc import Callable
from functools import partial

import kornia.augmentation as K
import numpy as np
import torch
from kornia.filters import gaussian_blur2d
from kornia.geometry.transform import warp_affine
from pydantic import Field, NonNegativeFloat, PositiveFloat
from scipy import ndimage
from torch import Tensor, nn

from zoo.utils.info import NODATA
from zoo.utils.settings import Settings

MIN_ANTIALIASED_SCALE = 1.3
# A Gaussian this wide, in pixels, blurs about as much as the filter with which scenes are resampled for prediction.
ANTIALIAS_SIGMA = 0.35


class Augmentation(Settings):
    """The `data.augment` section of a recipe. The defaults only flip and rotate by right angles.

    Attributes:
        flips: Whether to use all eight flips and right-angle rotations.
        rotate: Share of crops rotated by any angle.
        zoom: Minimum and maximum magnification.
        brightness: Maximum relative change of gain, and likewise of `contrast`, `gamma` and `saturation`.
        tint: Maximum change of gain in each band by itself, as from one camera to another.
        haze: Maximum rise of the black level, which differs by band, in a third of the crops.
        blur: Share of crops blurred, as coarser imagery is once it has been upsampled.
        sharpen: Share of crops sharpened, as many web maps and drone mosaics are.
        shadow: Share of crops that get a straight-edged, bluish shadow.
        wither: Share of crops whose greens turn brown, as in winter or drought. It needs red, green and blue first.
        grey: Share of crops turned grey, as in panchromatic scenes and old photographs.
        noise: Standard deviation of the noise that is added to a quarter of the crops.
        mix: Share of crops that get a rectangle, with its labels, from another crop of the batch (CutMix).
    """

    flips: bool = True
    rotate: float = Field(default=0.0, ge=0, le=1)
    zoom: tuple[PositiveFloat, PositiveFloat] = (1.0, 1.0)
    brightness: float = Field(default=0.0, ge=0, lt=1)
    contrast: float = Field(default=0.0, ge=0, lt=1)
    gamma: float = Field(default=0.0, ge=0, lt=1)
    saturation: float = Field(default=0.0, ge=0, lt=1)
    tint: float = Field(default=0.0, ge=0, lt=1)
    haze: float = Field(default=0.0, ge=0, lt=1)
    blur: float = Field(default=0.0, ge=0, le=1)
    sharpen: float = Field(default=0.0, ge=0, le=1)
    shadow: float = Field(default=0.0, ge=0, le=1)
    wither: float = Field(default=0.0, ge=0, le=1)
    grey: float = Field(default=0.0, ge=0, le=1)
    noise: NonNegativeFloat = 0.0
    mix: float = Field(default=0.0, ge=0, le=1)

    def sample_matrix(self, rng: np.random.Generator, zoom_range: tuple[float, float] | None = None) -> np.ndarray:
        """Return a random 2×2 matrix from (x, y) in the crop to (x, y) in the image. `zoom_range` replaces `zoom`."""
        angle = rng.integers(4) * math.pi / 2 if self.flips else 0.0
        if rng.random() < self.rotate:
            angle = rng.uniform(0, 2 * math.pi)
        mirror = rng.choice([-1, 1]) if self.flips else 1
        log_low, log_high = np.log(sorted(zoom_range or self.zoom))
        zoom = math.exp(rng.uniform(log_low, log_high))
        cos, sin = math.cos(angle), math.sin(angle)
        return np.array([[mirror * cos, -sin], [mirror * sin, cos]]).round(12) / zoom

    def appearance(self) -> nn.Module:
        """Return a module that applies the photometric transforms to B×C×H×W images in 0..1."""
        steps: list[nn.Module] = []
        if self.wither:
            steps.append(_RandomApply(_wither, self.wither))
        if self.shadow:
            steps.append(_RandomApply(_cast_shadow, self.shadow))
        if self.sharpen:
            steps.append(_RandomApply(_sharpen, self.sharpen))
        if self.blur:
            steps.append(K.RandomGaussianBlur(7, (0.4, 1.6), p=self.blur))
        if self.gamma:
            steps.append(K.RandomGamma((1 - self.gamma, 1 + self.gamma), p=0.5))
        if self.brightness or self.contrast or self.saturation or self.tint or self.haze:
            steps.append(_ColorJitter(self))
        if self.noise:
            steps.append(_RandomApply(partial(_add_noise, std=self.noise), 0.25))
        if self.grey:
            steps.append(_RandomApply(_to_grey, self.grey))
        return nn.Sequential(*steps, nn.Hardtanh(0, 1))


# Geometric transforms


def warp_crop(
    pixels: Tensor, labels: Tensor, to_crop: np.ndarray, size: int, antialias: bool = False
) -> tuple[Tensor, Tensor]:
    """Resample C×h×w `pixels` and h×w `labels` into a square crop, by a 2×3 matrix on (x, y) pixel centres.

    Labels are never interpolated. What lies outside the source is mirrored in the image, and 255 in the mask.
    """
    downscale = abs(np.linalg.det(to_crop[:, :2])) ** -0.5
    if antialias and downscale > MIN_ANTIALIASED_SCALE:
        sigma = math.sqrt(downscale**2 - 1) * ANTIALIAS_SIGMA
        pixels = torch.from_numpy(ndimage.gaussian_filter(pixels.numpy(), (0, sigma, sigma), truncate=2.5))
    matrix = torch.from_numpy(to_crop).float()[None]
    image = warp_affine(pixels[None], matrix, (size, size), padding_mode="reflection")[0]
    # kornia pads with zeros, so the labels are inverted to make zero mean "ignore".
    inverted = warp_affine(NODATA - labels[None, None].float(), matrix, (size, size), mode="nearest")
    return image, NODATA - inverted[0, 0].long()


def cut_mix(images: Tensor, masks: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """CutMix: paste into a `share` of B×C×H×W `images` and B×H×W `masks` a rectangle from the previous item."""
    batch_size, height, width = masks.shape

    def random_span(side: int) -> Tensor:
        """Return bool B×side, which is True along 40% to 80% of each row."""
        length, position = torch.rand(2, batch_size, 1, device=images.device)
        length = 0.4 + 0.4 * length
        offsets = torch.linspace(0, 1, side, device=images.device) - position * (1 - length)
        return (offsets >= 0) & (offsets < length)

    is_mixed = torch.rand(batch_size, 1, 1, device=images.device) < share
    is_pasted = is_mixed & random_span(height)[:, :, None] & random_span(width)[:, None, :]
    images = torch.where(is_pasted[:, None], images.roll(1, 0), images)
    masks = torch.where(is_pasted, masks.roll(1, 0), masks)
    return images, masks


# Photometric transforms


class _RandomApply(nn.Module):
    """Applies a transform of one C×H×W image to each image of a batch, with probability `p`."""

    def __init__(self, transform: Callable[[Tensor], Tensor], p: float) -> None:
        super().__init__()
        self.transform, self.p = transform, p

    def forward(self, images: Tensor) -> Tensor:
        is_chosen = (torch.rand(len(images)) < self.p).tolist()
        results = [self.transform(image) if chosen else image for image, chosen in zip(images, is_chosen, strict=True)]
        return torch.stack(results).clamp(0, 1)


class _ColorJitter(nn.Module):
    """Colour jitter for any number of bands. kornia's takes three."""

    def __init__(self, settings: Augmentation) -> None:
        super().__init__()
        self.settings = settings

    def forward(self, images: Tensor) -> Tensor:
        settings = self.settings
        batch_size, num_bands = images.shape[:2]

        def factor(change: float, bands: int = 1) -> Tensor:
            """Return B×bands×1×1 random factors within `change` of 1."""
            return 1 + change * (2 * torch.rand(batch_size, bands, 1, 1, device=images.device) - 1)

        images = torch.lerp(images.mean(dim=1, keepdim=True), images, factor(settings.saturation))
        images = torch.lerp(images.mean(dim=(1, 2, 3), keepdim=True), images, factor(settings.contrast))
        if settings.haze:
            strength = (3 * factor(1) - 4).clamp(min=0) / 2  # 0 in two thirds of the crops, and up to 1 in the rest
            haze = strength * settings.haze * factor(0.5, num_bands) / 1.5
            images = images + haze * (1 - images)
        gain = factor(settings.brightness) * factor(settings.tint, num_bands)
        return images * gain


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def _wither(image: Tensor) -> Tensor:
    """Shift green pixels towards brown. Grey, red and blue ones keep their colours."""
    if len(image) < 3:
        return image
    red, green, blue = image[:3]
    greenness = torch.minimum(green - red, 2 * (green - blue)).clamp(min=0)
    shift = greenness * _uniform(0.6, 1.6)
    withered = torch.stack([red + 0.8 * shift, green - 0.3 * shift, blue + 0.2 * shift])
    return torch.cat([withered, image[3:]])


def _cast_shadow(image: Tensor) -> Tensor:
    """Darken a rectangle of random size and angle. Only the sky lights it, so the first band, red, loses the most."""
    num_bands, height, width = image.shape
    y = torch.linspace(0, 1, height, device=image.device)[:, None] - _uniform(0, 1)
    x = torch.linspace(0, 1, width, device=image.device) - _uniform(0, 1)
    angle = _uniform(0, math.pi)
    along = x * math.cos(angle) + y * math.sin(angle)
    across = y * math.cos(angle) - x * math.sin(angle)
    half_length, half_width = _uniform(0.1, 0.6), _uniform(0.05, 0.25)
    distance_inside = torch.minimum(half_length - along.abs(), half_width - across.abs())
    edge_pixels = _uniform(1, 4)
    opacity = (distance_inside * width / edge_pixels).clamp(0, 1)
    light = _uniform(0.3, 0.6) * torch.linspace(1, _uniform(1, 1.35), num_bands, device=image.device)
    return image * (1 - opacity * (1 - light[:, None, None]))


def _sharpen(image: Tensor) -> Tensor:
    """Apply an unsharp mask of random radius and strength."""
    sigma = _uniform(0.7, 1.8)
    blurred = gaussian_blur2d(image[None], 7, (sigma, sigma))[0]
    return image + _uniform(0.4, 1.6) * (image - blurred)


def _add_noise(image: Tensor, std: float) -> Tensor:
    """kornia draws its noise on the CPU, which took a quarter of a GPU's step."""
    return image + std * torch.randn_like(image)


def _to_grey(image: Tensor) -> Tensor:
    """Replace every band with one randomly weighted mean, as films and sensors differ in their spectral response."""
    weights = torch.rand(len(image), 1, 1, device=image.device) + 0.2
    grey = (image * weights).sum(dim=0) / weights.sum()
    return grey.expand_as(image)
