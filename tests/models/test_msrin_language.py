"""MSRIN's rule, grammar, grounding and search."""

import re
from itertools import product

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import zoo
from zoo.models.msrin.captioner import Captioner, Hypothesis, Lexicon, choose_consensus, parse_relations
from zoo.models.msrin.grounding import Objects, match_object, mean_attention
from zoo.tasks.captioning import grammar
from zoo.tasks.captioning.relations import classify_relation, derive_caption, derive_regions

CLASSES = ["grass", "road", "house", "bare soil"]
CLAUSE = r"\d( {0} \d( and( {0})? \d)*)?".format(f"({'|'.join(grammar.RELATIONS)})")


def drawn(*rectangles, side=128):
    """Grass, with (class, x0, y0, x1, y1) on top."""
    labels = np.zeros((side, side), np.uint8)
    for label, x0, y0, x1, y1 in rectangles:
        labels[y0:y1, x0:x1] = label
    return labels


@pytest.mark.parametrize(
    ("rectangles", "expected"),
    [
        ([(1, 20, 20, 100, 100), (2, 40, 40, 60, 60)], "surround"),
        ([(2, 20, 20, 100, 100), (1, 40, 40, 60, 60)], "surround_by"),
        ([(2, 20, 20, 100, 100), (1, 55, 0, 65, 128)], "cross"),
        ([(2, 20, 20, 100, 100), (1, 55, 0, 65, 60)], "next_to"),  # a dead end
        ([(2, 20, 20, 55, 100), (1, 55, 0, 65, 128)], "next_to"),
        ([(2, 20, 20, 45, 100), (1, 55, 0, 65, 128)], "near"),
        ([(1, 0, 0, 60, 60), (2, 0, 0, 30, 30)], "next_to"),  # the tile's edge surrounds nothing
    ],
)
def test_each_relation_on_drawn_shapes_at_any_turn(rectangles, expected):
    for turns in range(4):
        road, house = (np.rot90(drawn(*rectangles), turns) == label for label in (1, 2))
        assert classify_relation(road, house, road, house) == expected


@pytest.mark.parametrize(
    ("rectangles", "expected"),
    [
        ([], "grass"),
        ([(2, 50, 50, 58, 58)], "grass"),
        ([(2, 20, 20, 44, 44), (3, 80, 80, 100, 100)], "grass surround house and bare_soil"),
        ([(2, 20, 20, 44, 44), (1, 120, 0, 128, 128)], "grass next_to road and surround house"),
        ([(3, 80, 0, 128, 128), (2, 20, 20, 44, 44)], "grass surround house with bare_soil"),
    ],
)
def test_a_clause_for_each_region_from_the_largest(rectangles, expected):
    labels = drawn(*rectangles)
    tokens, objects = derive_caption(labels, derive_regions(labels))
    assert grammar.to_text(tokens, CLASSES) == expected
    assert [set(labels[mask]) for mask in objects] == [{token} for token in tokens if isinstance(token, int)]


def test_a_tile_that_is_mostly_unlabelled_has_no_regions():
    assert derive_regions(drawn((255, 0, 0, 70, 128))) is None


@pytest.mark.parametrize("seed", range(12))
def test_the_rule_and_random_choices_keep_to_the_grammar(seed):
    random = np.random.default_rng(seed)
    corners = np.sort(random.integers(0, 100, (6, 2, 2)), axis=1).reshape(6, 4)
    labels = drawn(*np.column_stack([random.integers(4, size=6), corners]))[: 70 + seed]
    tokens = derive_caption(labels, derive_regions(labels)).tokens
    assert parse_relations(grammar.to_text(tokens, CLASSES), CLASSES) == tokens

    tokens = []
    max_tokens = 1 + seed
    while True:
        options = [token for token in grammar.next_tokens(tokens, 3, max_tokens - len(tokens)) if token != grammar.END]
        if not options:
            break
        tokens.append(options[random.integers(len(options))])
    text = " ".join(map(str, tokens))
    assert re.fullmatch(f"{CLAUSE}( with {CLAUSE})*", text)
    assert len(tokens) <= max_tokens
    assert not any(re.search(r"(\d).*\1", clause) for clause in text.split("with"))


