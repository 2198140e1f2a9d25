"""Writing one tile's caption, and grounding its nouns."""

from functools import partial

import numpy as np
import torch

from zoo.models.msrin.captioner import Captioner
from zoo.models.msrin.consensus import most_typical
from zoo.models.msrin.grounding import Objects, choose, mean_weights
from zoo.models.msrin.network import Branches
from zoo.models.msrin.vocabulary import Lexicon, Vocabulary, start_of
from zoo.nn.blocks import evaluating
from zoo.tasks.captioning import grammar
from zoo.tasks.captioning.describing import TileImage
from zoo.tasks.captioning.grammar import Token
from zoo.tasks.captioning.results import NamedObject, Place, TileCaption, Triple
from zoo.tasks.captioning.rule import Regions


def write_caption(
    captioner: Captioner, vocabulary: Vocabulary, branches: Branches, style: str, beams: int
) -> tuple[list[Token], np.ndarray]:
    """Return the N tokens of the best caption, and the N×h×w attention with which each was written."""
    (start,) = vocabulary.numbers([start_of(style)])
    with evaluating(captioner):
        best = most_typical(captioner.search(branches.memory, start, partial(vocabulary.following, style), beams))
    attention = torch.stack(best.attention).float().exp().cpu().numpy().reshape(-1, *branches.grid)
    return [vocabulary.tokens[number] for number in best.tokens], attention


def ground_caption(
    tile: TileImage,
    labels: np.ndarray,
    branches: Branches,
    caption: tuple[list[Token], np.ndarray],
    style: str,
    lexicon: Lexicon,
    classes: list[str],
) -> TileCaption:
    """Tie each noun of a caption from `write_caption` to an object of the tile's h×w `labels`."""
    tokens, attention = caption
    if style == "relations":
        nouns = [(slice(index, index + 1), [token]) for index, token in enumerate(tokens) if isinstance(token, int)]
        regions = Regions.of_cells(branches.regions[0].argmax(dim=0).cpu().numpy(), labels.shape).numbers
    else:  # such a caption speaks of the whole tile
        nouns, regions = list(lexicon.find(tokens)), np.zeros_like(labels)

    objects = Objects.of(labels, regions)
    named = []
    place = Place(tile.window, tile.scene.shape, tile.scene.georeference, objects.numbers)
    on_objects, on_regions = mean_weights(attention, objects.numbers), mean_weights(attention, regions)
    for words, wanted in nouns:
        attended, chosen = choose(wanted, objects, on_objects[words].mean(axis=0), on_regions[words].mean(axis=0))
        noun = grammar.as_text(tokens[words], classes)
        label = classes[objects.classes[chosen] if chosen >= 0 else wanted[0]]
        named.append(NamedObject(noun, label, words, attention[words].mean(axis=0), place, chosen, attended))
    triples = [Triple(named[subject], relation, named[other]) for subject, relation, other in grammar.triples(tokens)]
    return TileCaption(tile.window, grammar.as_text(tokens, classes), named, triples)
