"""Build the training targets of the FCN and the LSTM from a batch. A sample may lack any kind of label."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from zoo.models.msrin.captioner import MAX_TOKENS, Lexicon, Vocabulary, parse_relations, start_token
from zoo.tasks.captioning.grammar import END, STYLES, Token
from zoo.tasks.captioning.relations import CELL_SIZE, Regions, derive_caption, derive_regions
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA
from zoo.utils.text import tokenize

PADDING = -1
MAX_CAPTIONS_PER_IMAGE = 5
Sentence = list[tuple[Token, np.ndarray | None]]
"""A caption's tokens, each with the bool H×W mask of its object if it is a noun and that is known."""


class CaptionTargets(NamedTuple):
    """Up to S captions for each of B images.

    Attributes:
        tokens: B×S×(T+1) ids, from the start token to the end token, padded with -1.
        attention: B×S×T×N target attention of each token after the start. It is all 0 where it is unknown.
    """

    tokens: Tensor
    attention: Tensor


class Targets(NamedTuple):
    """The B×H×W classes of the regions, with 255 to ignore, and the captions of each style that the batch has."""

    regions: Tensor
    captions: dict[str, CaptionTargets]


def build_targets(
    batch: Mapping[str, Any],
    masks: Tensor,
    grid: tuple[int, int],
    classes: list[str],
    vocabulary: Vocabulary,
    lexicon: Lexicon,
) -> Targets:
    """Build the targets of a batch with B×H×W `masks`. `grid` is the height and width of the attention map."""
    natural_texts = _validate_texts(batch, "captions", len(masks))
    relation_texts = _validate_texts(batch, "relations", len(masks))
    region_masks = torch.full(masks.shape, NODATA)
    sentences: dict[str, list[list[Sentence]]] = {style: [] for style in STYLES}
    for index, labels in enumerate(masks.cpu().numpy().astype(np.uint8)):
        regions = _labelled_regions(batch, index)
        if regions is None:
            regions = derive_regions(labels)
        if regions is not None:
            region_masks[index] = torch.from_numpy(regions.classes[regions.ids])
        sentences["relations"].append(_relation_sentences(relation_texts[index], labels, regions, classes))
        sentences["natural"].append(_natural_sentences(natural_texts[index], labels, lexicon))

    captions = {
        style: _collate(style, per_image, grid, vocabulary, masks.device)
        for style, per_image in sentences.items()
        if any(per_image)
    }
    return Targets(region_masks.to(masks.device), captions)


def _validate_texts(batch: Mapping[str, Any], key: str, batch_size: int) -> Sequence[Sequence[str]]:
    texts = batch.get(key, [()] * batch_size)
    if len(texts) != batch_size or any(isinstance(image_texts, str) for image_texts in texts):
        raise ZooError(f"The batch's {key} do not fit its {batch_size} images. Give a list of strings for each.")
    return texts


def _labelled_regions(batch: Mapping[str, Any], index: int) -> Regions | None:
    if "regions" not in batch or (batch["regions"][index] == NODATA).any():
        return None
    classes = batch["regions"][index].cpu().numpy().astype(np.int64)
    return Regions.from_cells(classes[::CELL_SIZE, ::CELL_SIZE], classes.shape)


def _relation_sentences(
    texts: Sequence[str], labels: np.ndarray, regions: Regions | None, classes: list[str]
) -> list[Sentence]:
    """Parse an image's relation captions, or derive one from its labels if it has none."""
    if any(texts):
        return [[(token, None) for token in parse_relations(text, classes)] for text in texts if text]
    if regions is None:
        return []
    tokens, objects = derive_caption(labels, regions)
    if not tokens:
        return []
    masks = iter(objects)
    return [[(token, next(masks) if isinstance(token, int) else None) for token in tokens]]


def _natural_sentences(texts: Sequence[str], labels: np.ndarray, lexicon: Lexicon) -> list[Sentence]:
    """Sample some of an image's natural captions, and give each noun the mask of its classes."""
    sentences = []
    for index in torch.randperm(len(texts))[:MAX_CAPTIONS_PER_IMAGE].tolist():
        words = tokenize(texts[index])
        sentence: Sentence = [(word, None) for word in words]
        for span, classes in lexicon.find(words):
            mask = np.logical_or.reduce([labels == class_index for class_index in classes])
            sentence[span] = [(word, mask) for word in words[span]]
        if sentence:
            sentences.append(sentence)
    return sentences


def _collate(
    style: str, sentences: list[list[Sentence]], grid: tuple[int, int], vocabulary: Vocabulary, device: torch.device
) -> CaptionTargets:
    longest = max(len(sentence) for image_sentences in sentences for sentence in image_sentences)
    steps = min(longest, MAX_TOKENS) + 1  # the last step predicts the end
    shape = len(sentences), max(len(image_sentences) for image_sentences in sentences)
    tokens = torch.full((*shape, steps + 1), PADDING)
    attention = torch.zeros(*shape, steps, grid[0] * grid[1])
    for image, image_sentences in enumerate(sentences):
        for row, sentence in enumerate(image_sentences):
            words = [token for token, _ in sentence]
            ids = vocabulary.encode([start_token(style), *words, END])[: steps + 1]
            tokens[image, row, : len(ids)] = torch.tensor(ids)
            for step, (_, mask) in enumerate(sentence[:steps]):
                if mask is not None:
                    attention[image, row, step] = _target_attention(mask, grid)
    return CaptionTargets(tokens.to(device), attention.to(device))


def _target_attention(mask: np.ndarray, grid: tuple[int, int]) -> Tensor:
    coverage = F.adaptive_avg_pool2d(torch.from_numpy(mask[None, ::2, ::2]).float(), grid)
    return F.normalize(coverage.flatten() ** 2, p=1, dim=0)  # squared, to favour the cells that the object fills
