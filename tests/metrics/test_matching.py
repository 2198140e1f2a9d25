from itertools import permutations

import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from shapely import LineString, Point, box

from zoo.metrics.objects import ObjectCounts, length_within, match_objects
from zoo.viz.objects import draw_matches

NOTHING = np.empty(0, object)


def cost(rule, predicted, true):
    """The cost of one pair, or None if the rule forbids it."""
    distance = predicted.centroid.distance(true.centroid)
    iou = (predicted & true).area / (predicted | true).area
    allowed = {"iou": iou >= 0.5, "inside": true.covers(predicted.centroid), "distance": distance <= 2}
    if allowed[rule]:
        return 1 - iou if rule == "iou" else distance


@pytest.mark.parametrize("rule", ["iou", "inside", "distance"])
@pytest.mark.parametrize("seed", range(12))
def test_the_pairs_are_the_most_and_then_the_closest_as_by_brute_force(rule, seed):
    corners = np.random.default_rng(seed).uniform(0, 6, (11, 2))
    predicted, truth = np.split(shapely.box(*corners.T, *(corners + (8 if rule == "iou" else 4)).T), [5 + seed % 2])
    costs = {(i, j): cost(rule, a, b) for i, a in enumerate(predicted) for j, b in enumerate(truth)}
    options = [[costs[pair] for pair in enumerate(p) if costs.get(pair) is not None] for p in permutations(range(6))]
    best = min(options, key=lambda option: (-len(option), sum(option)))

    pairs = match_objects(predicted, truth, rule, max_distance=2)
    assert len(set(pairs[:, 0])) == len(set(pairs[:, 1])) == len(pairs) == len(best)
    assert sum(costs[i, j] for i, j in pairs) == pytest.approx(sum(best), abs=0.01)


def test_outlines_match_from_an_iou_of_a_half_points_to_six_metres_and_lines_within_a_distance():
    true = np.array([box(0, 0, 10, 10), box(20, 0, 30, 10)])
    assert len(match_objects(np.array([box(0, 0, 10, 5), box(0, 5, 10, 10), box(20, 0, 30, 4.9)]), true)) == 1
    assert match_objects(np.array([Point(25, 11.1), Point(5, 11)]), true, "distance").tolist() == [[1, 0]]
    lines = np.array([LineString([(0, 0), (100, 0)])]), np.array([LineString([(50, -20), (50, 20)])])
    assert length_within(*lines, 3) == pytest.approx(6)


@pytest.mark.parametrize("rule", ["iou", "inside", "distance"])
def test_nothing_matches_nothing(rule):
    some = np.array([box(0, 0, 1, 1), shapely.Polygon()])
    for predicted, truth in [(some, NOTHING), (NOTHING, some), (NOTHING, NOTHING), (some[1:], some[1:])]:
        assert match_objects(predicted, truth, rule).shape == (0, 2)


def test_counts_add_up_and_give_the_scores():
    counts = ObjectCounts(true=6, predicted=3, matched=3) + ObjectCounts(true=4, predicted=2, matched=1)
    assert (counts.precision, counts.recall, counts.f1, counts.count_error) == pytest.approx((80, 40, 160 / 3, -50))
    none_found = ObjectCounts(true=3)
    assert (none_found.precision, none_found.recall, none_found.f1, none_found.count_error) == (None, 0, 0, -100)


@pytest.mark.parametrize("image", [None, np.zeros((40, 60, 3), np.uint8)])
def test_the_picture_shows_each_outcome(image):
    predicted, truth = np.array([box(0, 0, 10, 10), box(40, 20, 50, 30)]), shapely.points([[5, 5], [20, 30], [25, 35]])
    axes = Figure().subplots()
    draw_matches(axes, predicted, truth, match_objects(predicted, truth, "distance"), image)
    assert [text.get_text() for text in axes.get_legend().texts] == ["1 found", "2 missed", "1 false"]
    _, _, _, missed_markers, false_outlines, _ = axes.collections
    assert missed_markers.get_offsets().tolist() == [[20, 30], [25, 35]]
    assert shapely.Polygon(*false_outlines.get_segments()) == predicted[1]
    assert axes.viewLim.contains(50, 35)