def test_the_triples_of_the_papers_caption():
    classes = ["service", "green space", "residence", "road"]
    tokens = parse_relations("service with green_space next_to service and road and surround residence", classes)
    assert list(grammar.triples(tokens)) == [(1, "next_to", 2), (1, "next_to", 3), (1, "surround", 4)]
    with pytest.raises(zoo.ZooError, match=r"'servise'.*Did you mean 'service'"):
        parse_relations("road near servise", classes)


def test_the_lexicon_prefers_longer_nouns_and_knows_the_classes_own_names():
    lexicon = Lexicon(CLASSES, {"parking lot": ["road"], "parking": ["house"], "plants": ["trees", "grass"]})
    found = lexicon.find(["a", "parking", "lot", "with", "houses", "plants", "and", "bare", "soil"])
    assert [(span.start, span.stop, classes) for span, classes in found] == [
        (1, 3, [1]),
        (4, 5, [2]),
        (5, 6, [0]),
        (7, 9, [3]),
    ]


def test_table_2_of_the_paper():
    service, road, green_space, residence = range(4)
    # service_0, service_1, road_0, green_space_0 and residence_0; in the service, the residence, or no region.
    objects = Objects(None, np.array([service, service, road, green_space, residence]), np.array([0, 1, 2, 1, 1]))
    first = np.array([61.702, 15.618, 29.001, 15.094, 21.753]) / 1e6, np.array([61.702, 16.4134]) / 1e6
    second = np.array([16.412, 19.851, 27.496, 23.904, 46.018]) / 1e6, np.array([16.288, 26.5598]) / 1e6
    assert match_object([service], objects, *first) == (0, 0)
    assert match_object([service], objects, *second) == (4, 1)
    assert match_object([residence], objects, *first) == (0, -1)


def test_mean_attention_is_that_of_the_upsampled_attention():
    attention, ids = torch.rand(3, 14, 9), np.random.default_rng(0).integers(-1, 4, (210, 100))
    upsampled = F.interpolate(attention[None], ids.shape, mode="bilinear")[0].numpy()
    expected = [[weights[ids == index].mean() for index in range(4)] for weights in upsampled]
    np.testing.assert_allclose(mean_attention(attention.numpy(), ids), expected, rtol=1e-4)


@pytest.mark.parametrize("seed", range(2))
@torch.no_grad()
def test_a_wide_beam_finds_every_caption_with_its_probability_and_attention(seed):
    torch.manual_seed(seed)
    captioner = Captioner(6, 2, 2, 8, 8, sees_maps=False, dropout=0)
    for parameter in captioner.parameters():
        parameter.normal_()
    memory = captioner.encode(torch.randn(1, 6, 3, 3), None, None)

    def one_to_three_tokens(so_far):
        words = [1, 2, 3] if len(so_far) < 3 else []
        return [*words, 0] if so_far else words

    found = captioner.beam_search(memory, 1, one_to_three_tokens, beams=99)
    every_caption = [tokens for length in (1, 2, 3) for tokens in product((1, 2, 3), repeat=length)]
    assert sorted(tuple(hypothesis.tokens) for hypothesis in found) == sorted(every_caption)
    for log_probability, tokens, weights in found:
        scores, attention = captioner(memory, torch.tensor([[[1, *tokens]]]))
        expected = scores[0, 0].log_softmax(dim=1)[range(len(tokens) + 1), [*tokens, 0]].sum()
        assert log_probability == pytest.approx(float(expected), abs=1e-3)
        torch.testing.assert_close(torch.stack(weights).exp(), attention[0, 0, :-1].exp())


@pytest.mark.parametrize(("probability", "chosen"), [(0.3, [1, 2, 3, 4]), (0.6, [9])])
def test_captions_that_agree_outweigh_one_that_is_a_little_likelier(probability, chosen):
    alike = [
        Hypothesis(np.log((1 - probability) / 3), tokens, []) for tokens in ([1, 2, 3], [1, 2, 3, 4], [1, 2, 3, 4, 5])
    ]
    assert choose_consensus([Hypothesis(np.log(probability), [9], []), *alike]).tokens == chosen
