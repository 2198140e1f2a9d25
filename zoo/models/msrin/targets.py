"""What the FCN and the LSTM are to learn from a batch. A sample may lack any kind of label."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.core.text import tokenize
from zoo.models.msrin.vocabulary import MOST_TOKENS, Lexicon, Vocabulary, parse_relations, start_of
from zoo.tasks.captioning.grammar import END, STYLES, Token
from zoo.tasks.captioning.rule import CELL, Regions, derive_caption, derive_regions

PADDING = -1
_MOST_CAPTIONS = 5
# Each token, and for a noun whose object is known its bool H×W mask.
Sentence = list[tuple[Token, np.ndarray | None]]


class Sentences(NamedTuple):
    """B×S×(T+1) `tokens` from the start to the end, padded with -1; and B×S×T×N attention, which is 0 if unknown."""

    tokens: Tensor
    attention: Tensor


class Targets(NamedTuple):
    """B×H×W classes of the regions, with 255 to ignore, and the sentences of each style that the batch has."""

    regions: Tensor
    sentences: dict[str, Sentences]


def make_targets(
    batch: Mapping[str, Any],
    masks: Tensor,
    grid: Sequence[int],
    classes: list[str],
    words: Vocabulary,
    lexicon: Lexicon,
) -> Targets:
    """`grid` is the height and width of the attention's."""
    for key in ("captions", "relations"):
        if key in batch and (len(batch[key]) != len(masks) or any(isinstance(own, str) for own in batch[key])):
            raise ZooError(f"The batch's {key} do not fit its {len(masks)} images. Give a list of strings for each.")
    regions, sentences = torch.full(masks.shape, NODATA), {style: list[list[Sentence]]() for style in STYLES}
    for index, labels in enumerate(masks.cpu().numpy().astype(np.uint8)):
        natural, relations = (batch[key][index] if key in batch else () for key in ("captions", "relations"))
        found = _given_regions(batch, index) or derive_regions(labels)
        if found:
            regions[index] = torch.from_numpy(found.classes[found.numbers])
        written: list[Sentence] = [
            [(own, None) for own in parse_relations(text, classes)] for text in relations if text
        ]
        sentences["relations"].append(written or (_by_rule(labels, found) if found else []))
        chosen = [natural[own] for own in torch.randperm(len(natural))[:_MOST_CAPTIONS].tolist()]
        sentences["natural"].append([_natural(text, labels, lexicon) for text in chosen if tokenize(text)])
    found_styles = {
        style: _padded(style, own, grid, words, masks.device) for style, own in sentences.items() if any(own)
    }
    return Targets(regions.to(masks.device), found_styles)


def _given_regions(batch: Mapping[str, Any], index: int) -> Regions | None:
    if "regions" not in batch or (batch["regions"][index] == NODATA).any():
        return None
    classes = batch["regions"][index].cpu().numpy().astype(np.int64)
    return Regions.of_cells(classes[::CELL, ::CELL], classes.shape)


def _by_rule(labels: np.ndarray, regions: Regions) -> list[Sentence]:
    tokens, objects = derive_caption(labels, regions)
    masks = iter(objects)
    return [[(token, next(masks) if isinstance(token, int) else None) for token in tokens]] if tokens else []


def _natural(text: str, labels: np.ndarray, lexicon: Lexicon) -> Sentence:
    words = tokenize(text)
    sentence: Sentence = [(word, None) for word in words]
    for span, classes in lexicon.find(words):
        mask = np.logical_or.reduce([labels == own for own in classes])
        sentence[span] = [(word, mask) for word in words[span]]
    return sentence


def _padded(
    style: str, sentences: list[list[Sentence]], grid: Sequence[int], words: Vocabulary, device: torch.device
) -> Sentences:
    length = min(max(len(own) for some in sentences for own in some), MOST_TOKENS) + 1
    tokens = torch.full((len(sentences), max(map(len, sentences)), length + 1), PADDING)
    attention = torch.zeros(*tokens.shape[:2], length, grid[0] * grid[1])
    for image, some in enumerate(sentences):
        for row, sentence in enumerate(some):
            numbers = words.numbers([start_of(style), *(token for token, _ in sentence), END])[: length + 1]
            tokens[image, row, : len(numbers)] = torch.tensor(numbers)
            for place, (_, mask) in enumerate(sentence[:length]):
                if mask is not None:  # squared, to favour the cells that the object fills
                    cover = F.adaptive_avg_pool2d(torch.from_numpy(mask[None, ::2, ::2]).float(), (grid[0], grid[1]))
                    attention[image, row, place] = F.normalize(cover.flatten() ** 2, p=1, dim=0)
    return Sentences(tokens.to(device), attention.to(device))
