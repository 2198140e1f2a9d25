"""Corpus-level caption metrics, as in the COCO challenge: BLEU, ROUGE-L, CIDEr-D and METEOR.

Each image has one candidate caption and one or more references, all as lists of words. BLEU, ROUGE-L and CIDEr-D are
computed from per-image statistics that can be summed, so that they can be bootstrapped.
"""

import math
import shutil
from collections import Counter
from collections.abc import Sequence

import numpy as np

Words = Sequence[str]
NGram = tuple[str, ...]

ORDERS = range(1, 5)
NUM_BLEU_COUNTS = 2 * len(ORDERS) + 1
NUM_TEXT_COUNTS = NUM_BLEU_COUNTS + 3
ROUGE_BETA = 1.2
CIDER_SIGMA = 6.0


def score_text(captions: Sequence[Words], references: Sequence[Sequence[Words]]) -> dict[str, float]:
    """Return BLEU-1 to BLEU-4 and ROUGE-L in 0..1, and CIDEr-D in 0..10."""
    return score_text_counts(count_text(captions, references).sum(axis=0))


def count_text(captions: Sequence[Words], references: Sequence[Sequence[Words]]) -> np.ndarray:
    """Return a row of `NUM_TEXT_COUNTS` statistics per caption: the BLEU counts, ROUGE-L, CIDEr-D and 1."""
    ciders = _cider_scores(captions, references)
    rows = []
    for caption, image_references, cider in zip(captions, references, ciders, strict=True):
        rows.append([*_bleu_counts(caption, image_references), rouge_l(caption, image_references), cider, 1])
    return np.reshape(rows, (-1, NUM_TEXT_COUNTS))


def score_text_counts(counts: np.ndarray) -> dict[str, float]:
    """Compute the metrics from any sum of the rows of `count_text`."""
    bleus = _bleu_scores(counts[:NUM_BLEU_COUNTS])
    rouge, cider, num_images = counts[NUM_BLEU_COUNTS:].tolist()
    scores = {f"bleu{order}": bleu for order, bleu in zip(ORDERS, bleus, strict=True)}
    return scores | {"rouge_l": rouge / max(num_images, 1), "cider": cider / max(num_images, 1)}


def rouge_l(caption: Words, references: Sequence[Words]) -> float:
    """Return ROUGE-L (Lin 2004), from the best precision and the best recall among the references."""
    common = np.array([_longest_common_subsequence(caption, reference) for reference in references])
    precision = common.max() / max(len(caption), 1)
    recall = (common / [len(reference) for reference in references]).max()
    return float((1 + ROUGE_BETA**2) * precision * recall / max(recall + ROUGE_BETA**2 * precision, 1e-12))


def meteor(captions: Sequence[Words], references: Sequence[Sequence[Words]]) -> float | None:
    """Return METEOR from pycocoevalcap, or None if that package or Java is missing."""
    try:
        from pycocoevalcap.meteor.meteor import Meteor
    except ImportError:
        return None
    if not shutil.which("java"):
        return None
    truth = {index: [" ".join(words) for words in sentences] for index, sentences in enumerate(references)}
    predicted = {index: [" ".join(words)] for index, words in enumerate(captions)}
    try:
        return float(Meteor().compute_score(truth, predicted)[0])
    except (OSError, ValueError):  # `java` may be a stub that only offers to install Java
        return None


def _bleu_counts(caption: Words, references: Sequence[Words]) -> list[int]:
    """Count the clipped n-gram matches of each order, then all n-grams of each order, then the reference length."""
    matches, totals = [], []
    for order in ORDERS:
        ngrams = _count_ngrams(caption, order)
        max_counts: Counter[NGram] = Counter()
        for reference in references:
            max_counts |= _count_ngrams(reference, order)
        matches.append((ngrams & max_counts).total())
        totals.append(ngrams.total())
    closest_length = min(map(len, references), key=lambda length: (abs(length - len(caption)), length))
    return [*matches, *totals, closest_length]


def _bleu_scores(counts: np.ndarray) -> list[float]:
    """Return BLEU-1 to BLEU-4 (Papineni et al. 2002) from summed `_bleu_counts`."""
    matches, totals = counts[:-1].reshape(2, -1)
    reference_length, caption_length = counts[-1], totals[0]
    brevity_penalty = math.exp(min(1 - reference_length / max(caption_length, 1e-9), 0))
    precisions = matches / np.maximum(totals, 1)
    geometric_means = np.cumprod(precisions) ** (1 / np.array(ORDERS))
    return (brevity_penalty * geometric_means).tolist()


def _cider_scores(captions: Sequence[Words], references: Sequence[Sequence[Words]]) -> list[float]:
    """Return each caption's CIDEr-D (Vedantam et al. 2015), with document frequencies from these references."""
    document_frequency: Counter[NGram] = Counter()
    for image_references in references:
        document_frequency.update(
            {ngram for words in image_references for order in ORDERS for ngram in _count_ngrams(words, order)}
        )

    def tf_idf(words: Words, order: int) -> dict[NGram, float]:
        return {
            ngram: count * math.log(len(references) / max(document_frequency[ngram], 1))
            for ngram, count in _count_ngrams(words, order).items()
        }

    def similarity(caption: Words, reference: Words, order: int) -> float:
        candidate, target = tf_idf(caption, order), tf_idf(reference, order)
        overlap = sum(min(candidate[ngram], target[ngram]) * target[ngram] for ngram in candidate.keys() & target)
        if not overlap:
            return 0.0
        norm = math.hypot(*candidate.values()) * math.hypot(*target.values())
        length_penalty = math.exp(-(((len(caption) - len(reference)) / CIDER_SIGMA) ** 2) / 2)
        return overlap / norm * length_penalty

    scores = []
    for caption, image_references in zip(captions, references, strict=True):
        similarities = [similarity(caption, reference, order) for reference in image_references for order in ORDERS]
        scores.append(10 * float(np.mean(similarities)))
    return scores


def _count_ngrams(words: Words, order: int) -> Counter[NGram]:
    return Counter(tuple(words[start : start + order]) for start in range(len(words) - order + 1))


def _longest_common_subsequence(first: Words, second: Words) -> int:
    lengths = [0] * (len(second) + 1)
    for word in first:
        previous = lengths.copy()
        for index, other in enumerate(second):
            if word == other:
                lengths[index + 1] = previous[index] + 1
            else:
                lengths[index + 1] = max(previous[index + 1], lengths[index])
    return lengths[-1]
