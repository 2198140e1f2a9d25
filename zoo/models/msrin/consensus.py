"""Choosing among the captions of a beam search."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from zoo.models.msrin.captioner import Candidate

_LONGEST_PHRASE = 4


def most_typical(candidates: Sequence[Candidate]) -> Candidate:
    """The one that shares most phrases with all, by their chances."""
    phrases = [_phrases(own.tokens) for own in candidates]
    shared = np.array([[(one & other).total() / (one + other).total() for other in phrases] for one in phrases])
    log_chances = np.array([own.log_chance for own in candidates])
    return candidates[int((shared @ np.exp(log_chances - log_chances.max())).argmax())]


def _phrases(tokens: Sequence[int]) -> Counter[tuple[int, ...]]:
    lengths = range(1, _LONGEST_PHRASE + 1)
    return Counter(tuple(tokens[at : at + length]) for length in lengths for at in range(len(tokens) - length + 1))
