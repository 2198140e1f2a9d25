import shutil

import numpy as np
import pytest
from pycocoevalcap.bleu.bleu import Bleu
from pycocoevalcap.cider.cider import Cider
from pycocoevalcap.rouge.rouge import Rouge

from zoo.metrics.captions import meteor, score_text
from zoo.utils.text import tokenize


@pytest.mark.parametrize("seed", range(0, 8, 3))
def test_scores_are_pycocoevalcaps(seed):
    random = np.random.default_rng(seed)

    def sentence(longest):
        return random.choice(list("abcde"), random.integers(1, longest), p=[0.5, 0.2, 0.15, 0.1, 0.05]).tolist()

    captions = [sentence(8 + 2 * seed) for _ in range(30)]
    references = [[sentence(16) for _ in range(random.integers(1, 6))] for _ in captions]
    truth = {index: list(map(" ".join, others)) for index, others in enumerate(references)}
    written = {index: [" ".join(own)] for index, own in enumerate(captions)}
    expected = [
        *Bleu().compute_score(truth, written, 0)[0],
        *(m.compute_score(truth, written)[0] for m in (Rouge(), Cider())),
    ]
    assert list(score_text(captions, references).values()) == pytest.approx(expected, abs=1e-7)


def test_an_empty_caption_scores_nothing():
    assert set(score_text([[]], [[["a", "road"]]]).values()) == {0}


def test_words_lose_their_case_and_punctuation():
    assert tokenize("A blue-green sea, and the café's ground.") == [
        "a",
        "blue-green",
        "sea",
        "and",
        "the",
        "café's",
        "ground",
    ]


def test_meteor_is_absent_without_java(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert meteor([["a"]], [[["a"]]]) is None


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("java"), reason="METEOR needs Java")
def test_meteor_knows_a_synonym():
    assert meteor([tokenize("two big cars")], [[tokenize("two large automobiles")]]) > 0.7


def test_a_word_is_the_same_however_its_accents_are_stored():
    assert tokenize("Fore\u0302t\u00a0dense.") == ["for\u00eat", "dense"]
