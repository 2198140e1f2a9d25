"""Choosing among the captions of a beam search."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from zoo.models.msrin.captioner import Candidate

_LONGEST_PHRASE = 4


def most_typical(candidates: Sequence[Candidate]) -> Candidate:
    """The candidate that shares the most phrases with all candidates, weighted by their probabilities."""
    phrases = [_phrases(candidate.tokens) for candidate in candidates]
    overlaps = np.array([[(one & other).total() / (one + other).total() for other in phrases] for one in phrases])
    log_chances = np.array([candidate.log_chance for candidate in candidates])
    return candidates[int((overlaps @ np.exp(log_chances - log_chances.max())).argmax())]


def _phrases(tokens: Sequence[int]) -> Counter[tuple[int, ...]]:
    lengths = range(1, _LONGEST_PHRASE + 1)
    return Counter(
        tuple(tokens[start : start + length]) for length in lengths for start in range(len(tokens) - length + 1)
    )
