"""Caption scores over a corpus, as in the COCO challenge. Each image has one caption, and its references."""

import math
import shutil
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np

Words = Sequence[str]
Grams = Counter[tuple[str, ...]]
_ORDERS = range(1, 5)
_BLEU_COUNTS = 2 * len(_ORDERS) + 1
TEXT_COUNTS = _BLEU_COUNTS + 3
_ROUGE_BETA, _CIDER_SIGMA = 1.2, 6.0


def score_text(captions: Sequence[Words], references: Sequence[Sequence[Words]]) -> dict[str, float]:
    """BLEU and ROUGE-L, from 0 to 1, and CIDEr-D, from 0 to 10. METEOR has its own function."""
    return text_scores(text_counts(captions, references).sum(axis=0))


def text_counts(captions: Sequence[Words], references: Sequence[Sequence[Words]]) -> np.ndarray:
    """A row of `TEXT_COUNTS` statistics for each of N captions. `text_scores` scores any sum of these rows."""
    rows = zip(captions, references, _ciders(captions, references), strict=True)
    counts = [[*_bleu_counts(words, others), rouge_l(words, others), cider, 1] for words, others, cider in rows]
    return np.reshape(counts, (-1, TEXT_COUNTS))


def text_scores(counts: np.ndarray) -> dict[str, float]:
    scores = {f"bleu{order}": bleu for order, bleu in zip(_ORDERS, _bleu_of(counts[:_BLEU_COUNTS]), strict=True)}
    rouge, cider, images = counts[_BLEU_COUNTS:].tolist()
    return scores | {"rouge_l": rouge / max(images, 1), "cider": cider / max(images, 1)}


def _bleu_counts(words: Words, others: Sequence[Words]) -> np.ndarray:
    """The matching n-grams of each order, then all n-grams of each order, then the closest reference length."""
    grams = [_grams(words, order) for order in _ORDERS]
    reference_grams = [reduce(or_, (_grams(other, order) for other in others)) for order in _ORDERS]
    expected_length = min((abs(len(other) - len(words)), len(other)) for other in others)[1]
    matched = [(counts & limits).total() for counts, limits in zip(grams, reference_grams, strict=True)]
    return np.array([*matched, *(counts.total() for counts in grams), expected_length])


def _bleu_of(counts: np.ndarray) -> list[float]:
    """BLEU-1 to 4 (Papineni et al. 2002), with the reference of the closest length."""
    matched, total = counts[:-1].reshape(2, -1)
    brevity = math.exp(min(1 - counts[-1] / max(total[0], 1e-9), 0))
    return (brevity * np.cumprod(matched / np.maximum(total, 1)) ** (1 / np.array(_ORDERS))).tolist()


def rouge_l(words: Words, others: Sequence[Words]) -> float:
    """ROUGE-L (Lin 2004), with the best precision and the best recall among the references."""
    common = np.array([_longest_common(words, other) for other in others])
    precision, recall = common.max() / max(len(words), 1), (common / [len(other) for other in others]).max()
    return float((1 + _ROUGE_BETA**2) * precision * recall / max(recall + _ROUGE_BETA**2 * precision, 1e-12))


def _ciders(captions: Sequence[Words], references: Sequence[Sequence[Words]]) -> list[float]:
    """Each caption's CIDEr-D (Vedantam et al. 2015), with document frequencies from these references."""
    document_frequency = Counter(
        gram for others in references for gram in {g for other in others for n in _ORDERS for g in _grams(other, n)}
    )

    def tf_idf(words: Words, order: int) -> dict[tuple[str, ...], float]:
        counts = _grams(words, order).items()
        return {gram: count * math.log(len(references) / max(document_frequency[gram], 1)) for gram, count in counts}

    def similarity(words: Words, other: Words, order: int) -> float:
        candidate, reference = tf_idf(words, order), tf_idf(other, order)
        overlap = sum(min(candidate[gram], reference[gram]) * reference[gram] for gram in candidate.keys() & reference)
        norm = math.hypot(*candidate.values()) * math.hypot(*reference.values())
        length_penalty = math.exp(-(((len(words) - len(other)) / _CIDER_SIGMA) ** 2) / 2)
        return overlap / norm * length_penalty if overlap else 0.0

    pairs = zip(captions, references, strict=True)
    return [10 * float(np.mean([similarity(w, o, n) for o in others for n in _ORDERS])) for w, others in pairs]


def meteor(captions: Sequence[Words], references: Sequence[Sequence[Words]]) -> float | None:
    """METEOR from pycocoevalcap, or None if that package or Java is missing."""
    try:
        from pycocoevalcap.meteor.meteor import Meteor
    except ImportError:
        return None
    if not shutil.which("java"):
        return None
    truth = {index: [" ".join(other) for other in others] for index, others in enumerate(references)}
    predicted = {index: [" ".join(words)] for index, words in enumerate(captions)}
    try:
        return float(Meteor().compute_score(truth, predicted)[0])
    except (OSError, ValueError):  # as where `java` only offers to install itself
        return None


def _grams(words: Words, order: int) -> Grams:
    return Counter(tuple(words[start : start + order]) for start in range(len(words) - order + 1))


def _longest_common(first: Words, second: Words) -> int:
    lengths = [0] * (len(second) + 1)
    for word in first:
        before = lengths.copy()
        for place, other in enumerate(second):
            lengths[place + 1] = before[place] + 1 if word == other else max(before[place + 1], lengths[place])
    return lengths[-1]
