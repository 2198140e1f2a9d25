"""Describing a scene, tile by tile."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import Field
from rasterio.windows import Window

from zoo.core.errors import ZooError, suggest, warn
from zoo.core.files import PathLike
from zoo.core.info import NODATA
from zoo.core.progress import progress
from zoo.data.rasters import resample, small_gdal_cache
from zoo.data.scene import Scene
from zoo.inference.opening import Reading, open_scene, zoom_for
from zoo.inference.tiling import fill_gaps
from zoo.models.msrin import grammar
from zoo.models.msrin.consensus import most_typical
from zoo.models.msrin.grounding import Objects, choose, mean_weights
from zoo.models.msrin.module import MSRIN, Branches
from zoo.models.msrin.results import Described, NamedObject, Place, Tile, Triple
from zoo.models.msrin.rule import Regions
from zoo.models.msrin.vocabulary import STYLES, start_of
from zoo.nn.blocks import evaluating

_LEAST_DATA = 0.05


class Options(Reading):
    beams: int = Field(default=8, ge=1, le=100)


class View(NamedTuple):
    """What the model made of a window: its classes on the grid that it saw, with 255 for no data."""

    window: Window
    labels: np.ndarray
    branches: Branches


def describe(model: MSRIN, image: PathLike | np.ndarray, style: str | None, **given: Any) -> Described:
    options, style = Options.parse(given, "describe"), check_style(model, style)
    with small_gdal_cache(), open_scene(image, model.info, options) as scene:
        seen = views(model, scene, zoom_for(scene, model.info, options))
        tiles = [write(model, scene, view, style, options.beams) for view in seen]
    if not tiles:
        warn(f"{scene.name}: has no data to describe. Check its nodata value and mask.")
    return Described(style, tiles, scene.georeference)


def styles_of(model: MSRIN) -> tuple[str, ...]:
    return STYLES if model.hparams["words"] else STYLES[1:]


def check_style(model: MSRIN, style: str | None) -> str:
    if style not in (None, *STYLES):
        raise ZooError(f"There is no caption style {style!r}. {suggest(style, STYLES)}")
    if style not in (None, *styles_of(model)):
        raise ZooError("This model learned from no natural captions. Use the style relations, or train it on some.")
    return style or styles_of(model)[0]


def views(model: MSRIN, scene: Scene, zoom: tuple[float, float]) -> Iterator[View]:
    """Of equal tiles, as near in size to those that the model learned from as the scene allows."""
    edges = [
        np.linspace(0, size, min(max(round(size * factor / model.info.tile), 1), size) + 1).round().astype(int).tolist()
        for size, factor in zip(scene.shape, zoom, strict=True)
    ]
    for spans in progress(list(product(*map(pairwise, edges))), desc=Path(scene.name).name, unit="tile"):
        window = Window.from_slices(*spans)
        pixels, valid = scene.read(window)
        if valid.mean() < _LEAST_DATA:
            continue
        pixels = pixels if valid.all() else fill_gaps(pixels, valid)
        if zoom != (1, 1):
            height, width = (max(round(side * factor), 1) for side, factor in zip(valid.shape, zoom, strict=True))
            pixels, valid = (
                resample(pixels, (height, width)).clip(0, 1),
                resample(valid[None].astype("f4"), (height, width))[0] > 0.5,
            )
        with evaluating(model):
            images = torch.from_numpy(pixels)[None].to(model.mean, memory_format=torch.channels_last)
            logits, branches = model.look(images)
        yield View(window, np.where(valid, logits[0].max(dim=0).indices.cpu().numpy(), NODATA), branches)


def write(model: MSRIN, scene: Scene, view: View, style: str, beams: int) -> Tile:
    """A tile's caption, with its nouns grounded."""
    vocabulary, classes, (region_logits, memory, grid) = model.vocabulary, model.info.classes, view.branches
    with evaluating(model.captioner):
        (start,), following = vocabulary.numbers([start_of(style)]), partial(vocabulary.following, style)
        best = most_typical(model.captioner.search(memory, start, following, beams))
    tokens = [vocabulary.tokens[own] for own in best.tokens]
    attention = torch.stack(best.attention).float().exp().cpu().numpy().reshape(-1, *grid)
    if style == "relations":
        nouns = [(slice(place, place + 1), [token]) for place, token in enumerate(tokens) if isinstance(token, int)]
        regions = Regions.of_cells(region_logits[0].argmax(dim=0).cpu().numpy(), view.labels.shape).numbers
    else:  # such a caption speaks of the whole tile
        nouns, regions = list(model.lexicon.find(tokens)), np.zeros_like(view.labels)

    objects, named = Objects.of(view.labels, regions), []
    place = Place(view.window, scene.shape, scene.georeference, objects.numbers)
    on_objects, on_regions = (mean_weights(attention, own) for own in (objects.numbers, regions))
    for words, wanted in nouns:
        attended, chosen = choose(wanted, objects, on_objects[words].mean(axis=0), on_regions[words].mean(axis=0))
        noun, label = (
            grammar.as_text(tokens[words], classes),
            classes[objects.classes[chosen] if chosen >= 0 else wanted[0]],
        )
        named.append(NamedObject(noun, label, words, attention[words].mean(axis=0), place, chosen, attended))
    triples = [Triple(named[subject], relation, named[other]) for subject, relation, other in grammar.triples(tokens)]
    return Tile(view.window, grammar.as_text(tokens, classes), named, triples)
