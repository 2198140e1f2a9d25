"""Ground each noun of a caption in an object of the map, by the LSTM's attention (section 3.3)."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from zoo.models.msrin.captioner import Lexicon
from zoo.tasks.captioning import grammar
from zoo.tasks.captioning.grammar import Token
from zoo.tasks.captioning.relations import Regions
from zoo.tasks.captioning.results import NO_OBJECT, NamedObject, ObjectMap, TileCaption, Triple
from zoo.tasks.captioning.scenes import TileImage
from zoo.utils.info import NODATA

MIN_OBJECT_FRACTION = 0.002  # of the tile; a speck gets a high mean attention by chance, and is seldom right


class Objects(NamedTuple):
    """A tile's objects: H×W `ids`, with `NO_OBJECT` for none, and each object's class and region."""

    ids: np.ndarray
    classes: np.ndarray
    regions: np.ndarray

    @classmethod
    def from_maps(cls, labels: np.ndarray, region_ids: np.ndarray) -> "Objects":
        """Find the objects in H×W classes, with 255 for no data, and H×W region ids."""
        codes = region_ids * (NODATA + 1) + labels
        areas = np.bincount(codes.ravel())
        regions, classes = np.divmod(np.arange(len(areas)), NODATA + 1)
        is_object = (areas >= max(MIN_OBJECT_FRACTION * labels.size, 1)) & (classes != NODATA)
        ids = np.full(len(areas), NO_OBJECT, np.int16)
        ids[is_object] = np.arange(np.count_nonzero(is_object))
        return cls(ids[codes], classes[is_object], regions[is_object])


def ground_caption(
    tile: TileImage,
    style: str,
    tokens: list[Token],
    attention: np.ndarray,
    labels: np.ndarray,
    region_labels: np.ndarray,
    lexicon: Lexicon,
    classes: list[str],
) -> TileCaption:
    """Tie each noun of a tile's caption to an object.

    Args:
        tokens: The caption's T tokens.
        attention: The T×h×w attention with which they were written.
        labels: The H×W map of object classes, with 255 for no data.
        region_labels: The ⌈H/8⌉×⌈W/8⌉ map of region classes.
    """
    if style == "relations":
        nouns = [(slice(index, index + 1), [token]) for index, token in enumerate(tokens) if isinstance(token, int)]
        region_ids = Regions.from_cells(region_labels, labels.shape).ids
    else:  # a natural caption speaks of the whole tile
        nouns = list(lexicon.find(tokens))
        region_ids = np.zeros_like(labels)
    objects = Objects.from_maps(labels, region_ids)
    object_map = ObjectMap(objects.ids, tile.window, tile.scene.shape, tile.scene.georeference)
    object_weights = mean_attention(attention, objects.ids)
    region_weights = mean_attention(attention, region_ids)

    named = []
    for words, noun_classes in nouns:
        attended, matched = match_object(
            noun_classes, objects, object_weights[words].mean(axis=0), region_weights[words].mean(axis=0)
        )
        noun = grammar.to_text(tokens[words], classes)
        label = noun_classes[0] if matched == NO_OBJECT else objects.classes[matched]
        noun_attention = attention[words].mean(axis=0)
        named.append(NamedObject(noun, classes[label], words, noun_attention, object_map, matched, attended))
    triples = [Triple(named[subject], relation, named[other]) for subject, relation, other in grammar.triples(tokens)]
    return TileCaption(tile.window, grammar.to_text(tokens, classes), named, triples)


def mean_attention(attention: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Equations 2 and 3: upsample T×h×w attention bilinearly, and return its T×N means over the N ids of an H×W map."""
    num_tokens, height, width = attention.shape
    num_ids = int(ids.max()) + 1
    masks = (ids == np.arange(num_ids, dtype=ids.dtype)[:, None, None]).astype(np.float32)
    # Upsampling is linear, so shrinking the masks by its transpose gives the same sums with far less work.
    weights = _upsampling_matrix(height, ids.shape[0]).T @ masks @ _upsampling_matrix(width, ids.shape[1])
    weights = weights.reshape(num_ids, height * width)
    return attention.reshape(num_tokens, -1) @ weights.T / weights.sum(axis=1)


def _upsampling_matrix(cells: int, pixels: int) -> np.ndarray:
    positions = ((np.arange(pixels) + 0.5) * cells / pixels - 0.5).clip(0, cells - 1)
    return (1 - np.abs(positions[:, None] - np.arange(cells))).clip(0).astype(np.float32)


def match_object(
    noun_classes: Collection[int], objects: Objects, object_weights: np.ndarray, region_weights: np.ndarray
) -> tuple[int, int]:
    """Algorithm 1: return the ids of the object with the most attention, and of the object that the noun names.

    If the former is not of the noun's classes, the latter is the best such object in the region with the most
    attention. Either may be `NO_OBJECT`.
    """
    if not len(object_weights):
        return NO_OBJECT, NO_OBJECT
    attended = int(object_weights.argmax())
    if objects.classes[attended] in noun_classes:
        return attended, attended
    is_candidate = np.isin(objects.classes, list(noun_classes)) & (objects.regions == region_weights.argmax())
    if not is_candidate.any():
        return attended, NO_OBJECT
    return attended, int(np.where(is_candidate, object_weights, -1).argmax())
